"""What the mirrors are sent: the law's output, or else a shape that they are told to hold."""

import math
from collections.abc import Sequence

import numpy as np

from frim_gpu.rtc.config import ServeConfig
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

_ROUNDING = 1e-6


class MirrorOutput:
    """For mirrors with these numbers of commands. Everything is in the streams' own units.

    Attributes
    ----------
    values : (A,) float32
    goal : (A,) float32 or None
        The shape that they are on their way to, or hold. With none, the law drives them.
    home : (A,) float32 or None
        Where they must go back to, during a measurement.
    strokes : (A,) float
        The largest size of each command.
    """

    def __init__(self, config: ServeConfig, sizes: Sequence[int]) -> None:
        self.sizes = list(sizes)
        self.values = np.zeros(sum(sizes), np.float32)
        self.goal: Array | None = None
        self.home: Array | None = None
        self.is_moving = False
        self._magnitudes = np.zeros_like(self.values)
        self._is_saturated = np.zeros(len(self.values), bool)
        self.limit(config)

    def limit(self, config: ServeConfig) -> None:
        """Take up the strokes, at once, and `max_change`."""
        strokes = [min(table.stroke, config.output.stroke) for table in config.mirrors]
        self.strokes = np.repeat(strokes or config.output.stroke, self.sizes)
        self._saturation = np.minimum(0.9999 * self.strokes, 1e30).astype(np.float32)
        self._max_change = config.output.max_change
        self.values[:] = self.clipped(self.values)
        if self.goal is not None:
            self.hold(self.goal)

    def count_saturated(self) -> int:
        """Return how many of the `values` are at their stroke. It allocates no array."""
        np.abs(self.values, out=self._magnitudes)
        np.greater(self._magnitudes, self._saturation, out=self._is_saturated)
        return int(np.count_nonzero(self._is_saturated))

    def checked(self, name: str, shape: Array) -> Array:
        """Return a user's (A,) commands, which must be within the stroke."""
        values = checks.finite_array(name, shape)
        if values.squeeze().ndim > 1 or values.size != self.values.size:
            raise ValueError(f"{name} must have shape {self.values.shape}, got {values.shape}")
        values = values.ravel()
        if (is_past := abs(values) > np.minimum(self.strokes, 1e30)).any():
            k = is_past.argmax()
            raise ValueError(
                f"{name}[{k}] is {values[k]:g}, past the stroke of {self.strokes[k]:g}"
            )
        return values

    def clipped(self, shape: Array) -> Array:
        """Return (A,) commands within the strokes, even in float32."""
        bounds = np.minimum(self.strokes, 1e30)
        rounded = bounds.astype(np.float32)
        rounded = np.where(rounded > bounds, np.nextafter(rounded, np.float32(0)), rounded)
        return shape.clip(-bounds, bounds).astype(np.float32).clip(-rounded, rounded)

    def hold(self, shape: Array) -> None:
        """Leave the law, and go to a shape."""
        self.goal = self.clipped(shape)
        self.is_moving = not np.array_equal(self.goal, self.values)

    def release(self) -> None:
        """Follow the law again."""
        self.goal = None
        self.is_moving = False

    def move(self) -> None:
        """Take one frame's step toward the goal."""
        assert self.goal is not None
        way = self.goal - self.values.astype(float)
        longest = abs(way).max()
        slack = _ROUNDING * (abs(self.values).max() + longest)
        step = max(self._max_change - slack, self._max_change / 2)
        if math.isinf(step) or longest <= step:
            self.values[:] = self.goal
            self.is_moving = False
        else:  # In a straight line, so that the shape stays a mixture of the two ends.
            self.values[:] = self.clipped(self.values + step / longest * way)
