"""The phase between the nodes, and a little beyond the pupil's rim."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from frim_gpu.grid import Grid
from frim_gpu.support.checks import Array


def resampler(grid: Grid, points: Array, nearest: int = 12) -> sparse.csr_array:
    """Return the matrix from a flattened phase to its values at points, in the pupil or near it.

    Each is kriged from the nearest nodes under Kolmogorov's law. A point on a node just copies it.
    """
    targets = points[:, None] / grid.pitch
    near, weights = krige(grid.points / grid.pitch, targets, nearest)
    row, slot = np.nonzero(abs(weights[..., 0]) > 1e-9)
    column = np.flatnonzero(grid.nodes)[near[row, slot]]
    return sparse.csr_array((weights[row, slot, 0], (row, column)), (len(points), grid.nodes.size))


def krige(nodes: Array, targets: Array, nearest: int) -> tuple[Array, Array]:
    """Return the (P, k) nodes nearest to each of P groups of T targets, and (P, k, T) weights."""
    k = min(nearest, len(nodes))
    near = KDTree(nodes).query(targets.mean(axis=1), range(1, k + 1))[1]
    return near, kriging_weights(nodes[near], targets)


def kriging_weights(nodes: Array, targets: Array) -> Array:
    """Return the (P, k, T) weights of (P, k, 2) nodes, for (P, T, 2) targets."""
    count, k, _ = nodes.shape
    known = (nodes @ [1, 1j])[..., None]
    wanted = targets @ [1, 1j]
    system = np.ones((count, k + 1, k + 1))
    right = np.ones((count, k + 1, wanted.shape[1]))
    system[:, :k, :k] = abs(known - known.mT) ** (5 / 3)
    system[:, k, k] = 0
    right[:, :k] = abs(known - wanted[:, None]) ** (5 / 3)
    return np.linalg.solve(system, right)[:, :k]
