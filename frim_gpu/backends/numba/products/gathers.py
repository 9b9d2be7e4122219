"""Any sparse matrix, in slices of rows whose columns are fetched one by one."""

import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.products.tables import GATHER, Tables, tables
from frim_gpu.backends.numba.simd import LANES, gather, load, store_first
from frim_gpu.backends.numba.team import banded
from frim_gpu.backends.schedule import slice_matrix
from frim_gpu.support.checks import Array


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
        sums = simd.zero(out)
        for i in range(starts[s], starts[s + 1], LANES):
            sums += load(values, i) * gather(columns, i, x)
        store_first(out, s * LANES, len(out) - s * LANES, sums)
