"""Sparse matrices in the sliced layout that SIMD lanes and GPU warps read contiguously."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from frim_gpu.support.checks import Array
from frim_gpu.system.problem import SensorProblem


class Sliced(NamedTuple):
    """A matrix cut into slices of consecutive rows, each stored column by column.

    Entry k of row j of slice s is at `starts[s] + k * height + j`. No slice crosses a level.
    Short rows are padded with zeros that point at a column which the slice reads anyway.
    """

    rows: Array  # (S,): the first row of each slice.
    starts: Array  # (S + 1,)
    columns: Array
    values: Array


def slice_matrix(matrix: sparse.csr_array, levels: Array, height: int, dtype: np.dtype) -> Sliced:
    """Lay `matrix` out in slices of `height` rows."""
    rows = np.concatenate([np.arange(low, high, height) for low, high in pairwise(levels)])
    lengths = np.diff(matrix.indptr)
    sizes = height * np.maximum.reduceat(lengths, rows).astype(np.int64)
    starts = np.concatenate([[0], np.cumsum(sizes)])
    if starts[-1] >= 2**31:
        raise ValueError(f"a factor of {starts[-1]} entries is past the size limit of {2**31 - 1}")
    owner = np.searchsorted(rows, np.arange(lengths.size), side="right") - 1
    first = starts[owner] + np.arange(lengths.size) - rows[owner]
    place = np.repeat(first - height * matrix.indptr[:-1].astype(np.int64), lengths)
    place += height * np.arange(matrix.nnz)
    columns = np.repeat(np.append(matrix.indices, 0)[matrix.indptr[rows]], sizes).astype(np.int32)
    values = np.zeros(starts[-1], dtype)
    columns[place] = matrix.indices
    values[place] = matrix.data
    return Sliced(rows.astype(np.int32), starts.astype(np.int32), columns, values)


def schedule(problem: SensorProblem, height: int) -> tuple[Array, Sliced, Sliced]:
    """Return the levels, the matrix and the transpose that a general prior is applied with.

    That is A for the unknowns u, and R, a plain product of one level, for the unknowns w.
    """
    recursion = problem.recursion
    matrix = recursion.parents if problem.whitened else recursion.whitener
    levels = recursion.levels if problem.whitened else np.array([0, problem.size])
    lower, upper = (
        slice_matrix(m, levels, height, problem.dtype) for m in (matrix, matrix.T.tocsr())
    )
    return levels, lower, upper
