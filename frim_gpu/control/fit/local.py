"""A fit in which each actuator looks only at the nodes around it, and so costs O(A) a frame.

The ideal commands depend on the whole phase. They are solved for once, on simulated screens, and
each actuator then learns by regression to tell its own from one small window of nodes. The loop
makes up most of the difference, since it fits only what the mirror does not already correct.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from frim_gpu.control.fit.least_squares import LeastSquares
from frim_gpu.control.mirror.influence import thin
from frim_gpu.control.mirror.layout import ActuatorLayout
from frim_gpu.grid import Grid
from frim_gpu.law.operators import Fitting
from frim_gpu.priors.frim import FRiM
from frim_gpu.support.checks import Array
from frim_gpu.turbulence import Kolmogorov

SIDES = 4, 6, 8
"""The windows to try, in nodes across."""

WARM_START = 0.7
"""How much of the mirror's present shape a frame takes as already fitted."""

_SCREENS = 12  # For each weight that an actuator learns.
_GOOD_ENOUGH = 0.06  # The error that a window adds, in rad² per (pitch / r0)^(5/3).


def fit_locally(grid: Grid, layout: ActuatorLayout, ideal: LeastSquares) -> tuple[Fitting, bool]:
    """Return the local form of the `ideal` fit, and whether it is good."""
    shapes = _shapes(grid, layout, ideal.flat)
    factor = FRiM().factor(grid, Kolmogorov(grid.pitch))
    random = np.random.default_rng(0)

    def draw(count: int) -> Array:
        screens = factor.sample(count, random)[:, : grid.nodes.size] * grid.nodes.ravel()
        return np.ascontiguousarray(screens.T)

    trial = draw(8)
    trial += grid.nodes.reshape(-1, 1) * (ideal.piston @ trial).sum(axis=0)
    least = np.mean((shapes @ ideal.solve(trial) - trial) ** 2)
    enough = _GOOD_ENOUGH + least / 4
    for side in _sides(grid, layout):
        screens = draw(_SCREENS * side**2)
        windows = _windows(grid, layout.centres[layout.alive], side)
        fit = _regress(windows, screens, ideal.solve(screens))
        warm_start = WARM_START if _is_stable(fit, shapes, random) else 0.0
        commands = fit @ trial
        for _ in range(15):
            commands = warm_start * commands + fit @ (trial - warm_start * (shapes @ commands))
        if (error := np.mean((shapes @ commands - trial) ** 2) - least) < enough:
            break
    is_good = error < enough * max(layout.influence.pitch / grid.pitch, 1) ** (5 / 3)
    return ideal.fitting(fit, shapes, warm_start), bool(is_good)


def _sides(grid: Grid, layout: ActuatorLayout) -> list[int]:
    """Return the windows to try. A coarse mirror has few actuators, so it affords wider ones."""
    sides = [side for side in SIDES if side <= min(grid.nodes.shape)]
    affordable = sum(side <= SIDES[0] * layout.influence.pitch / grid.pitch for side in sides)
    return sides[max(affordable - 1, 0) :]


def _shapes(grid: Grid, layout: ActuatorLayout, flat: Array) -> sparse.csr_array:
    """Return each live actuator's heights at the nodes, in as few entries as serve."""
    nodes = np.flatnonzero(grid.nodes)
    centres = layout.centres[layout.alive]
    whole = thin(sparse.csr_array(layout.influence.matrix(grid.points, centres))).tocoo()
    if layout.influence(2 * grid.pitch) < 0.02:  # It then fits in 4 × 4 nodes, or 3 × 3 on a node.
        offsets = (grid.points[whole.row] - centres[whole.col]) / grid.pitch
        kept = abs(offsets).max(axis=1) < 2 - 1e-6
    else:
        kept = whole.data > 1e-3
    entries = whole.data[kept], (nodes[whole.row[kept]], whole.col[kept])
    shapes = sparse.csr_array(entries, (grid.nodes.size, len(centres)))
    # What was cut would show as a ripple on a large smooth phase, so put it back node by node.
    scale = np.ones(grid.nodes.size)
    cut = (shapes @ flat)[nodes]
    scale[nodes] = np.where(cut > 0.5, whole @ flat / np.maximum(cut, 0.5), 1)
    return sparse.diags_array(scale.round(5)) @ shapes  # Equal weights make a quicker product.


def _windows(grid: Grid, centres: Array, side: int) -> Array:
    """Return (A, side²) nodes: a window near each actuator, and mostly within the pupil."""
    height, width = np.subtract(grid.nodes.shape, side - 1)
    filled = ndimage.uniform_filter(grid.nodes * 1.0, side, origin=-(side // 2))[:height, :width]
    corners = np.argwhere(filled > 0.2 * filled.max())
    places = grid.indices_at(centres) - (side - 1) / 2
    distance, near = KDTree(corners).query(places, range(1, min(side**2, len(corners)) + 1))
    cost = distance**2 + side**2 * (1 - filled[tuple(corners[near].T)].T) ** 2
    top, left = corners[near[np.arange(len(near)), cost.argmin(axis=1)]].T
    y, x = np.divmod(np.arange(side**2), side)
    return (top[:, None] + y) * grid.nodes.shape[1] + left[:, None] + x


def _regress(windows: Array, screens: Array, commands: Array) -> sparse.csr_array:
    """Return the weights on each window that best give (A, T) commands from (nodes, T) screens."""
    weights = np.empty(windows.shape)
    size = windows.shape[1]
    for start in range(0, len(windows), 256):
        part = slice(start, start + 256)
        seen = screens[windows[part]]
        normal = seen @ seen.mT + 1e-6 * np.eye(size)  # A node outside the pupil gets no weight.
        weights[part] = np.linalg.solve(normal, seen @ commands[part, :, None])[..., 0]
    starts = np.arange(0, windows.size + 1, size)
    return sparse.csr_array(
        (weights.ravel(), windows.ravel(), starts), (len(windows), len(screens))
    )


def _is_stable(
    fit: sparse.csr_array, shapes: sparse.csr_array, random: np.random.Generator
) -> bool:
    """Whether an error in the commands dies away, when a frame takes their shape as fitted."""
    error = random.standard_normal(fit.shape[0])
    for _ in range(60):
        error = WARM_START * (error - fit @ (shapes @ error))
    return bool(abs(error).max() < 0.9**60)
