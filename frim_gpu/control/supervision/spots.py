"""Spots that stand out from the rest of their sensor in a trial, whatever the mirror does."""

from typing import Any

import numpy as np

from frim_gpu.control.supervision.trial import LOOKS
from frim_gpu.support.checks import Array

Series = Any
"""One sensor's (T, 2M) masked array, in which a missing slope is masked."""

_NOISY = 3.0  # A slope's median jump, over the RMS of the quiet ones' and over the assumed noise.
_QUARTILE = 0.32  # The lower one of the size of a normal variable, over its RMS.
_BUMP, _FOOT = 9.0, 5.0  # Over the median size, which is 0.67 of the RMS.


def are_noisy(changes: Series, noise: float) -> Array:
    """Return which jump about as a centroid of no light does, given their unexplained changes.

    Each frame is its own measure, since a cloud may pass. What only the later, larger dither stirs
    up is no noise.
    """
    sizes = abs(_less_tilt(changes))
    usual = np.sort(sizes.filled(np.inf), axis=1)[np.arange(len(sizes)), sizes.count(axis=1) // 4]
    jumps = sizes / np.maximum(usual / _QUARTILE, noise)[:, None]
    least = np.ma.minimum(np.ma.median(jumps, axis=0), np.ma.median(jumps[: LOOKS[1]], axis=0))
    return least.filled(0) > _NOISY


def are_on_bump(sky: Series, least: float) -> Array:
    """Return which pseudo-open-loop slopes lie on a bump that is steeper than `least` somewhere.

    Turbulence grows over the whole pupil at once, so it makes no such thing. Slopes that are
    mostly missing count too, since the steepest are lost as outliers.
    """
    sizes = abs(np.ma.median(_less_tilt(sky), axis=0))
    usual = np.ma.median(sizes)
    has_bump = sizes.max() > max(least, _BUMP * usual)
    is_lost = 2 * sky.count(axis=0) < sky.count(axis=0).max()
    return has_bump & (is_lost | (sizes.filled(0) > _FOOT * usual))


def _less_tilt(series: Series) -> Series:
    axes = series.reshape(len(series), 2, -1)
    return (axes - np.ma.median(axes, axis=2, keepdims=True)).reshape(series.shape)
