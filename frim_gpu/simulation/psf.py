"""Long exposures: their sizes, and their file. Each has two pixels per λ / D."""

import math
from collections.abc import Callable, Mapping
from typing import BinaryIO

import numpy as np
from scipy import fft, optimize, special

from frim_gpu.simulation.config import Config
from frim_gpu.support.checks import Array
from frim_gpu.units import ARCSECOND

FORMAT_VERSION = 1

_FINER = 8  # The rings of the transfer function for each of its samples.


def pixel_scale(config: Config, wavelength: float) -> float:
    """Return a pixel's side, in milliarcseconds."""
    return 1e3 * wavelength / (2 * config.telescope.diameter) / ARCSECOND


class RadialProfile:
    """A PSF's mean around its centre. It is exact between the pixels, by a Hankel transform."""

    def __init__(self, psf: Array) -> None:
        side = len(psf)
        transfer = fft.fft2(fft.ifftshift(psf)).real.ravel()
        axis = fft.fftfreq(side)
        frequencies = np.hypot(axis, axis[:, None]).ravel()
        rings = np.rint(frequencies * side * _FINER).astype(int)
        counts = np.bincount(rings)
        self._frequencies = np.bincount(rings, frequencies)[counts > 0] / counts[counts > 0]
        self._transfer = np.bincount(rings, transfer)[counts > 0] / (side**2 * transfer[0])
        self._radii = np.geomspace(0.25, side / 2, 60)

    def intensity(self, radius: float) -> float:
        """Return the share of the light in a pixel, at a radius in pixels."""
        return float(self._transfer @ special.j0(2 * np.pi * radius * self._frequencies))

    def encircled(self, radius: float) -> float:
        """Return the share of the light within it."""
        angles = np.maximum(2 * np.pi * radius * self._frequencies, 1e-9)
        return float(np.pi * radius**2 * self._transfer @ (2 * special.j1(angles) / angles))

    def fwhm(self) -> float:
        """Return it in pixels, or NaN if it is past the image."""
        half = self.intensity(0) / 2
        return 2 * self._first_root(lambda radius: half - self.intensity(radius))

    def diameter_of(self, share: float) -> float:
        """Return that of the circle that holds a share of the light, likewise."""
        return 2 * self._first_root(lambda radius: self.encircled(radius) - share)

    def _first_root(self, function: Callable[[float], float]) -> float:
        below = 0.0
        for radius in self._radii.tolist():
            if function(radius) > 0:
                return float(optimize.brentq(function, below, radius))
            below = radius
        return math.nan


def write_psfs(
    file: BinaryIO, config: Config, controller: str, directions: Array, cubes: Mapping[float, Array]
) -> None:
    """Write a cube of the directions for each wavelength, and then a table of those directions."""
    from astropy.io import fits  # It would load in every worker.

    hdus = fits.HDUList()
    for wavelength, cube in cubes.items():
        hdu = fits.ImageHDU(cube) if hdus else fits.PrimaryHDU(cube)
        header = hdu.header
        scale = pixel_scale(config, wavelength)
        header["EXTNAME"] = f"{1e9 * wavelength:.9g}NM"
        header["FRIMVERS"] = FORMAT_VERSION, "version of this frim-gpu format"
        header["WAVELEN"] = wavelength, "[m] wavelength"
        header["PIXSCALE"] = scale / 1e3, "[arcsec] of a pixel"
        header["CONTROL"] = controller
        header["COMMENT"] = "A perfect image peaks at 1. Each plane is a row of DIRECTIONS."
        for axis in "12":
            header[f"CRPIX{axis}"] = cube.shape[-1] // 2 + 1
            header[f"CRVAL{axis}"] = 0.0
            header[f"CDELT{axis}"] = scale / 1e3
            header[f"CUNIT{axis}"] = "arcsec"
        hdus.append(hdu)
    columns = [
        fits.Column(n, "D", "arcsec", array=v) for n, v in zip("XY", directions.T, strict=True)
    ]
    hdus.append(fits.BinTableHDU.from_columns(columns, name="DIRECTIONS"))
    hdus.writeto(file)
