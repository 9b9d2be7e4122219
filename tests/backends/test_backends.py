"""One suite for every back end."""

from dataclasses import replace

import numpy as np
import pytest

import frim_gpu as fg
from tests import oracles
from tests.oracles import MASKS, relative

TURBULENCE = fg.VonKarman(0.4, 20.0)
SENSOR = fg.ShackHartmann(MASKS["odd"], 0.5)


@pytest.fixture(params=[fg.FRiM(), fg.ASAP()], ids=["frim", "asap"])
def prior(request):
    return request.param


def frames(sensor=SENSOR, count=3):
    screens = oracles.exact_screens(sensor, oracles.covariance(sensor.points, TURBULENCE), count)
    return oracles.measure(sensor, screens, 0.3)


def dense_solution(prior, noise, slopes, turbulence=TURBULENCE):
    covariance = oracles.prior_covariance(prior.factor(SENSOR, turbulence), SENSOR)
    return oracles.minimum_variance(SENSOR, covariance, noise, slopes)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("mask", MASKS)
def test_iterates_match_numpy(backend, prior, mask, dtype):
    """A batch, then warm steps, with weights and missing slopes, on every shape."""
    sensor = fg.ShackHartmann(MASKS[mask], 0.5)
    random = np.random.default_rng(2)
    slopes = frames(sensor, 2)
    slopes = np.vstack([slopes, slopes[1] * 1.05])
    slopes[1, 1::7], slopes[2, 3::11] = np.nan, np.inf
    weights = random.uniform(0.2, 2, slopes.shape)
    noise = random.uniform(0.2, 0.5, sensor.n_slopes)
    iterations = 1 if mask == "single" else 3

    def run(backend, dtype):
        rec = fg.Reconstructor(sensor, TURBULENCE, noise, prior, backend, dtype, iterations)
        batch = rec.reconstruct(slopes, weights=weights)
        assert (batch.dtype, rec.backend) == (dtype, backend)
        assert rec.report.iterations.tolist() == [iterations] * 3
        residual = rec.report.residual
        steps = [rec.step(slopes[1]), rec.step(slopes[2], weights=weights[2])]
        return np.concatenate([batch, steps]), residual

    (found, residual), (expected, wanted) = run(backend, dtype), run("numpy", "float64")
    tolerance = {"float32": 1e-4, "float64": 1e-10}[dtype]
    assert relative(found, expected) < tolerance
    assert residual == pytest.approx(wanted, abs=tolerance)
    assert not found[:, ~sensor.nodes].any()


@pytest.mark.parametrize("preconditioner", ["optimal", "jacobi", None])
@pytest.mark.parametrize("unknowns", ["u", "w"])
def test_all_six_variants_converge_to_dense_algebra(backend, prior, unknowns, preconditioner):
    variant = {"unknowns": unknowns, "preconditioner": preconditioner}
    rec = fg.Reconstructor(SENSOR, TURBULENCE, 1.0, prior, backend, "float64", **variant)
    slopes = frames()[0]
    assert relative(rec.reconstruct(slopes), dense_solution(prior, 1.0, slopes)) < 1e-6
    assert rec.report.converged
    assert 0 < rec.report.residual <= 1e-9


@pytest.mark.parametrize("unknowns", ["u", "w"])
def test_steps_build_on_each_other(backend, prior, unknowns):
    slopes = frames()[0]
    rec = fg.Reconstructor(SENSOR, TURBULENCE, 1.0, prior, backend, iterations=8, unknowns=unknowns)
    first = rec.step(slopes)
    assert np.array_equal(first, rec.reconstruct(slopes))
    for _ in range(8):
        rec.reconstruct(np.zeros_like(slopes))  # This must leave the warm start alone.
        last = rec.step(slopes)
    exact = dense_solution(prior, 1.0, slopes)
    assert relative(last, exact) < 0.3 * relative(first, exact)
    rec.reset()
    assert np.array_equal(rec.step(slopes), first)


def test_a_missing_slope_has_no_weight(backend, prior):
    slopes, noise = frames()[0], np.full(SENSOR.n_slopes, 1.0)
    lost = [3, 40, 41, 100, 150]
    noise[lost] = np.inf
    weights = np.random.default_rng(0).uniform(0.5, 2, slopes.size)
    expected = dense_solution(prior, noise / np.sqrt(weights), slopes)
    slopes[lost[:3]], weights[lost[3]] = (np.nan, -np.inf, 1e300), 0
    masked = np.ma.array(slopes, mask=np.arange(slopes.size) == lost[4])
    rec = fg.Reconstructor(SENSOR, TURBULENCE, 1.0, prior, backend)
    assert relative(rec.reconstruct(masked, weights=weights), expected) < 1e-4


def test_r0_and_noise_change_without_a_rebuild(backend, prior):
    slopes, noise = frames()[0], np.linspace(0.8, 2, SENSOR.n_slopes)
    rec = fg.Reconstructor(SENSOR, TURBULENCE, 0.3, prior, backend)
    rec.update(r0=1.5, noise=noise)
    expected = dense_solution(prior, noise, slopes, fg.VonKarman(1.5, 20.0))
    assert relative(rec.step(slopes), expected) < 1e-4


def test_a_tilt_pins_the_axes_and_signs(backend, prior):
    sensor = fg.ShackHartmann(np.ones((4, 7), bool))
    rec = fg.Reconstructor(sensor, fg.Kolmogorov(0.2), 0.01, prior, backend, iterations=30)
    y, x = np.indices((5, 8))
    phase = rec.reconstruct(np.repeat([1.0, -0.25], 28))
    assert np.allclose(phase, (x - 3.5) - 0.25 * (y - 2), atol=0.03)


def test_zero_slopes_give_zero_phase(backend, prior):
    rec = fg.Reconstructor(SENSOR, TURBULENCE, 0.3, prior, backend, iterations=2)
    rec.step(frames()[0])
    assert not rec.step(np.zeros(SENSOR.n_slopes)).any()
    assert not rec.reconstruct(np.zeros(SENSOR.n_slopes)).any()
    assert rec.report.converged


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38, 1e300, 1e20])
def test_an_unusable_frame_leaves_the_warm_start_alone(backend, prior, value):
    rec = fg.Reconstructor(SENSOR, TURBULENCE, 0.3, prior, backend, iterations=2)
    slopes = frames()[0]
    expected = [rec.step(slopes) for _ in range(2)][-1]
    rec.reset()
    rec.step(slopes)
    assert not rec.step(np.full_like(slopes, value)).any()
    assert np.isnan(rec.report.residual)
    assert np.array_equal(rec.step(slopes), expected)


def test_a_huge_frame_is_forgotten_at_once(backend, prior):
    rec = fg.Reconstructor(SENSOR, TURBULENCE, 0.3, prior, backend, iterations=2)
    slopes = frames()
    rec.step(slopes[1] * 1e7)
    assert np.array_equal(rec.step(slopes[0]), rec.reconstruct(slopes[0]))


def test_any_memory_layout_gives_the_same_result(backend):
    rec = fg.Reconstructor(SENSOR, TURBULENCE, backend=backend, iterations=2)
    slopes = frames().astype(np.float32)
    expected = rec.reconstruct(slopes)
    readonly = np.frombuffer(slopes.tobytes(), np.float32).reshape(slopes.shape)
    strided = np.repeat(slopes, 2, axis=1)[:, ::2]
    for variant in (slopes.astype(">f4"), np.asfortranarray(slopes), strided, readonly):
        assert np.array_equal(rec.reconstruct(variant), expected)
        rec.reset()
        out = np.zeros(SENSOR.nodes.shape, ">f8").T
        assert rec.step(variant[1], out=out) is out
        assert np.array_equal(out, expected[1])
    assert rec.reconstruct(slopes[:0]).shape == (0, *SENSOR.nodes.shape)


def test_a_solve_that_does_not_converge_warns(backend):
    rec = fg.Reconstructor(SENSOR, TURBULENCE, backend=backend, max_iterations=2)
    with pytest.warns(fg.ConvergenceWarning, match="after 2 iterations"):
        rec.reconstruct(frames())
    assert not rec.report.converged.any()


def test_gpu_arrays_give_gpu_arrays(cupy, prior):
    rec = fg.Reconstructor(SENSOR, TURBULENCE, 0.3, prior, "cuda", iterations=2)
    slopes = frames(count=9).astype(np.float32)  # More frames than the emulator has blocks.
    weights = abs(slopes[0])
    expected = rec.reconstruct(slopes, weights=weights)
    residual = rec.report.residual
    for variant in (
        cupy.asarray(slopes),
        cupy.asarray(np.repeat(slopes, 2, 1).astype(float))[:, ::2],
    ):
        phase = rec.reconstruct(variant, weights=cupy.asarray(weights))
        assert isinstance(phase, cupy.ndarray)
        assert np.array_equal(phase.get(), expected)  # Sums have a fixed order.
        assert np.array_equal(rec.report.residual, residual)
        rec.reset()
        out = cupy.empty(SENSOR.nodes.shape, variant.dtype)
        assert rec.step(variant[4], out=out, weights=cupy.asarray(weights)) is out
        assert np.array_equal(out.get(), expected[4])
    with pytest.raises(TypeError, match="all on the GPU"):
        rec.step(cupy.asarray(slopes[0]), weights=weights)
    with pytest.raises(TypeError, match="with the CUDA back end"):
        fg.Reconstructor(SENSOR, TURBULENCE, backend="numpy").step(cupy.asarray(slopes[0]))


def test_a_bad_weight_on_the_gpu_is_a_missing_slope(cupy):
    rec = fg.Reconstructor(SENSOR, TURBULENCE, backend="cuda", iterations=2)
    slopes, weights = frames()[0], np.ones(SENSOR.n_slopes)
    weights[:3] = np.nan, -1, np.inf
    found = rec.reconstruct(cupy.asarray(slopes), weights=cupy.asarray(weights)).get()
    assert np.array_equal(found, rec.reconstruct(np.where(weights == 1, slopes, np.nan)))


def test_an_overflow_within_the_solve_is_reported_and_forgotten(backend, prior):
    rec = fg.Reconstructor(SENSOR, TURBULENCE, 0.3, prior, backend, iterations=2)
    slopes = frames()[0]
    expected = rec.step(slopes)
    # The limits on the input leave no public way to get here.
    rec._backend.tune(replace(rec._tuning, diagonal=rec._tuning.diagonal * 1e30))
    assert not rec.step(slopes * 1e7).any()
    assert rec.report.residual == np.inf
    rec.update()
    assert np.array_equal(rec.step(slopes), expected)


def test_the_learned_modes_match_numpy(backend):
    sensor = fg.ShackHartmann(oracles.spider(22), 0.5)
    slopes = frames(sensor, 2)
    results = []
    for name in (backend, "numpy"):
        rec = fg.Reconstructor(sensor, TURBULENCE, 0.1, None, name, "float64", iterations=3)
        assert len(rec._problem.modes) > 0
        rec.update(noise=0.2)
        results.append(rec.reconstruct(slopes))
    assert relative(*results) < 1e-10
