"""Where each beam crosses each layer.

A layer's grid is as fine as the main sensor's samples are at that height. So each laser at the
main one's height sees the layer as one shift, with the same bilinear weights everywhere.
A turned sensor's samples stay square to the layers, and its gradients resample them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from frim_gpu.grid import Grid, fill_fraction
from frim_gpu.lenslet_array import LensletArray, Lenslets
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array
from frim_gpu.system.kriging import kriging_weights

MAX_SIDE = 2048
"""The most samples across a layer, or across a sensor."""

MAX_CROSSINGS = 2**24
"""The most samples of all the sensors and science directions, times the layers."""

MAX_UNKNOWNS = 2**23
"""The most samples in all the layers."""

_NARROWEST = 0.5  # Of a laser's height. Above it, a layer's grid does not shrink with the cone.


@dataclass(frozen=True, eq=False)
class Beam:
    """The rays from one source to the pupil's grid, and any sensor whose subapertures that has."""

    grid: Grid
    direction: Array  # x and y, in radians.
    height: float = math.inf
    samples: int = 1  # Across a subaperture.
    ignored: int = 0  # How many of tip, tilt and focus its sensor cannot tell.
    pupil: Array | None = None
    rotation: float = 0.0  # Of its sensor, in radians from x toward y.
    shift: tuple[float, float] = (0.0, 0.0)  # Of its sensor's centre, in metres.
    operator: sparse.csr_array | None = None  # From the nodes, for a sensor of another geometry,
    lenslets: LensletArray | None = None  # and that sensor, if it is of this kind.

    @cached_property
    def sensor(self) -> Lenslets | None:
        """Its lenslets, unless only their operator is known."""
        if self.operator is None:
            return ShackHartmann(self.grid.mask, self.grid.pitch)
        return self.lenslets

    @property
    def n_slopes(self) -> int:
        """The length of its sensor's frame."""
        return 2 * self.grid.n_cells if self.operator is None else self.operator.shape[0]

    @property
    def spots(self) -> Array:
        """A mask with a cell for each spot, in their order."""
        if self.operator is None:
            return self.grid.mask
        side = math.ceil(math.sqrt(self.n_slopes / 2))
        return np.arange(side**2).reshape(side, side) < self.n_slopes // 2

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of its points."""
        sides = np.multiply(self.grid.mask.shape, self.samples)
        if self.rotation:
            corners = (self.in_pupil(self.grid.points) - self.shift)[:, ::-1] / self.spacing(0)
            sides = 2 * (abs(corners).max(axis=0) + 1 + 1e-6).astype(int)
        return int(sides[0]) + 1, int(sides[1]) + 1

    def sees(self, height: float) -> bool:
        """Whether what lies at a height is below its source."""
        return height < self.height

    def spacing(self, height: float) -> float:
        """Return the metres between its rays at a height."""
        return self.grid.pitch / self.samples * (1 - height / self.height)

    def corner(self, height: float) -> Array:
        """Return x and y of its first ray at a height, in metres from the axis."""
        half = np.subtract(self.shape[::-1], 1) / 2
        centre = height * self.direction + np.multiply(self.shift, 1 - height / self.height)
        return centre - half * self.spacing(height)

    def crossings(self, points: Array, height: float) -> Array:
        """Return x and y, in metres from the axis, of the rays to some of its flattened points."""
        places = np.column_stack(np.divmod(points, self.shape[1])[::-1])
        return self.corner(height) + places * self.spacing(height)

    @cached_property
    def used(self) -> Array:
        """The flattened points that have a weight in some slope."""
        return np.flatnonzero(np.bincount(self.gradients.indices))

    @cached_property
    def gradients(self) -> sparse.csr_array:
        """The matrix from the phase at its points to the sensor's slopes."""
        if self.operator is not None:
            return self.operator
        if not self.rotation:
            return self._averaged(self.samples)
        # Among so few samples, a second bilinear step would blur a tenth more error in.
        return self._kriged() if self.samples <= 2 else self._interpolated()

    def own_gradients(self, samples: int) -> tuple[sparse.csr_array, Array]:
        """Return the gradients from samples along the sensor's axes, and their x and y."""
        if self.operator is not None:
            return self.operator[:, self.used], self.crossings(self.used, 0)
        averaged = self._averaged(samples)
        used = np.flatnonzero(np.bincount(averaged.indices))
        places = np.column_stack(np.divmod(used, self.grid.mask.shape[1] * samples + 1))
        return averaged[:, used], self.in_pupil(places[:, ::-1] * self.grid.pitch / samples)

    def in_pupil(self, points: Array) -> Array:
        """Return x and y from the axis, for points in the frame of the sensor's own `points`."""
        turned = (points - self.grid.centre) @ [1, 1j] * np.exp(1j * self.rotation)
        return np.stack([turned.real, turned.imag], axis=-1) + self.shift

    def through(self, points: Array, height: float) -> Array:
        """Return where the rays to some points of the pupil are at a height."""
        return points * (1 - height / self.height) + height * self.direction

    def _averaged(self, samples: int) -> sparse.csr_array:
        sides = tuple(np.multiply(self.grid.mask.shape, samples))
        light = np.ones(sides) if self.pupil is None else fill_fraction(self.pupil, max(sides))
        if light.shape != sides:
            raise ValueError(f"the pupil's image must have the proportions of {self.grid}")
        return self.grid.averaged_gradients(light)

    def _interpolated(self) -> sparse.csr_array:
        gradients, points = self.own_gradients(self.samples)
        places = (points - self.corner(0))[:, ::-1] / self.spacing(0)
        return gradients @ bilinear(np.floor(places).astype(np.intp), places % 1, self.shape)

    def _kriged(self) -> sparse.csr_array:
        """Take each subaperture's samples from the square window of points around its centre."""
        averaged = self._averaged(self.samples)
        side = self.samples + 1
        step = self.spacing(0)
        square = np.argwhere(np.ones((side, side)))
        places = np.argwhere(self.grid.mask)[:, None] * self.samples + square
        targets = (self.in_pupil(places[..., ::-1] * step) - self.corner(0))[..., ::-1] / step
        window = np.minimum(side + 1, self.shape)
        firsts = np.floor(targets.mean(axis=1) - window / 2 + 1 + 1e-9).astype(np.intp)
        nodes = firsts.clip(0, self.shape - window)[:, None] + np.argwhere(np.ones(window))
        near = nodes @ [self.shape[1], 1]
        weights = kriging_weights(nodes, targets)
        rows = np.arange(averaged.shape[0]).repeat(side**2)
        columns = places @ [self.grid.mask.shape[1] * self.samples + 1, 1]
        shares = averaged[rows, np.tile(columns.ravel(), 2)].reshape(2, -1, side**2, 1)
        values = (weights @ shares).ravel()
        entries = values, np.tile(near.ravel(), 2), np.arange(0, len(values) + 1, near.shape[1])
        return sparse.csr_array(entries, (averaged.shape[0], math.prod(self.shape)))


@dataclass(frozen=True, eq=False)
class LayerGrid:
    """The nodes of a layer."""

    height: float
    spacing: float
    corner: Array  # x and y of its first node, in metres from the axis.
    shape: tuple[int, int]

    def place(self, beam: Beam, point: Array) -> tuple[Array, Array]:
        """Return the cell that each (row, column) of a beam crosses, and how far into it."""
        first = (beam.corner(self.height) - self.corner)[::-1]
        exact = np.round((first + point * beam.spacing(self.height)) / self.spacing, 9)
        return np.floor(exact).astype(np.intp), exact % 1

    def interpolation(self, beam: Beam, points: Array) -> sparse.csr_array:
        """Return the matrix from the flattened grid to some of a beam's flattened points."""
        if not beam.sees(self.height):
            return sparse.csr_array((len(points), math.prod(self.shape)))
        places = np.column_stack(np.divmod(points, beam.shape[1]))
        return bilinear(*self.place(beam, places), self.shape)

    def is_shift(self, beam: Beam) -> bool:
        """Whether a beam's rays cross it with the spacing of its own nodes."""
        return abs(beam.spacing(self.height) / self.spacing - 1) < 1e-12


def square_weights(within: Array) -> Array:
    """Return (..., 4) weights of a cell's corners, row by row, for (..., 2) places within it."""
    y, x = np.moveaxis(within, -1, 0)
    return np.stack([(1 - y) * (1 - x), (1 - y) * x, y * (1 - x), y * x], axis=-1)


def bilinear(cells: Array, within: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the matrix from a flattened grid to some places, each within a (row, column) cell."""
    nodes = (cells @ [shape[1], 1])[:, None] + [0, 1, shape[1], shape[1] + 1]
    entries = square_weights(within).ravel(), nodes.ravel(), np.arange(0, nodes.size + 1, 4)
    return sparse.csr_array(entries, (len(cells), math.prod(shape)))


def lay_grids(beams: Sequence[Beam], main: Beam, heights: Array) -> list[LayerGrid]:
    """Return a grid at each height that holds every beam. Refuse what is past a size limit."""
    if (side := max(max(beam.shape) for beam in beams)) > MAX_SIDE + 1:
        raise ValueError(f"a sensor of {side} samples across is past the size limit of {MAX_SIDE}")
    if (count := len(heights) * sum(math.prod(beam.shape) for beam in beams)) > MAX_CROSSINGS:
        raise ValueError(
            f"the rays cross the layers {count} times, past the size limit of {MAX_CROSSINGS}"
        )
    unshrunk = replace(main, height=math.inf)
    grids = [
        lay_grid(beams, main if height <= _NARROWEST * main.height else unshrunk, height)
        for height in heights
    ]
    if (count := sum(math.prod(grid.shape) for grid in grids)) > MAX_UNKNOWNS:
        raise ValueError(f"the layers have {count} samples, past the size limit of {MAX_UNKNOWNS}")
    return grids


def lay_grid(beams: Sequence[Beam], main: Beam, height: float) -> LayerGrid:
    """Return a grid with the spacing of the `main` beam, which holds those that see it."""
    beams = [beam for beam in beams if beam.sees(height)]
    spacing = main.spacing(height)
    anchor = main.corner(height)
    firsts = np.array([beam.corner(height) for beam in beams]) - anchor
    spans = [np.subtract(beam.shape[::-1], 1) * beam.spacing(height) for beam in beams]
    low = np.floor(firsts.min(axis=0) / spacing + 1e-10)
    # The main sensor's corners go on odd columns and even rows. On FRiM's coarser nodes, whose
    # statistics differ from their neighbours', they would leave about 10% more error.
    low -= (low + np.array([1, 0])) % 2
    # The last cell is whole even where a ray lies on its near edge, so no weight lacks a node.
    high = np.floor((firsts + spans).max(axis=0) / spacing + 1e-6) + 1
    if (side := (high - low).max()) > MAX_SIDE + 1:
        raise ValueError(
            f"the footprint on the layer at {height:g} m is {side:.0f} samples across, past the "
            f"size limit of {MAX_SIDE}. Directions are in arcseconds, and heights in metres"
        )
    columns, rows = (high - low + 1).astype(int).tolist()
    return LayerGrid(float(height), spacing, anchor + low * spacing, (rows, columns))
