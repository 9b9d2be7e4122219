"""Matrix products that write into a given array, for loops that must not allocate."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np
from scipy import sparse

from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix

Product = Callable[[Array, Array], object]


def product(matrix: Matrix, dtype: np.dtype, width: int | None = None) -> Product:
    """Return `f(x, out)`, which sets `out = matrix @ x`. Both must be contiguous and of `dtype`.

    A sparse product allocates only where Numba is missing. It is quicker if told the `width` of a
    grid that x or out flattens, and may then round its weights to 16 bits. Any kind can be pickled.
    """
    if not sparse.issparse(matrix):
        return partial(np.dot, np.array(matrix, dtype, order="C"))
    with suppress(ImportError):
        from frim_gpu.backends.numba.products import SparseProduct

        return SparseProduct(matrix, dtype, width)
    return partial(_allocating, sparse.csr_array(matrix, dtype=dtype, copy=True))


@cache
def dense_product() -> Callable[[Array, Array, Array, bool], object]:
    """Return `f(a, b, out, upper)`, which adds aᵀ b to out, or at least to its `upper` triangle.

    The arrays are contiguous float32. BLAS would wake its threads, which can take milliseconds.
    """
    with suppress(ImportError):
        from frim_gpu.backends.numba.products.dense import add_product

        add_product(*np.zeros((3, 1, 1), np.float32), False)  # So that no frame compiles it.
        return add_product
    return lambda a, b, out, _: np.add(out, a.T @ b, out=out)


def _allocating(matrix: sparse.csr_array, x: Array, out: Array) -> None:
    np.copyto(out, matrix @ x)
