"""The step in one pass, on every back end."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import frim_gpu as fg
from frim_gpu.simulation import Atmosphere, Layer
from frim_gpu.system import setup
from tests import oracles
from tests.backends.test_backends import SENSOR, TURBULENCE, dense_solution, frames
from tests.oracles import MASKS, relative

PRIORS = pytest.mark.parametrize("prior", [fg.FRiM(), fg.ASAP()], ids=["frim", "asap"])


def build(backend="numba", sensor=SENSOR, noise=0.3, prior=None, **options):
    options = {"iterations": 2, "tracking": True, **options}
    return fg.Reconstructor(sensor, TURBULENCE, noise, prior, backend, **options)


def eventful(rec):
    """Return the phases, iterations and residuals of frames that take every branch."""
    sensor, random = rec.sensor, np.random.default_rng(1)
    sky = sensor.slopes(oracles.fourier_screens(sensor, 0.4, 1)[0])
    found = []
    for t in range(11):
        slopes, weights = sky + random.normal(0, 0.3, sky.shape), random.uniform(0.5, 2, sky.shape)
        slopes[t::9] = np.nan if t % 2 else slopes[t::9]
        if t == 8:
            rec.update(r0=0.3, noise=random.uniform(0.4, 0.5, sky.shape))
        slopes *= {0: np.nan, 4: np.nan, 9: -1, 10: -1}.get(t, 1)
        phase = rec.step(slopes, weights={3: weights, 6: 50 * weights, 7: 0.2 * weights}.get(t))
        found.append((phase, rec.report.iterations, rec.report.residual))
    return map(np.array, zip(*found, strict=True))


@PRIORS
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_it_matches_numpy_and_starts_and_restarts_with_cg(backend, prior, dtype):
    phases, iterations, residuals = eventful(build(backend, prior=prior, dtype=dtype))
    expected, _, wanted = eventful(build("numpy", prior=prior, dtype="float64"))
    tolerance = {"float32": 1e-4, "float64": 1e-10}[dtype]
    assert relative(phases, expected) < tolerance
    assert residuals == pytest.approx(wanted, abs=tolerance, nan_ok=True)
    assert iterations.tolist() == [0, 2, 1, 1, 0, 1, 2, 1, 1, 2, 1]


@pytest.mark.slow
def test_the_learned_modes_of_petals_take_part(backend):
    problem = fg.ShackHartmann(oracles.spider(25)[2:]), fg.Kolmogorov(1.0), 0.1, None
    ours, plain = (
        fg.Reconstructor(*problem, name, iterations=2, tracking=True) for name in (backend, "numpy")
    )
    assert len(ours._problem.modes)
    (phases, _, residuals), (expected, _, wanted) = eventful(ours), eventful(plain)
    assert relative(phases, expected) < 1e-3
    assert residuals == pytest.approx(wanted, rel=1e-3, nan_ok=True)


@PRIORS
def test_on_a_still_frame_it_reaches_the_minimum_variance_phase(prior):
    rec, slopes = build(prior=prior, noise=2.0), frames(count=1)[0]
    rec.update(noise=0.6)
    residuals = [(rec.step(slopes), rec.report.residual)[1] for _ in range(600)]
    assert relative(rec.step(slopes), dense_solution(prior, 0.6, slopes[None])[0]) < 1e-3
    assert residuals[599] < 1e-5 < residuals[20] < residuals[2]
    assert rec.report.converged


def test_in_a_wind_it_leaves_less_error_than_one_iteration():
    sensor, turbulence = fg.ShackHartmann.annular(40, 0.3), fg.VonKarman(1.0, 40.0)
    air = Atmosphere(turbulence, sensor.nodes.shape, 1.0, [Layer(speed=0.05, direction=30)])
    screens = np.array([air.phase(t) for t in range(100)])
    slopes = oracles.measure(sensor, screens, 1.0)

    def error(tracking):
        rec = fg.Reconstructor(sensor, turbulence, 1.0, iterations=1, tracking=tracking)
        return oracles.error(sensor, np.array([rec.step(s) for s in slopes])[50:], screens[50:])

    assert error(True) < 0.9 * error(False)


def restarts(rec, weights, period, count=300):
    """Count the frames that go to CG, when all but one spot are lit only every so often."""
    slopes = rec.sensor.slopes(oracles.fourier_screens(rec.sensor, 0.4, 1)[0]).astype(np.float32)
    dark = np.where(np.arange(len(slopes)), np.nan, slopes).astype(np.float32)
    rec.reset()
    first, found = abs(rec.step(slopes, weights=weights)).max(), 0
    for t in range(count):
        phase = rec.step(dark if t % period else slopes, weights=weights)
        found += rec.report.iterations > 1 or abs(phase).max() > 3 * first
    return found


@given(st.sampled_from(sorted(set(MASKS) - {"single"})), st.integers(0, 10**6), st.integers(1, 9))
def test_it_is_stable_for_any_weights_noise_r0_and_lost_spots(mask, seed, period):
    random, sensor = np.random.default_rng(seed), fg.ShackHartmann(MASKS[mask], 0.5)
    prior = [fg.FRiM(), fg.ASAP(), fg.ASAP(5, "lexicographic")][seed % 3]
    rec = build(sensor=sensor, noise=10 ** random.uniform(-2, 2), prior=prior, iterations=30)
    noise = 10 ** random.uniform(-3, 0) * random.uniform(1, 1.2, sensor.n_slopes)
    rec.update(r0=10 ** random.uniform(-2, 0), noise=noise)
    weights = random.choice([0.5, 1, 3]) * random.uniform(random.choice([0, 0.9]), 1, noise.shape)
    weights[0] = weights.max()
    assert restarts(rec, weights, period) == 0


def test_a_longer_step_would_run_away_on_spots_that_blink(monkeypatch):
    options = {"noise": 0.01, "prior": fg.ASAP(5, "lexicographic"), "iterations": 30}
    assert restarts(build(**options), None, 6) == 0
    monkeypatch.setattr(setup, "LARGEST", 1.5)  # It could be 2.8 if no spot were lost.
    assert restarts(build(**options), None, 1) == 0
    assert restarts(build(**options), None, 6) > 0


def test_a_copy_goes_on_from_the_same_velocity_and_reconstruct_is_left_alone(backend):
    rec, slopes = build(backend), frames(count=1)[0]
    plain = build(backend, tracking=False).reconstruct(slopes)
    for _ in range(3):
        rec.step(slopes)
    twin = copy.copy(rec)
    assert np.array_equal(rec.reconstruct(slopes), plain)
    assert np.array_equal(rec.step(slopes), twin.step(slopes))
    rec.reset()
    assert np.array_equal(rec.step(slopes), plain)


def test_threads_change_no_bit():
    sensor = fg.ShackHartmann.annular(100, 0.3)
    one, three = (next(eventful(build(sensor=sensor, threads=count))) for count in (1, 3))
    assert np.array_equal(one, three)


@pytest.mark.filterwarnings("error")
def test_it_starts_from_a_converged_solve_by_default_and_needs_the_default_system():
    rec, slopes = build(iterations=None), frames(count=1)[0]
    assert (rec.step(slopes), rec.report.converged)[1]
    assert not (rec.step(1.1 * slopes), rec.report.converged)[1]
    for option in ({"coarse": False}, {"unknowns": "w"}, {"preconditioner": "jacobi"}):
        with pytest.raises(ValueError, match="tracking needs the default"):
            build(**option)
