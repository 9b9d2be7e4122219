"""A simulated camera behind a lenslet array."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import erf

from frim_gpu.lenslet_array import Lenslets
from frim_gpu.simulation.photometry import PIXEL, Light
from frim_gpu.support.checks import Array

DARK = 100
"""The usual offset, in counts."""

_WIDTH = 2 / math.sqrt(8 * math.log(2))  # The σ of a spot that is two pixels wide.
_BRIGHTEST = 5e4  # Photons in a spot of that width, which then fits 15 bits.


@dataclass(frozen=True, eq=False)
class Detector:
    """Draws slopes as Gaussian spots. A pixel holds `dark` and `gain` times its electrons."""

    shape: tuple[int, int]
    positions: Array  # (M, 2): x and y of each spot with no slope, in pixels.
    photons: Array  # (M,): the mean of each.
    read_noise: float  # In electrons.
    scale: Array | float = PIXEL  # The slope that moves a spot by a pixel,
    axis: complex = 1  # along the lattice's axes, whose x is this step in the image.
    width: float = _WIDTH
    dark: Array | float = DARK
    gain: Array | float = 1.0
    dtype: type = np.int16
    background: float = 0.0  # The sky's photons in a pixel.
    excess_noise: float = 1.0

    @classmethod
    def behind(cls, sensor: Lenslets, pitch: int, photons: Array, read_noise: float) -> Self:
        """Return a camera with `pitch` pixels across a lenslet, and one to spare all round."""
        columns, rows = (round(pitch * (side + 2)) for side in sensor.grid.sides / sensor.pitch)
        places = np.round((sensor.centres - sensor.grid.origin) / sensor.pitch, 9)
        positions = pitch * (places + 1) - 0.5
        return cls((rows, columns), positions, photons.clip(max=_BRIGHTEST), read_noise)

    def under(self, light: Light) -> Self:
        """Return the same camera with the pixels, the sky and the noise of some light."""
        return replace(
            self,
            read_noise=light.read_noise,
            scale=light.pixel,
            background=light.background,
            excess_noise=light.excess_noise,
        )

    def with_scale(self, scale: float) -> Self:
        """Return the same camera under the same light, with pixels that span this slope."""
        finer = float(np.mean(self.scale)) / scale
        background = self.background / finer**2
        return replace(self, scale=scale, width=finer * self.width, background=background)

    def reference(self, slope: float = 0.0) -> Array:
        """Return a bright image of a flat wavefront, or of a tilt, with no noise."""
        photons = _BRIGHTEST / self.photons.max() * self.photons
        return self._counts(self._light(np.full(self.positions.size, slope), photons))

    def expose(self, slopes: Array, flux: Array | float, random: np.random.Generator) -> Array:
        """Return a noisy image, given each spot's flux over its mean. A NaN slope has no light."""
        electrons: Array = random.poisson(self._light(slopes, flux * self.photons))
        if self.excess_noise > 1:  # As the register of an EMCCD multiplies them.
            spread = self.excess_noise**2 - 1
            electrons = random.gamma(electrons / spread, spread)
        return self._counts(electrons + random.normal(0, self.read_noise, self.shape))

    def _light(self, slopes: Array, photons: Array) -> Array:
        along_x, along_y = np.reshape(slopes / self.scale, (2, -1))
        shifts = self.axis * (along_x + 1j * along_y)
        photons = np.where(np.isfinite(shifts), photons, 0)
        shifts = np.nan_to_num(shifts)
        rows, down = self._profile(self.positions[:, 1] + shifts.imag, self.shape[0])
        columns, across = self._profile(self.positions[:, 0] + shifts.real, self.shape[1])
        light = photons[:, None, None] * down[:, :, None] * across[:, None]
        pixels = rows[:, :, None] * self.shape[1] + columns[:, None]
        image = np.bincount(pixels.ravel(), light.ravel(), math.prod(self.shape))
        return image.reshape(self.shape) + self.background

    def _profile(self, centres: Array, length: int) -> tuple[Array, Array]:
        """Return the pixels that each spot lights along one axis, and its share in each."""
        reach = math.ceil(4.5 * self.width)
        nearest = np.rint(centres.clip(-2 * reach, length + 2 * reach)).astype(int)
        pixels = nearest[:, None] + np.arange(-reach, reach + 1)
        offsets = (pixels - centres[:, None]) / (math.sqrt(2) * self.width)
        half = 0.5 / (math.sqrt(2) * self.width)
        shares = (erf(offsets + half) - erf(offsets - half)) / 2
        inside = pixels.clip(0, length - 1)
        return inside, np.where(pixels == inside, shares, 0)

    def _counts(self, electrons: Array) -> Array:
        counts = self.dark + self.gain * electrons
        if np.issubdtype(self.dtype, np.integer):
            counts = np.rint(counts).clip(0, np.iinfo(self.dtype).max)
        return counts.astype(self.dtype)
