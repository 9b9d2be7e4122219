"""Spots that stand out from the rest of their sensor, in (T, 2M) series with NaN for gaps."""

import numpy as np

from frim_gpu.control.supervision.trial import LOOKS
from frim_gpu.support.checks import Array

_NOISY = 3.0  # A slope's median jump, over the RMS of the quiet ones' and over the assumed noise.
_QUARTILE, _MEDIAN = 0.32, 0.674  # Of the size of a normal variable, over its RMS.
_BUMP, _FOOT = 9.0, 5.0  # Over the median size of a slope.


def are_noisy(changes: Array, noise: float) -> Array:
    """Return which jump about as a centroid of no light does, given their unexplained changes.

    Each frame is its own measure, since a cloud may pass. What only the later, larger dither stirs
    up is no noise.
    """
    sizes = abs(_less_tilt(changes))
    jumps = sizes / np.fmax(_quantile(sizes, 0.25) / _QUARTILE, noise)[:, None]
    return np.minimum(_quantile(jumps.T), _quantile(jumps[: LOOKS[1]].T)) > _NOISY


def are_on_bump(sky: Array, limit: float, least: float) -> Array:
    """Return which pseudo-open-loop slopes lie on a bump that is steeper than `least` somewhere.

    Turbulence grows over the whole pupil at once, so it makes no such thing. It counts only if
    it nears the `limit` of outliers and slopes are lost. One that is all in sight can be corrected.
    """
    sizes = abs(_quantile(_less_tilt(sky).T))
    usual = float(_quantile(sizes))
    frames = np.isfinite(sky).sum(axis=0)
    is_lost = 2 * frames < frames.max()
    has_bump = is_lost.any() and (sizes > max(least, limit / 2, _BUMP * usual)).any()
    return has_bump & (is_lost | (sizes > _FOOT * usual))


def roughness(sky: Array) -> tuple[float, bool]:
    """Return the bulk of some slopes less their tilt, and whether any is as steep as on a bump."""
    sizes = abs(_less_tilt(sky))
    bulk = bulk_of(sizes)
    return bulk, bool((sizes > _BUMP * _MEDIAN * bulk).any())


def bulk_of(slopes: Array) -> float:
    """Return the RMS slope of the turbulence, from the median, which a bump hardly moves."""
    return float(np.nan_to_num(_quantile(abs(slopes).ravel()))) / _MEDIAN


def _less_tilt(series: Array) -> Array:
    axes = series.reshape(len(series), 2, -1)
    return (axes - _quantile(axes)[..., None]).reshape(series.shape)


def _quantile(values: Array, share: float = 0.5) -> Array:
    """Along the last axis, and NaN for a row of NaN. NumPy's own loops over the rows in Python."""
    ranks = (share * np.isfinite(values).sum(axis=-1, keepdims=True)).astype(int)
    return np.take_along_axis(np.sort(values), ranks, axis=-1)[..., 0]
