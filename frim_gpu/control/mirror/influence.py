"""Influence functions: positive definite radial basis functions, set by their coupling."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import brentq
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from frim_gpu.support import checks
from frim_gpu.support.checks import Array

CUT_OFF = 1e-6
"""Below this fraction of its peak, an influence function is left out of a sparse matrix."""

MAX_ENTRIES = 2**28
"""The most entries in a matrix of influences."""

_Profile = Callable[[Array], Array]

# Each profile and its derivative, at unit width.
PROFILES: dict[str, tuple[_Profile, _Profile]] = {
    "gaussian": (lambda s: np.exp(-(s**2)), lambda s: -2 * s * np.exp(-(s**2))),
    "inverse-multiquadric": (lambda s: (1 + s**2) ** -0.5, lambda s: -s * (1 + s**2) ** -1.5),
    "matern-1/2": (lambda s: np.exp(-s), lambda s: -np.exp(-s)),
    "matern-3/2": (lambda s: (1 + s) * np.exp(-s), lambda s: -s * np.exp(-s)),
    "matern-5/2": (
        lambda s: (1 + s + s**2 / 3) * np.exp(-s),
        lambda s: -s * (1 + s) / 3 * np.exp(-s),
    ),
    "wendland": (
        lambda s: np.maximum(1 - s, 0) ** 4 * (4 * s + 1),
        lambda s: -20 * s * np.maximum(1 - s, 0) ** 3,
    ),
}


@dataclass(frozen=True)
class Influence:
    """The shape that one actuator gives the mirror, with a peak of 1.

    Parameters
    ----------
    pitch : float
        The spacing of the actuators, in metres.
    profile : str
        "gaussian", "inverse-multiquadric", "matern-1/2", "matern-3/2", "matern-5/2" or
        "wendland".
    coupling : float
        The height at one pitch, from 0.01 to 0.9.
    """

    pitch: float
    profile: str = "gaussian"
    coupling: float = 0.3

    def __post_init__(self) -> None:
        checks.settle(self, pitch=checks.length("pitch", self.pitch))
        checks.choice("profile", self.profile, PROFILES)
        checks.settle(self, coupling=checks.number("coupling", self.coupling, 0.01, 0.9))

    def __call__(self, distance: ArrayLike) -> Array:
        """Return the height at each distance, in metres, from the actuator."""
        metres = checks.real_array("distance", distance, unit="m")
        return PROFILES[self.profile][0](metres / self._width)

    def gradient(self, offset: ArrayLike) -> Array:
        """Return the gradient per metre at (..., 2) offsets from the actuator. It is 0 there."""
        offset = checks.real_array("offset", offset, unit="m").astype(np.float64, copy=False)
        distance = np.linalg.norm(offset, axis=-1, keepdims=True)
        slope = PROFILES[self.profile][1](distance / self._width) / self._width
        return slope * offset / np.where(distance > 0, distance, 1)

    @cached_property
    def reach(self) -> float:
        """The distance in metres at which it falls to a millionth."""
        return self._where(CUT_OFF) * self._width

    def matrix(self, points: Array, centres: Array) -> Array | sparse.csr_array:
        """Return the (P, A) heights at `points` of actuators at `centres`, sparse if it pays."""
        points = checks.real_array("points", points, unit="m")
        centres = checks.real_array("centres", centres, unit="m")
        tree = KDTree(centres)
        some = points[:: 1 + len(points) // 50]
        each = tree.query_ball_point(some, self.reach, return_length=True).mean()
        if each * len(points) > MAX_ENTRIES:
            raise ValueError(
                f"{len(points)} points, each within reach of {each:.0f} {self.profile} actuators, "
                f"are past the size limit of {MAX_ENTRIES} entries"
            )
        if each > len(centres) / 2:
            return self(cdist(points, centres))
        pairs = KDTree(points).sparse_distance_matrix(tree, self.reach, output_type="ndarray")
        shape = len(points), len(centres)
        return sparse.csr_array((self(pairs["v"]), (pairs["i"], pairs["j"])), shape)

    @cached_property
    def _width(self) -> float:
        return self.pitch / self._where(self.coupling)

    def _where(self, height: float) -> float:
        profile = PROFILES[self.profile][0]
        return float(brentq(lambda s: profile(s) - height, 0, 2 / height, maxiter=500))


def thin(influences: sparse.csr_array, least: float = 1e-4) -> sparse.csr_array:
    """Drop what lies below `least` from a sparse matrix. That halves the work of a product."""
    if not sparse.issparse(influences):
        return influences
    return influences.multiply(influences > least).tocsr()
