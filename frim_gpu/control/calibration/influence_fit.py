"""Fitting a bump to each column of a zonal interaction matrix. Lengths are in subapertures."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from frim_gpu.control.mirror.influence import PROFILES
from frim_gpu.grid import Grid, numbering
from frim_gpu.sensor import Sensor
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix, as_dense

_LEAST_ERROR = 0.02  # Of a slope, over an actuator's largest: no model is better than that.
_GAIN_SPREAD = 0.3  # Of the prior, which tells a faint actuator from a distant one at the rim.
_ODD_SIGN = 9.0  # The χ² that an actuator must gain to be taken as pushing the other way.


class Shape(NamedTuple):
    """What all the actuators share."""

    profile: str
    width: float
    corner: float  # A slope's weight on each end of an edge: 1/2 for Fried, 1/6 if it averages.

    def wider(self, factor: float) -> "Shape":
        """Return the shape as a sensor sees it whose subapertures are so many times smaller."""
        return self._replace(width=factor * self.width)

    def slopes(self, places: Array, radius: int) -> Array:
        """Return (A, 2 (2 radius)²) slopes around a node, of bumps at (A, 2) offsets from it."""
        axis = np.arange(-2 * radius, 2 * radius + 1) / 2
        x = axis - places[:, 0, None]
        y = axis - places[:, 1, None]
        bump = PROFILES[self.profile][0](np.hypot(y[:, :, None], x[:, None]) / self.width)

        def along_x(phase: Array) -> Array:
            rise = np.diff(phase[:, :, ::2])
            return (
                self.corner * (rise[:, :-1:2] + rise[:, 2::2])
                + (1 - 2 * self.corner) * rise[:, 1::2]
            )

        return np.hstack([along_x(bump), along_x(bump.mT).mT]).reshape(len(places), -1)


class InfluenceFit(ABC):
    """The `values` of some columns, over their errors, and the bumps that would give them."""

    values: Array

    @abstractmethod
    def model(self, shape: Shape, places: Array) -> Array:
        """Return what `values` would be for a gain of 1."""

    @abstractmethod
    def search(self, shape: Shape, usual: float | None) -> tuple[Array, Array]:
        """Return rough (A, 2) places, and their gains, which may be `usual`."""

    def refine(
        self, shape: Shape, places: Array, gains: Array, usual: float | None, steps: int
    ) -> tuple[Array, Array, Array]:
        """Take Gauss-Newton steps. Return the places, the gains and the model of `values`."""
        nudge = 1e-4 * shape.width
        sizes = abs(gains) + 1e-30 if usual is None else np.full(len(gains), usual)
        expected = np.copysign(sizes, gains)
        # Besides the prior on the gain, some damping, for a column that holds only noise.
        stiffness = np.full((len(gains), 3), shape.width**-2)
        stiffness[:, 2] = (_GAIN_SPREAD * sizes) ** -2
        for _ in range(steps):
            bump = self.model(shape, places)
            moved = [self.model(shape, places + nudge * way) - bump for way in np.eye(2)]
            jacobian = np.stack([*(gains[:, None] / nudge * m for m in moved), bump], axis=1)
            gradient = jacobian @ (self.values - gains[:, None] * bump)[..., None]
            gradient[:, 2, 0] += stiffness[:, 2] * (expected - gains)
            step = np.linalg.solve(
                jacobian @ jacobian.mT + stiffness[..., None] * np.eye(3), gradient
            )[..., 0]
            places = places + step[:, :2].clip(-shape.width / 3, shape.width / 3)
            gains = gains + step[:, 2]
        return places, gains, gains[:, None] * self.model(shape, places)

    def judge(self, models: Array) -> tuple[Array, Array]:
        """Return the χ² that each model takes away, and whether a column is strong and no bump."""
        misses = np.sum((self.values - models) ** 2, axis=1)
        is_odd = misses > np.sum(models**2, axis=1) + 4 * models.shape[1]
        return np.sum(self.values**2, axis=1) - misses, is_odd


@dataclass(frozen=True, eq=False)
class Neighbourhoods(InfluenceFit):
    """The slopes of one sensor around each actuator's strongest node."""

    radius: int
    values: Array
    weights: Array  # One over their errors, and 0 where there is no slope.
    rows: Array  # Of the matrix, or -1.

    def __getitem__(self, chosen: Array | slice) -> Self:
        names = "values", "weights", "rows"
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    @abstractmethod
    def noise_power(self, model: Array) -> float:
        """Return how much of the squared difference from a model of `values` is noise."""

    @staticmethod
    def gather(matrix: Matrix, errors: Array, rows: Array) -> tuple[Array, Array]:
        """Return the `values` and the `weights` of each column's `rows`."""
        actuators = np.repeat(np.arange(len(rows)), rows.shape[1])
        weights = np.where(rows < 0, 0, 1 / errors[rows])
        return matrix[rows.ravel(), actuators].reshape(rows.shape) * weights, weights

    @staticmethod
    def best(places: Array, match: Array, power: Array, usual: float | None) -> tuple[Array, Array]:
        """End a `search`, given each template's product with `values` and with itself."""
        odd: Array | float = 0.0
        if usual is None:
            power = power + 1e-3 * power.max()
        else:
            stiffness = (_GAIN_SPREAD * usual) ** -2
            odd = _ODD_SIGN * (match * usual < 0)
            match = match + stiffness * np.copysign(usual, match)
            power = power + stiffness
        best = np.argmax(match**2 / power - odd, axis=1)
        return places[best], (match / power)[np.arange(len(best)), best]


class LocalSlopes(Neighbourhoods):
    """Those of a square of subapertures, laid out as `Shape.slopes` gives them."""

    @classmethod
    def around(
        cls, grid: Grid, matrix: Matrix, errors: Array, nodes: Array, radius: int
    ) -> "LocalSlopes":
        """Take the slopes of each column around its (x, y) node."""
        rows = _rows_around(grid, nodes, radius)
        return cls(radius, *cls.gather(matrix, errors, rows), rows)

    def model(self, shape: Shape, places: Array) -> Array:
        return self.weights * shape.slopes(places, self.radius)

    def noise_power(self, model: Array) -> float:
        """Around a node, the rises of any phase along the four cells' diagonals add up to zero."""
        raw = (self.values - model) / np.where(self.weights > 0, self.weights, np.nan)
        x, y = raw.reshape(len(raw), 2, 2 * self.radius, -1).swapaxes(0, 1)
        rising = x + y
        falling = x - y
        curls = falling[:, :-1, :-1] + rising[:, :-1, 1:] - falling[:, 1:, 1:] - rising[:, 1:, :-1]
        curls = curls[np.isfinite(curls)]
        return float(curls @ curls / (8 * max(len(curls), 1)) * np.sum(self.weights**2))

    def search(self, shape: Shape, usual: float | None) -> tuple[Array, Array]:
        axis = np.linspace(1 - self.radius, self.radius - 1, 17)
        places = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        templates = shape.slopes(places, self.radius).T
        match = self.values * self.weights @ templates
        return self.best(places, match, self.weights**2 @ templates**2, usual)


def row_errors(matrix: Matrix) -> Array:
    """Return each slope's error against the model. In a zonal matrix, most of a row is noise."""
    some = abs(as_dense(matrix[:, np.random.default_rng(0).permutation(matrix.shape[1])[:256]]))
    noise = 1.4826 * np.median(some, axis=1).astype(np.float64)
    errors = np.hypot(noise, _LEAST_ERROR * (np.percentile(some.max(axis=0), 70) or 1))
    return np.where((matrix != 0).sum(axis=1) > 0, errors, np.inf)


def strongest_nodes(sensor: Sensor, matrix: Matrix, errors: Array) -> tuple[Array, Array, float]:
    """Return each column's (x, y) node of greatest power, that power, and a guess at the width."""
    grid = sensor.grid
    squares = (sparse.diags_array(1 / errors) @ matrix).astype(np.float32) ** 2
    power = abs(sensor.matrix).T.astype(np.float32) @ squares
    places = power.argmax(axis=0)
    strength = as_dense(power.max(axis=0)).ravel()
    strong = np.argsort(strength)[len(strength) // 2 :: max(1, len(strength) // 64)]
    # A Gaussian's squared gradient is over half of its peak on about 3.4 width² of area.
    area = np.median(np.sum(as_dense(power[:, strong]) > strength[strong] / 2, axis=0))
    nodes = np.column_stack(np.divmod(places, grid.nodes.shape[1])[::-1])
    return nodes, strength, max(0.8, math.sqrt(area / 3.4) * grid.pitch / sensor.pitch)


def _rows_around(grid: Grid, nodes: Array, radius: int) -> Array:
    """Return the x slopes, then the y slopes, in a square about each node, or -1 for none."""
    cells = np.pad(numbering(grid.mask), radius, constant_values=-1)
    steps = np.arange(2 * radius)
    x = cells[nodes[:, 1, None, None] + steps[:, None], nodes[:, 0, None, None] + steps]
    return np.hstack([x, np.where(x < 0, -1, x + grid.n_cells)]).reshape(len(nodes), -1)


def far_power(matrix: Matrix, errors: Array, rows: Array) -> float:
    """Return the power that neighbouring slopes share, far from their actuator. Noise has none."""
    columns = as_dense(matrix) / errors[:, None]
    axes = columns.reshape(2, -1, columns.shape[1])
    far = (axes - np.median(axes, axis=1, keepdims=True)).reshape(columns.shape)  # Less jitter.
    far[rows[rows >= 0], np.nonzero(rows >= 0)[0]] = 0
    return float(np.sum(far[1:] * far[:-1]))
