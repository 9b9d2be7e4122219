"""Zernike coefficients of a phase, and the circle on which they are defined."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.special import eval_jacobi

from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

MAX_ENTRIES = 2**27
"""The most modes times nodes."""

_OVERHANG = 1.25  # How far past its circle a round pupil's nodes can lie, in subapertures.


class Circle(NamedTuple):
    """A centre, from the grid's corner, and a radius, all in subapertures."""

    x: float
    y: float
    radius: float

    def __str__(self) -> str:
        return f"centre ({self.x:g}, {self.y:g}) and radius {self.radius:g}, in subapertures"


def zernike_matrix(sensor: ShackHartmann, count: int, circle: ArrayLike | None = None) -> Array:
    """Return the least-squares fit of Noll's Z2 to Z(count + 1), as (count, (ny + 1)(nx + 1)).

    `matrix @ phase.ravel()` gives coefficients in radians RMS. Z2 is x and Z3 is y.

    Parameters
    ----------
    sensor : ShackHartmann
    count : int
    circle : (x, y, radius), optional
        The unit circle, in subapertures from node (0, 0). Nodes well outside it are left out.
        By default it spans the valid subapertures, without a few strays. There is a warning if
        those are not round.
    """
    return fit_zernikes(sensor, count, circle)[0]


def fit_zernikes(
    sensor: ShackHartmann, count: int, circle: ArrayLike | None
) -> tuple[Array, Circle]:
    """Return `zernike_matrix`, and the circle that it uses."""
    circle, is_round = _span(sensor.mask) if circle is None else (_check(circle), True)
    offsets = sensor.points @ [1, 1j] / sensor.pitch - complex(circle.x, circle.y)
    used = abs(offsets) <= (circle.radius + _OVERHANG if is_round else np.inf)
    if not used.any():
        raise ValueError(f"the Zernike circle, of {circle}, lies outside the pupil")
    most = min(int(used.sum()) - 1, MAX_ENTRIES // sensor.nodes.size)
    count = checks.integer("the number of Zernike modes", count, high=most)
    modes = np.column_stack([_noll(j, offsets[used] / circle.radius) for j in range(1, count + 2)])
    matrix = np.zeros((count, sensor.nodes.size))
    matrix[:, np.flatnonzero(sensor.nodes)[used]] = np.linalg.pinv(modes, rtol=1e-10)[1:]
    return matrix, circle


def zernike_phase(sensor: ShackHartmann, coefficients: Array, points: Array) -> Array:
    """Return Z2 and onward at (P, 2) points, on the default circle of `zernike_matrix`."""
    circle, _ = _span(sensor.mask)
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


def _span(mask: Array) -> tuple[Circle, bool]:
    """Return the circle that spans a mask, and whether it is a round pupil's."""
    body = _without_strays(mask)
    strays = int(mask.sum() - body.sum())
    circle = _around(mask)
    inner = _around(body) if body.any() else None
    if inner and inner != circle and strays <= max(2, mask.sum() / 50) and _is_round(body, inner):
        circle = inner
        is_round = True
        fault = f"{strays} of its subapertures stray outside"
    elif is_round := _is_round(mask, circle):
        return circle, True
    else:
        fault = "it does not match"
    warnings.warn(
        f"the mask is not round: {fault} the Zernike circle, of {circle}. "
        "Set the circle if the beam's is another",
        stacklevel=4,
    )
    return circle, is_round


def _around(mask: Array) -> Circle:
    cells = np.argwhere(mask)[:, ::-1]
    low = cells.min(axis=0)
    high = cells.max(axis=0) + 1
    x, y = (low + high) / 2
    return Circle(float(x), float(y), float((high - low).max() / 2))


def _without_strays(mask: Array) -> Array:
    """Drop the outer rows and columns that are far too short to be a circle's."""
    least = 0.7 * math.sqrt(math.sqrt(mask.sum() / math.pi))
    rows, columns = (ndimage.binary_fill_holes(mask.sum(axis=axis) >= least) for axis in (1, 0))
    solid = ndimage.binary_opening(mask, np.ones((2, 2)))
    return mask & (rows & solid.any(axis=1))[:, None] & (columns & solid.any(axis=0))


def _is_round(mask: Array, circle: Circle) -> bool:
    """Whether a mask reaches its circle all the way round, and no further."""
    offsets = (np.argwhere(mask) + 0.5) @ [1j, 1] - complex(circle.x, circle.y)
    directions = np.exp(2j * np.pi * np.arange(16) / 16)
    reach = np.array([(offsets * direction).real.max() for direction in directions])
    slack = 0.03 * circle.radius  # Segmented pupils are only nearly round.
    return bool(
        -1.1 - slack <= reach.min() - circle.radius <= reach.max() - circle.radius <= 0.5 + slack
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
