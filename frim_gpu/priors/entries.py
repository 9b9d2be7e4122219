"""Entries of a covariance on demand, so that no N × N matrix is needed.

Each source is a function from indices, (..., a) and (..., b), to their blocks, (..., a, b).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.turbulence import Turbulence

Entries = Callable[[Array, Array], Array]


def from_turbulence(
    points: Array, turbulence: Turbulence, variance: float | None = None
) -> Entries:
    """Evaluate a model at the distances between the points, by default with its own variance."""
    if variance is None:
        variance = turbulence.variance(float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0)

    def entries(rows: Array, columns: Array) -> Array:
        squares = sum((x[rows][..., None] - x[columns][..., None, :]) ** 2 for x in points.T)
        # A grid has few distinct distances, and Bessel functions are slow.
        distinct = np.unique(squares)
        covariance = variance - turbulence.structure(np.sqrt(distinct)) / 2
        return covariance[np.searchsorted(distinct, squares)]

    return entries


def from_matrix(size: int, covariance: ArrayLike) -> Entries:
    """Look the entries up in a (size, size) matrix."""
    matrix = checks.finite_array("covariance", covariance, unit="rad**2")
    if matrix.shape != (size, size):
        raise ValueError(f"covariance must be {size}x{size}, like the points, got {matrix.shape}")
    if abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
        raise ValueError("covariance must be symmetric")
    return lambda rows, columns: matrix[rows[..., None], columns[..., None, :]]


def from_samples(samples: Array) -> Entries:
    """Average products over (T, N) samples of a field of zero mean."""
    series = np.ascontiguousarray(samples.T)
    return lambda rows, columns: series[rows] @ series[columns].swapaxes(-1, -2) / len(samples)
