"""Small steps in building and converting sparse matrices."""

from typing import TypeAlias

import numpy as np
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


def ranks(groups: Array) -> Array:
    """Return each item's place among those of its group."""
    counts = np.bincount(groups)
    places = np.empty(len(groups), np.intp)
    firsts = np.repeat(np.cumsum(counts) - counts, counts)
    places[np.argsort(groups, kind="stable")] = np.arange(len(groups)) - firsts
    return places


def with_short_indices(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return a matrix with indices of 32 bits, which a product reads sooner."""
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array((matrix.data, *indices), matrix.shape)
