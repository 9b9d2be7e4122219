"""From a star's magnitude and the seeing, to its spots and the noise of their centroids."""

import math
from typing import NamedTuple

from frim_gpu.support.checks import Array

PIXEL = math.pi
"""The slope that moves a diffraction-limited spot by a pixel, which is half of its width."""

_PLANCK_TIMES_LIGHT = 1.98645e-25  # J m


class Band(NamedTuple):
    """Its centre and its width in metres, and the flux of magnitude 0 in W / m² / m."""

    wavelength: float
    width: float
    flux: float

    def photons(self, magnitude: float) -> float:
        """Return those of a square metre in a second, above the atmosphere."""
        power = self.flux * self.width * 10 ** (-0.4 * magnitude)
        return power * self.wavelength / _PLANCK_TIMES_LIGHT


BANDS = {
    "U": Band(366e-9, 66e-9, 4.175e-2),
    "B": Band(438e-9, 94e-9, 6.32e-2),
    "V": Band(545e-9, 88e-9, 3.631e-2),
    "R": Band(641e-9, 138e-9, 2.177e-2),
    "I": Band(798e-9, 149e-9, 1.126e-2),
    "J": Band(1220e-9, 213e-9, 3.147e-3),
    "H": Band(1630e-9, 307e-9, 1.138e-3),
    "K": Band(2190e-9, 390e-9, 3.961e-4),
}
"""On Vega's scale. The centres and fluxes are from Bessell, Castelli and Plez (A&A 333, 231)."""


class Light(NamedTuple):
    """What one sensor has to measure with. Its pixels are half as wide as its spots."""

    photons: float = 100.0  # In a fully lit subaperture, in a frame.
    read_noise: float = 0.5
    pixels: int = 4  # Across a window.
    pixel: float = PIXEL  # The slope that moves a spot by one, in radians at the wavelength of r0.
    background: float = 0.0  # The sky's photons in a pixel.
    excess_noise: float = 1.0  # The factor on the photon noise.
    spot: float = 1.0  # Its FWHM, in arcseconds.

    @property
    def pixel_noise(self) -> float:
        """That of a pixel with no spot, in electrons."""
        return math.sqrt(self.read_noise**2 + self.excess_noise**2 * self.background)

    def slope_noise(self, photons: Array) -> Array:
        """Return a centroid's error in radians across the subaperture.

        The two terms are Rousset's, in chapter 5 of Roddier's "Adaptive Optics in Astronomy".
        """
        of_photons = self.excess_noise**2 / (2 * photons)
        of_pixels = (self.pixel_noise * self.pixels**2 / (2 * photons)) ** 2 / 3
        return self.pixel * (of_photons + of_pixels) ** 0.5


def spot_width(wavelength: float, pitch: float, r0: float, source: float = 0.0) -> float:
    """Return a spot's FWHM in radians, for r0 at that wavelength and a source's own width.

    A short exposure has a narrower core than the seeing, but its halo costs a centroid as much.
    """
    return math.hypot(wavelength / pitch, wavelength / r0, source)
