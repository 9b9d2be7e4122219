"""Each pixel's calibration: as it is given, or as an image of spots shows it.

`options` are `Centroider`'s arguments by name, of which any may be absent.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from frim_gpu.support import checks
from frim_gpu.support.arrays import AS_GIVEN
from frim_gpu.support.checks import Array

_HOT, _CLEAR = 0.1, 8.0  # A hot pixel: its neighbours over itself, and itself over the noise.
_DARKEST, _LEAST_BARE = 5, 200  # Where the background is first sought: in percent, and in pixels.
_NEIGHBOURS = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)


class Levels(NamedTuple):
    """An image's `light`, with no background, noise or hot pixel, and the options that give it."""

    light: Array
    dark: Array
    threshold: float
    bad: Array


def check_image(name: str, values: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Return an image. If it must have a `shape`, one number may stand for all its pixels."""
    image = checks.real_array(name, values, unit=AS_GIVEN)
    if shape and image.shape not in ((), shape):
        raise ValueError(f"{name} must have the images' shape, {shape}, got {image.shape}")
    return np.broadcast_to(image, shape or checks.image_shape(image.shape))


def calibration(shape: tuple[int, ...], options: dict[str, Any]) -> tuple[Array, Array]:
    """Return each pixel's dark and gain. Both are 0 for one that cannot be used."""
    usual = {"dark": 0.0, "flat": 1.0, "bad": False}
    dark, flat, bad = (check_image(k, options.get(k, value), shape) for k, value in usual.items())
    is_good = (bad == 0) & np.isfinite(dark) & (flat > 0) & (flat < math.inf)
    if not is_good.any():
        raise ValueError("every pixel is bad, or has a dark or a flat that cannot be used")
    # A flat field may be in counts, and the threshold must stay in those of the image.
    gain = np.median(flat[is_good]) / np.where(is_good, flat, math.inf)
    return np.where(is_good, dark, 0.0), gain.clip(max=1e6)


def check_saturation(count: float) -> float:
    """Return the raw count of a saturated pixel, which may be infinite."""
    return math.inf if count == math.inf else checks.number("saturation", count)


def find_light(image: Array, options: dict[str, Any]) -> tuple[Array, Array, float, Array]:
    """Return an image less its background, the dark, the noise, and the pixels that are no use."""
    dark, gain = calibration(image.shape, options)
    light = np.where((gain > 0) & np.isfinite(image), image - dark, np.nan)
    if np.isnan(light).all():
        raise ValueError("the image has no pixel that is a number")
    background, noise, _ = find_background(light)
    if "dark" not in options:
        dark += background
    return np.nan_to_num(light - background) * gain, dark, noise, np.isnan(light)


def find_levels(image: Array, options: dict[str, Any]) -> Levels:
    """Keep the options that are given, and take the others from an image of spots."""
    light, dark, noise, _ = find_light(image, options)
    is_bad = calibration(image.shape, options)[1] == 0
    hot = _hot_pixels(light, noise)
    light[hot | (light < 3 * noise)] = 0
    if options.get("read_noise") is not None:
        noise = checks.number("read_noise", options["read_noise"], 0)
    return Levels(light, dark, options.get("threshold", 3 * noise), hot | is_bad)


def least_flux(threshold: float, noise: float, pixels: int) -> float:
    """Return the flux that a window of so many pixels does not reach by its noise alone."""
    if not noise:
        return 0.0
    level = threshold / noise
    mean = math.exp(-(level**2) / 2) / math.sqrt(2 * math.pi)  # Of a pixel, past the threshold.
    variance = level * mean + math.erfc(level / math.sqrt(2)) / 2 - mean**2
    return noise * (pixels * mean + 5 * math.sqrt(pixels * variance)) + threshold


def find_background(light: Array) -> tuple[float, float, Array]:
    """Return the level of the bare pixels, their noise, and where they are. NaN is none of them.

    The spots' wings may cover most of an image. So this starts from the darkest patches, and takes
    in whatever the noise cannot tell from those.
    """
    smooth = ndimage.uniform_filter(np.nan_to_num(light, nan=np.nanmax(light)), 3)
    smooth[np.isnan(light)] = np.inf
    darkest = smooth[np.isfinite(light)]
    limit = np.percentile(darkest, min(max(_DARKEST, 100 * _LEAST_BARE / len(darkest)), 40))
    for _ in range(3):
        is_bare = smooth <= limit
        # The noise is from the upper tail: a camera may clip the lower, and rounds the middle.
        level, high = np.percentile(light[is_bare], [50, 99])
        noise = (high - level) / 2.33
        limit = max(limit, level + noise)
    return float(level), float(noise), is_bare


def _hot_pixels(light: Array, noise: float) -> Array:
    """Return the bright pixels that stand alone, unless the spots themselves are that narrow."""
    around = ndimage.maximum_filter(light, footprint=_NEIGHBOURS, mode="constant")
    is_peak = (light > around) & (light > _CLEAR * noise)
    alone = is_peak & (around < np.maximum(_HOT * light, 3 * noise)) & (around < light / 3)
    return alone & (light[alone].sum() < light[light > _CLEAR * noise].sum() / 4)
