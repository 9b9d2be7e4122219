"""A deformable mirror, as a sum of radial basis functions."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import ndimage, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from frim_gpu.control.mirror.influence import Influence
from frim_gpu.control.mirror.interpolation import DenseFit, SparseFit
from frim_gpu.sensor import Sensor
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.units import ARCSECOND

DENSE_ACTUATORS = 250
"""Up to here a dense solve is as quick as the sparse one, and exact."""

MAX_HEIGHT = 1e6
"""The furthest that a mirror may be conjugate from the pupil, in metres."""

MAX_SIDE = 1024
"""The most actuators across a mirror that is laid out for a field."""


class Mirror:
    """Actuators at any positions, whose surface is Σ command × influence.

    Commands and surfaces are phases in radians. Positions are x and y in metres, in the frame
    of the sensor's `points`, as seen along the axis.

    Parameters
    ----------
    centres : (A, 2) array_like
    influence : Influence
    height : float
        The height to which it is conjugate, in metres along the line of sight. It makes no
        difference to a single star on the axis.

    Attributes
    ----------
    centres : (A, 2) float
    alive : (A,) bool
    influence : Influence
    height : float
    """

    def __init__(self, centres: ArrayLike, influence: Influence, height: float = 0.0) -> None:
        if not isinstance(influence, Influence):
            raise TypeError(f"influence must be an Influence, got {influence!r}")
        self.centres = checks.frozen(as_points("centres", centres))
        self.influence = influence
        self.height = _check_height(height)
        self.alive = checks.frozen(np.ones(len(self.centres), bool))
        self._fit: DenseFit | SparseFit
        if len(self.centres) <= DENSE_ACTUATORS:
            self._fit = DenseFit(influence(cdist(self.centres, self.centres)))
        elif sparse.issparse(matrix := influence.matrix(self.centres, self.centres)):
            self._fit = SparseFit(matrix, self.centres, influence)
        else:
            self._fit = DenseFit(matrix)

    @classmethod
    def for_sensor(
        cls, sensor: Sensor, profile: str = "gaussian", coupling: float = 0.3, rings: int = 2
    ) -> Self:
        """Put actuators on the nodes, a pitch apart, and `rings` more so the rim cannot sag."""
        rings = checks.integer("rings", rings, low=0, high=16)
        step = round(sensor.pitch / sensor.grid.pitch)
        distances = ndimage.distance_transform_edt(~np.pad(sensor.nodes, step * rings))
        near = distances[::step, ::step] < step * rings + 0.5
        centres = sensor.grid.points_at(step * (np.argwhere(near) - rings))
        return cls(centres, Influence(sensor.pitch, profile, coupling))

    @classmethod
    def for_field(
        cls,
        sensor: Sensor,
        height: float,
        radius: float,
        pitch: float | None = None,
        profile: str = "gaussian",
        coupling: float = 0.3,
        rings: int = 1,
    ) -> Self:
        """Cover the light of a field at a height with a square lattice of actuators, row by row.

        Parameters
        ----------
        sensor : ShackHartmann
            The one on whose nodes the tomography's phase is, which gives the pupil.
        height : float
            In metres.
        radius : float
            Of the field, in arcseconds. Take in the guide stars too.
        pitch : float, optional
            In metres. By default it is the sensor's.
        profile, coupling
            As for an `Influence`.
        rings : int
            Of actuators beyond the light.
        """
        influence = Influence(sensor.pitch if pitch is None else pitch, profile, coupling)
        height = _check_height(height)
        pitch = influence.pitch
        reach = abs(height) * ARCSECOND * checks.number("radius", radius, 0, 3600, "arcsec")
        reach += (checks.integer("rings", rings, low=0, high=16) + 0.5) * pitch
        sides = np.array(sensor.grid.mask.shape[::-1])
        counts = np.ceil((sensor.grid.sides / 2 + reach) / pitch)
        if 2 * counts.max() > MAX_SIDE:
            raise ValueError(
                f"a mirror of {2 * counts.max():.0f} actuators across is past the size limit of "
                f"{MAX_SIDE}. The radius is in arcseconds, and the pitch in metres"
            )
        x, y = (np.arange(-count, count + 1) for count in counts)
        lattice = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        points = pitch * (lattice - sides % 2 / 2) + sensor.grid.centre
        lit = KDTree(sensor.points).query(points)[0] < max(reach, 0.75 * sensor.pitch)
        return cls(points[lit], influence, height)

    def matrix(self, points: ArrayLike) -> Array | sparse.csr_array:
        """Return the (P, A) matrix from commands to the surface at (P, 2) points."""
        return self.influence.matrix(as_points("points", points), self.centres)

    def surface(self, commands: ArrayLike, points: ArrayLike) -> Array:
        """Return the (P,) surface at (P, 2) points."""
        return self.matrix(points) @ self._vector("commands", commands)

    def gradient(self, commands: ArrayLike, points: ArrayLike) -> Array:
        """Return the (P, 2) gradient of the surface, in radians per metre."""
        points = as_points("points", points)
        commands = self._vector("commands", commands)
        point, actuator = self.matrix(points).nonzero()
        terms = self.influence.gradient(points[point] - self.centres[actuator]).T
        return np.column_stack(
            [np.bincount(point, t * commands[actuator], len(points)) for t in terms]
        )

    def fit(self, phase: ArrayLike) -> Array:
        """Return the (A,) commands whose surface meets the (A,) phase at the live actuators.

        Where the phase is NaN the command is 0, and the surface there interpolates the rest.
        """
        values = self._vector("phase", phase)
        missing = ~np.isfinite(values)
        return self._fit.solve(np.where(missing, 0, values), missing)

    def tracker(self, dtype: DTypeLike = np.float32) -> Callable[[Array, Array], object]:
        """Return `f(phase, out)`: a `fit` for a finite phase that changes little between calls.

        Both arrays are (A,) of `dtype`, and it allocates none. On a large mirror each call is one
        iteration from the last result.
        """
        return self._fit.tracker(np.dtype(dtype))

    def readout(self, points: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """Return g, (A,), such that `g @ phase` is a weighted sum of the fitted surface.

        By default it is the mean over the (P, 2) points: the piston, in O(A) for each frame.
        """
        matrix = self.matrix(points)
        count = matrix.shape[0]
        factors = (
            np.full(count, 1 / count)
            if weights is None
            else checks.finite_array("weights", weights)
        )
        if factors.shape != (count,):
            raise ValueError(f"weights must have shape ({count},), got {factors.shape}")
        return self.fit(matrix.T @ factors)

    def disable(self, actuator: int) -> None:
        """Mark an actuator as dead. It keeps its index, and its command is 0 from now on."""
        actuator = checks.integer("actuator", actuator, 0, len(self.alive) - 1)
        alive = self.alive & (np.arange(len(self.alive)) != actuator)
        if not alive.any():
            raise ValueError("the last live actuator cannot be disabled")
        if self.alive[actuator]:
            self._fit.remove(actuator)
        self.alive = checks.frozen(alive)

    def add(self, centre: ArrayLike) -> None:
        """Append an actuator at (x, y). A controller must then be built again."""
        point = as_points("centre", checks.real_array("centre", centre, unit="m").reshape(1, -1))
        distance = cdist(point, self.centres)[0]
        if distance[self.alive].min() < 1e-3 * self.influence.pitch:
            raise ValueError(f"there is already an actuator at {point[0].tolist()}")
        near = (distance <= self.influence.reach) | isinstance(self._fit, DenseFit)
        self._fit.add(self.influence(distance) * near)
        self.centres = checks.frozen(np.vstack([self.centres, point]))
        self.alive = checks.frozen(np.append(self.alive, True))

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # `disable` and `add` change the fit in place.

    def _vector(self, name: str, values: ArrayLike) -> Array:
        vector = checks.real_array(name, values, unit="rad").astype(np.float64)
        if vector.shape != self.alive.shape:
            raise ValueError(f"{name} must have shape {self.alive.shape}, got {vector.shape}")
        return vector


def _check_height(height: float) -> float:
    return checks.number("height", height, -MAX_HEIGHT, MAX_HEIGHT, "m")


def as_points(name: str, values: ArrayLike) -> Array:
    """Return a checked copy of (P, 2) positions."""
    points = checks.finite_array(name, values, unit="m")
    if points.shape[1:] != (2,) or not points.size:
        raise ValueError(f"{name} must have shape (P, 2), got {points.shape}")
    return points.copy()
