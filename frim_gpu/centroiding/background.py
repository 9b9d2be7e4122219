"""A camera's bare pixels, which show its noise, and whether its background has moved."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from frim_gpu.centroiding.pixels import find_background
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

PERIOD = 127
"""The images between two looks."""

_FEWEST, _MOST = 32, 255  # Pixels.
_SMALLEST_SPOT = 4  # Pixels across a window. A smaller one is lit all over.
_HARM = 0.05  # What a drift must add to a window to matter, over a spot's flux.


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)


class Background:
    """Watches pixels that have no light in the `reference`, or else those far from any in use.

    A drift adds to a subaperture's flux over an `area` of so many pixels.

    Attributes
    ----------
    noise : float
        Of a pixel, in counts. Unless it is given or they show it, it is a third of the threshold.
    report : callable
        It is given a message when the background moves.
    """

    def __init__(
        self,
        used: Array,
        dark: Array,
        gain: Array,
        reference: Array | None,
        read_noise: float | None,
        threshold: float = 0.0,
        area: int = 1,
    ) -> None:
        self.report: Callable[[str], object] = _warn
        self.noise = threshold / 3
        self._area = area
        self._level = 0.0
        self._has_moved = False
        is_covered = np.zeros(dark.shape, bool)
        is_covered.ravel()[used] = True
        is_bare = ~ndimage.maximum_filter(is_covered, 5) & (gain > 0)
        if reference is not None:
            is_usable = np.isfinite(reference) & (gain > 0)
            if area < _SMALLEST_SPOT**2 or is_bare.sum() >= _MOST:
                is_usable &= is_bare
            if is_usable.sum() >= _FEWEST:
                light = np.where(is_usable, reference - dark, np.nan)
                self._level, self.noise, is_bare = find_background(light)
        if threshold:  # The user may know better than a reference that is all wings.
            self.noise = min(self.noise, threshold)
        if read_noise is not None:
            self.noise = checks.number("read_noise", read_noise, 0)
        bare = np.flatnonzero(is_bare)
        self._pixels = bare[:: -(-len(bare) // _MOST)] if len(bare) >= _FEWEST else bare[:0]
        self._dark = dark.ravel()[self._pixels]

    def look(self, image: Array, flux: Array) -> None:
        """Report a background that has left both the dark and the reference's, once."""
        values = image.ravel()[self._pixels] - self._dark
        values = values[np.isfinite(values)]
        if not (len(values) and image.any()):
            return
        level = float(np.median(values))
        drift = min(level, level - self._level, key=abs)
        least = max(self.noise, _HARM * float(np.median(flux)) / self._area)
        if abs(drift) > 1.5 * least > 0 and not self._has_moved:
            self._has_moved = True
            self.report(
                f"the camera's background has moved by {drift:+.3g} counts, which changes the "
                "slopes' gain; take a new dark"
            )
        elif abs(drift) <= least:
            self._has_moved = False
