"""Removing a static aberration in full.

The prior shrinks a static aberration as it does turbulence, and the law alone would leave that
part for ever. So a bias on the commands slowly descends the gradient of the mean squared slopes:
it gains F Sᵀ times their mean. That is quickest at fine scales, where the prior shrinks most.
Turbulence pushes the bias to and fro, and is given little weight, since the prior is right on it.
"""

from typing import Any

from frim_gpu.backends.arithmetic import Arithmetic
from frim_gpu.backends.products import Product

PERIOD = 16
"""The frames whose slopes are summed for each move."""

_WAIT = 3 * PERIOD  # Frames for the loop to close, since its first large slopes are not static.
_RAMP = 12 * PERIOD  # And to reach the full rate, since at first any push looks steady.
_DAMPING = 1.6  # The fastest mode's rate, times the lag of the loop that it acts through.
_STIFFEST = 4.0  # The largest eigenvalue of Sᵀ S.
_LEAK = 0.001  # Over the fastest mode's rate. It bounds the modes that the sensor does not see.


class Settler:
    """Moves a bias by `total`, the sum of the last slopes, each as far as it has our `trust`."""

    def __init__(self, fried: Any, fit: Product, count: int, arithmetic: Arithmetic) -> None:
        self._arithmetic = arithmetic
        self._fit = fit
        self._pull = arithmetic.product(fried.T)
        lengths = fried.shape[0], fried.shape[0], fried.shape[1], count, 2 * count
        self.total, self.trust, self._phase, self._push, self.history = map(
            arithmetic.zeros, lengths
        )

    def move(
        self, bias: Any, commands: Any, bounds: Any, lag: float, leak: float, age: int
    ) -> None:
        """Make a move in a loop that closed `age` frames ago, and follows the bias by `lag`."""
        if age <= _WAIT:
            return
        self._arithmetic.xp.multiply(self.total, self.trust, self.total)
        self._pull(self.total, self._phase)
        self._fit(self._phase, self._push)
        rate = _DAMPING / (2 * lag + PERIOD) * min((age - _WAIT) / _RAMP, 1) ** 2
        kept = (1 - leak) ** PERIOD * (1 - _LEAK * rate * PERIOD)
        self._arithmetic.settle(
            bias, kept, rate / _STIFFEST, self._push, self.history, commands, bounds
        )
