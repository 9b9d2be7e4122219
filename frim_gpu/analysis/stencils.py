"""The curl and the divergence of slopes, over each small group of neighbouring lenslets.

The curl is zero for the slopes of any smooth phase. Both are scaled so that white noise on the
slopes keeps its variance.
"""

from abc import ABC, abstractmethod
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import Delaunay, QhullError
from scipy.spatial.distance import cdist

from frim_gpu.grid import Grid
from frim_gpu.lenslet_array import LensletArray, Lenslets, spacing_of
from frim_gpu.sensor import general_operator
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import MAX_SLOPE
from frim_gpu.turbulence import Kolmogorov

_LAGS = [(0, 0), (0, 1), (1, 0), (1, 1)]
_SAMPLES = 8  # Along a lenslet's edge, for the truth of an averaged gradient.
_LONGEST = 1.5  # Of a triangle's sides, over the usual spacing.
_PAIRS = 32  # Of triangles, over which a response is averaged.


def usable(slopes: Array) -> Array:
    """Return float64 slopes with NaN for every missing one."""
    return np.where(abs(slopes) <= MAX_SLOPE, slopes, np.nan).astype(np.float64, copy=False)


class Responses(NamedTuple):
    """The mean `lagged` products of the curl, and the variance of the divergence."""

    white: Array  # Of noise with a variance of 1.
    aliasing: Array  # Of turbulence whose r0 is the pitch, on lenslets that average its gradient.
    averaged: float  # The divergence of that turbulence,
    pointwise: float  # and on a sensor that has no aliasing.


class Stencils(ABC):
    """Each method takes (T, 2M) slopes, and gives NaN where one that it needs is missing."""

    @abstractmethod
    def curl(self, slopes: Array) -> Array:
        """Return the circulation around each group."""

    @abstractmethod
    def divergence(self, slopes: Array) -> Array:
        """Return the outflow from each group."""

    @abstractmethod
    def lagged(self, curl: Array) -> list[Array]:
        """Return the products of a curl with itself, and then with those of nearby groups."""

    @property
    @abstractmethod
    def curl_operator(self) -> sparse.csr_array:
        """(K, 2M): the curl of each group."""

    @property
    @abstractmethod
    def inner(self) -> Array:
        """(M,): whether each lenslet has neighbours all round."""

    @property
    @abstractmethod
    def responses(self) -> Responses:
        """What noise and turbulence give."""


def stencils_of(sensor: Lenslets) -> Stencils:
    """Return those that suit a sensor."""
    if isinstance(sensor, LensletArray):
        return _triangles_of(sensor)
    return Squares(sensor.grid)


def require_stencils(sensor: Lenslets, purpose: str) -> None:
    """Refuse a sensor with an operator of its own, whose curl is unknown."""
    if not isinstance(sensor, LensletArray) and general_operator(sensor) is not None:
        raise ValueError(
            f"{purpose} needs a sensor in Fried geometry or a LensletArray, and this has another "
            "matrix"
        )


class Squares(Stencils):
    """Groups of 2 × 2 subapertures, whose values are maps over the inner nodes."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def curl(self, slopes: Array) -> Array:
        rising, falling = self._diagonals(slopes)
        return rising[:, 1:, :-1] - rising[:, :-1, 1:] + falling[:, 1:, 1:] - falling[:, :-1, :-1]

    def divergence(self, slopes: Array) -> Array:
        rising, falling = self._diagonals(slopes)
        return rising[:, 1:, 1:] - rising[:, :-1, :-1] + falling[:, :-1, 1:] - falling[:, 1:, :-1]

    def lagged(self, curl: Array) -> list[Array]:
        _, height, width = curl.shape
        return [curl[:, y:, x:] * curl[:, : height - y, : width - x] for y, x in _LAGS]

    @property
    def curl_operator(self) -> sparse.csr_array:
        return self._grid.curl_operator()[np.flatnonzero(self._grid.areas == 1)] / np.sqrt(2)

    @property
    def inner(self) -> Array:
        mask = self._grid.mask
        return ndimage.binary_erosion(mask, np.ones((3, 3)))[mask]

    @property
    def responses(self) -> Responses:
        return _square_responses()

    def _diagonals(self, slopes: Array) -> tuple[Array, Array]:
        mask = self._grid.mask
        maps = np.full((len(slopes), 2, *mask.shape), np.nan)
        maps[..., mask] = usable(slopes).reshape(len(slopes), 2, -1) / np.sqrt(8)
        return maps[:, 0] + maps[:, 1], maps[:, 0] - maps[:, 1]


@cache
def _square_responses() -> Responses:
    """Work them out on 3 × 3 subapertures."""
    stencils = Squares(Grid(np.ones((3, 3), bool)))
    around = stencils.curl(np.eye(18))
    out = stencils.divergence(np.eye(18))[:, 0, 0]

    def lagged(covariance: Array) -> Array:
        return np.array([around[:, 0, 0] @ covariance @ around[:, y, x] for y, x in _LAGS])

    def turbulence(samples: int) -> Array:
        """Return the slopes' covariance, for gradients averaged over samples² pixels."""
        pixels = Grid(np.ones((3 * samples,) * 2, bool), 1 / samples)
        fine = pixels.fried_operator().toarray().reshape(2, 3, samples, 3, samples, -1)
        averaged = fine.sum(axis=(2, 4)).reshape(18, -1) / samples
        structure = Kolmogorov(1.0).structure(cdist(pixels.points, pixels.points))
        return averaged @ structure @ averaged.T / -2

    true = turbulence(_SAMPLES)
    fried = turbulence(1)
    return Responses(lagged(np.eye(18)), lagged(true), out @ true @ out, out @ fried @ out)


class Triangles(Stencils):
    """The triangles of neighbouring lenslets, over each of which the slopes are taken as linear."""

    def __init__(self, sensor: LensletArray) -> None:
        self._sensor = sensor
        places = sensor.centres @ [1, 1j]
        try:
            corners = Delaunay(sensor.centres).simplices  # They run anticlockwise.
        except QhullError:  # There are too few, or they are in a line.
            corners = np.empty((0, 3), int)
        sides = places[np.roll(corners, 1, axis=1)] - places[np.roll(corners, -1, axis=1)]
        is_small = abs(sides).max(axis=1) < _LONGEST * spacing_of(sensor.centres)
        self._corners = corners[is_small]
        # A corner's slopes count along the side that faces it.
        self._weights = sides[is_small] / np.linalg.norm(sides[is_small], axis=1, keepdims=True)

    def curl(self, slopes: Array) -> Array:
        return (self.curl_operator @ usable(slopes).T).T

    def divergence(self, slopes: Array) -> Array:
        return (self._operator(1j * self._weights) @ usable(slopes).T).T

    def lagged(self, curl: Array) -> list[Array]:
        return [curl[:, first] * curl[:, second] for first, second in self._pairs]

    @cached_property
    def curl_operator(self) -> sparse.csr_array:
        return self._operator(self._weights)

    @property
    def inner(self) -> Array:
        turns = abs(np.angle(-self._weights[:, [1, 2, 0]] / self._weights[:, [2, 0, 1]]))
        angles = np.bincount(self._corners.ravel(), turns.ravel(), self._sensor.n_slopes // 2)
        return angles > 2 * np.pi - 1e-6

    @cached_property
    def responses(self) -> Responses:
        curl = self.curl_operator
        white = [curl[first].multiply(curl[second]).sum() for first, second in self._pairs]
        counts = [max(len(first), 1) for first, _ in self._pairs]
        aliasing = [self._covariance(self._weights, pairs) for pairs in self._pairs]
        averaged = self._covariance(1j * self._weights, self._pairs[0])
        return Responses(np.divide(white, counts), np.array(aliasing), averaged, averaged)

    @cached_property
    def _pairs(self) -> list[Array]:
        """(2, K): the triangles that share three corners, then two, and then one."""
        incidence = abs(self._operator(np.ones(self._corners.shape)))
        shared = sparse.triu(incidence @ incidence.T, format="coo")
        return [np.array(shared.coords)[:, shared.data == count] for count in (3, 2, 1)]

    def _operator(self, weights: Array) -> sparse.csr_array:
        """Return the matrix whose rows weigh the x and y slopes of each triangle's corners."""
        starts = np.arange(0, weights.size + 1, 3)
        shape = len(weights), self._sensor.n_slopes // 2
        parts = (weights.real, weights.imag)
        blocks = [
            sparse.csr_array((p.ravel(), self._corners.ravel(), starts), shape) for p in parts
        ]
        return sparse.hstack(blocks, "csr")

    def _covariance(self, weights: Array, pairs: Array) -> float:
        """Return the mean product of a statistic over some pairs of triangles, in turbulence."""
        sensor = self._sensor
        offsets, shares = sensor.outline(_SAMPLES)
        chosen = np.random.default_rng(0).permutation(pairs.T)[: 8 * _PAIRS].T
        places = (sensor.centres @ [1, 1j])[self._corners[chosen], None] + offsets
        factors = (weights[chosen, :, None].conj() * shares).real
        places, factors = (a.reshape(2, -1, 3 * len(offsets)) for a in (places, factors))
        distances = abs(places[0, :, :, None] - places[1, :, None]) / sensor.pitch
        products = np.einsum(
            "ki,kij,kj", factors[0], Kolmogorov(1.0).structure(distances), factors[1]
        )
        return float(products.sum() / -2 / max(chosen.shape[1], 1))


_triangles_of = lru_cache(4)(Triangles)
