"""Matrix-vector products that write into a given array, for loops that must not allocate."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from frim_gpu.support.checks import Array

Product = Callable[[Array, Array], object]


def product(matrix: Any, dtype: np.dtype) -> Product:
    """Return `f(x, out)`, which sets `out = matrix @ x`. Both must be contiguous and of `dtype`.

    A sparse product allocates only where Numba is missing.
    """
    if not sparse.issparse(matrix):
        return np.ascontiguousarray(matrix, dtype).dot
    rows = sparse.csr_array(matrix, dtype=dtype, copy=True)
    rows.check_format(full_check=True)
    try:
        from frim_gpu.backends.numba.product import sparse_product
    except ImportError:
        return lambda x, out: np.copyto(out, rows @ x)
    return sparse_product(rows)
