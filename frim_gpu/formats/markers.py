"""The values that loggers write for a lost spot, such as -999."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from frim_gpu.formats.frames import Frames
from frim_gpu.support.checks import Array

_NINES = [10**digits - 1 + tail for digits in range(2, 10) for tail in (0, 0.9, 0.99, 0.999)]
_USUAL = np.array([*_NINES, 999.25, 1000, 10_000, 1e5, 1e6, 1e9, 32767, 32768, 65535], np.float32)
_FAR = 5  # A marker is this many times larger than nearly all the other slopes of its frame.


def without_markers(frames: Frames, given: Sequence[float] | None) -> Frames:
    """Return the frames with NaN for these values and for the usual markers. Each is reported."""
    if given is None:
        return frames
    reported: set[float] = set()

    def read(start: int, stop: int) -> Array:
        slopes = frames.read(start, stop)
        with np.errstate(over="ignore"):
            rounded = slopes.astype(np.float32)
        lost = np.isin(rounded, np.array(given, np.float32)) | _usual(abs(rounded))
        if not lost.any():
            return slopes
        for value in sorted(set(np.unique(rounded[lost]).tolist()) - reported):
            reported.add(value)
            frame, place = np.argwhere(lost & (rounded == value))[0]
            where = f"slope {place} of frame {start + frame}"
            warnings.warn(
                f"{value:g} marks a lost spot, and is left out, as at {where}", stacklevel=1
            )
        return np.where(lost, np.nan, slopes)

    return replace(frames, read=read)


def _usual(sizes: Array) -> Array:
    """Find the usual markers, in frames whose real slopes could not be that large."""
    is_large = sizes >= _USUAL.min()
    is_large[is_large] = np.isin(sizes[is_large], _USUAL)
    for frame in np.flatnonzero(is_large.any(axis=1)):
        others = sizes[frame, ~is_large[frame] & np.isfinite(sizes[frame])]
        if others.any():
            is_large[frame] &= sizes[frame] > _FAR * np.percentile(others, 98)
        else:  # A pure tilt may be a round number, but hardly a row of nines.
            is_large[frame] &= (sizes[frame] >= 999) & (sizes[frame] % 1000 != 0)
    return is_large
