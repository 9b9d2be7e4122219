import pickle
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

import frim_gpu as fg
from frim_gpu.backends.cuda.device import kernel_source
from frim_gpu.backends.cuda.exposure import EXPOSURE
from frim_gpu.backends.windows import PIXELS
from frim_gpu.control import Mirror, PseudoOpenLoop
from tests import nvrtc
from tests.centroiding.camera import MASK, camera, noisy
from tests.conftest import choose
from tests.emulator import compiler, standin
from tests.oracles import fourier_screens

BACKENDS = ["numpy", "numba", pytest.param("cuda-tile", marks=pytest.mark.gpu)]
BACKENDS.append(pytest.param("emulated-tile", marks=pytest.mark.emulated))


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    return choose(request.param, monkeypatch)


@pytest.mark.parametrize(
    ("n", "pitch", "turn", "width"),
    [(62, 7.37, 1.3, 1), (20, 4, 0, 0.6), (10, 23.4, -8, 1), (10, 23.4, 30, 4), (4, 12, 0, 1.5)],
)
def test_the_lattice_is_found(n, pitch, turn, width):
    mask = fg.ShackHartmann.annular(n, 0.2).mask
    image = noisy(camera(mask, pitch, turn, flux=2e3 * width**2, width=width), dark=-40.0)
    found = fg.Centroider.from_reference(image, backend="numpy")
    assert np.array_equal(found.mask, mask)
    assert found.pitch == pytest.approx(pitch, rel=3e-3)
    assert found.rotation == pytest.approx(turn, abs=0.15)


def test_hot_pixels_a_clipped_background_and_spots_on_the_edge_do_no_harm():
    image = noisy(camera(np.ones((12, 12), bool)), dark=0.0).clip(0)[19:, :]
    hot = np.random.default_rng(1).integers(0, 120, (2, 12))
    image[*hot] += 3e3
    found = fg.Centroider.from_reference(image.astype(np.uint16), backend="numpy")
    assert found.mask.shape == (11, 12)
    assert found.mask.all()
    assert found.pitch == pytest.approx(9.37, abs=0.01)
    on_lattice = (found.positions - found.positions.mean(axis=0)) / 9.37 + (5.5, 5)
    assert np.percentile(abs(on_lattice - np.rint(on_lattice)), 97) < 0.02


@pytest.mark.parametrize(
    ("name", "pitch", "spots"),
    [("f5_hecto_ref", 29.66, 300 - 31), ("auto_wfs_0037_ave", 30.42, 150)],
)
def test_the_frames_of_the_mmt(data, name, pitch, spots):
    found = fg.Centroider.from_reference(fits.getdata(data / f"spots/{name}.fits"), backend="numpy")
    assert found.pitch == pytest.approx(pitch, abs=0.02)
    assert found.rotation == pytest.approx(0.01, abs=0.02)
    assert found.mask.sum() == pytest.approx(spots, rel=0.1)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", ">f8"])
def test_known_shifts_are_measured_along_the_lattices_axes(backend, dtype):
    shifts = np.random.default_rng(0).uniform(-1, 1, (MASK.sum(), 2)) @ [1, 1j]
    reference, image = (10.5 + camera(turn=10, shifts=s, flux=1.4e3) for s in (0, shifts))
    flat = np.random.default_rng(1).uniform(0.8, 1, image.shape)
    reference, image = ((10 + (own - 10) * flat).astype(dtype) for own in (reference, image))
    ours = fg.Centroider.from_reference(reference, 10.0, 1.0, flat=flat, backend=backend)
    slopes, weights = ours.measure(image)
    assert np.allclose(slopes, np.append(shifts.real, shifts.imag), atol=0.03)
    assert np.allclose(weights, 1, atol=0.03)
    assert np.allclose(ours.flux, 1.4e3 * np.median(flat), rtol=0.03)
    assert abs(pickle.loads(pickle.dumps(ours)).measure(reference)[0]).max() < 1e-4


def test_a_dark_spot_is_missing_and_a_doubtful_one_is_trusted_less(backend):
    flux, shifts = np.full(MASK.sum(), 1e3), np.zeros(MASK.sum(), complex)
    flux[:4], shifts[4] = (0, 300, 3e3, 9e3), 3.7j
    ours = fg.Centroider.from_reference(camera(), 0.0, 0.5, saturation=1e3, backend=backend)
    image = camera(flux=flux, shifts=shifts)
    image[*ours.positions[6, ::-1].astype(int)], image[*ours.positions[7, ::-1].astype(int)] = (
        np.nan,
        np.inf,
    )
    slopes, weights = (own.reshape(2, -1) for own in ours.measure(image))
    assert np.argwhere(np.isnan(slopes))[:, 1].tolist() == [0, 7] * 2
    share = 1e3 / ours.flux.mean()
    assert weights[1, :6] == pytest.approx(
        [0, 0.3 * share, 1.5, 1.5 / 4, 0.08 * share, share], rel=0.2
    )
    assert np.array_equal(*weights)
    assert not ours.measure(0 * camera())[1].any()


def test_read_noise_is_no_spot_and_a_hot_pixel_lowers_no_other_weight(backend):
    lamp = noisy(camera(flux=1e6))
    ours = fg.Centroider.from_reference(lamp, backend=backend)
    assert ours.windows.threshold < 10  # It follows the read noise of 1, and not the lamp.
    assert np.isnan(ours.measure(noisy(0 * camera(), 1))[0]).all()
    image = noisy(camera(flux=200), 2)
    slopes, usual = (array.copy() for array in ours.measure(image))
    assert np.isfinite(slopes).all()
    image[*ours.positions[6, ::-1].astype(int)] = 6e4
    weights = ours.measure(image)[1].reshape(2, -1)[0]
    assert np.delete(weights, 6) == pytest.approx(np.delete(usual[: len(weights)], 6), rel=0.02)


def test_an_arrays_layout_and_byte_order_change_nothing(backend):
    ours = fg.Centroider.from_reference(camera(), 0.0, 0.5, backend=backend)
    image = camera(flux=2e3).clip(max=255).astype(np.uint8)
    for kind in (image, 257 * image.astype(np.uint16)):
        expected = [array.copy() for array in ours.measure(kind)]
        assert expected[1].min() < 0.3  # Some spots saturate.
        for other in (np.asfortranarray(kind), kind.astype(kind.dtype.newbyteorder())):
            assert all(map(np.array_equal, expected, ours.measure(other)))


def test_a_background_that_moves_is_reported_once():
    ours = fg.Centroider.from_reference(noisy(camera(flux=1e4)), backend="numba")
    image = noisy(camera(flux=100), 1)
    with pytest.warns(UserWarning, match=r"background has moved by \+[23]") as said:  # noqa: PT031
        for t in range(600):
            ours.measure(image + 3 * (t > 300))
            assert not said or t > 300
    assert len(said) == 1


def test_quad_cells_a_taper_and_a_share_of_the_peak(backend):
    cells = fg.Centroider((2, 4), [[1, 1]], 2.0, backend=backend)
    assert cells.measure(np.uint16([[1, 3, 0, 0], [1, 3, 4, 4]]))[0].tolist() == [0.25, 0, 0, 0.5]
    image, stated = camera(pitch=11, shifts=0.6), (MASK, 11, (83, 83))
    tapered = fg.Centroider(image.shape, *stated, width=2.0, backend=backend)
    assert tapered.measure(image)[0][0] == pytest.approx(0.6 * 4 / (4 + 1 + 1 / 12), abs=0.01)
    plain, cut = (
        fg.Centroider(image.shape, *stated, fraction=f, backend=backend) for f in (0, 0.15)
    )
    moves = (
        own.measure(image + 10)[0][0] - own.measure(camera(pitch=11) + 10)[0][0]
        for own in (plain, cut)
    )
    assert list(moves) == pytest.approx([0.6 * 1e3 / (1e3 + 10 * 11**2), 0.6], abs=0.06)


def test_results_are_never_overwritten_and_a_loop_allocates_none():
    mask = np.ones((40, 40), bool)
    image = camera(mask, 6).astype(np.uint16)
    ours = fg.Centroider.from_reference(image, backend="numba")
    kept = [ours.measure(np.roll(image, k % 2, 1))[0][:5] for k in range(6)]
    assert np.allclose(np.mean(kept, axis=1), [0, 1] * 3, atol=0.1)
    for frame in range(8):
        if frame == 3:
            tracemalloc.start()
        slopes, _weights = ours.measure(image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < slopes.nbytes / 4


def test_the_slopes_are_those_of_hcipy_on_its_own_images():
    hcipy = pytest.importorskip("hcipy")
    grid, lenslets = hcipy.make_pupil_grid(160, 5e-3), hcipy.make_pupil_grid(10, 5e-3)
    aperture = hcipy.make_circular_aperture(5e-3)(grid)
    sensor = hcipy.ShackHartmannWavefrontSensorOptics(
        grid, hcipy.MicroLensArray(grid, lenslets, 0.04)
    )
    zernikes = hcipy.make_zernike_basis(20, 5e-3, grid)
    phase = zernikes.linear_combination(np.random.default_rng(0).normal(0, 0.5, 20))
    flat, image = (
        sensor(hcipy.Wavefront(aperture * np.exp(1j * p), 7e-7)).power for p in (0, phase)
    )
    ours = fg.Centroider.from_reference(flat.shaped, 0.0, 0.0, backend="numpy")
    assert ours.pitch == pytest.approx(16, abs=0.03)
    estimator = hcipy.ShackHartmannWavefrontSensorEstimator(
        sensor.mla_grid, sensor.mla_index, ours.mask.ravel()
    )
    theirs = (estimator.estimate([image]) - estimator.estimate([flat])).ravel() / grid.delta[0]
    assert theirs.std() > 0.3
    assert np.allclose(ours.measure(image.shaped)[0], theirs, atol=1e-4)


@pytest.mark.parametrize(("index", "most"), [(1.0, 0.65), (0.0, 1.01)])
def test_the_weights_pay_under_scintillation_and_cost_nothing_without(index, most):
    sensor, air = fg.ShackHartmann.annular(24, 0.2), fg.VonKarman(1.0, 100.0)
    truth, random = fourier_screens(sensor, 1.0, 24), np.random.default_rng(0)
    reference = camera(sensor.mask, 8)
    ours, spread = fg.Centroider.from_reference(reference, 0.0, 3.0), np.log1p(index) ** 0.5
    frames = []
    for k, slopes in enumerate(sensor.slopes(truth)):
        x, y = (slopes.reshape(2, -1) - slopes.reshape(2, -1).mean(axis=1, keepdims=True)) / np.pi
        flux = 100 * random.lognormal(-(spread**2) / 2, spread, len(x))
        frames.append(ours.measure(noisy(camera(sensor.mask, 8, 0, x + 1j * y, flux), k, 0.0)))
    slopes, weights = np.swapaxes(frames, 0, 1)
    planes = np.linalg.qr(np.column_stack([np.ones(len(sensor.points)), sensor.points]))[0]

    def error(noise, weights):
        found = fg.Reconstructor(sensor, air, noise).reconstruct(np.pi * slopes, weights=weights)
        left = (found - truth)[:, sensor.nodes]
        return np.mean((left - left @ planes @ planes.T) ** 2)

    fixed, weighted = (
        min(error(n, w) for n in (0.2, 0.35, 0.5, 0.8, 1.2)) for w in (None, weights)
    )
    assert weighted < most * fixed


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.Centroider.from_reference(noisy(np.zeros((200, 200)))), "no lattice"),
        (lambda: fg.Centroider.from_reference(np.ones((50, 50))), "no lattice"),
        (lambda: fg.Centroider.from_reference(camera(second=1.4j)), "that is square"),
        (lambda: fg.Centroider.from_reference(np.ones((3, 9, 9))), "rows and columns"),
        (lambda: fg.Centroider.from_reference(np.broadcast_to(0, (10**5, 10**5))), "size limit"),
        (lambda: fg.Centroider.from_reference(camera(), np.zeros((3, 3))), "dark must have"),
        (lambda: fg.Centroider.from_reference(camera(), 0, 1e4), "no light above the threshold"),
        (lambda: fg.Centroider((20, 20), MASK, 4), "passes outside"),
        (lambda: fg.Centroider((4, 4), [[1]], 4, backend="numpy").measure(np.ones(16)), "shape"),
    ],
)
def test_what_is_impossible_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.emulated
@pytest.mark.slow
def test_pixels_become_commands_with_no_trip_to_the_host_and_in_any_order(monkeypatch):
    machine, sensor = standin.install(monkeypatch), fg.ShackHartmann(MASK)
    ours = fg.Centroider.from_reference(camera(), backend="cuda")
    solver = fg.Reconstructor(sensor, fg.Kolmogorov(1.0), backend="cuda", iterations=1)
    loop = PseudoOpenLoop(solver, Mirror.for_sensor(sensor))
    image, results = standin.asarray(noisy(camera(shifts=0.5), dark=0.0).astype("i2")), []
    loop.step(ours.measure(image)[0])  # The guard waits for the first frame.
    loop.prepare()
    for machine.order in standin.ORDERS:
        machine.counts.clear()
        slopes, weights = ours.measure(image)
        commands = loop.step(slopes, weights=weights)
        assert machine.counts.keys() <= {"allocations", "compilations"}  # From CuPy's pool.
        results.append([slopes.get(), weights.get()])
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])
    assert abs(commands.get()).max() > 1
    fixed = ours._kernel._kernel._launches[image.dtype][0].arguments[0].dtype
    structs = {"Windows": fixed, "Exposure<short>": EXPOSURE}
    compiler.check_layouts(kernel_source("centroids"), structs, {})


@pytest.mark.emulated
@pytest.mark.slow
def test_a_missing_barrier_is_caught(monkeypatch):
    machine = standin.install(monkeypatch)
    machine.edit = lambda code: code.replace("grid_barrier();  // Barrier: every spot", "//")
    with pytest.raises(fg.BackendUnavailableError, match="differs from NumPy"):
        fg.Centroider.from_reference(camera(), backend="cuda")


@pytest.mark.slow
@pytest.mark.parametrize("architecture", nvrtc.SAMPLED)
def test_every_instance_compiles_with_no_spills(architecture):
    pytest.importorskip("cupy")
    names = [f"centroids<{name}>" for name in PIXELS.values()]
    log = nvrtc.compile_kernels(kernel_source("centroids"), names, architecture)[1].getvalue()
    assert log.count(" 0 bytes spill stores") == log.count("spill stores") >= len(names)
