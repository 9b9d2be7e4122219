"""Percentiles of any number of latencies, in fixed memory."""

import math
from array import array

import numpy as np

from frim_gpu.support.checks import Array

Percentiles = dict[str, float | None]

_SHORTEST = 1e-6
_BINS_PER_E = 100  # So a percentile is good to half a percent.
_BINS = 2000  # Up to eight minutes.


class Latencies:
    """A histogram of durations in seconds."""

    def __init__(self) -> None:
        self._counts = array("q", bytes(8 * _BINS))
        self._longest = 0.0
        self._seen = np.zeros(_BINS, int)

    def add(self, seconds: float) -> None:
        """Count one."""
        place = _BINS_PER_E * math.log(max(seconds, _SHORTEST) / _SHORTEST)
        self._counts[min(int(place), _BINS - 1)] += 1
        self._longest = max(self._longest, seconds)

    def summary(self) -> Percentiles:
        """Return the median, p99, p99.9 and max in microseconds, or None for each if empty."""
        return self._percentiles(np.array(self._counts))

    def recent(self) -> Percentiles:
        """Return the same, of those added since the last call."""
        before = self._seen
        self._seen = np.array(self._counts)
        return self._percentiles(self._seen - before)

    def _percentiles(self, counts: Array) -> Percentiles:
        below = np.cumsum(counts)
        places = np.searchsorted(below, below[-1] * np.array([0.5, 0.99, 0.999, 1]))
        places = np.add(places, [0.5, 0.5, 0.5, 1])  # The middles of bins, and the top of the last.
        seconds = np.minimum(_SHORTEST * np.exp(places / _BINS_PER_E), self._longest)
        return {
            name: round(float(value) * 1e6, 1) if below[-1] else None
            for name, value in zip(("median", "p99", "p99.9", "max"), seconds, strict=True)
        }
