"""The automatic gain, after Gendron and Léna (A&A 291, 337).

The estimate of a pseudo-open loop does not depend on its gain. So each gain can be tried on the
same past estimates: filter them, delay them, and see how much of the present one is left. That is
the loop's error plus this frame's noise, which is the same for all the gains.

Past a gain of 1, an error in the model can make the commands alternate from frame to frame. So a
ceiling on the gain rises slowly from 1, and falls when the mirror starts to ring.
"""

import numpy as np

from frim_gpu.backends.products import dense_product
from frim_gpu.control.noise import FIRST_GAIN
from frim_gpu.control.supervision.response import LONGEST
from frim_gpu.law.state import TRACE
from frim_gpu.support.checks import Array

PERIOD = 16
"""The frames between two choices."""

ROBUST = 0.5
"""A gain at which a loop stands an error of a frame in its delay."""

_GAINS = np.append(np.geomspace(0.08, 0.9, 14), np.linspace(1, 1.5, 11))
_MEMORY = 200  # Frames.
_RINGING = 1.5  # The share of the mirror's motion that alternates, over that in white noise.
_RISE, _RECOVERY = 0.04, 1e-4  # Of the ceiling in a period: at first, and after ringing.
_RETREAT = 0.15
_SIGNS = np.resize([1, -1], PERIOD).astype(np.float32)


class GainOptimiser:
    """Chooses a gain of at most `top` from the rings of a law's `State`."""

    def __init__(self, samples: int, watched: int, delay: float, top: float) -> None:
        kept = 1 - _GAINS[:, None, None]
        delay = min(delay, LONGEST)
        age = np.arange(TRACE)[-PERIOD:, None] - np.arange(TRACE) - int(delay)
        newer, older = (kept ** (age - k).clip(0) * (age >= k) for k in (0, 1))
        filters = newer + delay % 1 * (older - newer)
        errors = np.eye(TRACE)[-PERIOD:] - filters / filters.sum(axis=2, keepdims=True)
        self._errors = errors.reshape(-1, TRACE).T.astype(np.float32, order="C")
        self._ring, self._past = np.zeros((2, TRACE, samples), np.float32)
        self._left = np.zeros((len(_GAINS) * PERIOD, samples), np.float32)
        self._changes = np.zeros((PERIOD - 1, watched), np.float32)
        self._costs = np.zeros(len(_GAINS))
        self._top = top
        self._ceiling = 1.0
        self._rise = _RISE
        self.gain = min(FIRST_GAIN, top)
        dense_product()

    def update(self, samples: Array, trace: Array, clock: int) -> float:
        """Take in the last `PERIOD` frames, and return the best gain so far."""
        rows = (clock + np.arange(TRACE)) % TRACE
        self._ceiling = min(self._ceiling, max(self.gain, 1) + _RETREAT) + self._rise
        with np.errstate(all="ignore"):
            if self.gain > 1 and self._is_ringing(trace[rows[-PERIOD] :][:PERIOD, 2]):
                self.retreat(max(self.gain - _RETREAT, 1.0))
            self._try_gains(samples, rows)
        if self._costs.any():
            allowed = min(self._ceiling, self._top) >= _GAINS
            self.gain = float(_GAINS[self._costs[allowed].argmin()])
        return self.gain

    def retreat(self, ceiling: float, for_good: bool = False) -> None:
        """Lower the gain to this, and let it come back only over thousands of frames, or never."""
        self._ceiling = ceiling
        self._rise = _RECOVERY
        if for_good:
            self._top = ceiling
        self.gain = min(self.gain, self._ceiling)

    def _try_gains(self, samples: Array, rows: Array) -> None:
        np.copyto(self._ring, samples)
        usable = np.vecdot(self._ring, self._ring)[rows] > 0  # A held or a skipped frame is not.
        if usable[:-PERIOD].sum() < PERIOD:
            return
        # In a gap, the last estimate stands.
        latest = np.maximum.accumulate(np.where(usable, np.arange(TRACE), usable.argmax()))
        self._ring.take(rows[latest], axis=0, out=self._past, mode="clip")
        self._left.fill(0)
        dense_product()(self._errors, self._past, self._left, False)
        costs = np.vecdot(self._left, self._left).reshape(-1, PERIOD) @ usable[-PERIOD:]
        if 0 < costs.min() <= costs.max() < np.inf:
            # Each batch weighs the same, so that a glitch is soon forgotten.
            self._costs += PERIOD / _MEMORY * (np.log(costs) - self._costs)

    def _is_ringing(self, mirror: Array) -> bool:
        changes = np.subtract(mirror[1:], mirror[:-1], out=self._changes)
        changes[np.isnan(changes[:, 0])] = 0  # Around a skipped frame.
        alternating = _SIGNS[1:] @ changes
        return bool(alternating @ alternating > 2 * _RINGING * np.vdot(changes, changes))
