"""How much each sensor's residual slopes fluctuate, which shows the faults that move no command.

A sensor that dies or freezes stops fluctuating, and one that loses its star starts to. A cloud
does the same, so a sudden change is only a reason for a trial. The measure is the change from one
frame to the next, since that is much the same whether or not the loop still corrects.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from frim_gpu.law.state import TRACE
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

_BLOCKS = 4  # Of the trace. They must all show a change, so that a glitch is none.
_SLOPES, _FEWEST = 32, 8  # Those that are read in all, and of one sensor.
_GROWN, _STOPPED = 3.0, 4.0  # The factors past the range of the last looks.
_MEMORY = 8  # Looks.
_QUIET = 0.1  # Of the assumed noise. A simulation with none falls still, and that is no fault.


class Range(NamedTuple):
    """Of one sensor, over the blocks of a look."""

    least: float
    most: float


class Fluctuation:
    """The mean absolute change of some of the `watched` slopes, over their assumed noise."""

    def __init__(self, model: MeasurementModel, watched: Array, dtype: np.dtype) -> None:
        share = max(_SLOPES // len(model.slices), _FEWEST)
        groups = [np.flatnonzero((p.start <= watched) & (watched < p.stop)) for p in model.slices]
        groups = [group[:: -(-len(group) // share)] for group in groups]
        columns = np.concatenate(groups)
        self._places = 3 * len(watched) * np.arange(TRACE)[:, None] + columns
        self._members = np.array([np.isin(columns, group) for group in groups], float).T.copy()
        self._noise = [float(np.median(model.noise[part])) for part in model.slices]
        self._limit = float(model.outlier_limits.max())
        shape = self._places.shape
        self._own_places = np.arange(self._places.size).reshape(shape)
        self._indices = np.zeros(shape, np.intp)
        self._values = np.zeros(shape, dtype)
        self._jumps = np.zeros(shape, dtype)
        self._is_present = np.zeros(shape, bool)
        self._blocks = np.eye(_BLOCKS, dtype=dtype).repeat(TRACE // _BLOCKS, axis=1)
        self._latest: list[Range | None] = []
        self._history = [deque[Range](maxlen=_MEMORY) for _ in groups]

    def restart(self) -> None:
        """Forget what was usual."""
        self._latest.clear()
        for looks in self._history:
            looks.clear()

    def look(self, trace: Array, clock: int) -> bool:
        """Take a law's trace, and return whether every sensor is as usual."""
        self._latest = self._measure(trace, clock)
        liveliest = max((now.least for now in self._latest if now), default=0)
        for now, looks in zip(self._latest, self._history, strict=True):
            if now and _is_sudden(now, looks, liveliest):
                return False
        self.accept()
        return True

    def accept(self) -> None:
        """Count the last look as usual."""
        for now, looks in zip(self._latest, self._history, strict=False):
            if now:
                looks.append(now)

    def _measure(self, trace: Array, clock: int) -> list[Range | None]:
        """Return each sensor's range, or None for too few slopes. It makes no large array."""
        values = self._values
        indices = self._indices
        np.add(self._places, clock % TRACE * trace[0].size, out=indices)
        trace.take(indices, out=values, mode="wrap")
        np.minimum(values, self._limit, out=values)
        np.maximum(values, -self._limit, out=values)
        # A star that is read less often is compared with its last reading.
        indices.fill(0)
        np.copyto(indices, self._own_places, where=np.isfinite(values, out=self._is_present))
        indices[0] = self._own_places[0]
        np.maximum.accumulate(indices, axis=0, out=indices)
        jumps = self._jumps
        values.take(indices[:-1], out=jumps[1:], mode="clip")
        jumps[0] = np.nan
        jumps -= values
        np.copyto(values, np.isfinite(jumps, out=self._is_present))
        counts = self._blocks @ values @ self._members
        sums = self._blocks @ np.fmax(np.abs(jumps, out=jumps), 0, out=jumps) @ self._members
        ranges: list[Range | None] = []
        for totals, numbers, noise in zip(
            sums.T.tolist(), counts.T.tolist(), self._noise, strict=True
        ):
            pairs = zip(totals, numbers, strict=True)
            blocks = [total / number / noise for total, number in pairs if number >= _FEWEST]
            ranges.append(Range(min(blocks), max(blocks)) if blocks else None)
        return ranges


def _is_sudden(now: Range, looks: deque[Range], liveliest: float) -> bool:
    """A sensor with no past of its own is compared with the liveliest."""
    # A change that fills only some of a look's blocks must not make itself usual.
    high = max((look.least for look in looks), default=np.inf)
    low = min((look.most for look in looks), default=_QUIET * liveliest)
    has_grown = now.least > _GROWN * max(high, _QUIET)
    has_stopped = low > _QUIET / _GROWN and now.most < low / _STOPPED
    return has_grown or has_stopped
