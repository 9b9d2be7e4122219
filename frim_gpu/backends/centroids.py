"""Centres of gravity in plain NumPy. Numba and CUDA do the same, compiled.

Photon noise gives a centroid a variance of one over its flux, so its weight is its flux.
"""

from typing import Any

import numpy as np

from frim_gpu.backends.windows import (
    ASTRAY,
    EDGE,
    GLARE,
    HEAVIEST,
    LEAST_LIT,
    SATURATED,
    TRIMS,
    Windows,
    full_well,
    pixels_of,
)
from frim_gpu.support.checks import Array


class Centroids:
    """Measures checked images into (2M,) float32 slopes and weights, and (M,) `flux`."""

    device: Any = None

    def __init__(self, windows: Windows) -> None:
        self.windows = windows
        self.flux = np.zeros(len(windows.corners), np.float32)
        self._pixels = pixels_of(windows.corners, windows.side, windows.shape[1])

    def last_flux(self) -> Array:
        """Return a copy of `flux` on the host."""
        return self.flux.copy()

    @np.errstate(invalid="ignore", divide="ignore", over="ignore")
    def measure(self, image: Array, slopes: Array, weights: Array) -> None:
        """A spot with no light is NaN, and has no weight."""
        w = self.windows
        raw = image.ravel()[self._pixels].astype(np.float32)
        values = np.nan_to_num((raw - w.dark) * w.gain, nan=0, posinf=np.inf)
        least = np.maximum(w.fraction * values.max(axis=(1, 2), keepdims=True), w.threshold)
        values = np.where(values >= least, values, 0)
        tapered = values * w.tapers[:, 0, None] * w.tapers[:, 1, :, None]
        centres = [tapered.sum(axis) @ np.arange(w.side) / tapered.sum((1, 2)) for axis in (1, 2)]
        flux = values.sum((1, 2))
        is_lit = np.isfinite(centres[0] + centres[1]) & (flux >= w.least_flux)
        is_lit &= is_lit.sum() >= LEAST_LIT * len(is_lit)
        x, y = np.where(is_lit, centres, np.nan)
        shifts = (x + 1j * y - w.references @ [1, 1j]) / w.axis
        slopes[:] = np.append(shifts.real, shifts.imag)

        self.flux[:] = np.where(is_lit, flux, 0)
        is_full = ((raw >= full_well(w.saturation, image.dtype)) & (w.gain > 0)).any(axis=(1, 2))
        is_astray = np.maximum(abs(x - (w.side - 1) / 2), abs(y - (w.side - 1) / 2)) > EDGE * w.side
        trust = np.where(is_full, SATURATED, 1) * np.where(is_astray, ASTRAY, 1)
        weights.reshape(2, -1)[:] = trust * np.minimum(self.flux / _usual(self.flux), HEAVIEST)


def _usual(flux: Array) -> float:
    """Return the mean of the lit spots that do not glare."""
    kept = flux[flux > 0]
    for _ in range(TRIMS):
        kept = kept[kept <= GLARE * kept.sum() / (len(kept) - 1 + GLARE)]
    return float(kept.mean()) if len(kept) else 1.0


def measured(windows: Windows, image: Array) -> tuple[Array, Array]:
    """Return the slopes and the weights of one image."""
    slopes, weights = np.zeros((2, 2 * len(windows.corners)), np.float32)
    Centroids(windows).measure(image, slopes, weights)
    return slopes, weights
