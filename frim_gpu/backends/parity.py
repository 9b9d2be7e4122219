"""A back end against NumPy, on a test frame."""

import numpy as np

from frim_gpu.backends.numpy import NumpyBackend
from frim_gpu.backends.protocol import Backend
from frim_gpu.system.problem import SensorProblem, Tuning

ITERATIONS = 2
"""Enough to run every line of a solver, and too few for rounding to steer it."""

LIMITS = {"float32": 1e-3, "float64": 1e-8}
"""The largest difference that is rounding."""


def difference(backend: Backend, problem: SensorProblem, tuning: Tuning) -> float:
    """Return the relative difference over a cold solve and two steps, or NaN if there is one."""
    random = np.random.default_rng(0)
    slopes = problem.sensing @ problem.recursion.colour(random.normal(size=problem.size))
    slopes = (slopes / slopes.std() + random.normal(0, 0.3, (2, slopes.size))).astype(problem.dtype)
    slopes[1, 2::17] = np.nan
    weights = random.uniform(0.5, 1, slopes.shape).astype(problem.dtype)
    found, expected = np.zeros((2, 4, *problem.index.shape), problem.dtype)
    for solver, phases in [(backend, found), (NumpyBackend(problem, tuning), expected)]:
        solver.solve(slopes, weights, phases[:2])
        solver.step(slopes[0], None, phases[2])
        solver.step(slopes[1], weights[1], phases[3])
        solver.reset()
    with np.errstate(all="ignore"):
        return float(abs(found - expected).max() / max(abs(expected).max(), 1e-30))
