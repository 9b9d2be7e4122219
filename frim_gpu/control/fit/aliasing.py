"""What the curl of the slopes tells of the phase, and a solver in Fried geometry leaves out.

A real subaperture averages its gradient, so turbulence finer than the pitch is aliased into its
slopes. Fried slopes have no curl, and so the solver ignores that part of a frame. But the aliasing
in the curl is correlated with the aliasing in the estimate, and can take some of it away.

A curl changes its sign in every reflection of the grid, and a phase does not. So the only nearby
curls that can say anything of a node are the eight that are a knight's move from it, with signs
that alternate around it. One weight serves them all.
"""

import numpy as np
from scipy import sparse

from frim_gpu.grid import Grid
from frim_gpu.law.operators import Operator
from frim_gpu.law.plain import DEALIASING_PERIOD
from frim_gpu.system.measurement import MeasurementModel

WEIGHT = 0.11
"""Of each curl. With no noise, it leaves the least error in a closed loop."""

_ALIASED = 0.035  # About the share of the slopes' variance that aliasing makes.
_KNIGHT = [(2, 1), (1, 2), (-1, 2), (-2, 1), (-2, -1), (-1, -2), (1, -2), (2, -1)]  # x and y.


def dealiasing(grid: Grid) -> Operator:
    """Return the operator from a sum of residual slopes to what the estimate lacks."""
    rows, columns = np.nonzero(grid.nodes)
    numbers = np.arange(grid.nodes.size).reshape(grid.nodes.shape)
    padded = np.pad(numbers, 2, constant_values=-1)
    near = np.column_stack([padded[rows + 2 + y, columns + 2 + x] for x, y in _KNIGHT])
    node, move = np.nonzero(near >= 0)
    weights = np.where(move % 2, WEIGHT, -WEIGHT) / DEALIASING_PERIOD
    places = numbers[grid.nodes][node], near[node, move]
    stencil = sparse.csr_array((weights, places), (grid.nodes.size,) * 2)
    return Operator.chain(grid.curl_operator(), stencil)


def dealiasing_gain(model: MeasurementModel) -> float:
    """Return how far to trust the curl, which at low flux is mostly noise."""
    return min(_ALIASED * model.variances[0] / float(np.median(model.noise)) ** 2, 1.0)
