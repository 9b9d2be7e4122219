"""Any sparse matrix, in slices of rows whose columns are fetched one by one."""

import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.products.tables import GATHER, Tables, tables
from frim_gpu.backends.numba.simd import LANES, Vector, gather, inline, load, store_first
from frim_gpu.backends.numba.team import banded
from frim_gpu.backends.schedule import slice_matrix
from frim_gpu.support.checks import Array

_AHEAD = 512  # Entries. A large matrix comes from main memory in every frame.


def lay_out(matrix: sparse.csr_array) -> Tables:
    """Return the tables of `slice_matrix`."""
    rows = slice_matrix(matrix, np.array([0, matrix.shape[0]]), LANES, matrix.dtype)
    return tables(
        GATHER, matrix.dtype, starts=rows.starts, places=rows.columns, weights=rows.values
    )


@banded
def multiply(
    start: int, stop: int, starts: Array, columns: Array, values: Array, x: Array, out: Array
) -> None:
    for s in range(start // LANES, (stop + LANES - 1) // LANES):
        sums = slice_sums(starts[s], starts[s + 1], columns, values, x)
        store_first(out, s * LANES, len(out) - s * LANES, sums)


@inline
def slice_sums(start: int, stop: int, columns: Array, values: Array, x: Array) -> Vector:
    """Return the products of one slice's rows."""
    sums = simd.zero(x)
    for i in range(start, stop, LANES):
        simd.prefetch(columns, i + _AHEAD, False)
        simd.prefetch(values, i + _AHEAD, False)
        sums += load(values, i) * gather(columns, i, x)
    return sums
