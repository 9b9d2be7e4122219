"""The phase between the nodes, and a little beyond the pupil's rim."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array


def resampler(sensor: ShackHartmann, points: Array, nearest: int = 12) -> sparse.csr_array:
    """Return the matrix from a flattened phase to its values at points, in the pupil or near it.

    Each is kriged from the nearest nodes under Kolmogorov's law. A point on a node just copies it.
    """
    nodes, targets = sensor.points / sensor.pitch, points / sensor.pitch
    k = min(nearest, len(nodes))
    distance, near = KDTree(nodes).query(targets, k)
    system = np.ones((len(points), k + 1, k + 1))
    system[:, :k, :k] = np.linalg.norm(nodes[near][:, None] - nodes[near][:, :, None], axis=-1)
    system[:, k, k] = 0
    right = np.pad(distance, [(0, 0), (0, 1)], constant_values=1)
    weights = np.linalg.solve(system ** (5 / 3), right[..., None] ** (5 / 3))[:, :k, 0]
    row, slot = np.nonzero(abs(weights) > 1e-9)
    column = np.flatnonzero(sensor.nodes)[near[row, slot]]
    return sparse.csr_array((weights[row, slot], (row, column)), (len(points), sensor.nodes.size))
