"""The light in a simulated sensor's spots: their noise, and their scintillation."""

import math

import numpy as np

from frim_gpu.backends.windows import HEAVIEST
from frim_gpu.simulation.config import Config
from frim_gpu.simulation.photometry import Light
from frim_gpu.support.checks import Array


class Spots:
    """The spots of one sensor, each with its `fill` of the `light`. `number` tells sensors apart.

    Scintillation is log-normal, and independent from spot to spot. It changes in the time that
    the mean wind takes to cross a subaperture of this `pitch`, and a coarser sensor averages it.
    """

    def __init__(
        self, config: Config, pitch: float, light: Light, fill: Array, number: int
    ) -> None:
        self.light = light
        self.photons = light.photons * fill
        self._seed = [config.seed, 6, number]
        layers = config.atmosphere.layers
        speeds = [layer.speed for layer in layers]
        wind = np.average(speeds, weights=[layer.fraction for layer in layers])
        self._rate = wind / (pitch * config.rate)
        smaller = config.telescope.diameter / config.sensor.subapertures / pitch
        self._variance = math.log1p(config.atmosphere.scintillation * smaller**2)
        self.noise = light.slope_noise(self.photons)

    def flux(self, frame: int) -> Array:
        """Return each spot's flux, over its mean."""
        if not self._variance:
            return np.ones(len(self.photons))
        knot, part = divmod(frame * self._rate, 1)
        before, after = (
            np.random.default_rng([*self._seed, int(k)]).standard_normal(len(self.photons))
            for k in (knot, knot + 1)
        )
        normal = math.cos(part * math.pi / 2) * before + math.sin(part * math.pi / 2) * after
        return np.exp(math.sqrt(self._variance) * normal - self._variance / 2)

    def excess(self, frame: int) -> Array:
        """Return each spot's noise, over that at its mean flux."""
        now = self.light.slope_noise(self.photons * self.flux(frame))
        return np.divide(now, self.noise, out=np.ones(len(now)), where=self.noise > 0)

    def weights(self, frame: int) -> Array:
        """Return the (2M,) weights that a `Centroider` would give."""
        flux = self.flux(frame)
        return np.tile(np.minimum(flux / flux.mean(), HEAVIEST), 2)
