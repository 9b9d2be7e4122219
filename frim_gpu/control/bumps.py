"""Fitting a bump to each column of a zonal interaction matrix. Lengths are in subapertures."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frim_gpu.control.influence import PROFILES
from frim_gpu.support.checks import Array

_GAIN_SPREAD = 0.3  # Of the prior, which tells a faint actuator from a distant one at the rim.
_ODD_SIGN = 9.0  # The χ² that an actuator must gain to be taken as pushing the other way.


class Shape(NamedTuple):
    """What all the actuators share."""

    profile: str
    width: float
    corner: float  # A slope's weight on each end of an edge: 1/2 for Fried, 1/6 if it averages.

    def slopes(self, places: Array, radius: int) -> Array:
        """Return (A, 2 (2 radius)²) slopes around a node, of bumps at (A, 2) offsets from it."""
        axis = np.arange(-2 * radius, 2 * radius + 1) / 2
        x, y = axis - places[:, 0, None], axis - places[:, 1, None]
        bump = PROFILES[self.profile][0](np.hypot(y[:, :, None], x[:, None]) / self.width)

        def along_x(phase: Array) -> Array:
            rise = np.diff(phase[:, :, ::2])
            return (
                self.corner * (rise[:, :-1:2] + rise[:, 2::2])
                + (1 - 2 * self.corner) * rise[:, 1::2]
            )

        return np.hstack([along_x(bump), along_x(bump.mT).mT]).reshape(len(places), -1)


@dataclass(frozen=True, eq=False)
class Columns:
    """The slopes around each actuator's strongest node, laid out as `Shape.slopes` gives them."""

    radius: int
    values: Array  # Over their errors.
    weights: Array  # One over their errors, and 0 where there is no slope.

    def __getitem__(self, chosen: Array | slice) -> "Columns":
        return Columns(self.radius, self.values[chosen], self.weights[chosen])

    def model(self, shape: Shape, places: Array) -> Array:
        """Return what `values` would be for a gain of 1."""
        return self.weights * shape.slopes(places, self.radius)

    def noise_power(self, model: Array) -> float:
        """Return how much of the squared difference from a model of `values` is noise.

        Around a node, the rises of any phase along the four cells' diagonals add up to zero.
        """
        raw = (self.values - model) / np.where(self.weights > 0, self.weights, np.nan)
        x, y = raw.reshape(len(raw), 2, 2 * self.radius, -1).swapaxes(0, 1)
        rising, falling = x + y, x - y
        curls = falling[:, :-1, :-1] + rising[:, :-1, 1:] - falling[:, 1:, 1:] - rising[:, 1:, :-1]
        curls = curls[np.isfinite(curls)]
        return float(curls @ curls / (8 * max(len(curls), 1)) * np.sum(self.weights**2))

    def search(self, shape: Shape, usual: float | None) -> tuple[Array, Array]:
        """Return the best (A, 2) places on a coarse grid, and their gains, which may be `usual`."""
        axis = np.linspace(1 - self.radius, self.radius - 1, 17)
        places = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        templates = shape.slopes(places, self.radius).T
        match = self.values * self.weights @ templates
        power = self.weights**2 @ templates**2
        odd = 0.0
        if usual is None:
            power += 1e-3 * power.max()
        else:
            stiffness = (_GAIN_SPREAD * usual) ** -2
            odd = _ODD_SIGN * (match * usual < 0)
            match = match + stiffness * np.copysign(usual, match)
            power = power + stiffness
        best = np.argmax(match**2 / power - odd, axis=1)
        return places[best], (match / power)[np.arange(len(best)), best]

    def refine(
        self, shape: Shape, places: Array, gains: Array, usual: float, steps: int
    ) -> tuple[Array, Array, Array]:
        """Take Gauss-Newton steps. Return the places, the gains and the model of `values`."""
        nudge = 1e-4 * shape.width
        expected = np.copysign(usual, gains)
        # Besides the prior on the gain, some damping, for a column that holds only noise.
        stiffness = np.array([shape.width**-2, shape.width**-2, (_GAIN_SPREAD * usual) ** -2])
        for _ in range(steps):
            bump = self.model(shape, places)
            moved = [self.model(shape, places + nudge * way) - bump for way in np.eye(2)]
            jacobian = np.stack([*(gains[:, None] / nudge * m for m in moved), bump], axis=1)
            gradient = jacobian @ (self.values - gains[:, None] * bump)[..., None]
            gradient[:, 2, 0] += stiffness[2] * (expected - gains)
            step = np.linalg.solve(jacobian @ jacobian.mT + np.diag(stiffness), gradient)[..., 0]
            places = places + step[:, :2].clip(-shape.width / 3, shape.width / 3)
            gains = gains + step[:, 2]
        return places, gains, gains[:, None] * self.model(shape, places)
