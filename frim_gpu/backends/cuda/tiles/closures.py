"""Cutting the pupil into tiles, and finding the unknowns that each one needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from frim_gpu.grid import at_corners
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.problem import LayeredProblem
from frim_gpu.system.problem import Problem, SensorProblem

STRIP = 4
"""The nodes of a layer, one below the other, that a thread takes together."""

_MOST_COPIES = 16  # Of the average unknown. Beyond that, tiles would mostly repeat each other.


@dataclass(frozen=True, eq=False)
class Cut:
    """Which tile has each cell, and which unknowns each tile has a copy of.

    With one sensor, a cell is a subaperture. In tomography it is one node, which the rays read.

    A tile's closure is its nodes and all their ancestors, so it can apply K and Kᵀ on its own.
    Copies are numbered tile by tile, in the order of their unknowns.
    """

    cell_nodes: Array  # (M, 4) or (M, 1)
    cell_tiles: Array  # (M,)
    row_tiles: Array  # (N,) for the unknowns w: the tile that applies each row of K⁻¹. Else empty.
    closures: sparse.csr_array  # (tiles, N)

    @property
    def count(self) -> int:
        """The number of tiles."""
        return self.closures.shape[0]

    @cached_property
    def copy_tiles(self) -> Array:
        """The tile of each copy."""
        return np.repeat(np.arange(self.count), np.diff(self.closures.indptr))

    def copies(self, tiles: Array, unknowns: Array) -> Array:
        """Return these tiles' copies of these unknowns."""
        return np.searchsorted(self._keys, tiles * self.closures.shape[1] + unknowns)

    def restrict(self, rows: sparse.csr_array, tiles: Array) -> sparse.csr_array:
        """Point each of these rows, which belong to these tiles, at its own tile's copies."""
        columns = self.copies(np.repeat(tiles, np.diff(rows.indptr)), rows.indices)
        return sparse.csr_array((rows.data, columns, rows.indptr), (len(tiles), self.closures.nnz))

    @cached_property
    def _keys(self) -> Array:
        return self.copy_tiles * self.closures.shape[1] + self.closures.indices


def cut(problem: SensorProblem, shape: tuple[int, int]) -> Cut | None:
    """Cut the pupil into tiles of this many subapertures, unless their closures are too large."""
    grid = problem.grid
    factor = problem.factor
    places = np.argwhere(grid.mask)
    if not problem.whitened:
        nodes = factor.points[factor.order, ::-1] / grid.pitch
        places = np.vstack([places, nodes.clip(0, np.subtract(grid.mask.shape, 1)).astype(int)])
    tiles = np.unique(_z_order(places // shape), return_inverse=True)[1]
    cell_tiles, row_tiles = np.split(tiles, [grid.n_cells])
    return _close(problem, at_corners(problem.index, grid.mask), cell_tiles, row_tiles)


def cut_layers(problem: LayeredProblem, count: int) -> Cut | None:
    """Cut the nodes of the footprints into this many equal tiles, or return None as above."""
    nodes = problem.footprints
    layer, row, column = problem.places[nodes].T
    codes = layer << 32 | _z_order(np.column_stack([row // STRIP * STRIP, column]))
    strips = np.unique(codes, return_inverse=True)[1]
    tiles = strips * min(count, strips.max() + 1) // (strips.max() + 1)
    return _close(problem, nodes[:, None], tiles, np.empty(0, int))


def _close(problem: Problem, nodes: Array, cell_tiles: Array, row_tiles: Array) -> Cut | None:
    count = int(max(cell_tiles.max(), row_tiles.max(initial=0))) + 1
    size = problem.size
    recursion = problem.recursion

    def members(tiles: Array, unknowns: Array) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(tiles), bool), (tiles, unknowns)), (count, size))

    closures = members(np.repeat(cell_tiles, nodes.shape[1]), nodes.ravel())
    if not problem.whitened:  # K⁻¹ is sparse, so the parents are enough.
        closures += members(row_tiles, np.arange(size)) @ _pattern(recursion.whitener)
    elif count == 1:
        closures = members(np.zeros(size, int), np.arange(size))
    else:
        parents = _pattern(recursion.parents) + _pattern(recursion.gains)
        newest = closures
        while newest.nnz:
            newest = (newest @ parents) > closures
            closures += newest
            if closures.nnz > _MOST_COPIES * size:
                return None
    closures.sort_indices()
    return Cut(nodes, cell_tiles, row_tiles, closures)


def _pattern(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return where a matrix stores an entry, even if that is zero."""
    entries = np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr
    return sparse.csr_array(entries, matrix.shape, copy=True)


def _z_order(places: Array) -> Array:
    """Interleave the bits of row and column, so that consecutive tiles lie close together."""
    row, column = places.T
    codes = np.zeros(len(places), np.int64)
    for bit in range(int(places.max()).bit_length()):
        codes |= (row >> bit & 1) << 2 * bit + 1 | (column >> bit & 1) << 2 * bit
    return codes
