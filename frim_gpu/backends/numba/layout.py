"""One sensor's problem, laid out in planes."""

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.fractal import Fractal, build_fractal
from frim_gpu.backends.numba.fried import Weights, build_grid
from frim_gpu.backends.numba.planes import Planes, end, position
from frim_gpu.backends.numba.triangular import Triangular, build_triangular
from frim_gpu.priors.frim import FractalFactor
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import Problem, Tuning


class SensorLayout:
    """The solver's `grid` and `prior`, and each unknown's slot in its vectors.

    `lengths` are those of a workspace's data, w, pull and weights.
    """

    def __init__(self, problem: Problem) -> None:
        self.grid = build_grid(problem.sensor)
        planes = self.grid.planes
        self.prior, self.slots, work = lay_out_prior(problem, planes)
        self.lengths = 2 * end(planes), work, work, 2 * end(planes)
        self._cells = position(planes, *np.nonzero(problem.sensor.mask))
        self._weights = simd.zeros(end(planes), problem.dtype)

    def prepare(self, tuning: Tuning) -> Weights:
        """Return the weights in planes."""
        x, y = tuning.weights.reshape(2, -1)
        self._weights[self._cells] = x / 2
        return Weights(self._weights, np.array_equal(x, y))


def lay_out_prior(problem: Problem, planes: Planes) -> tuple[Fractal | Triangular, Array, int]:
    """Return a factor's tables, each unknown's slot, and the length of its work buffer."""
    if problem.whitened and isinstance(problem.factor, FractalFactor):
        pupil = problem.index[problem.sensor.nodes]
        return build_fractal(problem.factor, pupil, planes, problem.dtype)
    return build_triangular(problem, planes)
