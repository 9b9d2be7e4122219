"""The sparse factor that every prior yields."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from frim_gpu.grid import Grid, remove_piston
from frim_gpu.priors import entries, quality, storage
from frim_gpu.priors.recursion import Recursion
from frim_gpu.sensor import Sensor, grid_of
from frim_gpu.support import checks
from frim_gpu.support.checks import Array, Seed
from frim_gpu.support.files import PathLike
from frim_gpu.turbulence import Turbulence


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

    def __post_init__(self) -> None:
        size = self.recursion.levels[-1]
        checks.frozen(checks.permutation("the order", self.order, size))
        if len(checks.frozen(checks.finite_array("points", self.points))) != size:
            raise ValueError(f"there must be {size} points, got {len(self.points)}")
        if self.r0 is not None:
            checks.length("r0", self.r0)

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

    def whitening_error(
        self, covariance: Turbulence | ArrayLike, probes: int | None = None
    ) -> float:
        """Return the RMS entry of K⁻¹ C K⁻ᵀ − I (ASAP, Eq. 26): its Frobenius norm over N.

        `covariance` is a turbulence model or an (N, N) matrix. Beyond 4500 points, or given
        `probes`, the error is estimated from that many rows, 400 by default, in O(N) each.
        """
        if isinstance(covariance, Turbulence):
            source = self._entries(covariance)
        else:
            source = entries.from_matrix(len(self.points), covariance)
        probes = None if probes is None else checks.integer("probes", probes)
        return quality.whitening_error(self.recursion.whitener, self.order, source, probes)

    def save(self, path: PathLike) -> None:
        """Write an ASAP factor to a .npz file, whole or not at all."""
        if type(self) is not Factor:
            raise TypeError("only an ASAP factor can be saved; FRiM's is as quick to build again")
        storage.save(path, self.points, self.r0, self.order, self.recursion)

    @staticmethod
    def load(path: PathLike) -> "Factor":
        """Read what `save` wrote. A damaged file or a newer format raises ValueError."""
        try:
            return Factor(*storage.load(path))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error

    def _entries(self, turbulence: Turbulence) -> entries.Entries:
        """Return the covariance that this kind of factor aims at."""
        return entries.from_turbulence(self.points, turbulence)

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
    def factor(self, sensor: Sensor | Grid, turbulence: Turbulence) -> Factor:
        """Build the factor. Its points include those of `sensor`."""

    def sample(
        self,
        sensor: Sensor,
        turbulence: Turbulence,
        count: int | None = None,
        seed: Seed = None,
    ) -> Array:
        """Draw random screens in radians: (ny + 1, nx + 1), or (count, ny + 1, nx + 1).

        Like a reconstruction, each has zero mean over `sensor.nodes` and is 0 elsewhere.
        """
        factor = self.factor(sensor, turbulence)
        screens = factor.sample(count, seed)[..., factor.order[locate(factor, grid_of(sensor))]]
        return remove_piston(screens, sensor.nodes)


def locate(factor: Factor, grid: Grid) -> Array:
    """Return the recursion's node at each node of a grid, and 0 outside the pupil."""
    index = np.full(grid.nodes.shape, -1)
    if factor.points.shape[1] == 2:
        position = grid.indices_at(factor.points[factor.order])
        nearest = np.rint(position)
        on_grid = (abs(position - nearest) < 1e-3) & (nearest >= 0) & (nearest < index.shape)
        grid_points = np.flatnonzero(on_grid.all(axis=1))
        index[tuple(nearest[grid_points].astype(np.intp).T)] = grid_points
    if absent := np.count_nonzero(index[grid.nodes] < 0):
        raise ValueError(
            f"the prior was built for another pupil or pitch: it lacks {absent} of the "
            f"{grid.nodes.sum()} points of {grid}"
        )
    return np.where(grid.nodes, index, 0)
