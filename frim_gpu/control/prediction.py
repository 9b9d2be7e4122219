"""Prediction by one stencil in space and time, which is the same at every node.

The plain law follows a running mean of the phase. The stencil adds what that mean will lack when
the command takes effect. It reads the 5 × 5 nodes around each node, in this frame and in three
running means, and so can shift the phase with several winds at once, and smooth its noise.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from frim_gpu.backends.arithmetic import STENCIL, Arithmetic
from frim_gpu.control.kriging import resampler
from frim_gpu.control.learning import BATCH, Learner
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.matrices import scatter

_RATES = 1.0, 0.4, 0.14  # Of the running means, over the loop's gain. The first is the plain law.
_SAMPLE = 128  # The nodes that are learned from.
_MARGIN, _AREA = STENCIL // 2, STENCIL**2
_TAPS, _CENTRE = (1 + len(_RATES)) * _AREA, _AREA // 2


class Predictor:
    """The stencil's memory, wherever the loop runs, and its learner on the host."""

    def __init__(self, sensor: ShackHartmann, arithmetic: Arithmetic, delay: float) -> None:
        self._arithmetic = arithmetic
        self._delay = delay
        self._width = sensor.nodes.shape[1]
        padded = np.pad(sensor.nodes, _MARGIN)
        zeros = arithmetic.zeros
        self._extend = arithmetic.product(_extension(sensor, padded))
        self._nodes = min(_SAMPLE, int(padded.sum()))
        self._sample = arithmetic.product(_sampling(padded, self._nodes))
        planes = zeros((1 + len(_RATES)) * padded.size)
        self._taps = zeros(_TAPS)
        self._planes = planes
        self._past_planes = planes[padded.size :]
        self._now, *self._means = (
            planes[k : k + padded.size] for k in range(0, len(planes), padded.size)
        )
        self._present_taps = self._taps[:_AREA]
        self._past_taps = self._taps[_AREA:]
        self._zero, self._carried, self._correction, self._last = (
            zeros(sensor.nodes.size) for _ in range(4)
        )
        self._batch = zeros(BATCH, self._nodes * _TAPS)
        self._room = np.zeros(self._batch.shape, arithmetic.dtype)
        self._plain = np.zeros(_TAPS, np.float32)
        self.reset()

    @property
    def arrays(self) -> list[Any]:
        """What it remembers between frames, besides `learner` and `frames`."""
        return [self._planes, self._taps, self._carried, self._last, self._batch]

    def reset(self) -> None:
        """Forget what was learned."""
        for array in self.arrays:
            array.fill(0)
        self.resume(Learner(self._nodes, _TAPS - 1, self._delay), 0)

    def resume(self, learner: Learner, frames: int) -> None:
        """Go on from another predictor, whose `arrays` have been copied."""
        self.learner, self.frames = learner, frames
        self._fetched = self._arithmetic.get(self._batch, self._room)

    def steer(self, phase: Any, gain: float, target: Any) -> None:
        """Add to `target` what moves the plain law's output by this frame's correction."""
        self._extend(phase, self._now)
        if self.learner.active and gain:
            ops, taps, limit = self._arithmetic, self._present_taps, self.learner.limit
            ops.correlate(self._now, taps, self._width, self._carried, limit, self._correction)
            ops.blend(target, 1.0, target, 1 / gain, self._correction)
            ops.blend(target, 1.0, target, 1 - 1 / gain, self._last)
            ops.blend(self._last, 1.0, self._correction, 0.0, self._correction)

    def prepare(self, gain: float) -> None:
        """Learn from this frame, and work out the next correction as far as the past gives it."""
        ops = self._arithmetic
        gain = min(gain, 1.0)
        self._learn(gain)
        self._sample(self._planes, self._batch[self.frames % BATCH])
        self.frames += 1
        for share, mean in zip(_RATES, self._means, strict=True):
            rate = max(share * gain, 1 / self.frames)
            ops.blend(mean, 1 - rate, mean, rate, self._now)
        if self.learner.active:
            past = self._past_planes, self._past_taps
            ops.correlate(*past, self._width, self._zero, np.inf, self._carried)

    def _learn(self, gain: float) -> None:
        """Learn from the oldest sample. A GPU hands them over a batch at a time."""
        if self.frames % BATCH == 0:
            self._fetched = self._arithmetic.get(self._batch, self._room)
        self._plain[-1], self._plain[_AREA - 1 + _CENTRE] = 1, 1 - gain
        sample = self._fetched[self.frames % BATCH].reshape(self._nodes, _TAPS)
        if not self.learner.learn(sample, self._plain):
            return
        if self.learner.active:
            self._arithmetic.put(self._taps, self.learner.coefficients @ _features()[:-1])
        else:
            self._last.fill(0)


@cache
def _features() -> Any:
    """Return the matrix from the taps' values to small differences, and last the node's phase."""
    features = np.eye(_TAPS)
    features[:_AREA, _CENTRE] -= 1  # A neighbour, less the node.
    features[_AREA:, :_AREA] -= np.tile(np.eye(_AREA), (len(_RATES), 1))  # A mean, less this frame.
    return np.vstack([np.delete(features, _CENTRE, axis=0), np.eye(_TAPS)[_CENTRE]])


def _extension(sensor: ShackHartmann, padded: Any) -> sparse.csr_array:
    """Return the matrix that carries a phase past the pupil's rim, as far as a stencil reaches."""
    reached = ndimage.binary_dilation(padded, np.ones((STENCIL, STENCIL)))
    values = resampler(sensor, (np.argwhere(reached)[:, ::-1] - _MARGIN) * sensor.pitch, 6)
    return scatter(reached) @ values


def _sampling(padded: Any, count: int) -> sparse.csr_array:
    """Return the matrix from the planes to the features of some nodes."""
    nodes = np.sort(np.random.default_rng(0).choice(np.flatnonzero(padded), count, replace=False))
    plane, y, x = np.unravel_index(np.arange(_TAPS), (1 + len(_RATES), STENCIL, STENCIL))
    offsets = plane * padded.size + (y - _MARGIN) * padded.shape[1] + x - _MARGIN
    every = sparse.eye_array((1 + len(_RATES)) * padded.size, format="csr")
    taps = every[(nodes[:, None] + offsets).ravel()]
    return sparse.kron(sparse.eye_array(count), sparse.csr_array(_features()), "csr") @ taps
