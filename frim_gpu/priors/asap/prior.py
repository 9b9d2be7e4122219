"""The ASAP prior: a choice of structure, and three sources of coefficients."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu.grid import Grid
from frim_gpu.priors import entries
from frim_gpu.priors.asap import neighbours, orderings
from frim_gpu.priors.asap.coefficients import by_level, regress
from frim_gpu.priors.factor import Factor, Prior
from frim_gpu.sensor import Sensor
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.turbulence import Turbulence, check_turbulence

ORDERINGS = ("stages", "automatic", "frim", "random", "lexicographic")


@dataclass(frozen=True, eq=False)
class ASAP(Prior):
    """A sparse factor for any set of points, each predicted from its nearest predecessors.

    Its methods take a sensor, whose pupil's nodes are then the points, or (N, 2) points in
    metres. Points in one or three dimensions work too.

    Parameters
    ----------
    nonzeros : int
        The most non-zeros in a row of R = K⁻¹, the diagonal included: the paper's m.
    ordering : str or (N,) array_like of int, optional
        "stages", the default, has few levels. "automatic" is the paper's Algorithm 3. The others
        are "frim", "random", "lexicographic" (the points as given), and a permutation.
    radius : float, optional
        In metres. Take all the predecessors within it, in place of the nearest `nonzeros` − 1.
        The default ordering is then "lexicographic".
    seed : int
        For the random ordering.
    """

    nonzeros: int = 9
    ordering: str | ArrayLike | None = None
    radius: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checks.integer("nonzeros", self.nonzeros)
        checks.integer("seed", self.seed, low=0, high=2**64)
        if isinstance(self.ordering, str):
            checks.choice("ordering", self.ordering, ORDERINGS)
        if self.radius is not None:
            checks.settle(self, radius=checks.number("radius", self.radius, low=0, unit="m"))

    def factor(self, sensor: Sensor | Grid | ArrayLike, turbulence: Turbulence) -> Factor:
        """Build the factor of a turbulence model."""
        points = _points(sensor)
        source = entries.from_turbulence(points, check_turbulence(turbulence))
        order, parents = self._structure(points)
        coefficients = regress(order, parents, source)
        return Factor(points, turbulence.r0, *by_level(order, parents, *coefficients))

    def from_covariance(self, sensor: Sensor | Grid | ArrayLike, covariance: ArrayLike) -> Factor:
        """Build the factor of an (N, N) covariance in rad². Only its neighbours' entries count."""
        points = _points(sensor)
        source = entries.from_matrix(len(points), covariance)
        order, parents = self._structure(points)
        return Factor(points, None, *by_level(order, parents, *regress(order, parents, source)))

    def from_samples(self, sensor: Sensor | Grid | ArrayLike, samples: ArrayLike) -> Factor:
        """Learn the factor from wavefronts of zero expectation, in radians.

        `samples` is (T, N), or (T, ny + 1, nx + 1) for a sensor. T must exceed `nonzeros`, and
        should be ten times that.
        """
        points = _points(sensor)
        values = checks.real_array("samples", samples, unit="rad")
        if isinstance(sensor, Sensor | Grid) and values.shape[1:] == sensor.nodes.shape:
            values = values[:, sensor.nodes]
        if values.shape[1:] != (len(points),):
            raise ValueError(f"samples must have shape (T, {len(points)}), got {values.shape}")
        order, parents = self._structure(points)
        count = len(values)
        needed = parents.shape[1] + 2
        if count < needed:
            raise ValueError(
                f"too few samples: got {count}, and {needed} are the least that can do"
            )
        source = entries.from_samples(checks.finite_array("samples", values))
        weights, gains = regress(order, parents, source, depth=count)
        # Each fitted weight takes a degree of freedom out of what is left.
        gains *= np.sqrt(count / (count - (parents >= 0).sum(axis=1)))
        return Factor(points, None, *by_level(order, parents, weights, gains))

    def _structure(self, points: Array) -> tuple[Array, Array]:
        """Return the order of the points, and the ranks of each one's parents."""
        size = len(points)
        k = min(self.nonzeros, len(points)) - 1
        neighbours.check_entries(size * (k + 1))
        unit, spacing = neighbours.normalise(points)
        eligible = np.arange(size)
        default = "stages" if self.radius is None else "lexicographic"
        ordering = default if self.ordering is None else self.ordering
        if not isinstance(ordering, str):
            order = checks.permutation("ordering", ordering, size)
        elif ordering == "stages":
            order, eligible = orderings.stages(unit, self.nonzeros)
        elif ordering == "automatic":
            order = orderings.automatic(unit, k)
        elif ordering == "frim":
            order = orderings.fractal(unit)
        elif ordering == "random":
            order = np.random.default_rng(self.seed).permutation(size)
        else:
            order = np.arange(size)
        if self.radius is not None:
            return order, neighbours.within_radius(unit[order], self.radius / spacing)
        return order, neighbours.nearest_before(unit[order], eligible, k)


def _points(sensor: Sensor | Grid | ArrayLike) -> Array:
    if isinstance(sensor, Sensor | Grid):
        return sensor.points
    points = checks.finite_array("points", sensor, unit="m").copy()
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not points.size or points.shape[1] > 3:
        raise ValueError(f"points must have shape (N, 1), (N, 2) or (N, 3), got {points.shape}")
    return points
