import pickle
import tracemalloc
from functools import cache

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.backends.cuda.device import kernel_source
from frim_gpu.backends.cuda.exposure import EXPOSURE
from frim_gpu.backends.windows import PIXELS
from tests import nvrtc
from tests.centroiding.camera import camera
from tests.centroiding.test_centroider import BACKENDS
from tests.conftest import choose
from tests.emulator import compiler, standin
from tests.pyramid.optics import Optics

SHIFTS = (0.3, -0.2), (-0.4, 0.0), (0.1, 0.5), (0.6, -0.3)


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    return choose(request.param, monkeypatch)


@cache
def bench():
    """Optics with shifted pupils, their reference, and an image of some ripples."""
    optics = Optics(shifts=SHIFTS)
    places = optics.places
    ripples = 0.2 * np.sin(0.9 * places.real + 0.5 * places.imag) + 0.05 * places.imag
    return optics, optics.image(), optics.image(ripples)


def exposed(image, seed=0):
    random = np.random.default_rng(seed)
    return random.poisson(image) + random.normal(100, 2, image.shape)


@pytest.mark.parametrize(("n", "modulation"), [(16, 2), (24, 3), (32, 5), (48, 3)])
def test_the_slopes_of_any_ripple_are_its_gradient(n, modulation):
    optics = Optics(n, modulation, gap=8, obscuration=0)
    geometry = {"shape": (optics.side,) * 2, "centres": optics.centres}
    ours = fg.Pyramid(
        optics.lit >= 0.5, modulation, reference=optics.image(), backend="numpy", **geometry
    )
    y, x = np.indices((n + 1, n + 1)) - n / 2
    for cycles in (0.5, 2 + 1j, 0.12 * n * (1 - 1j), 0.3j * n, (0.3 + 0.15j) * n):

        def ripple(places, cycles=cycles):
            return 0.05 * np.sin(2 * np.pi * (places * np.conj(cycles)).real / n + 0.3)

        true = ours.sensor().slopes(ripple(x + 1j * y))
        slopes = ours.measure(optics.image(ripple(optics.places)))[0]
        assert slopes @ true / (true @ true) == pytest.approx(1, abs=0.25)
        assert np.corrcoef(slopes, true)[0, 1] > 0.88


def test_signals_take_the_route_of_pixels_and_a_matrix_that_of_a_frame(backend):
    optics = Optics(gap=0)
    mask = optics.lit >= 0.5
    ours = fg.Pyramid(mask, 3, backend=backend)
    image = optics.image(0.1 * optics.places.real)
    a, b, c, d = image.reshape(2, 16, 2, 16).swapaxes(1, 2).reshape(4, 16, 16)[:, mask]
    signals = np.append(b + d - a - c, c + d - a - b) / np.mean(a + b + c + d)
    slopes = ours.slopes(signals).copy()
    assert np.allclose(ours.measure(image)[0], slopes, atol=1e-5)
    other = np.random.default_rng(0).normal(size=len(signals))
    stack = ours.slopes(np.array([[signals, other, 2 * signals - 3 * other]]))
    assert stack.shape == (1, 3, len(signals))
    assert np.array_equal(stack[0, 0], slopes)
    assert np.allclose(stack[0, 2], 2 * stack[0, 0] - 3 * stack[0, 1], atol=1e-4)
    signals[[7, 300]] = np.nan, np.inf
    assert np.flatnonzero(~np.isfinite(ours.slopes(signals))).tolist() == [7, 300]


@pytest.mark.parametrize(("n", "modulation", "gap"), [(16, 3, 4), (24, 5, 2), (32, 2, 10)])
def test_the_pupils_are_found_between_the_pixels(n, modulation, gap):
    optics = Optics(n, modulation, gap, SHIFTS)
    image = exposed(optics.image() * np.linspace(0.8, 1.2, optics.side))
    image[[3, n // 2, n // 2], [n, n // 2, n // 2 + 1]] += 3e3
    image[n // 2, 3 * n // 2 + 8] = 100
    ours = fg.Pyramid.from_reference(image, modulation, backend="numpy")
    errors = ours.centres - optics.centres
    assert abs(errors - errors.mean(axis=0)).max() < 0.25
    assert abs(errors).max() < 0.8
    assert np.sum(optics.lit > 0.9) < ours.mask.sum() < 1.05 * np.sum(optics.lit > 0)
    # The hot pixels and the dead one are left out, so they may change as they like.
    image[[3, n // 2, n // 2], [n, n // 2, n // 2 + 1]] = np.nan
    assert abs(ours.measure(image)[0]).max() < 1e-5


def test_every_back_end_and_type_of_pixel_gives_the_same(backend):
    _, reference, image = bench()
    flat = np.random.default_rng(1).uniform(0.8, 1.2, image.shape)
    options = {"dark": 100.0, "flat": flat, "saturation": 1000.0}
    ours = fg.Pyramid.from_reference(100 + flat * reference, 3, backend=backend, **options)
    geometry = {"mask": ours.mask, "centres": ours.centres}
    plain = fg.Pyramid.from_reference(reference, 3, backend="numpy", **geometry)
    expected = plain.measure(image)[0]
    counts = np.rint(100 + flat * image)
    for dtype in ("u2", "f4", ">f8"):
        slopes, weights = ours.measure(np.asfortranarray(counts.astype(dtype)))
        assert np.allclose(slopes, expected, atol=0.03)
        assert np.median(weights) == 1
    assert ours.flux.mean() == pytest.approx(plain.flux.mean(), rel=0.02)
    counts[8, 10] = 1000
    assert 0 < np.sum(ours.measure(counts)[1] <= 0.25) <= 8
    assert np.array_equal(pickle.loads(pickle.dumps(plain)).measure(image)[0], expected)


@pytest.mark.parametrize("fault", [6e4, np.nan, np.inf])
def test_a_new_hot_pixel_loses_only_its_own_subapertures(backend, fault):
    _, reference, image = bench()
    ours = fg.Pyramid.from_reference(reference, 3, backend=backend)
    healthy = ours.measure(image)[0].copy()
    image = image.copy()
    image[6, 10] = fault
    slopes, weights = ours.measure(image)
    assert 2 <= np.isnan(slopes).sum() <= 8
    assert np.array_equal(weights == 0, np.isnan(slopes))
    assert np.nanstd(slopes - healthy) < 0.15 * healthy.std()


def test_lost_light_gives_no_slopes_and_a_faint_star_gives_all(backend):
    optics, reference, image = bench()
    ours = fg.Pyramid.from_reference(exposed(30 * reference), 3, dark=100.0, backend=backend)
    lone = np.full(image.shape, 100.0)
    lone[6, 10] = 5e3
    for dark in (exposed(0 * image, 1), exposed(0 * image, 2) + lone - 100, lone, np.nan * lone):
        slopes, weights = ours.measure(dark)
        assert np.isnan(slopes).all()
        assert not weights.any()
        assert not ours.flux.any()
    faint = 100 + np.random.default_rng(0).poisson(image / 1000)
    assert np.isfinite(ours.measure(faint)[0]).all()

    rows = np.indices(image.shape)[0] % (optics.side // 2)
    slopes, weights = ours.measure(100 + image * (rows > 6))  # The dome cuts the pupil.
    is_cut = np.tile(np.nonzero(ours.mask)[0], 2) < 4
    assert np.isnan(slopes[is_cut]).all()
    assert np.median(weights) > 0.95


def test_diffracted_light_is_not_taken_for_a_dark():
    _, reference, image = bench()
    ours = fg.Pyramid.from_reference(reference, 3, backend="numpy")
    assert np.allclose(ours.measure(image / 1000)[0].copy(), ours.measure(image)[0], atol=1e-4)


def test_a_background_that_drifts_is_reported_and_a_brighter_star_is_not():
    _, reference, image = bench()
    ours = fg.Pyramid.from_reference(exposed(reference), 3, backend="numpy")
    messages = []
    ours.background.report = messages.append
    for frame in (exposed(30 * image), exposed(image) + 150):
        assert not messages
        for _ in range(127):
            ours.measure(frame)
    assert "take a new dark" in messages[0]


def test_a_frame_allocates_nothing():
    ours = fg.Pyramid(np.ones((40, 40)), 3, backend="numba")
    image = np.random.default_rng(0).poisson(100, (80, 80)).astype(np.uint16)
    signals = np.zeros(3200)
    for frame in range(8):
        if frame == 3:
            tracemalloc.start()
        slopes = ours.measure(image)[0]
        slopes = ours.slopes(signals)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < slopes.nbytes / 4


def test_the_reach_follows_the_modulation_and_the_size_and_little_modulation_is_told():
    reaches = [fg.Pyramid(np.ones((n, n)), m, backend="numpy").reach for n, m in [(80, 3), (80, 8)]]
    assert reaches[0] > reaches[1] > fg.Pyramid(np.ones((16, 16)), 3, backend="numpy").reach > 0
    with pytest.warns(UserWarning, match="plain signals, and their loop needs the dense law"):
        plain = fg.Pyramid(np.ones((8, 8)), 0, backend="numpy")
    signals = np.random.default_rng(0).normal(size=128)
    assert np.allclose(plain.slopes(signals), signals)


def discs(*centres):
    y, x = np.indices((64, 64)) - 31.5
    return 100.0 * sum(np.hypot(x - a, y - b) < radius for a, b, radius in centres)


@pytest.mark.parametrize(
    "image",
    [
        np.zeros((40, 40)),
        np.random.default_rng(0).normal(100, 3, (64, 64)),
        discs((0, 0, 28)) - discs((0, 0, 8)),
        discs((-15, -15, 12), (15, -15, 12), (15, 15, 12)),
        discs((-18, 0, 10), (0, -18, 10), (18, 0, 10), (0, 18, 10)),
        camera(),
    ],
    ids=["blank", "noise", "one pupil", "three", "turned", "spots"],
)
def test_a_reference_without_four_pupils_is_refused(image):
    with pytest.raises(ValueError, match="does not show a pyramid's four pupils"):
        fg.Pyramid.from_reference(image, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modulation": -1}, "modulation"),
        ({"shape": (12, 12)}, "passes outside"),
        ({"centres": [[3.5, 3.5]]}, "four pairs"),
        ({"centres": [[11, 3], [3, 3], [3, 11], [11, 11]]}, "row by row"),
        ({"reference": np.zeros((16, 16))}, "64 valid subapertures have no light"),
    ],
)
def test_what_is_impossible_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fg.Pyramid(np.ones((8, 8)), **{"modulation": 3} | options)


def test_a_matrix_on_its_side_is_named():
    with pytest.raises(ValueError, match="transpose"):
        fg.Pyramid(np.ones((8, 8)), 3, backend="numpy").slopes(np.ones((128, 81)))


@pytest.mark.emulated
@pytest.mark.slow
def test_a_frame_on_the_gpu_stays_there_and_repeats_in_any_order(monkeypatch):
    machine = standin.install(monkeypatch, multiProcessorCount=2)
    ours = fg.Pyramid(np.ones((30, 30)), 3, backend="cuda")
    pixels = np.random.default_rng(0).poisson(100, (60, 60)).astype("i2")
    image = standin.asarray(pixels)
    plain = fg.Pyramid(np.ones((30, 30)), 3, backend="numpy")
    expected = plain.slopes(plain.measure(pixels)[0])
    results = []
    for machine.order in standin.ORDERS:
        machine.counts.clear()
        twice = ours.slopes(ours.measure(image)[0])
        assert machine.counts.keys() <= {"allocations", "compilations"}  # From CuPy's pool.
        results.append(twice.get())
    assert np.allclose(results[0], expected, atol=1e-5)
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])
    fixed = ours._kernel._of_pixels._launches[image.dtype][0].arguments[0].dtype
    structs = {"Pupils": fixed, "Exposure<short>": EXPOSURE}
    compiler.check_layouts(kernel_source("pyramid"), structs, {})


@pytest.mark.emulated
@pytest.mark.slow
@pytest.mark.parametrize("barrier", ["each warp's sums", "the planes"])
def test_a_missing_barrier_is_caught(monkeypatch, barrier):
    machine = standin.install(monkeypatch)
    machine.edit = lambda code: code.replace(f"grid_barrier();  // Barrier: {barrier}", "//")
    with pytest.raises(fg.BackendUnavailableError, match="differs from NumPy"):
        fg.Pyramid(np.ones((30, 30)), 3, backend="cuda")


@pytest.mark.slow
@pytest.mark.parametrize("architecture", nvrtc.SAMPLED)
def test_every_instance_compiles_with_no_spills(architecture):
    pytest.importorskip("cupy")
    names = [f"pyramid<{name}>" for name in PIXELS.values()]
    log = nvrtc.compile_kernels(kernel_source("pyramid"), names, architecture)[1].getvalue()
    assert log.count(" 0 bytes spill stores") == log.count("spill stores") >= len(names)
