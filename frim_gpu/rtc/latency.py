"""Percentiles of any number of latencies, in fixed memory."""

import math
from array import array

import numpy as np

_SHORTEST = 1e-6
_BINS_PER_E = 100  # So a percentile is good to half a percent.
_BINS = 2000  # Up to eight minutes.


class Latencies:
    """A histogram of durations in seconds."""

    def __init__(self) -> None:
        self._counts = array("q", bytes(8 * _BINS))
        self._longest = 0.0

    def add(self, seconds: float) -> None:
        """Count one."""
        place = _BINS_PER_E * math.log(max(seconds, _SHORTEST) / _SHORTEST)
        self._counts[min(int(place), _BINS - 1)] += 1
        self._longest = max(self._longest, seconds)

    def summary(self) -> dict[str, float | None]:
        """Return the median, p99, p99.9 and max in microseconds, or None for each if empty."""
        below = np.cumsum(self._counts)
        places = np.searchsorted(below, below[-1] * np.array([0.5, 0.99, 0.999]))
        seconds = [
            *np.minimum(_SHORTEST * np.exp((places + 0.5) / _BINS_PER_E), self._longest),
            self._longest,
        ]
        names = "median", "p99", "p99.9", "max"
        return {
            n: round(float(s) * 1e6, 1) if below[-1] else None
            for n, s in zip(names, seconds, strict=True)
        }
