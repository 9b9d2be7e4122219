"""AOT files as aotpy writes them, other packages' conventions, and Zernike coefficients."""

import json
from pathlib import Path

import aotpy
import hcipy
import numpy as np
import pytest
from astropy.io import fits

import frim_gpu as fg
from frim_gpu.simulation import Atmosphere, Layer
from tests import oracles

RUN = "reconstruct --r0 1 --noise 0.2 --iterations 5 -o out.npy"
SENSOR = fg.ShackHartmann(fg.ShackHartmann.annular(9, 0.2).mask & (np.tri(9, k=5) > 0))
INDEX = np.where(SENSOR.mask, np.cumsum(SENSOR.mask.T).reshape(9, 9).T - 1, -1)
SLOPES = oracles.measure(SENSOR, oracles.fourier_screens(SENSOR, 1.0, 8), 0.2)


def solution(slopes=SLOPES, sensor=SENSOR):
    return fg.Reconstructor(sensor, fg.Kolmogorov(1), 0.2, iterations=5).reconstruct(slopes)


def by_index(slopes, index=INDEX):
    stored = np.empty((len(slopes), 2, slopes.shape[1] // 2))
    stored[..., index[index >= 0]] = slopes.reshape(stored.shape)
    return stored


def write_aot(
    measurements, index=INDEX, others=(), numbers=None, clock=None, own_clock=None, **loop
):
    system = aotpy.AOSystem(ao_mode="SCAO", main_telescope=aotpy.MainTelescope("telescope"))
    system.sources = [aotpy.NaturalGuideStar("star")]
    if numbers is not None:
        clock = aotpy.Time("clock", timestamps=[n / 500 for n in numbers], frame_numbers=numbers)
    for name, data in [*others, ("HO", measurements)]:
        sensor = aotpy.ShackHartmann(
            name,
            source=system.sources[0],
            n_valid_subapertures=data.shape[-1],
            measurements=aotpy.Image(f"{name} slopes", data.astype(np.float32), time=own_clock),
            subaperture_mask=None if index is None else aotpy.Image(f"{name} mask", index),
        )
        system.wavefront_sensors.append(sensor)
    mirror = aotpy.DeformableMirror("DM", telescope=system.main_telescope, n_valid_actuators=5)
    images = {k: aotpy.Image(k, v) if isinstance(v, np.ndarray) else v for k, v in loop.items()}
    system.wavefront_correctors = [mirror]
    images.setdefault("closed", False)
    system.loops = [
        aotpy.ControlLoop(
            "loop", input_sensor=sensor, commanded_corrector=mirror, time=clock, **images
        )
    ]
    system.write_to_file("aot.fits", overwrite=True)


def test_the_sensor_is_chosen_and_its_indices_give_the_order(cli):
    write_aot(by_index(SLOPES), others=[("LO", by_index(-SLOPES))])
    cli.refuses(RUN, "aot.fits", saying="--sensor: 'LO', 'HO'")
    cli(RUN, "aot.fits --sensor HO")
    assert np.allclose(np.load("out.npy"), solution(), atol=1e-4)


def test_the_eris_mask(cli, data):
    index = fits.getdata(data / "pupils/ERIS_ho_subap.fits")
    sensor = fg.ShackHartmann(index >= 0)
    slopes = oracles.measure(sensor, oracles.fourier_screens(sensor, 1.0, 4), 0.2)
    for stored in (index, index + 1):
        write_aot(by_index(slopes, index), stored)
        cli(RUN, "aot.fits")
        assert np.allclose(np.load("out.npy"), solution(slopes, sensor), atol=1e-3)
    found = json.loads(cli("calibrate aot.fits --json"))
    assert (found["noise"], found["r0"]) == pytest.approx((0.2, 1), rel=0.1)


@pytest.mark.parametrize("delay", [1, 2.25])
@pytest.mark.parametrize("numbers", [None, [3, 4, 5, 7, 8, 9, 10, 11]])
def test_pseudo_open_loop_slopes(cli, monkeypatch, delay, numbers):
    monkeypatch.setattr("frim_gpu.telemetry.dataset.CHUNK", 600)
    random, frames = np.random.default_rng(0), numbers or range(8)
    commands, matrix = random.normal(size=(8, 5)), random.normal(size=(SENSOR.mask.sum(), 2, 5))
    seen = [np.interp(np.array(frames) - delay, frames, series) for series in commands.T]
    residuals = by_index(SLOPES) + np.einsum("mda,at->tdm", matrix, seen)
    write_aot(
        residuals,
        numbers=numbers,
        commands=commands,
        interaction_matrix=matrix,
        delay=delay,
        closed=True,
    )
    cli(RUN, "aot.fits")
    assert np.allclose(np.load("out.npy"), solution(), atol=1e-3)
    cli(RUN, "aot.fits --residual")
    assert not np.allclose(np.load("out.npy"), solution(), atol=0.1)


RANDOM = np.random.default_rng(0)
COMMANDS, MATRIX = RANDOM.normal(size=(8, 5)), RANDOM.normal(size=(SENSOR.mask.sum(), 2, 5))
LATE = COMMANDS[[0, 0, 1, 2, 3, 4, 5, 6]]  # As the sensor sees them, one frame on.


def residuals(seen=LATE, matrix=MATRIX):
    return by_index(SLOPES) + np.einsum("mda,ta->tdm", matrix, seen)


def check_open_loop(cli, flags=""):
    cli(RUN, "aot.fits", flags)
    assert np.allclose(np.load("out.npy"), solution(), atol=1e-3)
    assert not cli.err


def test_the_delay_comes_from_the_flag_when_the_file_has_none(cli):
    write_aot(residuals(), commands=COMMANDS, interaction_matrix=MATRIX, closed=True)
    cli(RUN, "aot.fits")
    assert "no delay (give --delay)" in cli.err
    check_open_loop(cli, "--delay 1")


@pytest.mark.parametrize("inverse", [False, True])
def test_modal_matrices_and_reference_commands(cli, inverse):
    to_modes, flat = RANDOM.normal(size=(3, 5)), RANDOM.normal(size=5)
    modal = (
        {"modes_to_commands": np.linalg.pinv(to_modes)}
        if inverse
        else {"commands_to_modes": to_modes}
    )
    stored = residuals(LATE @ to_modes.T, MATRIX[..., :3])
    loop = {"commands": COMMANDS + flat, "ref_commands": flat, "closed": True}
    write_aot(stored, modes_to_measurements=MATRIX[..., :3].copy(), **modal, **loop)
    check_open_loop(cli, "--delay 1")


def test_matrices_and_references_that_change_in_time(cli, monkeypatch):
    monkeypatch.setattr("frim_gpu.telemetry.dataset.CHUNK", 600)
    frame, flats = np.arange(8)[:, None], RANDOM.normal(size=(2, 5))
    stored = residuals((LATE - flats[(frame[:, 0] >= 2) * 1]) * np.where(frame >= 5, 3, 1))

    def changing(name, versions, frames):
        return aotpy.Image(name, np.array(versions), time=aotpy.Time(name, frame_numbers=frames))

    loop = {"commands": COMMANDS, "closed": True, "delay": 1, "numbers": list(range(100, 108))}
    matrices = changing("matrices", [MATRIX, 3 * MATRIX], [100, 105])
    write_aot(
        stored,
        interaction_matrix=matrices,
        ref_commands=changing("flats", flats, [90, 102]),
        **loop,
    )
    check_open_loop(cli)
    write_aot(stored, interaction_matrix=changing("matrices", [MATRIX] * 2, [100, None]), **loop)
    cli.refuses(RUN, "aot.fits", saying="does not say at which frames")


def test_time_stamps_align_the_commands_when_there_are_no_frame_numbers(cli):
    ticks = np.array([3, 4, 5, 7, 8, 9, 12, 13])  # The commands start earlier, and have no gaps.
    commands = RANDOM.normal(size=(16, 5))
    stamps = [
        aotpy.Time(f"t{len(t)}", timestamps=(1.7e9 + t / 512).tolist())
        for t in (ticks, np.arange(16))
    ]
    loop = {"commands": commands, "interaction_matrix": MATRIX, "closed": True, "delay": 2}
    write_aot(residuals(commands[ticks - 2]), own_clock=stamps[0], clock=stamps[1], **loop)
    check_open_loop(cli)


@pytest.mark.parametrize(("first", "stop", "kept"), [(3, 12, slice(4, 8)), (-2, 3, slice(0, 5))])
def test_only_the_frames_whose_commands_are_known_are_used(cli, first, stop, kept):
    commands, ticks = RANDOM.normal(size=(20, 5)), np.arange(8)
    clocks = [
        aotpy.Time(f"t{k}", frame_numbers=(100 + t).tolist())
        for k, t in enumerate((ticks, np.arange(first, stop)))
    ]
    seen = commands[np.minimum(ticks - 1, stop - 1)]
    loop = {
        "commands": commands[np.arange(first, stop)],
        "interaction_matrix": MATRIX,
        "closed": True,
        "delay": 1,
    }
    write_aot(residuals(seen), own_clock=clocks[0], clock=clocks[1], **loop)
    cli(RUN, "aot.fits")
    assert np.allclose(np.load("out.npy"), solution()[kept], atol=1e-3)
    assert (
        f"{8 - len(ticks[kept])} of the 8 frames are left out, {kept.start} of them at the"
        in cli.err
    )


@pytest.mark.parametrize("right", ["minus", "plus"])
def test_the_wrong_sign_of_a_real_loop_is_noticed(cli, right):
    air = Atmosphere(fg.VonKarman(1.0), SENSOR.nodes.shape, 1.0, [Layer(speed=0.05)])
    truth = by_index(oracles.measure(SENSOR, np.array([air.phase(t) for t in range(200)]), 0.2))
    matrix = by_index(SENSOR.matrix.T.toarray()).T
    inverse, commands = (
        np.linalg.pinv(matrix.transpose(1, 0, 2).reshape(-1, 100), 0.01),
        np.zeros((202, 100)),
    )
    measured = np.empty_like(truth)
    for t in range(200):  # An integrator with two frames of delay.
        measured[t] = truth[t] + (matrix @ commands[t]).T
        commands[t + 2] = commands[t + 1] - 0.4 * inverse @ measured[t].ravel()
    stored = matrix if right == "minus" else -matrix
    write_aot(measured, commands=commands[2:], interaction_matrix=stored.copy(), closed=True)
    for sign in ("minus", "plus"):
        cli(RUN, "aot.fits --delay 2 --mirror-sign", sign)
        assert (f"more like turbulence with --mirror-sign {right}" in cli.err) == (sign != right)
        if sign == right:
            expected = solution(truth[..., INDEX[INDEX >= 0]].reshape(200, -1))
            assert np.allclose(np.load("out.npy")[2:], expected[2:], atol=1e-2)


def test_an_incomplete_or_inconsistent_file_is_named(cli):
    stored, loop = by_index(SLOPES), {"closed": True, "delay": 1, "commands": np.ones((8, 5))}
    write_aot(stored, **loop)
    cli(RUN, "aot.fits")
    assert "no interaction matrix: the slopes are residuals" in cli.err
    Path("cut.fits").write_bytes(Path("aot.fits").read_bytes()[:-12_000])
    cli.refuses(RUN, "cut.fits", saying="truncated")
    write_aot(stored, **loop, interaction_matrix=np.ones((2, stored.shape[2], 5)))
    cli.refuses(RUN, "aot.fits", saying="the interaction matrix")
    write_aot(stored[..., 1:])
    cli.refuses(RUN, "aot.fits", saying="valid subapertures")
    write_aot(stored, index=None)
    cli.refuses(RUN, "aot.fits", saying="--mask")
    np.save("mask.npy", INDEX)
    cli(RUN, "aot.fits --mask mask.npy")
    assert np.allclose(np.load("out.npy"), solution(), atol=1e-4)


@pytest.mark.parametrize(
    ("package", "stored", "stacked"),
    [
        ("HCIPy", SLOPES.reshape(8, 2, -1), False),
        ("oopao", SLOPES, True),
        ("pyrtc", SLOPES, True),
        ("specula", by_index(SLOPES).reshape(8, -1), False),
        ("soapy", -SLOPES, False),
    ],
)
def test_named_conventions(cli, package, stored, stacked):
    assert np.allclose(fg.Convention.named(package, 4).convert(stored / 4, SENSOR.mask), SLOPES)
    np.save("slopes.npy", stored / 4)
    np.save("mask.npy", np.vstack([SENSOR.mask] * (1 + stacked)))
    cli(RUN, "slopes.npy --mask mask.npy --scale 4 --convention", package)
    assert np.allclose(np.load("out.npy"), solution(), atol=1e-4)


def test_zernike_coefficients_are_hcipys(cli):
    sensor = fg.ShackHartmann.annular(24, 0.2)
    grid = hcipy.CartesianGrid(hcipy.UnstructuredCoords((sensor.points - 12).T))
    modes = [hcipy.zernike_noll(j, 24, grid, radial_cutoff=False) for j in range(2, 23)]
    phases = oracles.on_grid(sensor, np.array(modes))
    assert np.allclose(phases.reshape(21, -1) @ fg.zernike_matrix(sensor, 21).T, np.eye(21))
    np.save("slopes.npy", sensor.slopes(phases))
    np.save("mask.npy", sensor.mask)
    cli("reconstruct slopes.npy --mask mask.npy --r0 1 --noise 0.05 --zernike 21 -o z.fits")
    assert np.allclose(fits.getdata("z.fits"), np.eye(21), atol=0.02)
