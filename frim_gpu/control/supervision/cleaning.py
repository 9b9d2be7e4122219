"""Taking out of a trial's slopes whatever says nothing of how the bench answers."""

import numpy as np
from scipy import ndimage

from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

MANY_SLOPES = 32
"""A sensor with fewer has no usual slope to compare the others with."""

_GLITCH, _AROUND = 100.0, 11  # A factor on the energy of a change, over that of so many around it.
_PLATEAU, _CROWDED = 0.7, 0.2  # Of the largest slope; and the share above that when they saturate.
_LEAST_SAMPLES = 100


def less_glitches(slopes: Array, model: MeasurementModel) -> Array:
    """Put NaN in (T, Σ 2M) slopes where a sensor's frame is far from those on both sides."""
    result = slopes.copy()
    for part in model.slices:
        lit = np.flatnonzero(np.isfinite(slopes[:, part]).any(axis=1))
        leaps = np.nansum(np.diff(slopes[lit, part].astype(float), axis=0) ** 2, axis=1)
        is_far = leaps > _GLITCH * ndimage.median_filter(leaps, _AROUND, mode="mirror")
        is_far = np.pad(is_far, 1, constant_values=True)
        if len(lit) > _AROUND:
            result[lit[is_far[:-1] & is_far[1:]], part] = np.nan
    return result


def less_jitter(slopes: Array, model: MeasurementModel) -> Array:
    """Take each laser's mean out of (T, Σ 2M) slopes."""
    result = slopes.copy()
    for beam, part in zip(model.beams, model.slices, strict=True):
        for axis in np.split(result[:, part], 2, axis=1) if beam.ignored else ():
            axis -= (np.nansum(axis, axis=1) / np.isfinite(axis).sum(axis=1).clip(1))[:, None]
    return result


def are_saturated(slopes: Array, model: MeasurementModel) -> Array:
    """Return which of (T, Σ 2M) slopes crowd at the end of their sensor's range.

    They cannot answer, and that is no fault.
    """
    result = np.zeros(slopes.shape, bool)
    for part in model.slices:
        sizes = abs(slopes[:, part])
        present = np.isfinite(sizes)
        if sizes.shape[1] >= MANY_SLOPES and present.any():
            is_high = sizes > _PLATEAU * np.percentile(sizes[present], 99)
            others = present.sum() - is_high.sum()
            if is_high.sum() > _CROWDED * present.sum() and others >= _LEAST_SAMPLES:
                result[:, part] = is_high
    return result
