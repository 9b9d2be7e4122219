"""How much each sensor's residual slopes fluctuate, which shows the faults that move no command.

A sensor that dies or freezes stops fluctuating, and one that loses its star starts to. A cloud
does the same, so a sudden change is only a reason for a trial.
"""

import numpy as np

from frim_gpu.law.state import TRACE
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

_BLOCKS = 4  # Of the trace. They must all show a change, so that a glitch is none.
_SUDDEN = 3.0  # The factor past the range of the last looks.
_MEMORY = 16  # Looks.
_QUIET = 0.1  # Of the assumed noise. A simulation with none falls still, and that is no fault.


class Fluctuation:
    """The mean absolute deviation of each sensor's `watched` slopes, over its assumed noise."""

    def __init__(self, model: MeasurementModel, watched: Array) -> None:
        members = [(part.start <= watched) & (watched < part.stop) for part in model.slices]
        self._members = np.array(members, float).T.copy()
        self._noise = np.array([np.median(model.noise[part]) for part in model.slices])
        self._limit = model.outlier_limits.max()
        self._values = np.zeros((_BLOCKS, TRACE // _BLOCKS, len(watched)))
        self._present = np.zeros_like(self._values)
        self._means = np.zeros_like(self._values)
        self._is_missing = np.zeros(self._values.shape, bool)
        self._sums = np.zeros((_BLOCKS, 1, len(watched)))
        self._counts = np.zeros_like(self._sums)
        self._ones = np.ones((1, TRACE // _BLOCKS))
        self._history = np.full((_MEMORY, 2, len(members)), np.nan)
        self._latest = self._history[0].copy()
        self._looks = 0

    def restart(self) -> None:
        """Forget what was usual."""
        self._history.fill(np.nan)
        self._latest.fill(np.nan)

    def look(self, residuals: Array) -> bool:
        """Take the trace's (TRACE, K) residuals, and return whether every sensor is as usual."""
        blocks = self._measure(residuals)
        least = np.fmin.reduce(blocks)
        most = np.fmax.reduce(blocks)
        # A change that fills only some of a look's blocks must not make itself usual.
        high = np.fmax.reduce(self._history[:, 0])
        low = np.fmin.reduce(self._history[:, 1])
        # With no past of its own, a sensor is compared with the liveliest.
        low = np.where(np.isnan(low), _QUIET * np.fmax.reduce(least), low)
        has_stopped = (low > _QUIET / _SUDDEN) & (most < low / _SUDDEN)
        has_grown = least > _SUDDEN * np.maximum(high, _QUIET)
        self._latest[:] = least, most
        if has_stopped.any() or has_grown.any():
            return False
        self.accept()
        return True

    def accept(self) -> None:
        """Count the last look as usual."""
        former = self._history[(self._looks - 1) % _MEMORY]
        self._history[self._looks % _MEMORY] = np.where(
            np.isnan(self._latest), former, self._latest
        )
        self._looks += 1

    def _measure(self, residuals: Array) -> Array:
        """Return (blocks, sensors), with NaN for too few slopes. It makes no large array."""
        values = self._values
        np.copyto(values.reshape(residuals.shape), residuals)
        np.clip(values, -self._limit, self._limit, out=values)
        np.isnan(values, out=self._is_missing)
        np.copyto(values, 0, where=self._is_missing)
        np.copyto(self._present, self._is_missing)
        np.subtract(1, self._present, out=self._present)
        np.matmul(self._ones, self._present, out=self._counts)
        np.maximum(self._counts, 1, out=self._counts)
        np.matmul(self._ones, values, out=self._sums)
        np.copyto(self._means, np.divide(self._sums, self._counts, out=self._sums))
        np.abs(np.subtract(values, self._means, out=values), out=values)
        np.matmul(self._ones, np.multiply(values, self._present, out=values), out=self._sums)
        deviations = self._sums[:, 0] @ self._members
        freedom = np.subtract(self._counts, 1, out=self._counts)[:, 0] @ self._members
        return deviations / np.where(freedom < 2 * _BLOCKS, np.nan, freedom) / self._noise
