"""An image without what its camera added: a colour mosaic, missing pixels and warm ones."""

import numpy as np
from scipy import ndimage

from frim_gpu.centroiding.patterns.walk import square_of
from frim_gpu.support.checks import Array

_MOSAIC = 0.3  # The share of the changes along a row that start a zigzag. Noise has up to 4 in 15.
_CLEAR = 5.0  # A warm pixel's excess over its neighbours, in standard deviations.
_SHARPER = 2.0  # And over that which a spot's own peak has.
_SAMPLE = 2**16  # Pixels.


class CleanImage:
    """An image whose bad pixels are NaN.

    Attributes
    ----------
    light : (rows, columns) float32
        With those filled in, and with any Bayer mosaic smoothed away.
    median : (rows, columns) float32
        Of each 3 × 3 pixels. It has no warm pixels, but blunts the spots too.
    noise : float
        Of a pixel.
    """

    def __init__(self, image: Array) -> None:
        light = _filled(image.astype(np.float32, copy=False))
        if _is_mosaic(light):
            median = np.empty_like(light)
            for row, column in np.ndindex(2, 2):
                median[row::2, column::2] = _median(light[row::2, column::2])
            self.noise = _noise(light[::2, ::2])
            self.light = _without_mosaic(light)
            self.median = _without_mosaic(median)
        else:
            self.noise = _noise(light)
            self.light = light
            self.median = _median(light)

    def cleaned(self, spots: Array, pitch: float) -> Array:
        """Return the light, with the median in the place of each pixel that is sharper than spots.

        `spots` has the places of some. This is the test of van Dokkum (PASP 113, 1420), with its
        limit taken from those.
        """
        excess = self.light - self.median
        reach = max(round(0.35 * pitch), 1)
        around = np.rint(spots[:, None] + square_of(1))
        rows = around.imag.astype(int).clip(0, excess.shape[0] - 1)
        columns = around.real.astype(int).clip(0, excess.shape[1] - 1)
        sharpness = (excess[rows, columns] / self._rise(rows, columns, reach)).max(axis=1)
        most = _SHARPER * np.percentile(sharpness, 75)

        rows, columns = np.nonzero(excess > _CLEAR * self.noise)
        limit = _CLEAR * self.noise + most * self._rise(rows, columns, reach)
        is_warm = excess[rows, columns] > limit
        warm = rows[is_warm], columns[is_warm]
        light = self.light.copy()
        light[warm] = self.median[warm]
        return light

    def _rise(self, rows: Array, columns: Array, reach: int) -> Array:
        """Return how far the median stands above its surroundings, and at least the noise."""
        height, width = self.median.shape
        lowest = np.full(rows.shape, np.inf)
        for down, across in reach * np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]):
            there = (rows + down).clip(0, height - 1), (columns + across).clip(0, width - 1)
            lowest = np.minimum(lowest, self.median[there])
        return np.maximum(self.median[rows, columns] - lowest, max(self.noise, 1e-30))


def _filled(image: Array) -> Array:
    """Put the mean of its neighbours in each pixel that is not a number."""
    is_known = np.isfinite(image)
    if is_known.all():
        return image
    if not is_known.any():
        raise ValueError("the image has no pixel that is a number")
    rows, columns = np.nonzero(~is_known)
    padded = np.pad(np.where(is_known, image, np.nan), 1, constant_values=np.nan)
    down, across = np.array([[0, 2, 1, 1], [1, 1, 0, 2]])[..., None]
    around = padded[rows + down, columns + across]
    counts = np.isfinite(around).sum(axis=0)
    means = np.nansum(around, axis=0) / np.maximum(counts, 1)
    filled = image.copy()
    filled[rows, columns] = np.where(counts > 0, means, np.median(image[is_known]))
    return filled


def _median(image: Array) -> Array:
    """Return the 3 × 3 median, many times sooner than SciPy would."""
    padded = np.pad(image, 1, "edge")
    median = np.empty_like(image)
    step = _SAMPLE // image.shape[1] + 1  # Rows that stay in the cache.
    for row in range(0, len(image), step):
        median[row : row + step] = _inner_median(padded[row : row + step + 2])
    return median


def _inner_median(padded: Array) -> Array:
    """It is the middle of the columns' largest low, middle middle and least high."""
    top, centre, bottom = padded[:-2], padded[1:-1], padded[2:]
    lows = _thirds(np.minimum(np.minimum(top, centre), bottom))
    middles = _thirds(_middle(top, centre, bottom))
    highs = _thirds(np.maximum(np.maximum(top, centre), bottom))
    low = np.maximum(np.maximum(lows[0], lows[1]), lows[2])
    high = np.minimum(np.minimum(highs[0], highs[1]), highs[2])
    return _middle(low, _middle(*middles), high)


def _thirds(padded: Array) -> tuple[Array, Array, Array]:
    return padded[:, :-2], padded[:, 1:-1], padded[:, 2:]


def _middle(a: Array, b: Array, c: Array) -> Array:
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def _noise(image: Array) -> float:
    """Take the quietest quarter of a mixed difference, as spots may cover all the rest."""
    rows = np.arange(0, len(image) - 2, max(image.size // _SAMPLE, 1))
    detail = np.diff(image[rows] - 2 * image[rows + 1] + image[rows + 2], 2)
    return float(np.percentile(abs(detail), 25)) / (6 * 0.319) if detail.size else 0.0


def _is_mosaic(image: Array) -> bool:
    """Whether the light goes up and down from pixel to pixel, more often than noise would."""
    changes = np.diff(image[:: image.size // _SAMPLE // 4 | 1])
    signs = np.sign(changes) * (abs(changes) > 3 * _noise(image[::2, ::2]))
    turns = signs[:, 1:] * signs[:, :-1] < 0
    zigzags = np.sum(turns[:, 2:] & turns[:, 1:-1] & turns[:, :-2])
    return bool(zigzags > _MOSAIC * np.count_nonzero(signs) + 16)


def _without_mosaic(image: Array) -> Array:
    """Give each pixel the same share of every colour."""
    for axis in range(2):
        image = ndimage.correlate1d(image, [0.25, 0.5, 0.25], axis, mode="mirror")
    return image
