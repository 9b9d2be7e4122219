"""A sparse matrix-vector product with no allocation, which SciPy does not offer."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.triangular import accumulate
from frim_gpu.backends.schedule import Sliced, slice_matrix
from frim_gpu.support.checks import Array


def sparse_product(matrix: sparse.csr_array) -> Callable[[Array, Array], None]:
    """Return `f(x, out)`, compiled and ready."""
    rows, columns = matrix.shape
    sliced = tuple(slice_matrix(matrix, np.array([0, rows]), simd.LANES, matrix.dtype))
    padded = simd.zeros(simd.round_up(rows), matrix.dtype)

    def apply(x: Array, out: Array) -> None:
        if len(x) != columns:
            raise ValueError(f"a {matrix.shape} matrix cannot multiply {len(x)} values")
        _multiply(*sliced, x, padded)
        np.copyto(out, padded[:rows])

    apply(np.zeros(columns, matrix.dtype), np.zeros(rows, matrix.dtype))
    return apply


@simd.cached
def _multiply(
    rows: Array, starts: Array, columns: Array, values: Array, x: Array, out: Array
) -> None:
    out[:] = 0
    accumulate(0, len(rows), Sliced(rows, starts, columns, values), x, out, 1.0)
