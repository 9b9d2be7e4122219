"""How a real mirror answers its commands: the sign, the scale and the delay.

With m = D c the slopes that the model expects, the residual is s[t] = sky − Σ h[j] m[t − j]. The
impulse response h is fitted to the changes from frame to frame, which hold little of the sky.
"""

import math
from typing import NamedTuple

import numpy as np

from frim_gpu.support.checks import Array

LONGEST = 16
"""The longest delay that can be found, in frames."""

_SPREAD = 4  # The most frames over which a mirror settles.
_WORTH = 12.0  # The χ² that one more of them must explain.


class Response(NamedTuple):
    """The true mirror over its matrix, with a standard error, and its mean delay in frames."""

    scale: float
    error: float
    delay: float
    explained: float  # The share of the slopes' changes that the mirror accounts for.


class Regression:
    """The normal equations for h, built up one frame at a time."""

    def __init__(self, first: Array) -> None:
        """Start from a row of `State.trace`."""
        self._slopes = first[0].astype(float)
        self._mirror = np.nan_to_num(first[2]).astype(float)
        self._changes = np.zeros((LONGEST, len(self._mirror)))
        self._moments = np.zeros((LONGEST + 1, LONGEST + 1))
        self._count = 0

    def add(self, row: Array, counted: bool = True) -> None:
        """Take the next row. One that is not `counted` only fills in the mirror's past."""
        slopes, _, mirror = row.astype(float)
        with np.errstate(invalid="ignore"):
            values = np.vstack([self._changes, self._slopes - slopes])
        values = values[:, np.isfinite(values[-1]) & counted]
        self._moments += values @ values.T
        self._count += values.shape[1]
        mirror = np.where(np.isfinite(mirror), mirror, self._mirror)  # It stood in a skipped frame.
        self._changes = np.vstack([mirror - self._mirror, self._changes[:-1]])
        self._slopes = slopes
        self._mirror = mirror

    def response(self) -> Response:
        """Return the best fit by a few successive lags, all of one sign."""
        moments = self._moments
        power = self._moments[-1, -1]
        best = math.inf
        best_response = Response(0.0, math.inf, math.nan, 0.0)
        for first, length in np.ndindex(LONGEST, _SPREAD):
            lags = slice(first, min(first + length + 1, LONGEST))
            if not power > 0 or not moments[lags, lags].diagonal().all():
                continue
            inverse = np.linalg.pinv(moments[lags, lags], hermitian=True)
            h = inverse @ moments[lags, -1]
            left = max(power - h @ moments[lags, -1], 1e-9 * power)
            cost = self._count * math.log(left) + _WORTH * len(h)
            if cost < best and h.min() * h.max() > 0:
                delay = first + 1 + h @ np.arange(len(h)) / h.sum()
                error = math.sqrt(left / self._count * inverse.sum())
                best = cost
                best_response = Response(float(h.sum()), error, float(delay), 1 - left / power)
        return best_response
