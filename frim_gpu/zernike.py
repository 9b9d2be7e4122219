"""Zernike coefficients of a phase."""

import math

import numpy as np
from scipy.special import eval_jacobi

from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

MAX_ENTRIES = 2**27
"""The most modes times nodes."""


def zernike_matrix(sensor: ShackHartmann, count: int) -> Array:
    """Return the least-squares fit of Noll's Z2 to Z(count + 1), as (count, (ny + 1)(nx + 1)).

    `matrix @ phase.ravel()` gives coefficients in radians RMS. Z2 is x and Z3 is y. The unit
    circle is centred on the box around the valid subapertures, and spans its longer side.
    """
    points = sensor.points @ [1, 1j]
    most = min(len(points) - 1, MAX_ENTRIES // sensor.nodes.size)
    count = checks.integer("the number of Zernike modes", count, high=most)
    low, high = sensor.points.min(axis=0), sensor.points.max(axis=0)
    unit = (points - (low + high) @ [1, 1j] / 2) / ((high - low).max() / 2)
    modes = np.column_stack([_noll(j, unit) for j in range(1, count + 2)])
    matrix = np.zeros((count, sensor.nodes.size))
    matrix[:, sensor.nodes.ravel()] = np.linalg.pinv(modes, rtol=1e-10)[1:]
    return matrix


def _noll(j: int, position: Array) -> Array:
    n = (math.isqrt(8 * j - 7) - 1) // 2
    place = j - n * (n + 1) // 2
    m = place - (place + n) % 2
    radius, k = abs(position), (n - m) // 2
    radial = math.sqrt(n + 1) * radius**m * eval_jacobi(k, 0, m, 2 * radius**2 - 1)
    turn = np.sin if j % 2 else np.cos
    return radial * math.sqrt(2) * turn(m * np.angle(position)) if m else radial
