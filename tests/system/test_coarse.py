"""The exact solve for the coarsest unknowns, on screens that no prior drew."""

import functools

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import frim_gpu as fg
from frim_gpu.benchmark.cases import variant
from frim_gpu.simulation import Atmosphere, Layer
from tests import oracles

PRIORS = {"frim": fg.FRiM(), "asap": fg.ASAP()}
TURBULENCE = fg.Kolmogorov(1.0)
SENSOR = fg.ShackHartmann.annular(40, 1 / 3)
ONES, RANDOM = np.ones(SENSOR.n_slopes), np.random.default_rng(0).random(SENSOR.n_slopes)
QUADRANT = np.tile((np.argwhere(SENSOR.mask) < 20).all(axis=1), 2)
CHANGES = {
    "nothing": {},
    "lost slopes": {"lost": RANDOM < 0.3},
    "a dark quadrant": {"lost": QUADRANT},
    "small weights": {"weights": ONES / 100},
    "weights of 3": {"weights": 3 * ONES},
    "weights at the limit": {"weights": 1e6 * ONES},
    "weights from 0 to 2": {"weights": 2 * RANDOM},
    "weights from 0 to the limit": {"weights": np.where(RANDOM < 0.1, 0, 1e6**RANDOM)},
    "a heavy quadrant": {"weights": 1 + 99 * QUADRANT},
    "one slope at the limit": {"weights": np.where(RANDOM.max() == RANDOM, 1e6, 1)},
    "uneven noise": {"noise": 0.1 + 2 * RANDOM},
    "a noisy quadrant": {"noise": 0.5 + 4.5 * QUADRANT},
    "even noise after uneven": {"built with": 0.5 + 4.5 * QUADRANT, "noise": 0.5},
    "more noise": {"noise": 50.0},
    "less noise": {"noise": 0.005},
    "a larger r0": {"r0": 100.0},
    "a smaller r0": {"r0": 0.01},
}


@functools.cache
def screens():
    return oracles.fourier_screens(SENSOR, 1.0, 12)


def system(sensor, prior, noise):
    """A and the map from unknowns to phase, with the unknowns in the solver's order."""
    factor = prior.factor(sensor, TURBULENCE)
    rows = cdist(sensor.points, factor.points).argmin(axis=1)
    colour = oracles.dense(factor.K)[rows][:, factor.order]
    sense = oracles.fried(sensor) @ colour
    return sense.T @ sense + noise**2 * np.eye(len(factor.order)), sense, colour


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
@pytest.mark.parametrize("coarse", [False, True])
def test_it_is_textbook_cg_and_then_one_dense_solve(backend, prior, coarse):
    sensor = fg.ShackHartmann.annular(12, 0.3)
    slopes = oracles.measure(sensor, oracles.fourier_screens(sensor, 1.0, 1), 0.5)[0]
    rec = fg.Reconstructor(sensor, TURBULENCE, 0.5, prior, backend, "float64", 3, coarse=coarse)
    a, sense, colour = system(sensor, prior, 0.5)
    # Three iterations minimise the energy over the Krylov space of the preconditioned system.
    b, q = sense.T @ slopes, rec._tuning.diagonal
    krylov = [np.linalg.matrix_power(q[:, None] * a, k) @ (q * b) for k in range(3)]
    basis = np.linalg.qr(np.transpose(krylov))[0]
    x = basis @ np.linalg.solve(basis.T @ a @ basis, basis.T @ b)
    if coarse:
        x[:16] += np.linalg.solve(a[:16, :16], (b - a @ x)[:16])
    assert oracles.relative(rec.reconstruct(slopes), oracles.on_grid(sensor, colour @ x)) < 1e-7


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
@pytest.mark.parametrize("name", CHANGES)
def test_it_never_makes_things_worse(prior, name):
    change = CHANGES[name]
    slopes = np.where(change.get("lost", False), np.nan, oracles.measure(SENSOR, screens(), 0.5))

    def errors(coarse):
        noise = change.get("built with", 0.5)
        rec = fg.Reconstructor(SENSOR, TURBULENCE, noise, prior, "numba", "f4", 1, coarse=coarse)
        rec.update(r0=change.get("r0"), noise=change.get("noise"))
        solvers = (variant(rec, "numba", count).reconstruct for count in (1, 2, 4, 10))
        phases = (solve(slopes, weights=change.get("weights")) for solve in solvers)
        return np.array([oracles.error(SENSOR, phase, screens()) for phase in phases])

    # Near convergence, chance decides on which side of the converged error either one falls.
    assert (errors(True) < 1.01 * errors(False)).all()


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
@pytest.mark.parametrize(
    "name", ["nothing", "weights of 3", "weights at the limit", "less noise", "a smaller r0"]
)
def test_a_change_that_is_the_same_for_all_slopes_keeps_its_gain(prior, name):
    change, slopes = CHANGES[name], oracles.measure(SENSOR, screens(), 0.5)

    def error(coarse):
        rec = fg.Reconstructor(SENSOR, TURBULENCE, 0.5, prior, "numba", "f4", 2, coarse=coarse)
        rec.update(r0=change.get("r0"), noise=change.get("noise"))
        phase = rec.reconstruct(slopes, weights=change.get("weights"))
        return oracles.error(SENSOR, phase, screens())

    assert error(True) < 0.4 * error(False)


@pytest.mark.parametrize(
    ("n", "prior"),
    [(128, "frim"), (128, "asap"), pytest.param(256, "frim", marks=pytest.mark.slow)],
)
def test_one_iteration_a_frame_tracks_the_wind(n, prior):
    sensor, turbulence = fg.ShackHartmann.annular(n, 1 / 3), fg.VonKarman(1.0, 500.0)
    air = Atmosphere(turbulence, sensor.nodes.shape, 1.0, [Layer(speed=1, direction=30)])
    truth = np.array([air.phase(0.05 * t) for t in range(50)])
    slopes = oracles.measure(sensor, truth, 1.0)
    problem = sensor, turbulence, 1.0, PRIORS[prior], "numba"
    converged = fg.Reconstructor(*problem, tolerance=1e-3).reconstruct(slopes[25:])
    step = fg.Reconstructor(*problem, iterations=1).step
    tracked = np.array([step(frame) for frame in slopes])[25:]
    best = oracles.error(sensor, converged, truth[25:])
    assert oracles.error(sensor, tracked, truth[25:]) < 1.25 * best
