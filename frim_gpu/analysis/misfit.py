"""How well a phase explains its slopes, and whether another convention would do better."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from frim_gpu.conventions import LAYOUTS, ORDERS, Convention
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import MAX_SLOPE

_FAR_BETTER = 0.6  # As a ratio of the curl that is left.
_TIE = 1.1


def usable(slopes: Array) -> Array:
    """Return float64 slopes with NaN for every missing one."""
    return np.where(abs(slopes) <= MAX_SLOPE, slopes, np.nan).astype(np.float64, copy=False)


def misfit_sums(sensor: ShackHartmann, slopes: Array, phase: Array) -> Array:
    """Return ‖d − S w‖², ‖d‖² and the number of slopes, over those that are not missing."""
    slopes = usable(slopes)
    misfit = slopes - sensor.slopes(phase)
    return np.array([np.nansum(misfit**2), np.nansum(slopes**2), np.isfinite(slopes).sum()])


def curl(slopes: Array, mask: Array) -> Array:
    """Return the circulation of (T, 2M) slopes around each inner node, NaN where it is unknown.

    It is zero for the slopes of any phase, and has the variance of the noise on one slope.
    """
    rising, falling = _diagonals(slopes, mask)
    return rising[:, 1:, :-1] - rising[:, :-1, 1:] + falling[:, 1:, 1:] - falling[:, :-1, :-1]


def divergence(slopes: Array, mask: Array) -> Array:
    """Return the outflow of the slopes from each inner node, scaled like `curl`."""
    rising, falling = _diagonals(slopes, mask)
    return rising[:, 1:, 1:] - rising[:, :-1, :-1] + falling[:, :-1, 1:] - falling[:, 1:, :-1]


def _diagonals(slopes: Array, mask: Array) -> tuple[Array, Array]:
    maps = np.full((len(slopes), 2, *mask.shape), np.nan)
    maps[..., mask] = usable(slopes).reshape(len(slopes), 2, -1) / np.sqrt(8)
    return maps[:, 0] + maps[:, 1], maps[:, 0] - maps[:, 1]


def better_conventions(
    frames: Array, mask: Array, valid: Array, given: Convention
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
        circulation = curl(convention.convert(frames, mask), valid)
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
