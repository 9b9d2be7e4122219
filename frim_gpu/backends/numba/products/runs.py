"""A matrix between two aligned grids, such as Fried's operator.

Along a row of the grid, each row of the matrix reads the columns just after those of the row
before, but for a few at an edge. A run of such rows is a sum of whole vectors, and most runs have
the same weights.
"""

import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.products.tables import RUNS, Tables, tables
from frim_gpu.backends.numba.simd import LANES, load, load_first, store_first
from frim_gpu.backends.numba.team import banded
from frim_gpu.support.checks import Array

_TERM, _WEIGHT = 5.0, 0.5  # What a term costs, and a distinct weight, in gathered entries.
_ALIKE = 0.8  # The share of its columns in which a row must follow the one before.


def lay_out(matrix: sparse.csr_array) -> Tables | None:
    """Return the tables, or None if the runs are too short."""
    (height, width) = matrix.shape
    lengths = np.diff(matrix.indptr)
    numbers = np.arange(height)
    columns = matrix.indices
    row = np.repeat(numbers, lengths)
    keys = row * (width + 1) + columns
    shifted = keys[np.searchsorted(keys, keys - width - 2)] == keys - width - 2
    if 2 * shifted.sum() < matrix.nnz:
        return None
    longer = np.maximum(lengths, np.roll(lengths, 1))
    follows = np.bincount(row, shifted, height) >= _ALIKE * longer
    follows[row[columns < LANES]] = follows[0] = False  # So that no vector starts before x.
    lane = (numbers - np.maximum.accumulate(np.where(follows, 0, numbers))) % LANES
    first_rows = np.flatnonzero(lane == 0)
    run = np.cumsum(lane == 0) - 1
    diagonals, term = np.unique(run[row] * width + columns - lane[row], return_inverse=True)
    if _TERM * len(diagonals) > matrix.nnz:
        return None
    owner, firsts = np.divmod(diagonals, width)
    first_terms = np.searchsorted(owner, np.arange(len(first_rows) + 1))
    weights = np.zeros((len(diagonals), LANES), matrix.dtype)
    weights[term, lane[row]] = matrix.data
    # Unused lanes repeat the first, so that a short run shares its weights with a long one.
    is_unused = np.arange(LANES) >= np.diff(first_rows, append=height)[owner, None]
    np.copyto(weights, weights[:, :1].copy(), where=is_unused)
    vectors, which = np.unique(weights.view(f"V{weights[0].nbytes}")[:, 0], return_inverse=True)
    if _TERM * len(diagonals) + _WEIGHT * LANES * len(vectors) > matrix.nnz:
        return None
    runs = np.column_stack([np.append(first_rows, height), first_terms])
    terms = np.column_stack([firsts, LANES * which])
    return tables(RUNS, matrix.dtype, starts=runs, places=terms, weights=vectors.view(matrix.dtype))


def shares_weights(layout: Tables) -> bool:
    """Whether most terms have the same weights as others. No layout is then quicker."""
    return len(layout.weights) // LANES < len(layout.places) // 4


@banded
def multiply(
    start: int, end: int, runs: Array, terms: Array, weights: Array, x: Array, out: Array
) -> None:
    """A run is its first row and its first term. A term is a column and a place in `weights`."""
    for run in range(start, end):
        row = runs[2 * run]
        term = runs[2 * run + 1]
        next_row = runs[2 * run + 2]
        stop = runs[2 * run + 3]
        count = next_row - row
        even = odd = simd.zero(out)  # Two sums, so that neither waits for the other.
        for k in range(term, stop):
            column = terms[np.uintp(2 * k)]
            place = terms[np.uintp(2 * k + 1)]
            room = len(x) - column
            values = load(x, column) if room >= LANES else load_first(x, column, room)
            even, odd = odd, even + load(weights, place) * values
        store_first(out, row, count, even + odd)
