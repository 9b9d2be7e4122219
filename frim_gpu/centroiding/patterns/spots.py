"""Finding each spot on its own, against its local background."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from frim_gpu.support.checks import Array

_SAMPLES = 7  # The fewest pixels across a lenslet, in an image that has been halved.
_SPOT, _SKY = 1 / 8, 1 / 2  # The σ of the two smoothings, in pitches.
_RING = 0.4 * np.exp(2j * np.pi * np.arange(16) / 16)  # Around a spot, in pitches.
_STRONG = 0.3  # A sure spot's height, over a usual one's,
_CLEAR = 3.0  # and over the noise of the smoothed image.
_RIPPLE = 0.005  # The least, over the light. Halving leaves a fainter moiré of a finer lattice.
_MARGIN = 0.28  # Pitches from a spot to the image's edge.
_BEFORE = np.array([[1, 1, 1], [1, 0, 0], [0, 0, 0]], bool)
_STEPS = 4


class Peaks(NamedTuple):
    """Rough places, and how far each stands above the brightest point of a ring around it.

    So a border, an arc or a streak has no height.
    """

    places: Array
    heights: Array
    noise: float

    @property
    def usual(self) -> float:
        """A spot's height. Neither many faint peaks nor a few glaring ones have a say in it."""
        if not len(self.heights):
            return 0.0
        heights = np.sort(self.heights)
        capped = np.minimum(heights, heights[-min(len(heights), 4)])
        power = np.cumsum(capped.astype(float) ** 2)
        return float(capped[np.searchsorted(power, power[-1] / 2)])

    @property
    def is_sure(self) -> Array:
        """Whether each could only be a spot, and so must be explained by the lattice."""
        return self.heights > max(_STRONG * self.usual, _CLEAR * self.noise)


class ScaleSpace:
    """An image, and its halvings, so that a wide smoothing costs as little as a narrow one."""

    def __init__(self, image: Array, noise: float) -> None:
        self._levels = [image]
        self._noise = noise
        self._darkest = np.percentile(image.ravel()[:: image.size // 2**14 | 1], 1)

    def peaks(self, pitch: float) -> Peaks:
        """Return the maxima of a difference of Gaussians that suits spots about this far apart."""
        level = max(int(math.log2(pitch / _SAMPLES)), 0)
        while len(self._levels) <= level:
            self._levels.append(_halved(self._levels[-1]))
        image = self._levels[level]
        spacing = pitch / 2**level
        smooth = ndimage.gaussian_filter(image, _SPOT * spacing, mode="nearest")
        detail = smooth - ndimage.gaussian_filter(image, _SKY * spacing, truncate=3)
        # Of equal pixels, as around a spot that lies between them, only the first is a peak.
        is_peak = detail > np.maximum(ndimage.maximum_filter(detail, footprint=_BEFORE), 0)
        is_peak &= detail >= ndimage.maximum_filter(detail, footprint=_BEFORE[::-1, ::-1])
        rows, columns = np.nonzero(is_peak[1:-1, 1:-1])
        rows += 1
        columns += 1
        top = detail[rows, columns]
        places = columns + _vertex(detail[rows, columns - 1], top, detail[rows, columns + 1])
        places = places + 1j * (
            rows + _vertex(detail[rows - 1, columns], top, detail[rows + 1, columns])
        )
        ring = places[:, None] + spacing * _RING
        around = ndimage.map_coordinates(detail, [ring.imag, ring.real], order=1, mode="nearest")
        heights = top - around.max(axis=1)

        noise = self._noise / max(2 * math.sqrt(math.pi) * _SPOT * pitch, 1)
        least = np.maximum(noise, _RIPPLE * (smooth[rows, columns] - self._darkest))
        places *= 2**level
        is_kept = (heights > least) & (top > _CLEAR * noise)
        is_kept &= is_inside(places, self._levels[0].shape, _MARGIN * pitch)
        return Peaks(places[is_kept], heights[is_kept], noise)


def is_inside(places: Array, shape: tuple[int, ...], margin: float) -> Array:
    """Return whether each place is at least so many pixels from an image's edge."""
    margin -= 0.5
    across = (places.real >= margin) & (places.real <= shape[1] - 1 - margin)
    return np.asarray(across & (places.imag >= margin) & (places.imag <= shape[0] - 1 - margin))


def centroids(image: Array, places: Array, pitch: float) -> tuple[Array, Array]:
    """Return the exact places of some spots, and their fluxes under a Gaussian weight.

    Each is where the weighted centre of gravity of Baker and Moallem (2007) comes to rest, so a
    halo does not pull it. The background is the plane that fits the rim of the spot's own window.
    """
    half = max(round(0.45 * pitch), 2)
    width = min(max(_SPOT * pitch, 1.5), pitch / 5)
    centres = np.rint(places)
    windows = windows_at(image, centres, half)
    line = np.arange(-half, half + 1, dtype=np.float32)
    left, right = (windows[:, :, side].mean(axis=1, keepdims=True) for side in (0, -1))
    low, high = (windows[:, side].mean(axis=1, keepdims=True) for side in (0, -1))
    windows -= ((left + right + low + high) / 4 + (right - left) / (2 * half) * line)[:, None]
    windows -= ((high - low) / (2 * half) * line)[:, :, None]

    offsets = np.column_stack([(places - centres).imag, (places - centres).real])
    for _ in range(_STEPS):
        distances = ((line - offsets[..., None]) / width).astype(np.float32)
        powers = np.exp(-(distances**2) / 2)[..., None] * distances[..., None] ** np.arange(
            3, dtype=np.float32
        )
        moments = powers[:, 0].mT @ windows @ powers[:, 1]
        flux = np.maximum(moments[:, :1, 0], 1e-30)
        means = np.column_stack([moments[:, 1, 0], moments[:, 0, 1]]).clip(-flux, flux) / flux
        squares = np.column_stack([moments[:, 2, 0], moments[:, 0, 2]]).clip(0, flux) / flux
        # The weight holds the centre of gravity back by the share that Newton's step makes up for.
        offsets += width * (means / np.maximum(1 - squares + means**2, 0.15)).clip(-0.5, 0.5)
    return centres + offsets @ [1j, 1], moments[:, 0, 0]


def windows_at(image: Array, places: Array, half: int) -> Array:
    """Return (M, side, side) copies of the pixels within `half` of each place."""
    views = sliding_window_view(np.pad(image, half, "edge"), (2 * half + 1,) * 2)
    rows = np.rint(places.imag).astype(int).clip(0, image.shape[0] - 1)
    columns = np.rint(places.real).astype(int).clip(0, image.shape[1] - 1)
    return views[rows, columns]


def _halved(image: Array) -> Array:
    """Return every other pixel of every other row, after a binomial smoothing."""
    for _ in range(2):
        rows = np.pad(image, [(2, 2), (0, 0)], "edge")
        image = 6 * rows[2:-2:2] + 4 * (rows[1:-3:2] + rows[3:-1:2]) + rows[:-4:2] + rows[4::2]
        image = image.T
    return image / 256


def _vertex(before: Array, top: Array, after: Array) -> Array:
    """Return where the parabola through three values peaks, from the middle one."""
    return (after - before) / (2 * np.maximum(2 * top - before - after, 1e-30))
