"""Zernike coefficients of a phase."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import eval_jacobi

from frim_gpu.lenslet_array import LensletArray, Lenslets
from frim_gpu.pupil_circle import Circle, default_circle
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

MAX_ENTRIES = 2**27
"""The most modes times nodes."""

_OVERHANG = 1.25  # How far past its circle a round pupil's nodes can lie, in subapertures.


def zernike_matrix(sensor: Lenslets, count: int, circle: ArrayLike | None = None) -> Array:
    """Return the least-squares fit of Noll's Z2 to Z(count + 1), as (count, (ny + 1)(nx + 1)).

    `matrix @ phase.ravel()` gives coefficients in radians RMS. Z2 is x and Z3 is y.

    Parameters
    ----------
    sensor : ShackHartmann or LensletArray
    count : int
    circle : (x, y, radius), optional
        The unit circle, in pitches and in the frame of the sensor's `points`. Nodes well outside it
        are left out. By default it follows the rim of the valid lenslets, without a few strays or
        what is vignetted. There is a warning if they are not round.
    """
    return fit_zernikes(sensor, count, circle)[0]


def fit_zernikes(sensor: Lenslets, count: int, circle: ArrayLike | None) -> tuple[Array, Circle]:
    """Return `zernike_matrix`, and the circle that it uses."""
    circle, is_round = default_circle(sensor) if circle is None else (_check(circle), True)
    offsets = sensor.points @ [1, 1j] / sensor.pitch - complex(circle.x, circle.y)
    used = abs(offsets) <= (circle.radius + _OVERHANG if is_round else np.inf)
    if isinstance(sensor, LensletArray):  # Its other nodes are more the prior's than measured.
        used &= sensor.owners(sensor.points) >= 0
    if not used.any():
        raise ValueError(f"the Zernike circle, of {circle}, lies outside the pupil")
    most = min(int(used.sum()) - 1, MAX_ENTRIES // sensor.nodes.size)
    count = checks.integer("the number of Zernike modes", count, high=most)
    modes = np.column_stack([_noll(j, offsets[used] / circle.radius) for j in range(1, count + 2)])
    matrix = np.zeros((count, sensor.nodes.size))
    matrix[:, np.flatnonzero(sensor.nodes)[used]] = np.linalg.pinv(modes, rtol=1e-10)[1:]
    return matrix, circle


def zernike_phase(sensor: Lenslets, coefficients: Array, points: Array) -> Array:
    """Return Z2 and onward at (P, 2) points, on the default circle of `zernike_matrix`."""
    circle, _ = default_circle(sensor)
    offsets = points @ [1, 1j] / sensor.pitch - complex(circle.x, circle.y)
    terms = (size * _noll(j, offsets / circle.radius) for j, size in enumerate(coefficients, 2))
    return np.asarray(sum(terms))


def _check(circle: ArrayLike) -> Circle:
    values = checks.finite_array("circle", circle)
    if values.shape != (3,):
        raise ValueError(f"circle must be x, y and a radius, got shape {values.shape}")
    return Circle(
        float(values[0]), float(values[1]), checks.length("the circle's radius", values[2])
    )


def _noll(j: int, position: Array) -> Array:
    n = (math.isqrt(8 * j - 7) - 1) // 2
    place = j - n * (n + 1) // 2
    m = place - (place + n) % 2
    radius = abs(position)
    k = (n - m) // 2
    radial = math.sqrt(n + 1) * radius**m * eval_jacobi(k, 0, m, 2 * radius**2 - 1)
    turn = np.sin if j % 2 else np.cos
    return radial * math.sqrt(2) * turn(m * np.angle(position)) if m else radial
