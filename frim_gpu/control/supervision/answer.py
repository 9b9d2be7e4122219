"""How a part of the bench answers: the regression of its slopes' changes on the model's.

That is 1 if all is well, 0 if the part is dead, and −1 if it is reversed.
"""

from typing import NamedTuple

import numpy as np

from frim_gpu.support.checks import Array

LEAST_FRAMES = 8
"""Fewer say nothing of a part."""

OVERLAP = 1.5
"""The factor on a regression's variance, since successive changes share a frame."""

WEAK = 0.2
"""The least answer of a sensor. Below it, the commands would be five times larger."""

SOUND = 0.8
"""What a part that is called wrong must surely be under, over the answer of the whole."""

FROZEN = 1e-3
"""The mean square of a still slope's changes, over that of the changes due to the dither."""

_SURE = 4.0  # Standard errors.


class Answer(NamedTuple):
    """Of each of some parts, with its standard error."""

    ratio: Array
    error: Array

    @classmethod
    def of(cls, seen: Array, expected: Array) -> "Answer":
        """Take (T, parts) products of an instrument with the slopes, and with the model's."""
        frames = np.count_nonzero(expected, axis=0)
        whole = expected.sum(axis=0, dtype=float)
        is_known = (frames >= LEAST_FRAMES) & (whole > 0)
        whole = np.where(is_known, whole, np.inf)
        ratio = seen.sum(axis=0, dtype=float) / whole
        scatter = np.sum((seen - ratio * expected) ** 2, axis=0)
        error = np.sqrt(OVERLAP * (1 + 8 / np.maximum(frames, 1)) * scatter) / whole
        return cls(ratio, np.where(is_known, error, np.inf))

    def is_right(self, least: float = WEAK) -> Array:
        """Whether each surely answers, and enough."""
        return (self.ratio > least) & (self.ratio > _SURE * self.error)

    def is_wrong(self, least: float, sound: float) -> Array:
        """Whether each seems to be under `least`, and is surely not `sound`."""
        return (self.ratio < least) & (self.ratio + _SURE * self.error < sound)
