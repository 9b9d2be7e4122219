"""The sparse factor that every prior yields."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from frim_gpu import checks
from frim_gpu.checks import Array
from frim_gpu.sensor import ShackHartmann, remove_piston
from frim_gpu.turbulence import Turbulence

Seed = int | np.random.Generator | None


@dataclass(frozen=True, eq=False, repr=False)
class Recursion:
    """The recursion w = G u + A w, which turns white noise u into a phase w = K u.

    Nodes are numbered by level, and a node's parents all lie in earlier levels, so each level
    is one parallel step. The methods take (N,) or (N, k) arrays in that numbering.

    Attributes
    ----------
    levels : (L + 1,) int
        The first node of each level, then N.
    parents : (N, N) sparse
        A: the weights with which each node is predicted from its parents.
    gains : (N, N) sparse
        G: diagonal, but for the block of FRiM's four corners. Its columns are orthogonal.
    """

    levels: Array
    parents: sparse.csr_array
    gains: sparse.csr_array

    def colour(self, u: Array) -> Array:
        """Return K u, from the first level to the last."""
        w = self.gains @ u
        for level, parents in self._downward:
            w[level] += parents @ w
        return w

    def colour_transposed(self, w: Array) -> Array:
        """Return Kᵀ w, from the last level to the first. Each node gathers from its children."""
        z = np.array(w, np.result_type(w, self.gains.dtype), order="C")
        for level, children in self._upward:
            z[level] += children @ z
        return self.gains.T @ z

    @cached_property
    def whitener(self) -> sparse.csr_array:
        """R = K⁻¹ = G⁻¹ (I − A), which is sparse."""
        inverse = sparse.diags_array(1 / self.gains.power(2).sum(axis=0)) @ self.gains.T
        return (inverse - inverse @ self.parents).tocsr()

    def astype(self, dtype: np.dtype) -> "Recursion":
        """Return the same recursion in another precision."""
        return Recursion(self.levels, self.parents.astype(dtype), self.gains.astype(dtype))

    @cached_property
    def _downward(self) -> list[tuple[slice, sparse.csr_array]]:
        return self._by_level(self.parents)[1:]

    @cached_property
    def _upward(self) -> list[tuple[slice, sparse.csr_array]]:
        return self._by_level(self.parents.T.tocsr())[-2::-1]

    def _by_level(self, matrix: sparse.csr_array) -> list[tuple[slice, sparse.csr_array]]:
        return [(slice(*level), matrix[slice(*level)]) for level in pairwise(self.levels)]


@dataclass(frozen=True, eq=False, repr=False)
class Factor:
    """A factor K of the covariance of a set of points, C ≈ K Kᵀ. A prior builds it.

    Attributes
    ----------
    points : (N, 2) float
        x and y in metres. The operators and the samples follow this order.
    r0 : float or None
        The Fried parameter that it was built for, in metres.
    """

    points: Array
    r0: float | None
    order: Array  # The point that each node of the recursion stands for.
    recursion: Recursion

    def __repr__(self) -> str:
        return f"<Factor of {len(self.points)} points in {self.n_levels} levels>"

    @property
    def n_levels(self) -> int:
        """The number of sequential steps in applying K."""
        return len(self.recursion.levels) - 1

    @property
    def K(self) -> LinearOperator:
        """(N, N): white noise to phase in radians. `K.T` is its transpose."""
        return self._operator(self.recursion.colour, self.recursion.colour_transposed)

    @property
    def K_inv(self) -> LinearOperator:
        """(N, N): phase in radians to white noise. `K_inv.T` is its transpose."""
        whitener = self.recursion.whitener
        return self._operator(whitener.dot, whitener.T.dot)

    def sample(self, count: int | None = None, seed: Seed = None) -> Array:
        """Draw the phase at the points, in radians: (N,), or (count, N)."""
        shape = () if count is None else (checks.integer("count", count),)
        white = np.random.default_rng(seed).standard_normal((*shape, len(self.points)))
        return (self.K @ white.T).T

    def _operator(
        self, forward: Callable[[Array], Array], transposed: Callable[[Array], Array]
    ) -> LinearOperator:
        rank = np.argsort(self.order)

        def apply(x: Array) -> Array:
            return forward(np.asarray(x)[self.order])[rank]

        def adjoint(x: Array) -> Array:
            return transposed(np.asarray(x)[self.order])[rank]

        return LinearOperator((rank.size,) * 2, apply, adjoint, apply, np.float64, adjoint)


class Prior(ABC):
    """A recipe for factorising the covariance of a sensor's nodes."""

    @abstractmethod
    def factor(self, sensor: ShackHartmann, turbulence: Turbulence) -> Factor:
        """Build the factor. Its points include those of `sensor`."""

    def sample(
        self,
        sensor: ShackHartmann,
        turbulence: Turbulence,
        count: int | None = None,
        seed: Seed = None,
    ) -> Array:
        """Draw random screens in radians: (ny + 1, nx + 1), or (count, ny + 1, nx + 1).

        Like a reconstruction, each has zero mean over `sensor.nodes` and is 0 elsewhere.
        """
        factor = self.factor(sensor, turbulence)
        screens = factor.sample(count, seed)[..., factor.order[locate(factor, sensor)]]
        return remove_piston(screens, sensor.nodes)


def locate(factor: Factor, sensor: ShackHartmann) -> Array:
    """Return the recursion's node at each node of the sensor's grid, and 0 outside the pupil."""
    position = factor.points[factor.order, ::-1] / sensor.pitch
    index = np.full(sensor.nodes.shape, -1)
    if position.shape[1] == 2:
        nearest = np.rint(position)
        on_grid = (abs(position - nearest) < 1e-3) & (nearest >= 0) & (nearest < index.shape)
        found = np.flatnonzero(on_grid.all(axis=1))
        index[tuple(nearest[found].astype(np.intp).T)] = found
    if absent := np.count_nonzero(index[sensor.nodes] < 0):
        raise ValueError(
            f"the prior was built for another pupil or pitch: it lacks {absent} of the "
            f"{sensor.nodes.sum()} points of {sensor}"
        )
    return np.where(sensor.nodes, index, 0)
