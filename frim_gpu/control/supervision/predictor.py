"""Learning a predictor's stencil as the loop runs, and deciding whether to trust it."""

import math

import numpy as np
from scipy import linalg

from frim_gpu.backends.products import dense_product
from frim_gpu.control.supervision.stencil import PLAIN_MEAN, TAPS, features_of_taps
from frim_gpu.law.state import BATCH
from frim_gpu.support.checks import Array

_MEMORY, _RECENT = 600, 100  # Frames: of the regression, and of the errors that judge it.
_SOLVE_EVERY, _FIRST_TRIAL, _LONGEST_WAIT = 4, 24, 512  # Batches.
_RIDGE = 1e-6
_UPPER = np.tri(TAPS, dtype=np.float32).T.copy()
_WORTHWHILE, _SUSPECT = 0.99, 1.1  # Ratios to the plain law's error.
_MAX_PREDICTION = 5.0  # The largest correction, over the RMS error of the plain law.


class Learner:
    """Least squares on a sample of nodes, from the phase now to the error `delay` frames on.

    With a wrong model of the mirror, the estimates hold some of the loop's own commands, and an
    oscillation would look very predictable. So the plain law's error is measured only while that
    law is in charge. It is the bar that prediction must keep under, and it sets `limit`.

    Attributes
    ----------
    active : bool
        Whether the `taps` should be used.
    limit : float
        The largest correction, in radians. A stable loop stays stable under a bounded input.
    """

    def __init__(self, nodes: int, delay: float) -> None:
        self._lag = int(delay)
        self._fraction = delay % 1
        self._history = [np.zeros((nodes, TAPS), np.float32) for _ in range(self._lag + 2)]
        self._usable = [False] * len(self._history)
        self._batch = np.zeros((TAPS, TAPS), np.float32)
        self._latest, self._moments = np.zeros((2, TAPS, TAPS))  # Upper triangles.
        dense_product()
        self.coefficients = np.zeros(TAPS - 1)
        self.active = False
        self.limit = 0.0
        self._paired = self._batches = 0
        self._ratio = 1.0
        self._error = 0.0
        self._bar = 0.0
        self._wait = self._retry_batches = float(_FIRST_TRIAL)

    @property
    def taps(self) -> Array:
        """The stencil's weights."""
        return self.coefficients @ features_of_taps()[:-1]

    def learn(self, sample: Array, gain: float) -> bool:
        """Take a frame's features. A frame that was held has zeros, and one that was skipped NaN.

        Every frame does a share of the work, so that none is late. Return whether the attributes
        may have changed.
        """
        history = self._history
        usable = self._usable
        history.append(history.pop(0))
        history[-1][:] = sample.reshape(-1, TAPS)
        usable[:] = *usable[1:], (phases := history[-1][:, -1]).dot(phases) > 0
        if not (usable[0] and usable[-2] and (usable[-1] or not self._fraction)):
            return False
        rows = history[0]
        later = history[-2][:, -1]
        if self._fraction:
            later = later + self._fraction * (history[-1][:, -1] - later)
        rows[:, -1] = later - rows[:, -1] - (1 - min(gain, 1)) * rows[:, PLAIN_MEAN]
        dense_product()(rows, rows, self._batch, True)
        self._paired += 1
        if self._paired % BATCH:
            return False
        moments = np.multiply(self._batch, _UPPER, out=self._latest)
        moments /= BATCH * len(rows)
        self._batch.fill(0)
        if 0 < moments[-1, -1] < math.inf and np.isfinite(moments).all():
            self._judge(moments)
            self._fit(moments)
        return True

    def rescale(self, factor: float) -> None:
        """Take note that the slopes now come so many times larger, and so do the errors."""
        self._bar *= factor**2
        self._error *= factor**2
        self.limit *= factor

    def _judge(self, moments: Array) -> None:
        """Try the coefficients on frames that they have not met."""
        weights = np.append(-self.coefficients, 1)
        error = 2 * weights @ moments @ weights - moments.diagonal() @ weights**2
        plain = moments[-1, -1]
        self._batches += 1
        rate = max(BATCH / _RECENT, 1 / self._batches)
        self._ratio += rate * (min(error / plain, 4) - self._ratio)
        if self.active:
            self._error += rate * (min(error, 4 * self._bar) - self._error)
            if self._error > _SUSPECT * self._bar:
                self._retry_batches = min(2 * self._retry_batches, _LONGEST_WAIT)
                self.active = False
                self._wait = self._retry_batches
            elif self._ratio > 1:
                self.active = False
                self._wait = _SOLVE_EVERY
            self._retry_batches = max(self._retry_batches - 0.1, _FIRST_TRIAL)
            return
        # One glitch must not lift the bar, and the first frames' transient must soon leave it.
        self._bar += 2 * rate * (min(plain, 4 * self._bar or plain) - self._bar) / (1 + rate)
        self._wait -= 1
        if self._wait <= 0 and self._ratio < _WORTHWHILE:
            self.active = True
            self._error = self._ratio * self._bar
            self.limit = _MAX_PREDICTION * math.sqrt(self._bar)

    def _fit(self, moments: Array) -> None:
        # Each batch weighs the same, so that a glitch is soon forgotten, like an old wind.
        self._moments *= 1 - BATCH / (_MEMORY if self._ratio < 1 else _RECENT)
        self._moments += moments / moments[-1, -1]
        if self._batches % _SOLVE_EVERY == 0:
            normal = self._moments[:-1, :-1]
            right = self._moments[:-1, -1]
            ridge = _RIDGE * normal.trace() / len(normal) * np.eye(len(normal))
            _, solution, failed = linalg.lapack.dposv(normal + ridge, right)
            self.coefficients = self.coefficients if failed else solution
