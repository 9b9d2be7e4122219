"""Matrix-vector products with no allocation, which SciPy does not offer.

Fetching a matrix's columns one by one costs ten times more than multiplying by them. So each
sparse matrix gets the layout that suits its pattern, and only one with no pattern is gathered.
All the layouts share one type, so a kernel that multiplies is compiled once for all of them.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.pinning import Pinned, unpinner
from frim_gpu.backends.numba.products import gathers, runs, windows
from frim_gpu.backends.numba.products.tables import (
    COLLECT,
    DENSE,
    GATHER,
    RUNS,
    SPREAD,
    ZERO,
    Tables,
    tables,
)
from frim_gpu.support.checks import Array
from frim_gpu.system.operators import Operator


def lay_out(matrix: Any, dtype: np.dtype, width: int | None = None) -> Tables:
    """Return a sparse matrix in the layout that suits it."""
    rows = sparse.csr_array(matrix, dtype=dtype, copy=True)
    rows.check_format(full_check=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    if not rows.nnz:
        return tables(ZERO, dtype)
    return windows.lay_out(rows, width) or runs.lay_out(rows) or gathers.lay_out(rows)


class Product(NamedTuple):
    """An `Operator`, with `left` transposed."""

    tables: Tables
    dense: Array
    left: Array
    right: Array


def product_of(operator: Operator, dtype: np.dtype, width: int | None = None) -> Product:
    """Return a copy of an operator for `apply`. x or out may be a grid of this `width`."""
    matrix, is_dense = operator.matrix, not sparse.issparse(operator.matrix)
    parts = matrix if is_dense else np.empty((0, 0)), operator.left.T, operator.right
    layout = tables(DENSE, dtype) if is_dense else lay_out(matrix, dtype, width)
    return Product(layout, *(np.array(part, dtype, order="C") for part in parts))


_unpin_product = unpinner(lambda dtype: product_of(Operator.zero(1, 1), dtype))


@simd.cached
def apply(address: int, x: Array, y: Array, out: Array) -> None:
    """Set out = matrix @ x + left @ right @ y, given the address of a pinned `Product`."""
    t, dense, left, right = _unpin_product(out, address)
    if t.layout == DENSE:
        for i in range(len(out)):
            out[i] = simd.dot(dense[i], x)
    elif t.layout == RUNS:
        runs.multiply(t.starts, t.places, t.weights, x, out)
    elif t.layout == GATHER:
        gathers.multiply(t.starts, t.places, t.weights, x, out)
    elif t.layout == COLLECT:
        windows.collect(t.width, t.places, t.weights, t.shorts, t.pairs, x, out)
    elif t.layout == SPREAD:
        windows.spread(t.width, t.starts, t.places, t.weights, t.shorts, t.pairs, x, out)
    else:
        simd.fill(out, 0.0)
    for k in range(len(right)):
        simd.blend(out, 1.0, out, simd.dot(right[k], y), left[k])


class SparseProduct:
    """`f(x, out)` for Python, compiled and ready."""

    def __init__(self, matrix: Any, dtype: np.dtype, width: int | None) -> None:
        self._recipe, self._shape, self._dtype = (matrix, dtype, width), matrix.shape, dtype
        self._product = Pinned(product_of(Operator.of(matrix), dtype, width))
        vector = numba.typeof(np.empty(0, dtype))
        self._apply = apply.compile((numba.intp, vector, vector, vector))

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseProduct, self._recipe

    def __call__(self, x: Array, out: Array) -> None:
        if (len(out), len(x)) != self._shape or not x.dtype == out.dtype == self._dtype:
            raise ValueError(
                f"a {self._dtype} {self._shape} matrix cannot turn {len(x)} of {x.dtype} into "
                f"{len(out)} of {out.dtype}"
            )
        self._apply(self._product.address, x, x, out)
