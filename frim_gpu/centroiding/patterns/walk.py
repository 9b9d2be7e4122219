"""Numbering spots, by walking from each to its neighbours."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from frim_gpu.support.checks import Array

TOLERANCE = 0.3
"""How far a spot may be from where its neighbours put it, in pitches."""

_VOTERS = 150  # Spots whose neighbours show the steps.
_SAME = 0.2  # Two steps that differ by less than this, in pitches, are one.
_STIFFNESS = 1.5  # Toward the mean steps. A whole ring of neighbours weighs about 4.
_REACH = 2  # Cells. A walk can so cross a spider that hides a row of spots.


class Steps(NamedTuple):
    """From a spot to those of the next column and the next row."""

    column: complex
    row: complex

    @property
    def pitch(self) -> float:
        """The shorter's length."""
        return min(abs(self.column), abs(self.row))

    def span(self, cells: Array) -> Array:
        """Return how far these many columns and rows lead."""
        return self.column * cells.real + self.row * cells.imag

    def cells_in(self, spans: Array) -> Array:
        """Return the columns and rows, not rounded, that lead so far."""
        area = (self.column.conjugate() * self.row).imag
        columns = (spans.conj() * self.row).imag / area
        rows = (self.column.conjugate() * spans).imag / area
        return columns + 1j * rows

    def alternatives(self) -> list["Steps"]:
        """Return each pair of short steps that spans the same lattice, in the same sense."""
        cells = square_of(1).tolist()
        spans = dict(zip(cells, map(complex, self.span(np.array(cells))), strict=True))
        both = ((a, b) for a in cells for b in cells if (a.conjugate() * b).imag == 1)
        return [Steps(spans[a], spans[b]) for a, b in both]


def most_regular(places: Array, steps: Steps) -> int:
    """Return the spot whose four neighbours are nearest to where the steps lead."""
    targets = places[:, None] + steps.span(np.array([1, -1, 1j, -1j]))
    distances = KDTree(pairs(places)).query(pairs(targets.ravel()))[0]
    return int(distances.reshape(-1, 4).sum(axis=1).argmin())


def find_steps(places: Array) -> Steps | None:
    """Return the two shortest steps that most spots have to their neighbours, if there are any."""
    if len(places) < 4:
        return None
    voters = places[:: len(places) // _VOTERS + 1]
    ranks = range(2, min(len(places), 9) + 1)
    distances, near = KDTree(pairs(places)).query(pairs(voters), ranks)
    spans = (places[near] - voters[:, None]).ravel()
    radius = _SAME * np.median(distances[:, 0])
    votes = KDTree(pairs(spans)).query_ball_point(pairs(spans), radius, return_length=True)
    popular = spans[(votes >= max(votes.max() / 2, 2)) & (abs(spans) > 3 * radius)]
    spans = np.append(spans, -spans)
    steps: list[complex] = []
    while len(popular) and len(steps) < 2:
        step = popular[abs(popular).argmin()]
        for _ in range(3):
            step = spans[abs(spans - step) <= radius].mean()
        steps.append(complex(step))
        popular = popular[abs((popular / step).imag) > 0.5]
    if len(steps) < 2 or abs((steps[1] / steps[0]).imag) < 0.4:
        return None
    return Steps(steps[0], steps[1] if (steps[1] / steps[0]).imag > 0 else -steps[1])


class Walk:
    """The cells of some `places`, from a `first` of them outward.

    A cell's spot is expected on the plane that fits the numbered spots around it. So the lattice
    may stretch and bend by any amount, as long as it does so slowly.
    """

    def __init__(self, places: Array, steps: Steps, first: int) -> None:
        self._places = places
        self._steps = steps
        self._tree = KDTree(pairs(places))
        around = square_of(_REACH)
        around = around[around != 0]
        distances = abs(steps.span(around)) / max(map(abs, steps))
        self._around = around
        self._closeness = np.exp(-(distances**2) / 2)
        self.neighbours = around[distances < 1.2]
        self.ring = around[distances < 1.55]  # A square's has its corners too.
        self.cells = np.full(len(places), np.nan * 1j)
        self.cells[first] = 0
        self._index()
        # A cell that had no spot is tried again whenever it gains a neighbour.
        newest = self.numbered
        while len(newest):
            newest = self._extend(newest, self.neighbours)
            if not len(newest):
                newest = self._extend(self.numbered, around[distances < 2.1])

    @property
    def numbered(self) -> Array:
        """The indices of the places that have a cell."""
        return np.flatnonzero(np.isfinite(self.cells))

    def spots_in(self, cells: Array) -> Array:
        """Return the index of each cell's place, or -1."""
        return index_in(self._sorted_cells, cells, self._sorted_spots)

    def misses(self) -> Array:
        """Return how far each numbered spot is from where the others put it, in pitches."""
        numbered = self.numbered
        return (
            abs(self._places[numbered] - self._expected(self.cells[numbered])) / self._steps.pitch
        )

    def _extend(self, spots: Array, offsets: Array) -> Array:
        """Number the spots in the empty cells around some, and return those."""
        cells = np.unique(self.cells[spots, None] + offsets)
        cells = cells[self.spots_in(cells) < 0]
        distances, nearest = self._tree.query(pairs(self._expected(cells)))
        order = np.argsort(distances)
        is_near = distances[order] < TOLERANCE * self._steps.pitch
        order = order[is_near & np.isnan(self.cells[nearest[order]])]
        newest, best = np.unique(nearest[order], return_index=True)
        self.cells[newest] = cells[order[best]]
        self._index()
        return newest

    def _index(self) -> None:
        numbered = self.numbered
        self._sorted_spots = numbered[np.argsort(self.cells[numbered])]
        self._sorted_cells = self.cells[self._sorted_spots]

    def _expected(self, cells: Array) -> Array:
        spots = self.spots_in(cells[:, None] + self._around)
        weights = self._closeness * (spots >= 0)
        guesses = self._places[spots] - self._steps.span(self._around)
        terms = np.column_stack([np.ones(len(self._around)), pairs(self._around)])
        weighted = weights[:, None] * terms.T
        normal = weighted @ terms + np.diag([1e-12, _STIFFNESS, _STIFFNESS])
        return np.linalg.solve(normal, weighted @ guesses[..., None])[:, 0, 0]


def index_in(known: Array, cells: Array, indices: Array | None = None) -> Array:
    """Return where each of some `cells` is among the `known` ones, or -1.

    If those are sorted already, give the `indices` that they stand for.
    """
    if indices is None:
        indices = np.argsort(known)
        known = known[indices]
    at = np.searchsorted(known, cells).clip(max=len(known) - 1)
    return np.where(known[at] == cells, indices[at], -1)


def square_of(reach: int) -> Array:
    """Return the cells that are at most so many columns and rows from cell 0."""
    line = np.arange(-reach, reach + 1)
    return np.ravel(line + 1j * line[:, None])


def pairs(places: Array) -> Array:
    """Return (M, 2): x and y."""
    return np.column_stack([places.real, places.imag])
