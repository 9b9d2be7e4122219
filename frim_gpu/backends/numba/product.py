"""A sparse matrix-vector product with no allocation, which SciPy does not offer."""

import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.triangular import accumulate
from frim_gpu.backends.schedule import Sliced, slice_matrix
from frim_gpu.support.checks import Array


class SparseProduct:
    """`f(x, out)`, compiled and ready."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        rows, columns = self._shape = matrix.shape
        self._sliced = tuple(slice_matrix(matrix, np.array([0, rows]), simd.LANES, matrix.dtype))
        self._padded = simd.zeros(simd.round_up(rows), matrix.dtype)
        self(np.zeros(columns, matrix.dtype), np.zeros(rows, matrix.dtype))

    def __call__(self, x: Array, out: Array) -> None:
        if len(x) != self._shape[1]:
            raise ValueError(f"a {self._shape} matrix cannot multiply {len(x)} values")
        _multiply(*self._sliced, x, self._padded)
        np.copyto(out, self._padded[: self._shape[0]])


@simd.cached
def _multiply(
    rows: Array, starts: Array, columns: Array, values: Array, x: Array, out: Array
) -> None:
    out[:] = 0
    accumulate(0, len(rows), Sliced(rows, starts, columns, values), x, out, 1.0)
