"""A back end against NumPy, on test frames."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from frim_gpu.backends.centroids import Centroids, measured
from frim_gpu.backends.numpy import NumpyBackend
from frim_gpu.backends.protocol import Backend, BackendUnavailableError, plain_law
from frim_gpu.backends.pyramid import PyramidSlopes
from frim_gpu.law.guard import KEEP
from frim_gpu.law.plain import PERIOD, Law
from frim_gpu.law.state import SETTINGS, STATUS, record
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import Problem, Tuning

ITERATIONS = 2
"""Enough to run every line of a solver, and too few for rounding to steer it."""

LIMITS = {"float32": 1e-3, "float64": 1e-8}
"""The largest difference that is rounding."""

ADVICE = "please report the output of `frim-gpu doctor`"

_MAGNIFIED = 30.0  # The coarse part of the one-pass step, over its usual diagonal.


class FaultyGpuError(BackendUnavailableError):
    """There is a device, and the kernels fail on it."""


@contextmanager
def blaming_gpu() -> Iterator[None]:
    """Turn whatever fails into one kind of error, since CuPy's share no base class."""
    try:
        yield
    except BackendUnavailableError:
        raise
    except Exception as error:
        raise FaultyGpuError(f"CUDA failed ({type(error).__name__}: {error}); {ADVICE}") from error


def require(part: str, difference: float, dtype: DTypeLike) -> None:
    """Refuse a part of the CUDA back end that differs from NumPy's by more than rounding."""
    if not difference <= LIMITS[np.dtype(dtype).name]:
        raise FaultyGpuError(f"CUDA's {part} differs from NumPy's by {difference:.1e}; {ADVICE}")


def well_conditioned(tuning: Tuning) -> Tuning:
    """Return a tuning that runs the same code, and in which rounding stays small.

    With little noise, the one-pass step magnifies the rounding of the piston, which no slope sees.
    """
    coarse = tuning.tracking.coarse
    excess = abs(coarse).max(initial=0) / (_MAGNIFIED * np.median(tuning.diagonal))
    if excess <= 1:
        return tuning
    return replace(tuning, tracking=tuning.tracking._replace(coarse=coarse / excess))


def difference(backend: Backend, problem: Problem, tuning: Tuning) -> float:
    """Return the relative difference over a cold solve and three steps, or NaN if there is one."""
    expected = _solutions(NumpyBackend(problem, tuning), problem)
    return _relative(_solutions(backend, problem), expected)


def _solutions(backend: Backend, problem: Problem) -> Array:
    random = np.random.default_rng(0)
    slopes = problem.sensing @ problem.recursion.colour(random.normal(size=problem.size))
    slopes = (slopes / slopes.std() + random.normal(0, 0.3, (2, slopes.size))).astype(problem.dtype)
    slopes[1, 2::17] = np.nan
    weights = random.uniform(0.5, 1, slopes.shape).astype(problem.dtype)
    phases = np.zeros((5, *problem.shape), problem.dtype)
    backend.solve(slopes, weights, phases[:2])
    backend.step(slopes[0], None, phases[2])
    backend.step(slopes[1], weights[1], phases[3])
    backend.step(slopes[0], None, phases[4])
    backend.reset()
    return phases


def law_difference(law: Law, backend: Backend) -> float:
    """Return the relative difference of a law's state from the plain law's, on one solver.

    The frames take every branch that the law's configuration has. Both are left in disarray.
    """
    states = []
    for each in (law, plain_law(backend, law.configuration, law.dtype)):
        backend.reset()
        _exercise(each)
        states.append(each.save()[0][:-4])  # The rest is scratch.
    return float(np.max([_relative(*pair) for pair in zip(*states, strict=True)]))


def centroid_difference(centroids: Centroids) -> float:
    """Return the relative difference in the slopes and the weights of a random image."""
    w = centroids.windows
    light = np.random.default_rng(0).exponential(size=w.shape) ** 3
    image = (w.dark.max() + (1 + w.threshold) * light).astype(np.float32)
    actual = np.zeros((2, 2 * len(w.corners)), np.float32)
    centroids.measure(image, *actual)
    return _relative(actual, np.array(measured(w, image)))


def pyramid_difference(pyramid: PyramidSlopes) -> float:
    """Return the same for a pyramid."""
    p = pyramid.pupils
    light = np.random.default_rng(0).uniform(1, 2, p.shape)
    image = ((1 + 10 * abs(p.dark).max()) * light).astype(np.float32)
    actual, expected = np.zeros((2, 2, 2 * p.count), np.float32)
    pyramid.measure(image, *actual)
    PyramidSlopes(p).measure(image, *expected)
    return _relative(actual, expected)


def _exercise(law: Law) -> None:
    c = law.configuration
    s = law.state
    random = np.random.default_rng(0)
    settings = {
        "gain": 0.7,
        "leak": 0.01,
        "max_change": 1e30,
        "delay": 1.5,
        "scale": 1.1,
        "fit_warm_start": 0.5 if c.shapes.matrix.size else 0.0,
        "least_limit": 20.0,
        "bias_gain": 1.0,
        "bias_leak": 0.01,
        "max_prediction": 1.0 if s.features.size else 0.0,
        "floor": 100.0,
        "dealiasing_gain": 0.8,
        "largest_offset": 2.0,
    }
    status = {"closed": 1, "age": 16 * PERIOD - 2, "calm": KEEP - 2}
    law.put(s.settings, record(SETTINGS, settings))
    law.put(s.status, record(STATUS, status))
    law.put(s.limits, 20)
    law.put(s.lower, -1e30)
    law.put(s.upper, 1e30)
    law.put(s.origin, random.normal(size=s.origin.shape))
    law.put(s.envelope, 1e30)
    law.put(s.sizes, c.sizes)
    law.put(s.trust, random.uniform(0.5, 1, s.trust.shape))
    law.put(s.taps, random.normal(0, 0.01, s.taps.shape))
    law.tuning[:] = random.uniform(0.2, 0.6, law.tuning.shape)
    source, _, reference, factor, _ = c.conversion
    writes_phase = law.writes_phase
    for frame in range(3):
        law.writes_phase = writes_phase or frame == 2
        slopes = random.normal(size=len(s.pol_slopes))
        slopes[frame::29] = np.nan
        slopes[-1 - frame] = 1e4
        if len(factor):
            slopes[source if len(source) else ...] = reference + slopes / factor
        weights = random.uniform(0.5, 1, len(slopes)).astype(law.dtype)
        law.step(slopes.astype(law.dtype), weights if frame else None)
        law.prepare()
    law.writes_phase = writes_phase
    law.skip()


def _relative(actual: Array, expected: Array) -> float:
    """A NaN must stand where NumPy has one."""
    present = ~np.isnan(expected)
    if not np.isnan(actual[~present]).all():
        return np.nan
    with np.errstate(all="ignore"):
        error = abs(actual - expected)[present].max(initial=0)
        return float(error / abs(expected[present]).max(initial=1e-30))
