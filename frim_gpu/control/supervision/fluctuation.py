"""How much each sensor's residual slopes fluctuate, which shows the faults that move no command.

A sensor that dies or freezes stops changing, one that loses its star starts to, and what the loop
cannot correct leaves a residual that stands. A cloud or a gust does the same, so a sudden change
is only a reason for a trial.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from frim_gpu.control.supervision.cleaning import MANY_SLOPES
from frim_gpu.law.state import TRACE
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

_BLOCKS = 4  # Of the trace. They must all show a change, so that a glitch is none.
_FEWEST = 8  # Values in a block.
_GROWN, _STOPPED = 3.0, 4.0  # The factors on a change, past the range of the last looks.
_STANDING, _DOUBLED = 1.45, 2.0  # Those on a residual: over any growth of the change, and in all.
_SWUNG = 6.0  # That for a few slopes, whose residual swings widely by itself.
_MEMORY = 8  # Looks.
_QUIET = 0.1  # Of the assumed noise. A simulation with none falls still, and that is no fault.


class Look(NamedTuple):
    """The RMS of one sensor's `watched` slopes, over their assumed noise."""

    residual: float  # In its quietest block.
    least_change: float  # From frame to frame, in the same,
    most_change: float  # and in its liveliest.


class Fluctuation:
    """Compares each look at a law's trace with the last few."""

    def __init__(self, model: MeasurementModel, watched: Array, dtype: np.dtype) -> None:
        members = [(part.start <= watched) & (watched < part.stop) for part in model.slices]
        self._members = np.array(members, dtype).T.copy()
        self._noise = np.array([np.median(model.noise[part]) for part in model.slices])
        # Over a field, each star has a residual of its own, which comes and goes with the wind.
        standing = _STANDING if model.n_directions == 1 else _DOUBLED
        self._standing = [standing if one.sum() >= MANY_SLOPES else _SWUNG for one in members]
        self._limit = float(model.outlier_limits.max())
        self._blocks = np.eye(_BLOCKS, dtype=dtype).repeat(TRACE // _BLOCKS, axis=1)
        self._values = np.zeros((2, TRACE, len(watched)), dtype)
        self._present = np.zeros_like(self._values)
        self._is_present = np.zeros(self._values.shape, bool)
        self._latest: list[Look | None] = []
        self._history = [deque[Look](maxlen=_MEMORY) for _ in members]

    def restart(self) -> None:
        """Forget what was usual."""
        self._latest.clear()
        for looks in self._history:
            looks.clear()

    def look(self, trace: Array, clock: int) -> bool:
        """Take a law's trace, and return whether every sensor is as usual."""
        self._latest = self._measure(trace[:, 0], clock % TRACE)
        liveliest = max((now.least_change for now in self._latest if now), default=0)
        for now, looks, factor in zip(self._latest, self._history, self._standing, strict=True):
            if now and (_is_sudden(now, looks, liveliest) or _stands(now, looks, factor)):
                return False
        self.accept()
        return True

    def accept(self) -> None:
        """Count the last look as usual."""
        for now, looks in zip(self._latest, self._history, strict=False):
            if now:
                looks.append(now)

    def _measure(self, ring: Array, oldest: int) -> list[Look | None]:
        """Return each sensor's look, or None for too few slopes. It makes no large array."""
        values = self._values
        residuals, changes = values
        np.concatenate([ring[oldest:], ring[:oldest]], out=residuals)
        np.clip(residuals, -self._limit, self._limit, out=residuals)
        changes[0] = np.nan
        np.subtract(residuals[1:], residuals[:-1], out=changes[1:])
        np.copyto(self._present, np.isfinite(values, out=self._is_present))
        np.fmax(np.square(values, out=values), 0, out=values)
        sums = self._blocks @ (values @ self._members)
        counts = self._blocks @ (self._present @ self._members)
        sizes = np.sqrt(sums / np.where(counts >= _FEWEST, counts, np.nan)) / self._noise
        residual, least = np.fmin.reduce(sizes, axis=1)
        most = np.fmax.reduce(sizes[1], axis=0)
        # A star that is read less often has no changes, and is watched by its residual alone.
        looks = zip(residual, np.fmax(least, 0), np.fmin(most, np.inf), strict=True)
        return [None if np.isnan(look[0]) else Look(*look) for look in looks]


def _is_sudden(now: Look, looks: deque[Look], liveliest: float) -> bool:
    """A sensor with no past of its own is compared with the liveliest."""
    # A change that fills only some of a look's blocks must not make itself usual.
    high = max((look.least_change for look in looks), default=np.inf)
    low = min((look.most_change for look in looks), default=_QUIET * liveliest)
    has_grown = now.least_change > _GROWN * max(high, _QUIET)
    fall = _STOPPED if low > _QUIET else _STOPPED**2  # With no noise, a predictor gains as much.
    has_stopped = low > _QUIET / _GROWN and now.most_change < low / fall
    was_never_alive = not looks and now.most_change == 0
    return has_grown or has_stopped or was_never_alive


def _stands(now: Look, looks: deque[Look], factor: float) -> bool:
    """Whether a residual has grown past the noise, and by more than a gust would explain."""
    if not looks:
        return False
    residual = max(1, *(look.residual for look in looks))
    gust = now.least_change / max(_QUIET, *(look.least_change for look in looks))
    return now.residual > max(factor, min(factor * gust, _DOUBLED)) * residual
