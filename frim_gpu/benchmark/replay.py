"""Frames to time a closed loop with, though they cannot answer its mirror.

They turn slowly between two patterns, so that a warm start works as on the sky. With these
settings, the commands then stay small, and the guard has no cause to trip.
"""

import numpy as np

from frim_gpu.support.checks import Array

SETTINGS = {"leak": 0.5, "delay": 1.0}
"""They do not change what a frame costs."""

MAX_GAIN = 1.0
"""Nor does keeping to this."""

UNGUARDED = SETTINGS | {"guard": False}
"""Where the guard would find a replay out: a gain or a predictor chases it, or frames are skipped.

The guard's work in each frame is still done. Only its rare looks, on the host, are not.
"""

_FRAMES = 16


def turning(first: Array, second: Array) -> Array:
    """Return (T, 2M) slopes, to be played over and over."""
    angles = 2 * np.pi * np.arange(_FRAMES)[:, None] / _FRAMES
    return (np.cos(angles) * first + np.sin(angles) * second).astype(np.float32)


def for_a_predictor(frames: Array) -> Array:
    """Return two opposite frames of those. On the rest it would stand aside, and save time."""
    return frames[:: _FRAMES // 2]
