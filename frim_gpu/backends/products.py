"""Matrix-vector products that write into a given array, for loops that must not allocate."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from frim_gpu.support.checks import Array

Product = Callable[[Array, Array], object]


def product(
    matrix: Any, dtype: np.dtype, width: int | None = None, compiled: bool = True
) -> Product:
    """Return `f(x, out)`, which sets `out = matrix @ x`. Both must be contiguous and of `dtype`.

    A sparse product allocates only if it is not `compiled`, or where Numba is missing. It is
    quicker if told the `width` of a grid that x or out flattens. Any kind can be pickled.
    """
    if not sparse.issparse(matrix):
        return partial(np.dot, np.ascontiguousarray(matrix, dtype))
    rows = sparse.csr_array(matrix, dtype=dtype, copy=True)
    rows.check_format(full_check=True)
    if compiled:
        with suppress(ImportError):
            from frim_gpu.backends.numba.products import SparseProduct

            return SparseProduct(rows, width)
    return partial(_allocating, rows)


def _allocating(matrix: sparse.csr_array, x: Array, out: Array) -> None:
    np.copyto(out, matrix @ x)
