"""A matrix between two aligned grids, such as Fried's operator.

Along a row of the grid, each row of the matrix reads the columns just after those of the row
before. A run of such rows is a sum of whole vectors, and most runs have the same weights.
"""

import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.products.tables import RUNS, Tables, tables
from frim_gpu.backends.numba.simd import LANES, load, load_first, store_first
from frim_gpu.backends.numba.team import banded
from frim_gpu.support.checks import Array

_LEAST_FILL = 4  # Lanes in use, on average, for which the layout pays.


def lay_out(matrix: sparse.csr_array) -> Tables | None:
    """Return the tables, or None if the runs are too short."""
    lengths = np.diff(matrix.indptr)
    starts = matrix.indptr[:-1]
    columns = matrix.indices
    numbers = np.arange(len(lengths))
    row = np.repeat(numbers, lengths)
    shifted = columns == columns[np.arange(matrix.nnz) - lengths[row]] + 1
    follows = (np.diff(lengths, prepend=-1) == 0) & (np.bincount(row, ~shifted, len(lengths)) == 0)
    lane = (numbers - np.maximum.accumulate(np.where(follows, 0, numbers))) % LANES
    first_rows = np.flatnonzero(lane == 0)
    first_terms = np.append(0, np.cumsum(lengths[first_rows]))
    if not 0 < _LEAST_FILL * first_terms[-1] <= matrix.nnz:
        return None
    term = first_terms[np.cumsum(lane == 0) - 1][row] + np.arange(matrix.nnz) - starts[row]
    leading = lane[row] == 0
    # Unused lanes repeat the first, so that a short run shares its weights with a long one.
    weights = np.repeat(matrix.data[leading, None], LANES, axis=1)
    weights[term, lane[row]] = matrix.data
    vectors, which = np.unique(weights.view(f"V{weights[0].nbytes}")[:, 0], return_inverse=True)
    runs = np.column_stack([np.append(first_rows, len(lengths)), first_terms])
    terms = np.column_stack([columns[leading], LANES * which])
    return tables(RUNS, matrix.dtype, starts=runs, places=terms, weights=vectors.view(matrix.dtype))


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
            column, place = terms[np.uintp(2 * k)], terms[np.uintp(2 * k + 1)]
            values = load(x, column) if column + LANES <= len(x) else load_first(x, column, count)
            even, odd = odd, even + load(weights, place) * values
        store_first(out, row, count, even + odd)
