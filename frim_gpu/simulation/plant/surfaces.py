"""A simulated mirror's surface on the pupil's nodes, as the science camera sees it."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from frim_gpu.backends.products import product
from frim_gpu.backends.resampling import MARGIN, add_resampled
from frim_gpu.control import Mirror
from frim_gpu.grid import Grid
from frim_gpu.simulation.plant.mirror import SimulatedMirror
from frim_gpu.support.checks import Array

_FLOAT = np.dtype(np.float32)
_SPARSEST = 4  # Places on a lattice for each actuator.


class Surface(Protocol):
    """It is a sum of K functions, over the P lit nodes."""

    def on_axis(self, heights: Array) -> Array:
        """Return the (P,) surface of (K,) heights."""

    def shifted(self, heights: Array, shifts: Array) -> list[Array]:
        """Return the same for a pupil that is moved by each of some (x, y), in metres."""

    def adjoint(self, values: Array) -> Array:
        """Return the transpose of `on_axis` times (P,) values."""


def surface_of(mirror: SimulatedMirror, pupil: Grid, reach: float) -> Surface:
    """Return the quickest form that is exact, for shifts of up to `reach` along each axis."""
    actuators = mirror.actuators
    if actuators and actuators.influence.profile == "gaussian":
        separable = _Separable(actuators, pupil)
        if math.prod(separable.shape) <= _SPARSEST * len(actuators.centres):
            return separable
    return _Sampled(mirror, pupil, reach)


class _Separable:
    """Gaussians in rows and columns, whose surface is a product of three small matrices."""

    def __init__(self, actuators: Mirror, pupil: Grid) -> None:
        self._influence = actuators.influence
        self._lit = np.flatnonzero(pupil.nodes)
        self._nodes = [pupil.pitch * np.arange(side) for side in pupil.nodes.shape]
        places = actuators.centres[:, ::-1].T - pupil.origin[::-1, None]
        lines = [np.unique(np.round(each / pupil.pitch, 9), return_inverse=True) for each in places]
        self._lines = [pupil.pitch * line for line, _ in lines]
        self._places = tuple(index for _, index in lines)
        self.shape = tuple(map(len, self._lines))
        self._factors: dict[tuple[int, float], Array] = {}

    def on_axis(self, heights: Array) -> Array:
        return self.shifted(heights, np.zeros((1, 2)))[0]

    def shifted(self, heights: Array, shifts: Array) -> list[Array]:
        lattice = np.zeros(self.shape, _FLOAT)
        lattice[self._places] = heights
        grids = (self._factor(0, y) @ lattice @ self._factor(1, x).T for x, y in shifts)
        return [grid.take(self._lit) for grid in grids]

    def adjoint(self, values: Array) -> Array:
        grid = np.zeros([len(nodes) for nodes in self._nodes], _FLOAT)
        grid.ravel()[self._lit] = values
        return np.asarray(self._factor(0, 0).T @ grid @ self._factor(1, 0))[self._places]

    def _factor(self, axis: int, shift: float) -> Array:
        if (axis, shift) not in self._factors:
            heights = self._influence(abs(self._nodes[axis][:, None] + shift - self._lines[axis]))
            heights[heights < 1e-9] = 0  # Denormal numbers would be slow.
            self._factors[axis, shift] = heights.astype(_FLOAT)
        return self._factors[axis, shift]


class _Sampled:
    """Any functions. Off the axis, the surface is drawn once on a wider grid, and interpolated."""

    def __init__(self, mirror: SimulatedMirror, pupil: Grid, reach: float) -> None:
        self._mirror = mirror
        self._pupil = pupil
        self._count = len(pupil.points)
        self._margin = math.ceil(reach / pupil.pitch) + MARGIN
        self._shape = np.add(pupil.nodes.shape, 2 * self._margin)
        self._product = product(mirror.basis(pupil.points), _FLOAT)

    def on_axis(self, heights: Array) -> Array:
        surface = np.empty(self._count, _FLOAT)
        self._product(heights, surface)
        return surface

    def shifted(self, heights: Array, shifts: Array) -> list[Array]:
        wide = (self._wide @ heights).reshape(self._shape[0], 1, -1)
        surfaces = []
        for shift in shifts / self._pupil.pitch + self._margin:
            grid = np.zeros(self._pupil.nodes.shape, _FLOAT)
            add_resampled(grid, wide, complex(*shift), 1.0)
            surfaces.append(grid[self._pupil.nodes])
        return surfaces

    def adjoint(self, values: Array) -> Array:
        return np.asarray(self._transposed @ values)

    @cached_property
    def _wide(self) -> Array:
        places = np.argwhere(np.ones(self._shape))[:, ::-1] - self._margin
        return self._mirror.basis(self._pupil.origin + self._pupil.pitch * places).astype(_FLOAT)

    @cached_property
    def _transposed(self) -> Array:
        return self._mirror.basis(self._pupil.points).T.astype(_FLOAT)
