"""Following a sensor's optical gain in the closed loop, by a small dither.

A pyramid or a quad cell answers less as the image on it blurs. The dither is a random shape whose
sign changes every few frames, at a frequency where the sky has little. There the residual is the
mirror's own motion times the gain that is still unknown, plus noise.
"""

import numpy as np

from frim_gpu.control.settings import OPTICAL_GAINS, Auto
from frim_gpu.control.supervision.response import Response
from frim_gpu.control.supervision.shapes import smooth_commands
from frim_gpu.law.plain import Law
from frim_gpu.law.state import TRACE
from frim_gpu.support.checks import Array

HALF_PERIOD = 4
"""The frames between two changes of the dither's sign."""

_SHAPES, _WIDTH = 16, 1.0  # And the σ of their smoothing, in subapertures: the middle orders.
_SIZE = 0.09  # The dither's RMS slope, over the residual's.
_MEMORY = 6  # Looks, of which there is one in `TRACE` frames.
_SURPRISE = 1.25  # The factor by which an answer is off.
_RECENT = 16  # Frames, for that residual.
_STEPS = 0.75, 1.6  # The most that one look changes. A gain that is too low is the dangerous one.
_ARRIVED = 0.3  # The share of the dither that the mirror must have made.
_WAVE = np.exp(-1j * np.pi * np.arange(TRACE) / HALF_PERIOD)


class SlopeScale:
    """Keeps a law's conversion of its slopes in step with the optical gain, stated or found."""

    def __init__(self, stated: float | Auto) -> None:
        self._stated = stated
        self._reference: Array | float = 0.0
        self._offset: Array | float = 0.0
        self.optical_gain = 1.0

    def refer(self, law: Law, reference: Array, offset: Array) -> None:
        """Subtract these raw slopes, and then these radians."""
        self._reference = reference
        self._offset = offset
        self.take(law, self.optical_gain)

    def take(self, law: Law, found: float) -> None:
        """Take this optical gain, unless another was stated."""
        within = float(np.clip(found, *OPTICAL_GAINS))
        self.optical_gain = within if self._stated == "auto" else self._stated
        factor = law.configuration.conversion.factor / self.optical_gain
        if len(factor):
            law.put(law.factor, factor)
            law.put(law.reference, self._reference + self._offset / factor)


class OpticalGainTracker:
    """It dithers through the law's bias, so that the law knows of the motion as of any other."""

    def __init__(self, law: Law, nodes: Array) -> None:
        configuration = law.configuration
        random = np.random.default_rng(0)
        self._shapes = smooth_commands(configuration, nodes, _SHAPES, _WIDTH, random).T
        self._patterns = configuration.watch(configuration.slopes_of(self._shapes.T).T)
        self._shapes = self._shapes.astype(law.dtype)
        self._work = np.zeros(self._shapes.shape[1], law.dtype)
        self._shape = 0
        self.restart()

    def stop(self, law: Law) -> None:
        """Take the dither out of the bias, and start afresh."""
        self._dither(law, 0.0)
        self.restart()

    def restart(self) -> None:
        """Start afresh, from a bias that has no dither."""
        self._size = 0.0  # What the mirror is meant to make of the shape.
        self._drive = 0.0  # What that takes of the bias.
        self._added = 0.0  # What the bias now has.
        self._frames = TRACE - 2 * _RECENT
        self._looks = 0
        self._side = 0

    def advance(self, law: Law, gain: float, scale: float, delay: float) -> float | None:
        """Follow a closed loop, once in `HALF_PERIOD` frames.

        At a look, return the sensor's answer over the one that the present optical gain expects.
        """
        answer = None
        self._frames += HALF_PERIOD
        if self._frames == TRACE:
            self._frames = 0
            self._dither(law, 0.0)
            residual, _, sent = law.recent_trace(TRACE).swapaxes(0, 1)
            answer = self._look(residual, _shown(sent, Response.assumed(scale, delay)))
            self._plan(residual[-_RECENT:], gain)
        self._dither(law, -self._drive if self._added * self._drive > 0 else self._drive)
        return answer

    def step_for(self, answer: float) -> float:
        """Return the factor on the optical gain that follows from an answer."""
        side = int(answer > _SURPRISE) - int(answer < 1 / _SURPRISE)
        # Two surprises in a row are a change of the seeing, so the past is forgotten.
        self._looks = 2 if side and side == self._side else self._looks + 1
        self._side = side
        rate = 1 / min(self._looks, _MEMORY)
        return float(np.clip(1 + rate * (answer - 1), *_STEPS))

    def _look(self, residual: Array, mirror: Array) -> float | None:
        """Take the (TRACE, K) slopes that were seen, and those that the mirror then made."""
        pattern = self._patterns[self._shape]
        changes = np.diff([residual, mirror], axis=1, prepend=np.nan)
        is_known = np.isfinite(changes).all(axis=0)
        seen, made = abs(np.where(is_known, changes, 0) @ pattern @ _WAVE)
        # The fundamental of a square wave, in its changes from frame to frame.
        due = self._size * TRACE / HALF_PERIOD * (pattern @ pattern)
        return float(seen / made) if made > _ARRIVED * due > 0 else None

    def _plan(self, residual: Array, gain: float) -> None:
        """Choose the next shape, and a size that stands the same against any noise."""
        self._shape = (self._shape + 1) % _SHAPES
        present = residual[np.isfinite(residual)]
        self._size = _SIZE * 1.25 * float(abs(present).mean()) if len(present) and gain else 0.0
        passed = abs(gain / (1 - (1 - gain) * _WAVE[1]))
        self._drive = self._size / max(passed, 0.1)

    def _dither(self, law: Law, amount: float) -> None:
        work = np.multiply(self._shapes[self._shape], amount - self._added, out=self._work)
        law.put(law.state.bias, np.add(work, law.get(law.state.bias), out=work))
        self._added = amount


def _shown(sent: Array, response: Response) -> Array:
    """Return D c as the sensor saw it, or NaN. In a frame that was skipped, the commands stood."""
    last_sent = np.maximum.accumulate(np.where(np.isnan(sent[:, 0]), 0, np.arange(len(sent))))
    shown = response.of(sent[last_sent])
    shown[: len(response.taps)] = np.nan
    return shown
