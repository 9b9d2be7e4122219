"""The automatic gain, after Gendron and Léna (A&A 291, 337).

The estimate of a pseudo-open loop does not depend on its gain. So each gain can be tried on the
same past estimates: filter them, delay them, and see how much of the present one is left. That is
the loop's error plus this frame's noise, which is the same for all the gains.
"""

import numpy as np

from frim_gpu.backends.state import TRACE
from frim_gpu.control.noise import FIRST_GAIN
from frim_gpu.control.response import LONGEST
from frim_gpu.support.checks import Array

PERIOD = 16
"""The frames between two choices."""

GAINS = np.geomspace(0.08, 1.5, 18)
"""Those that are tried. Past the last, little is gained and the margin of stability is thin."""

_MEMORY = 200  # Frames.


class GainOptimiser:
    """Chooses a gain from a ring of `TRACE` frames, each with `count` samples of the phase."""

    def __init__(self, count: int, delay: float) -> None:
        delay, frames = min(delay, LONGEST), np.arange(TRACE)
        age = frames[-PERIOD:, None] - frames - int(delay)
        filters = (1 - GAINS[:, None, None]) ** age.clip(0) * (age >= 0)
        filters += (
            delay % 1 * ((1 - GAINS[:, None, None]) ** (age - 1).clip(0) * (age > 0) - filters)
        )
        errors = np.eye(TRACE)[-PERIOD:] - filters / filters.sum(axis=2, keepdims=True)
        self._errors = errors.reshape(-1, TRACE).astype(np.float32)
        self._ring, self._past = np.zeros((2, TRACE, count), np.float32)
        self._left = np.zeros((len(self._errors), count), np.float32)
        self._costs = np.zeros(len(GAINS))
        self.gain = FIRST_GAIN

    def update(self, ring: Array, clock: int) -> float:
        """Take in the last `PERIOD` frames, and return the best gain so far."""
        np.copyto(self._ring, ring)
        rows = (clock + np.arange(TRACE)) % TRACE
        usable = np.vecdot(self._ring, self._ring)[rows] > 0  # A held or a skipped frame is not.
        if usable[:-PERIOD].sum() < PERIOD:
            return self.gain
        # In a gap, the last estimate stands.
        latest = np.maximum.accumulate(np.where(usable, np.arange(TRACE), usable.argmax()))
        self._ring.take(rows[latest], axis=0, out=self._past, mode="clip")
        np.dot(self._errors, self._past, out=self._left)
        costs = (
            np.vecdot(self._left, self._left).reshape(-1, PERIOD)[:, usable[-PERIOD:]].sum(axis=1)
        )
        if 0 < costs.min() <= costs.max() < np.inf:
            # Each batch weighs the same, so that a glitch is soon forgotten.
            self._costs += PERIOD / _MEMORY * (np.log(costs) - self._costs)
            self.gain = float(GAINS[self._costs.argmin()])
        return self.gain
