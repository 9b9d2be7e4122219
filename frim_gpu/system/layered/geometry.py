"""Where each beam crosses each layer.

A layer's grid is as fine as the main sensor's samples are at that height. So each laser at the
main one's height sees the layer as one shift, with the same bilinear weights everywhere.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from frim_gpu.sensor import ShackHartmann, averaged_gradients, fill_fraction
from frim_gpu.support.checks import Array

MAX_SIDE = 2048
"""The most samples across a layer, or across a sensor."""

MAX_CROSSINGS = 2**24
"""The most samples of all the sensors and science directions, times the layers."""

MAX_UNKNOWNS = 2**23
"""The most samples in all the layers."""


@dataclass(frozen=True, eq=False)
class Beam:
    """The rays from one source to a grid of points in the pupil."""

    sensor: ShackHartmann
    direction: Array  # x and y, in radians.
    height: float = math.inf
    samples: int = 1  # Across a subaperture.
    ignored: int = 0  # How many of tip, tilt and focus its sensor cannot tell.
    pupil: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """That of its grid of points."""
        rows, columns = self.sensor.mask.shape
        return rows * self.samples + 1, columns * self.samples + 1

    def spacing(self, height: float) -> float:
        """Return the metres between its rays at a height."""
        return self.sensor.pitch / self.samples * (1 - height / self.height)

    def corner(self, height: float) -> Array:
        """Return x and y of its first ray at a height, in metres from the axis."""
        half = np.subtract(self.shape[::-1], 1) / 2
        return height * self.direction - half * self.spacing(height)

    @cached_property
    def gradients(self) -> sparse.csr_array:
        """The matrix from the phase at its points to the sensor's slopes."""
        light = np.ones(np.subtract(self.shape, 1))
        if self.pupil is not None:
            light = fill_fraction(self.pupil, max(light.shape))
        if light.shape != tuple(np.subtract(self.shape, 1)):
            raise ValueError(f"the pupil's image must have the proportions of {self.sensor}")
        return averaged_gradients(self.sensor, light)

    def is_like(self, other: "Beam") -> bool:
        """Whether their rays are equally spaced at every height, and fill whole subapertures."""
        ours, theirs = ((b.sensor.pitch, b.height, b.samples) for b in (self, other))
        return ours == theirs and self.pupil is None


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
        cell, within = self.place(beam, np.column_stack(np.divmod(points, beam.shape[1])))
        (y, x), width = within.T, self.shape[1]
        weights = np.column_stack([(1 - y) * (1 - x), (1 - y) * x, y * (1 - x), y * x])
        nodes = (cell @ [width, 1])[:, None] + [0, 1, width, width + 1]
        entries = weights.ravel(), nodes.ravel(), np.arange(0, nodes.size + 1, 4)
        return sparse.csr_array(entries, (len(points), math.prod(self.shape)))


def lay_grids(beams: Sequence[Beam], main: Beam, heights: Array) -> list[LayerGrid]:
    """Return a grid at each height that holds every beam. Refuse what is past a size limit."""
    if (side := max(max(beam.shape) for beam in beams)) > MAX_SIDE + 1:
        raise ValueError(f"a sensor of {side} samples across is past the size limit of {MAX_SIDE}")
    if (count := len(heights) * sum(math.prod(beam.shape) for beam in beams)) > MAX_CROSSINGS:
        raise ValueError(
            f"the rays cross the layers {count} times, past the size limit of {MAX_CROSSINGS}"
        )
    grids = [_grid(beams, main, height) for height in heights]
    if (count := sum(math.prod(grid.shape) for grid in grids)) > MAX_UNKNOWNS:
        raise ValueError(f"the layers have {count} samples, past the size limit of {MAX_UNKNOWNS}")
    return grids


def _grid(beams: Sequence[Beam], main: Beam, height: float) -> LayerGrid:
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
