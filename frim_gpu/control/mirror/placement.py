"""Placing actuators at Fekete points, which maximise det Φ and so keep the fit well conditioned."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from frim_gpu.control.mirror.actuators import as_points
from frim_gpu.control.mirror.influence import Influence
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

MAX_ACTUATORS = 4000
"""The most actuators to place: each step of the search costs O(A³)."""


def log_determinant(centres: ArrayLike, influence: Influence) -> tuple[float, Array]:
    """Return log det Φ for (A, 2) centres in metres, and its (A, 2) gradient."""
    points = as_points("centres", centres)
    count = checks.integer("the number of actuators", len(points), high=MAX_ACTUATORS)
    # The jitter keeps the value finite when a search lets two actuators meet.
    factor = linalg.cho_factor(influence(cdist(points, points)) + 1e-11 * np.eye(count))
    inverse = linalg.cho_solve(factor, np.eye(count))
    gradient = 2 * np.einsum("ij,ijk->ik", inverse, influence.gradient(points[:, None] - points))
    return 2 * float(np.log(factor[0].diagonal()).sum()), gradient


def fekete_points(
    count: int, diameter: float, influence: Influence, obscuration: float = 0.0
) -> Array:
    """Return (count, 2) centres that locally maximise log det Φ within an annular pupil.

    They are in metres from the corner of the square around the pupil, like a sensor's points.
    """
    count = checks.integer("count", count, high=MAX_ACTUATORS)
    outer = checks.positive("diameter", diameter, unit="m") / 2
    inner = checks.number("obscuration", obscuration, 0, 0.99)

    def cartesian(polar: Array) -> Array:
        radius, angle = polar.reshape(2, -1)
        return outer * (1 + np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))

    def cost(polar: Array) -> tuple[float, Array]:
        radius, angle = polar.reshape(2, -1)
        value, gradient = log_determinant(cartesian(polar), influence)
        turned = outer * (gradient @ [1, 1j]) * np.exp(-1j * angle)
        return -value, -np.concatenate([turned.real, radius * turned.imag])

    # A sunflower is an even start, and in polar form the pupil is a box.
    k = np.arange(count)
    start = [np.sqrt(inner**2 + (1 - inner**2) * (k + 0.5) / count), k * np.pi * (3 - np.sqrt(5))]
    bounds = [(inner or -1, 1)] * count + [(None, None)] * count
    best = optimize.minimize(
        cost, np.concatenate(start), jac=True, bounds=bounds, options={"maxiter": 300}
    )
    return cartesian(best.x)
