"""How well a phase explains its slopes, and whether another convention would do better."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from frim_gpu.analysis.stencils import stencils_of, usable
from frim_gpu.conventions import LAYOUTS, ORDERS, Convention
from frim_gpu.lenslet_array import LensletArray, Lenslets
from frim_gpu.support.checks import Array

_FAR_BETTER = 0.6  # As a ratio of the curl that is left.
_TIE = 1.1


def misfit_sums(sensor: Lenslets, slopes: Array, phase: Array) -> Array:
    """Return ‖d − S w‖², ‖d‖² and the number of slopes, over those that are not missing."""
    slopes = usable(slopes)
    count = np.isfinite(slopes).sum()
    misfit = np.nansum((slopes - sensor.slopes(phase)) ** 2)
    if isinstance(sensor, LensletArray):  # Its fine grid can fit any slopes, even their curl.
        curl = stencils_of(sensor).curl(slopes)
        misfit = max(misfit, count / 2 * np.nansum(curl**2) / max(np.isfinite(curl).sum(), 1))
    return np.array([misfit, np.nansum(slopes**2), count])


def better_conventions(
    frames: Array, mask: Array, sensor: Lenslets, given: Convention
) -> list[Convention]:
    """Return the conventions that fit the raw `frames` best, if that is far better than `given`.

    The measure is the curl, which no phase can explain. A sign common to x and y leaves no trace,
    and on a symmetric mask neither does a transposition, so several may tie.
    """
    frames = usable(frames)
    if len(frames) > 1:
        # A static offset, such as the reference slopes, need not be the gradient of anything.
        present = np.isfinite(frames).sum(axis=0)
        moving = frames - np.nansum(frames, axis=0) / np.maximum(present, 1)
        if np.nansum(moving**2) > 1e-3 * np.nansum(frames**2):
            frames = moving

    def spread(convention: Convention) -> float:
        circulation = stencils_of(sensor).curl(convention.convert(frames, mask))
        known = circulation[np.isfinite(circulation)]
        # A handful of nodes would favour some convention by chance.
        return float(np.sqrt(np.mean(known**2))) if known.size >= 16 else np.inf

    distinct: dict[bytes, Convention] = {}
    for convention in _alternatives(given):
        source, factor = convention.mapping(mask)
        distinct.setdefault(source.tobytes() + np.sign(factor * factor[0]).tobytes(), convention)
    scores = {convention: spread(convention) for convention in distinct.values()}
    rounding = 1e-6 * abs(given.scale) * np.nanmax(abs(frames), initial=0)
    best = min(scores.values()) + rounding
    if not best < _FAR_BETTER * scores[given] < np.inf:
        return []
    return [convention for convention, score in scores.items() if score <= _TIE * best]


def _alternatives(given: Convention) -> Iterator[Convention]:
    """Yield the conventions with `given` first, so that of equal ones the nearest is kept."""
    for layout, order, flip in product(
        [given.layout, *LAYOUTS], [given.order, *ORDERS], [given.flip, None, "y"]
    ):
        yield replace(given, layout=layout, order=order, flip=flip)
