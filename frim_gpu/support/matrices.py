"""Two small steps between dense and sparse matrices."""

from typing import TypeAlias

from scipy import sparse

from frim_gpu.support.checks import Array

Matrix: TypeAlias = Array | sparse.sparray
"""Dense or sparse."""


def as_dense(matrix: Matrix) -> Array:
    """Return a sparse or a dense matrix as a dense one."""
    return matrix.toarray() if isinstance(matrix, sparse.sparray | sparse.spmatrix) else matrix


def scatter(mask: Array) -> sparse.csr_array:
    """Return the matrix from the true entries of a mask to all of them, flattened."""
    return sparse.eye_array(mask.size, format="csr")[:, mask.ravel()]
