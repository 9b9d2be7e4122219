"""Sparse matrix-vector products with no allocation, which SciPy does not offer.

Fetching a matrix's columns one by one costs ten times more than multiplying by them. So each
matrix gets the layout that suits its pattern, and only one with no pattern is gathered.
"""

from functools import partial
from typing import Any

import numba
import numpy as np
from scipy import sparse

from frim_gpu.backends.numba.products import gathers, runs, windows
from frim_gpu.support.checks import Array


class SparseProduct:
    """`f(x, out)`, compiled and ready. `width` is that of a grid which x or out flattens."""

    def __init__(self, matrix: sparse.csr_array, width: int | None) -> None:
        self._shape = matrix.shape
        self._recipe = (matrix, width)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        kernel, tables = (
            windows.lay_out(matrix, width) or runs.lay_out(matrix) or gathers.lay_out(matrix)
        )
        vector = np.empty(0, matrix.dtype)
        kinds = (
            *map(numba.typeof, tables),
            numba.typeof(vector).copy(readonly=True),
            numba.typeof(vector),
        )
        self._multiply = partial(kernel.compile(kinds), *tables)
        self._dtype = matrix.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseProduct, self._recipe

    def __call__(self, x: Array, out: Array) -> None:
        if (len(out), len(x)) != self._shape or not x.dtype == out.dtype == self._dtype:
            raise ValueError(
                f"a {self._dtype} {self._shape} matrix cannot turn {len(x)} of {x.dtype} into "
                f"{len(out)} of {out.dtype}"
            )
        self._multiply(x, out)
