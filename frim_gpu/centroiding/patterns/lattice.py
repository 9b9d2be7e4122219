"""The perfect lattice, square or hexagonal, that a pattern of spots is near to."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from frim_gpu.centroiding.patterns.pattern import Pattern
from frim_gpu.centroiding.patterns.walk import Steps, pairs
from frim_gpu.lenslet_array import EDGES, LensletArray, Lenslets
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array

FLAT, ABERRATED = 0.06, 0.22
"""How far an image's second step may be from a perfect lattice's, over its length."""


class Lattice(NamedTuple):
    """The place of cell 0, the step to the next column, and the lenslets' shape."""

    origin: complex
    step: complex
    shape: str

    @property
    def steps(self) -> Steps:
        """The rows are a quarter or a sixth of a turn from the columns."""
        return Steps(self.step, self.step * cmath.exp(2j * math.pi / EDGES[self.shape]))

    @property
    def axis(self) -> complex:
        """The direction of the x slopes: along a square lattice's rows, or else the image's."""
        return self.step / abs(self.step) if self.shape == "square" else 1

    def places(self, cells: Array) -> Array:
        """Return the places of some cells."""
        return self.origin + self.steps.span(cells)

    def fitted(self, cells: Array, places: Array) -> "Lattice":
        """Return the lattice of this shape that is nearest to the places of some cells."""
        terms = np.column_stack([np.ones(len(cells)), self.steps.span(cells) / self.step])
        origin, step = map(complex, np.linalg.lstsq(terms, places)[0])
        return Lattice(origin, step, self.shape)

    def sensor(self, cells: Array, whole: Array) -> tuple[Lenslets, complex]:
        """Return a sensor with a pitch of 1 for cells in row-major order, and its middle's place.

        A square one's mask spans the `whole` of the cells.
        """
        if self.shape == "square":
            first = complex(whole.real.min(), whole.imag.min())
            last = complex(whole.real.max(), whole.imag.max())
            mask = np.zeros((int((last - first).imag) + 1, int((last - first).real) + 1), bool)
            mask[(cells - first).imag.astype(int), (cells - first).real.astype(int)] = True
            return ShackHartmann(mask), self.origin + self.step * (first + last) / 2
        centres = pairs(self.places(cells))
        middle = (centres.min(axis=0) + centres.max(axis=0)) / 2
        return LensletArray((centres - middle) / abs(self.step), 1.0, self.shape), complex(*middle)

    def __str__(self) -> str:
        kind = "square" if self.shape == "square" else "hexagonal"
        turn = math.degrees(cmath.phase(self.step))
        return f"{kind}, {abs(self.step):.2f} pixels apart, turned by {turn:z.2f} degrees"


def find_lattice(pattern: Pattern, slack: float) -> tuple[Lattice, Pattern]:
    """Return the lattice whose x is nearest to the image's, and the pattern numbered along it."""
    own = pattern.fit()[1]
    choices = []
    for shape, edges in EDGES.items():
        turn = cmath.exp(2j * math.pi / edges)
        for steps in own.alternatives():
            if abs(steps.row / steps.column - turn) < slack:
                choices.append((round(abs(cmath.phase(steps.column) - 1e-3), 6), shape, steps))
    if not choices:
        raise ValueError("the image shows no lattice of spots that is square or hexagonal")
    _, shape, steps = min(choices, key=lambda choice: choice[0])
    pattern = pattern.numbered_along(steps)
    return Lattice(0, 1, shape).fitted(pattern.cells, pattern.places), pattern


def in_row_order(cells: Array) -> Array:
    """Return the indices that sort some cells by their rows, and then by their columns."""
    return np.lexsort([cells.real, cells.imag])
