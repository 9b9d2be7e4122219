"""A fit in which each actuator looks only at the nodes around it, and so costs O(A) a frame.

The ideal commands depend on the whole phase. They are solved for once, on simulated screens, and
each actuator then learns by regression to tell its own from one small window of nodes. The loop
makes up most of the difference, since it fits only what the mirror does not already correct.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from frim_gpu.control.mirror.influence import Influence, thin
from frim_gpu.law.operators import Fitting, Operator
from frim_gpu.priors.frim import FRiM
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import scatter
from frim_gpu.system.kriging import resampler
from frim_gpu.system.problem import factorise
from frim_gpu.turbulence import Kolmogorov

SIDES = 4, 6, 8
"""The windows to try, in nodes across."""

WARM_START = 0.7
"""How much of the mirror's present shape a frame takes as already fitted."""

RIDGES = 1e-3, 1e-2, 5e-2
"""On the commands, for the shapes that a wide influence function barely makes. The first is the
usual one, and the others leave the fit less sensitive to an error in the model."""

_SCREENS = 12  # For each weight that an actuator learns.
_ANCHOR = 1e-2  # The weight of the phase at an actuator, in node areas. It holds the outer ones.
_GOOD_ENOUGH = 0.06  # The error that a window adds, in rad² per (pitch / r0)^(5/3).


def fit_locally(
    sensor: ShackHartmann,
    influence: Influence,
    centres: Array,
    alive: Array,
    gains: Array | None = None,
    ridge: float = RIDGES[0],
) -> tuple[Fitting, bool]:
    """Return the fit of the live actuators, and whether it is good.

    With measured `gains` it is by least squares in the pupil. Else it meets the phase at each one.
    """
    ideal = _IdealFit(sensor, influence, centres[alive], gains is None, ridge)
    shapes = _shapes(sensor, influence, centres[alive], ideal.flat)
    factor = FRiM().factor(sensor, Kolmogorov(sensor.pitch))
    random = np.random.default_rng(0)

    def draw(count: int) -> Array:
        screens = factor.sample(count, random)[:, : sensor.nodes.size] * sensor.nodes.ravel()
        return np.ascontiguousarray(screens.T)

    trial = draw(8)
    trial += sensor.nodes.reshape(-1, 1) * (ideal.piston @ trial).sum(axis=0)
    least = np.mean((shapes @ ideal.solve(trial) - trial) ** 2)
    enough = _GOOD_ENOUGH + least / 4
    for side in (side for side in SIDES if side <= min(sensor.nodes.shape)):
        screens = draw(_SCREENS * side**2)
        fit = _regress(_windows(sensor, centres[alive], side), screens, ideal.solve(screens))
        fit_warm_start = WARM_START if _is_stable(fit, shapes, random) else 0.0
        commands = fit @ trial
        for _ in range(15):
            commands = fit_warm_start * commands + fit @ (
                trial - fit_warm_start * (shapes @ commands)
            )
        if (error := np.mean((shapes @ commands - trial) ** 2) - least) < enough:
            break
    is_good = error < enough * max(influence.pitch / sensor.pitch, 1) ** (5 / 3)
    heights = np.ones(len(alive)) if gains is None else gains
    fit = sparse.diags_array(1 / heights) @ scatter(alive) @ fit
    shapes = shapes @ scatter(alive).T @ sparse.diags_array(heights)
    level = np.tile(fit.sum(axis=1)[:, None], len(ideal.piston))
    return Fitting(Operator(fit, level, ideal.piston), Operator.of(shapes), fit_warm_start), bool(
        is_good
    )


class _IdealFit:
    """The commands that fit a flattened phase best, by a sparse factorisation."""

    def __init__(
        self,
        sensor: ShackHartmann,
        influence: Influence,
        centres: Array,
        interpolate: bool,
        ridge: float,
    ) -> None:
        def influences(points: Array) -> sparse.csr_array:
            return thin(sparse.csr_array(influence.matrix(points, centres)))

        ones = sensor.nodes.ravel() * 1.0
        self.piston = np.zeros((0, len(ones)))  # If it has a row, that gives a piston to add.
        if interpolate:
            self._solver = factorise(influences(centres))
            self._right = resampler(sensor, centres)
            self.flat = self.solve(ones)
            return
        cells = (np.argwhere(sensor.mask)[:, ::-1] + 0.5) * sensor.pitch
        points = np.vstack([sensor.points, cells, centres])
        areas = np.repeat([0.5, _ANCHOR], [len(points) - len(centres), len(centres)])
        surface = influences(points)
        phase = resampler(sensor, points)
        weighted = surface.T @ sparse.diags_array(areas)
        normal = thin(weighted @ surface, 1e-7) + ridge * sparse.eye_array(len(centres))
        self._solver = factorise(normal)
        self._right = weighted @ phase
        self.flat = self.solve(ones)
        # Where the mirror cannot be flat, as at a dead actuator, the phase should be near zero.
        sag = 1 - surface @ self.flat
        if areas @ sag**2 > 1e-5 * len(cells) + 0.01:
            self.piston = -((areas * sag) @ phase)[None] / (areas @ sag)

    def solve(self, phases: Array) -> Array:
        return self._solver.solve(self._right @ phases)


def _shapes(
    sensor: ShackHartmann, influence: Influence, centres: Array, flat: Array
) -> sparse.csr_array:
    """Return each actuator's heights at the nodes, in as few entries as serve."""
    nodes = np.flatnonzero(sensor.nodes)
    places = centres / sensor.pitch
    whole = thin(sparse.csr_array(influence.matrix(sensor.points, centres))).tocoo()
    kept = np.ones(whole.nnz, bool)
    if not np.allclose(places, np.rint(places), rtol=0, atol=1e-6):
        offsets = sensor.points[whole.row] / sensor.pitch - (np.floor(places[whole.col]) + 0.5)
        narrow = influence(2 * sensor.pitch) < 0.02
        kept = abs(offsets).max(axis=1) < 2 if narrow else whole.data > 1e-3
    entries = whole.data[kept], (nodes[whole.row[kept]], whole.col[kept])
    shapes = sparse.csr_array(entries, (sensor.nodes.size, len(centres)))
    # What was cut would show as a ripple on a large smooth phase, so put it back node by node.
    scale = np.ones(sensor.nodes.size)
    cut = (shapes @ flat)[nodes]
    scale[nodes] = np.where(cut > 0.5, whole @ flat / np.maximum(cut, 0.5), 1)
    return sparse.diags_array(scale) @ shapes


def _windows(sensor: ShackHartmann, centres: Array, side: int) -> Array:
    """Return (A, side²) nodes: a window near each actuator, and mostly within the pupil."""
    height, width = np.subtract(sensor.nodes.shape, side - 1)
    filled = ndimage.uniform_filter(sensor.nodes * 1.0, side, origin=-(side // 2))[:height, :width]
    corners = np.argwhere(filled > 0.2 * filled.max())
    places = centres[:, ::-1] / sensor.pitch - (side - 1) / 2
    distance, near = KDTree(corners).query(places, range(1, min(side**2, len(corners)) + 1))
    cost = distance**2 + side**2 * (1 - filled[tuple(corners[near].T)].T) ** 2
    top, left = corners[near[np.arange(len(near)), cost.argmin(axis=1)]].T
    y, x = np.divmod(np.arange(side**2), side)
    return (top[:, None] + y) * sensor.nodes.shape[1] + left[:, None] + x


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
