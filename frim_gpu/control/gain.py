"""The automatic gain, after Gendron and Léna (A&A 291, 337).

The estimate of a pseudo-open loop does not depend on its gain. So each gain can be tried on the
same past estimates: filter them, delay them, and see how much of the present one is left. That is
the loop's error plus this frame's noise, which is the same for all the gains.

Past a gain of 1, an error in the model can make the commands alternate from frame to frame. That
shows in the slopes long before it harms the phase, and lowers a ceiling on the gain.
"""

import numpy as np

from frim_gpu.backends.state import TRACE
from frim_gpu.control.noise import FIRST_GAIN
from frim_gpu.control.response import LONGEST
from frim_gpu.support.checks import Array

PERIOD = 16
"""The frames between two choices."""

_GAINS = np.append(np.geomspace(0.08, 0.9, 14), np.linspace(1, 1.7, 8))
_MEMORY = 200  # Frames.
_RINGING = 2.0  # The power at the Nyquist frequency, over that of white noise.
_STEP, _RECOVERY = 0.1, 2e-4  # Of the gain, upward in a period; and of its ceiling.
_SIGNS = np.resize([1, -1], PERIOD).astype(np.float32)


class GainOptimiser:
    """Chooses a gain of at most `top` from the rings of a law's `State`."""

    def __init__(self, samples: int, watched: int, delay: float, top: float) -> None:
        kept, delay = 1 - _GAINS[:, None, None], min(delay, LONGEST)
        age = np.arange(TRACE)[-PERIOD:, None] - np.arange(TRACE) - int(delay)
        newer, older = (kept ** (age - k).clip(0) * (age >= k) for k in (0, 1))
        filters = newer + delay % 1 * (older - newer)
        errors = np.eye(TRACE)[-PERIOD:] - filters / filters.sum(axis=2, keepdims=True)
        self._errors = errors.reshape(-1, TRACE).astype(np.float32)
        self._ring, self._past = np.zeros((2, TRACE, samples), np.float32)
        self._left = np.zeros((len(self._errors), samples), np.float32)
        self._changes = np.zeros((PERIOD - 1, watched), np.float32)
        self._costs, self._top, self._ceiling = np.zeros(len(_GAINS)), top, top
        self.gain = min(FIRST_GAIN, top)

    def update(self, samples: Array, trace: Array, clock: int) -> float:
        """Take in the last `PERIOD` frames, and return the best gain so far."""
        rows = (clock + np.arange(TRACE)) % TRACE
        self._ceiling = min(self._ceiling + _RECOVERY, self._top)
        with np.errstate(all="ignore"):
            if self.gain > 1 and self._is_ringing(trace[rows[-PERIOD] :][:PERIOD]):
                self._ceiling = self.gain - _STEP / 2
            self._try_gains(samples, rows)
        if self._costs.any():
            allowed = min(self._ceiling, max(self.gain, 1) + _STEP) + 1e-6 >= _GAINS
            self.gain = float(_GAINS[self._costs[allowed].argmin()])
        return self.gain

    def _try_gains(self, samples: Array, rows: Array) -> None:
        np.copyto(self._ring, samples)
        usable = np.vecdot(self._ring, self._ring)[rows] > 0  # A held or a skipped frame is not.
        if usable[:-PERIOD].sum() < PERIOD:
            return
        # In a gap, the last estimate stands.
        latest = np.maximum.accumulate(np.where(usable, np.arange(TRACE), usable.argmax()))
        self._ring.take(rows[latest], axis=0, out=self._past, mode="clip")
        np.dot(self._errors, self._past, out=self._left)
        costs = np.vecdot(self._left, self._left).reshape(-1, PERIOD) @ usable[-PERIOD:]
        if 0 < costs.min() <= costs.max() < np.inf:
            # Each batch weighs the same, so that a glitch is soon forgotten.
            self._costs += PERIOD / _MEMORY * (np.log(costs) - self._costs)

    def _is_ringing(self, trace: Array) -> bool:
        """Whether the estimate or the mirror alternates more than the frames' noise explains."""
        white, sky = self._powers(trace[:, 1])
        mirror = self._powers(trace[:, 2])[1] * (2 / self.gain - 1) ** 2
        return max(sky, mirror) > _RINGING * white

    def _powers(self, slopes: Array) -> tuple[float, float]:
        """Return the variance of white noise that changes as much, and that alternates as much."""
        changes = np.subtract(slopes[1:], slopes[:-1], out=self._changes)
        for row in changes:
            np.copyto(row, 0, where=~np.isfinite(row))
        alternating = _SIGNS[1:] @ changes
        whole = np.vdot(changes, changes) / (2 * len(changes))
        return float(whole), float(alternating @ alternating / (4 * len(changes)))
