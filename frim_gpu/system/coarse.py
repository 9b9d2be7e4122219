"""The exact solve for the coarsest unknowns, which follows the last iteration.

Conjugate gradients lower the error in the slopes, but the error in the phase lies in the widest
modes. Those are the first k unknowns. With E the block of A for them, x[:k] += E⁻¹ r[:k] removes
that error for k² operations, and applies no operator because r is already known.

E = V diag(curvatures + λ) Vᵀ is kept as its eigenvectors, so that a new λ needs no new inverse.
"""

import math

import numpy as np

from frim_gpu.support.checks import Array
from frim_gpu.system.problem import DataTerm

MAX_SIZE = 288
"""The most unknowns in the coarse solve."""

_LEAST_CURVATURE = 1e-6  # Over the largest. Below this, float32's rounding would be solved for.


def coarse_size(unknowns: int) -> int:
    """Return k, so that the k² entries of V cost about as much as one pass over the unknowns."""
    return min(unknowns, MAX_SIZE, 16 * math.ceil(math.sqrt(unknowns) / 16))


def coarse_block(data: DataTerm, unknowns: Array) -> Array:
    """Return the block of B for k of the unknowns, (k, k)."""
    columns = []
    for first in range(0, len(unknowns), data.batch):
        chosen = unknowns[first : first + data.batch]
        units = np.zeros((data.root.shape[1], len(chosen)))
        units[chosen, range(len(chosen))] = 1
        columns.append(data.apply(units)[unknowns])
    return np.hstack(columns)


def diagonalise(block: Array) -> tuple[Array, Array]:
    """Return a block's eigenvectors as rows, (k, k), and its eigenvalues, (k,)."""
    curvatures, vectors = np.linalg.eigh(block)
    return vectors.T.copy(), curvatures.clip(_LEAST_CURVATURE * curvatures[-1])
