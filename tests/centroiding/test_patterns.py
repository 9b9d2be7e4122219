"""Spots are found and numbered wherever they are, or the frame is refused."""

import pickle

import numpy as np
import pytest
from scipy import ndimage

import frim_gpu as fg
from frim_gpu.centroiding.patterns.cleaning import CleanImage
from frim_gpu.centroiding.patterns.pattern import find_pattern
from tests.centroiding.frames import Scene, expose, lattice, light

DISC = lattice("square", 6)


@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param(range(8), marks=pytest.mark.slow, id="few"),
        pytest.param(range(100, 200), marks=pytest.mark.exhaustive, id="many"),
    ],
)
def test_a_frame_is_right_or_refused(seeds, tmp_path):
    errors = {seed: Scene(seed).error(tmp_path) for seed in seeds}
    refused = {seed: why for seed, why in errors.items() if isinstance(why, str)}
    assert len(refused) <= len(seeds) / 20, refused
    assert {seed: e for seed, e in errors.items() if seed not in refused and not e < 0.05} == {}


def diffracted(pitch, width, is_coherent):
    """Square lenslets, whose spots have side lobes."""
    line = np.arange(int(14 * pitch)) - 7 * pitch
    rows, columns = (np.sinc((line[:, None] - pitch * z) / width) for z in (DISC.imag, DISC.real))
    return 3e4 * ((rows @ columns.T) ** 2 if is_coherent else rows**2 @ columns.T**2)


FRAMES = {
    "side lobes": (27.48, lambda: diffracted(27.48, 2.5, False)),
    "a laser's": (27.48, lambda: diffracted(27.48, 5.5, True)),
    "saturated": (20, lambda: diffracted(20, 4, True).clip(max=500)),
    "faint": (20, lambda: light(20 * DISC, (280, 280), 20) + 20),
    "narrow": (20, lambda: light(20 * DISC + 0.3, (280, 280), sigma=0.45)),
    "wide": (20, lambda: light(20 * DISC, (280, 280), sigma=6)),
    "ghosts": (20, lambda: light(20 * DISC, (280, 280)) + light(20 * DISC + 9, (280, 280), 300)),
}


@pytest.mark.parametrize(("pitch", "draw"), FRAMES.values(), ids=FRAMES)
def test_the_pitch_is_never_a_harmonic_and_no_spot_is_lost(pitch, draw):
    pattern = find_pattern(expose(draw(), np.random.default_rng(0)))
    assert len(pattern.cells) == len(DISC)
    assert pattern.fit()[1].pitch == pytest.approx(pitch, rel=2e-3)


def test_a_spider_is_crossed_and_pieces_that_cannot_be_joined_are_refused():
    pieces = DISC[(DISC.real != 0.5) & (DISC.imag != 0.5)]
    assert len(find_pattern(light(20 * pieces, (280, 280))).cells) == len(pieces)
    with pytest.raises(ValueError, match="cannot be numbered"):
        find_pattern(light(20 * DISC[(abs(DISC.real) > 1) & (abs(DISC.imag) > 1)], (280, 280)))


@pytest.mark.parametrize("seed", range(6))
def test_noise_clouds_and_stars_are_no_lattice(seed):
    random = np.random.default_rng(seed)
    noise = random.normal(size=(150, 170))
    stars = light(random.uniform(-70, 70, (50, 2)) @ [1, 1j], noise.shape)
    with pytest.raises(ValueError, match="no lattice of spots"):
        find_pattern([noise, ndimage.gaussian_filter(noise, seed), noise + stars][seed % 3])


def test_the_median_is_scipys():
    image = np.random.default_rng(0).poisson(3, (30, 41)).astype(np.float32)
    assert np.array_equal(CleanImage(image).median, ndimage.median_filter(image, 3, mode="nearest"))


@pytest.mark.parametrize("turn", [0, 14, 30])
def test_a_centroider_on_hexagons_gives_their_array_and_their_slopes(turn):
    z = lattice("hexagon", 5, turn)
    found = fg.Centroider.from_reference(light(16 * z, (200, 200), sigma=1.2), backend="numpy")
    found = pickle.loads(pickle.dumps(found))
    sensor = found.sensor(0.5)
    assert (type(sensor), sensor.shape, len(sensor.centres)) == (fg.LensletArray, "hexagon", len(z))
    centres = (found.positions @ [1, 1j] - 99.5 * (1 + 1j)) / 16
    assert np.std(sensor.centres @ [1, 1j] - 0.5 * centres) < 1e-3
    slopes, _ = found.measure(light(16 * z + 0.2 * z.conj(), (200, 200), sigma=1.2))
    assert np.allclose([1, 1j] @ slopes.reshape(2, -1), 0.2 * centres.conj(), atol=0.01)
    with pytest.raises(AttributeError, match="sensor"):
        _ = found.mask

    stated = fg.Centroider((200, 200), sensor, 16.0, found.centre, backend="numpy")
    assert np.allclose(stated.positions, found.positions, atol=0.01)
