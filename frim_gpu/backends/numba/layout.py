"""A problem, laid out for the kernels."""

from typing import Any, Protocol

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.fractal import Fractal, build_fractal
from frim_gpu.backends.numba.fried import Weights, build_tables
from frim_gpu.backends.numba.planes import Planes, end, position
from frim_gpu.backends.numba.triangular import Triangular, build_triangular
from frim_gpu.priors.frim import FractalFactor
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import SensorProblem, Tuning


class Layout(Protocol):
    """A problem, as the solver's kernels take it."""

    grid: Any  # The tables of one sensor, or of several stars.
    prior: Any  # Those of one factor, or of several layers.
    slots: Array  # Each unknown's, in the solver's vectors.
    lengths: tuple[int, int, int, int]  # Of a workspace's data, w, adjoint and weights.

    def __init__(self, problem: Any) -> None: ...

    def prepare(self, tuning: Any) -> Any:
        """Return what else `weigh_slopes` needs to know of a tuning."""


class SensorLayout(Layout):
    """One sensor's grid, in planes."""

    def __init__(self, problem: SensorProblem) -> None:
        self.grid = build_tables(problem.grid)
        planes = self.grid.planes
        self.prior, self.slots, work = lay_out_prior(problem, planes)
        self.lengths = 2 * end(planes), work, work, 2 * end(planes)
        self._cells = position(planes, *np.nonzero(problem.grid.mask))
        self._weights = simd.zeros(end(planes), problem.dtype)

    def prepare(self, tuning: Tuning) -> Weights:
        """Return the weights in planes."""
        x, y = tuning.weights.reshape(2, -1)
        self._weights[self._cells] = x / 2
        return Weights(self._weights, np.array_equal(x, y))


def lay_out_prior(
    problem: SensorProblem, planes: Planes
) -> tuple[Fractal | Triangular, Array, int]:
    """Return a factor's tables, each unknown's slot, and the length of its work buffer."""
    if problem.whitened and isinstance(problem.factor, FractalFactor):
        pupil = problem.index[problem.grid.nodes]
        return build_fractal(problem.factor, pupil, planes, problem.dtype)
    return build_triangular(problem, planes)
