"""Which of a reference's lenslets each spot of a frame belongs to."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from frim_gpu.centroiding.patterns.lattice import Lattice
from frim_gpu.centroiding.patterns.pattern import FEWEST, NoPatternError, Pattern
from frim_gpu.centroiding.patterns.spots import is_inside
from frim_gpu.centroiding.patterns.walk import Steps, index_in, square_of
from frim_gpu.support.checks import Array

MAX_STRETCH = 0.25
"""The most by which defocus may change the spots' spacing, and astigmatism along an axis."""

_MAX_TURN = math.radians(2.5)  # No wavefront turns the spots.
_REACH = 5  # The largest common shift, in lenslets.
_UNPAIRED = 0.5  # The largest share of a frame's spots that the reference may lack.


class Reference(NamedTuple):
    """The `cells` of a `lattice` that a flat wavefront lights, in an image of some `shape`."""

    lattice: Lattice
    cells: Array
    shape: tuple[int, ...]


def paired_cells(pattern: Pattern, reference: Reference) -> Array:
    """Return the cell of each spot as the reference numbers them, whether it lights that or not.

    A lattice repeats, so only its outline can tell a shift by whole lenslets. Of the shifts that
    the outline allows, this takes the least.
    """
    lattice = reference.lattice
    cells = pattern.numbered_along(_like(lattice, pattern)).cells
    shift = np.mean(pattern.places - lattice.places(cells))
    offsets = np.rint(lattice.steps.cells_in(shift)) + square_of(_REACH)
    offsets = offsets[np.argsort(abs(lattice.steps.span(offsets) - shift))]

    def unpaired(offset: complex) -> tuple[int, int]:
        """Count the spots that the reference lacks, and those of them that it would surely show."""
        is_absent = index_in(reference.cells, cells + offset) < 0
        places = lattice.places(cells[is_absent] + offset)
        return len(places), is_inside(places, reference.shape, abs(lattice.step)).sum()

    slack = math.sqrt(len(cells)) / 4
    counts = [unpaired(offsets[0])]
    if counts[0][1] > slack:
        counts += map(unpaired, offsets[1:])
    lacking, missed = np.transpose(counts)
    missed[lacking > lacking[0]] = len(cells)  # Moving spots off the image explains nothing.
    cells = cells + offsets[np.argmax(missed <= missed.min() + slack)]
    paired = np.sum(index_in(reference.cells, cells) >= 0)
    if paired < max((1 - _UNPAIRED) * len(cells), FEWEST):
        raise _from_another(f"only {paired} of its {len(cells)} spots are in the reference")
    return cells


def _like(lattice: Lattice, pattern: Pattern) -> Steps:
    """Return the pattern's steps that are nearest to a lattice's, if a wavefront explains them."""
    flat = lattice.steps
    steps = min(
        pattern.fit()[1].alternatives(),
        key=lambda own: abs(own.column - flat.column) ** 2 + abs(own.row - flat.row) ** 2,
    )
    # A place z has gone to scale × z + shear × z*.
    along_x, along_y = steps.span(flat.cells_in(np.array([1, 1j])))
    scale = (along_x - 1j * along_y) / 2
    shear = (along_x + 1j * along_y) / 2
    if abs(abs(scale) - 1) > MAX_STRETCH:
        apart = f"{abs(scale * lattice.step):.1f} pixels apart"
        raise _from_another(f"its spots are {apart}, and the reference's {abs(lattice.step):.1f}")
    if abs(shear) > MAX_STRETCH:
        raise _from_another("its lattice has another shape than the reference's")
    # The outline of a pupil lets coma and trefoil seem to turn it a little.
    if abs(turn := cmath.phase(scale)) > _MAX_TURN + _bend(pattern) / 2:
        degrees = f"{math.degrees(turn):.1f} degrees"
        raise _from_another(f"its lattice is turned by {degrees} from the reference's")
    return steps


def _bend(pattern: Pattern) -> float:
    """Return how far the spots are from an even lattice, over the pattern's size."""
    origin, steps = pattern.fit()
    return float(
        np.std(pattern.places - origin - steps.span(pattern.cells)) / np.std(pattern.places)
    )


def _from_another(why: str) -> NoPatternError:
    return NoPatternError(f"the image seems to be from another camera or sensor, since {why}")
