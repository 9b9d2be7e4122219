"""The light in a simulated sensor's spots: their noise, their scintillation, and their image."""

import math

import numpy as np
from scipy.special import erf

from frim_gpu.backends.windows import HEAVIEST
from frim_gpu.sensor import ShackHartmann
from frim_gpu.simulation.config import Config
from frim_gpu.support.checks import Array

DARK = 100
"""The camera's offset, in counts. A count is a photon."""

PIXEL = math.pi
"""The slope that moves a spot by a pixel. A diffraction-limited spot is then two pixels wide."""

_WIDTH = 2 / math.sqrt(8 * math.log(2))  # A spot's σ, in pixels.
_STAMP = np.arange(-4, 5)  # The pixels around a spot that it lights.
_BRIGHTEST = 5e4  # Photons in an image's spot, which then fits 15 bits.


class Spots:
    """Those of one `sensor`, each with its mean `photons`. `number` tells sensors apart.

    Scintillation is log-normal, and independent from spot to spot. It changes in the time that
    the mean wind takes to cross a subaperture, and a larger subaperture averages it.
    """

    def __init__(self, config: Config, sensor: ShackHartmann, photons: Array, number: int) -> None:
        self._config, self._sensor, self._photons = config, sensor, photons
        self._seed, layers = [config.seed, 6, number], config.atmosphere.layers
        wind = np.average([own.speed for own in layers], weights=[own.fraction for own in layers])
        self._rate = wind / (sensor.pitch * config.rate)
        smaller = config.telescope.diameter / config.sensor.subapertures / sensor.pitch
        self._variance = math.log1p(config.atmosphere.scintillation * smaller**2)
        self.noise = self._noise(1.0)

    def flux(self, frame: int) -> Array:
        """Return each spot's, over its mean."""
        if not self._variance:
            return np.ones(len(self._photons))
        knot, part = divmod(frame * self._rate, 1)
        before, after = (
            np.random.default_rng([*self._seed, int(k)]).standard_normal(len(self._photons))
            for k in (knot, knot + 1)
        )
        normal = math.cos(part * math.pi / 2) * before + math.sin(part * math.pi / 2) * after
        return np.exp(math.sqrt(self._variance) * normal - self._variance / 2)

    def excess(self, frame: int) -> Array:
        """Return each spot's noise, over that at its mean flux."""
        now = self._noise(self.flux(frame))
        return np.divide(now, self.noise, out=np.ones(len(now)), where=self.noise > 0)

    def weights(self, frame: int) -> Array:
        """Return the (2M,) weights that a `Centroider` would give."""
        flux = self.flux(frame)
        return np.tile(np.minimum(flux / flux.mean(), HEAVIEST), 2)

    def image(self, slopes: Array, pitch: int, frame: int | None = None) -> Array:
        """Return a camera's counts, with a lenslet's width to spare all round.

        With no `frame` there is no noise. The light is Gaussian spots, and a NaN slope has none.
        """
        mask, settings = self._sensor.mask, self._config.sensor
        shape = pitch * (np.array(mask.shape) + 2)
        places = pitch * (np.argwhere(mask).T + 1.5) - 0.5
        places += np.nan_to_num(slopes).reshape(2, -1)[::-1] / PIXEL
        pixels = np.rint(places).astype(int)[..., None] + _STAMP
        sides = ((pixels + edge - places[..., None]) / _WIDTH / 2**0.5 for edge in (0.5, -0.5))
        shares = np.subtract(*map(erf, sides)) / 2
        shares *= (pixels >= 0) & (pixels < shape[:, None, None])
        photons = self._photons.clip(max=_BRIGHTEST) * np.isfinite(slopes[: mask.sum()])
        photons *= _BRIGHTEST / photons.max() if frame is None else self.flux(frame)
        light = photons[:, None, None] * shares[0, :, :, None] * shares[1, :, None]
        flat = (pixels[0, :, :, None] * shape[1] + pixels[1, :, None]) % shape.prod()
        image = np.bincount(flat.ravel(), light.ravel(), shape.prod()).reshape(shape)
        if frame is not None:
            random = np.random.default_rng([self._config.seed, 7, frame])
            image = random.poisson(image) + random.normal(0, settings.read_noise, shape)
        return np.rint(image + DARK).clip(0, 2**15 - 1).astype(np.int16)

    def _noise(self, flux: Array | float) -> Array:
        sensor = self._config.sensor
        return slope_noise(self._photons * flux, sensor.read_noise, sensor.pixels)


def slope_noise(photons: Array, read_noise: float, pixels: int) -> Array:
    """Return a centroid's error in radians across the subaperture.

    These are the usual formulas for a diffraction-limited spot two pixels wide, in a window
    `pixels` across.
    """
    return PIXEL * np.sqrt(1 / (2 * photons) + (read_noise * pixels**2 / (2 * photons)) ** 2 / 3)
