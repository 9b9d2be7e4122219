"""The vector operations that a control law is made of, in plain NumPy.

Numba and CUDA each have the same, compiled. All arrays are flat, contiguous, of one dtype and
in one place, and none is checked. A frame is *held* when it had no usable slope. The CUDA version
learns that on the device, so the operations that must then do nothing test it themselves.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from frim_gpu.backends.products import Product, product
from frim_gpu.support.checks import Array

LARGEST_TILT = 100.0
"""The largest tilt of the whole pupil that is believed, over the limit on a lone slope."""

LARGEST_OFFSET = 2.0
"""The most radians of one slope that count toward the static residual."""

RECENT, FICKLE = 0.1, 0.04
"""The rate of the running means in `settle`, and the share that it takes of a fickle push."""

STENCIL = 5
"""The side of the stencil that `correlate` applies."""


class Arithmetic:
    """The operations on the host."""

    xp: Any = np

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.held = dtype, False

    def turn(self) -> AbstractContextManager[Any]:
        """Return the context in which to use the operations."""
        return np.errstate(over="ignore", invalid="ignore")

    def zeros(self, *shape: int) -> Array:
        """Return a new array."""
        return np.zeros(shape, self.dtype)

    def put(self, target: Array, values: Array) -> None:
        """Copy from the host."""
        np.copyto(target, values)

    def get(self, source: Array, out: Array | None = None) -> Array:
        """Return the values on the host. They need be in `out` only if they must be fetched."""
        return source

    def product(self, matrix: Any, width: int | None = None) -> Product:
        """Return `f(x, out)`, for a matrix whose rows or columns may be a grid of this width."""
        return product(matrix, self.dtype, compiled=False)

    def judge(self, outcome: Callable[[], Array]) -> None:
        """Take note of whether the frame was usable, given the solver's `Backend.outcome`."""
        self.held = not math.isfinite(outcome().item(1))

    def admit(
        self,
        slopes: Array,
        weights: Array,
        newer: Array,
        older: Array,
        fraction: float,
        limit: float,
        opened: Array,
        total: Array,
    ) -> None:
        """Add the mirror's slopes, from between two frames, and turn wild slopes into NaN.

        A slope is wild if it is past `limit` both with and without the mirror's, unless two of
        three distant ones agree with it, as they do in a tilt. The others are added to `total`.
        `weights` is empty if there are none.
        """
        opened[:] = slopes + newer + fraction * (older - newer)
        axes = slopes.reshape(2, -1)
        distant = [np.roll(axes, -(k * axes.shape[1] // 4), axis=1).ravel() for k in (1, 2, 3)]
        tilted = sum(abs(other - slopes) < limit for other in distant) >= 2
        tilted &= abs(slopes) < LARGEST_TILT * limit
        sound = (abs(slopes) < limit) | (abs(opened) < limit) | tilted
        opened[~sound] = np.nan
        share = np.minimum(weights, 1) if len(weights) else 1
        total += np.where(sound, share * slopes.clip(-LARGEST_OFFSET, LARGEST_OFFSET), 0)

    def blend(self, out: Array, a: float, x: Array, b: float, y: Array) -> None:
        """Set out = a x + b y, unless the frame is held. y may be a single value."""
        if not self.held:
            out[:] = a * x + b * y

    def integrate(
        self,
        commands: Array,
        kept: float,
        gain: float,
        fitted: Array,
        bias: Array,
        change: float,
        bounds: Array,
    ) -> None:
        """Move toward kept × commands + gain (fitted + bias), by at most `change`, and clip."""
        move = (kept - 1) * commands + gain * (fitted + bias)
        if not self.held:
            commands += np.where(np.isfinite(move), move.clip(-change, change), 0)
        commands.clip(-bounds, bounds, out=commands)

    def settle(
        self,
        bias: Array,
        kept: float,
        rate: float,
        push: Array,
        history: Array,
        commands: Array,
        bounds: Array,
    ) -> None:
        """Set bias = kept × bias + rate × push, but less of a push that keeps changing sign.

        `history` holds the running means of the push, and then those of its size. An actuator
        that is at its bound is not pushed.
        """
        push = np.where(abs(commands) < bounds, push, 0)
        mean, size = history.reshape(2, -1)
        mean += RECENT * (push - mean)
        size += RECENT * (abs(push) - size)
        steadiness = abs(mean).sum() / (size.sum() or 1)
        bias[:] = kept * bias + rate * (FICKLE + (1 - FICKLE) * steadiness**4) * push

    def correlate(
        self, planes: Array, taps: Array, width: int, start: Array, limit: float, out: Array
    ) -> None:
        """Set out = start + Σ taps ⋆ planes, clipped to ± `limit`.

        `out` is a grid `width` wide. Each plane is that grid with a margin of half a stencil.
        """
        height = len(out) // width
        taps = taps.reshape(-1, STENCIL, STENCIL)
        planes = planes.reshape(len(taps), height + STENCIL - 1, -1)
        terms = (
            tap * planes[p, y : y + height, x : x + width]
            for (p, y, x), tap in np.ndenumerate(taps)
        )
        out[:] = sum(terms, start.reshape(height, width)).ravel().clip(-limit, limit)
