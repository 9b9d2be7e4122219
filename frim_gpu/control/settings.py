"""The settings of a loop that may change between frames, checked."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from frim_gpu.support import checks

MAX_DELAY = 100
"""The longest delay, in frames."""

OPTICAL_GAINS = 0.1, 10.0
"""The least and the most that a sensor is taken to give, over what it gave in its calibration."""

Auto = Literal["auto"]


@dataclass(frozen=True)
class Settings:
    """As `PseudoOpenLoop.update` describes them."""

    gain: float | Auto
    leak: float
    delay: float | Auto
    stroke: float
    max_change: float
    optical_gain: float | Auto = 1.0  # It is the one that cannot change.
    closed: bool = True

    def __post_init__(self) -> None:
        checks.settle(
            self,
            gain=checks.number_or_auto("gain", self.gain, 0, 2),
            delay=checks.number_or_auto("delay", self.delay, 1, MAX_DELAY),
            leak=checks.number("leak", self.leak, 0, 1),
            stroke=limit("stroke", self.stroke),
            max_change=limit("max_change", self.max_change),
            optical_gain=checks.number_or_auto("optical_gain", self.optical_gain, *OPTICAL_GAINS),
            closed=checks.flag("closed", self.closed),
        )

    @property
    def bound(self) -> float:
        """The stroke, rounded down in float32 so that no cast of a command can pass it."""
        bound = np.float32(min(self.stroke, 1e30))
        return float(bound if float(bound) <= self.stroke else np.nextafter(bound, np.float32(0)))


def limit(name: str, value: Any) -> float:
    """Return a positive number of radians, which may be infinite."""
    return math.inf if value == math.inf else checks.positive(name, value, unit="rad")
