"""A telescope with several guide stars, each of which has a sensor behind the one mirror."""

import math

import numpy as np
from scipy import sparse

from frim_gpu.sensor import ShackHartmann
from frim_gpu.simulation.config import Config, Star
from frim_gpu.simulation.optics import Optics
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import blaming
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.tomography import GuideStar, elongated_noise
from frim_gpu.units import ARCSECOND

_JITTER = 2.0  # A laser's own tip and tilt, RMS, in radians across a subaperture.
_LEAST_NOISE = 1e-6


class Asterism(Optics):
    """Slopes are those of every star, one after another.

    What a star sees beyond the phase on axis is given as part of its slopes' errors.

    Attributes
    ----------
    stars : list of GuideStar
        With the covariance of their noise in one frame.
    beams : list of Beam
        Their rays, at the simulation's own sampling.
    dead_slopes : list of (2M,) bool
    heights, fractions : (L,) float
        Of the layers.
    """

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.heights = np.array([layer.height for layer in config.atmosphere.layers])
        self.fractions = np.array([layer.fraction for layer in config.atmosphere.layers])
        random = np.random.default_rng([config.seed, 1])
        self.stars = [self._guide_star(star) for star in config.stars]
        self.beams = [self._beam(star) for star in self.stars]
        self.dead_slopes = [self.dead_of(star.sensor, random) for star in self.stars]
        self._roots = [np.linalg.cholesky(np.asarray(star.noise)) for star in self.stars]
        self._each = [beam.gradients[:, self.lit.ravel()].astype(np.float32) for beam in self.beams]
        self._gradients = sparse.vstack(self._each, "csr")

    def _guide_star(self, star: Star) -> GuideStar:
        config, sensor = self.config, self.sensor
        if (n := star.subapertures or config.sensor.subapertures) < config.sensor.subapertures:
            with blaming("sensor.threshold"):
                pitch = config.telescope.diameter / n
                sensor = ShackHartmann.from_pupil(self.pupil, n, config.sensor.threshold, pitch)
        round_spot = self.noise_of(sensor, star.photons or config.sensor.photons).clip(_LEAST_NOISE)
        launch = (star.launch_x, star.launch_y)
        height = min(star.height, 1e30)
        noise = elongated_noise(sensor, round_spot, launch, star.thickness, height)
        pupil = None if sensor is self.sensor else self.pupil
        return GuideStar(sensor, (star.x, star.y), star.height, noise, pupil=pupil)

    def _beam(self, star: GuideStar) -> Beam:
        direction = np.asarray(star.direction)
        samples = len(self.pupil) // len(star.sensor.mask)
        ignored = 2 * math.isfinite(star.height)
        return Beam(star.sensor, ARCSECOND * direction, star.height, samples, ignored, self.pupil)

    def _errors(self, frame: int, random: np.random.Generator) -> Array:
        views = self.anisoplanatism(frame, [(star.direction, star.height) for star in self.stars])
        errors = []
        for k, (view, root) in enumerate(zip(views, self._roots, strict=True)):
            noise = (root @ random.standard_normal((len(root), 2, 1)))[..., 0]
            noise += _JITTER * random.standard_normal(2) * math.isfinite(self.stars[k].height)
            dropped = np.tile(random.random(len(root)) < self.config.sensor.dropout, 2)
            seen = self._each[k] @ view + noise.T.ravel()
            errors.append(np.where(self.dead_slopes[k] | dropped, np.nan, seen))
        return np.concatenate(errors)


def build_optics(config: Config) -> Optics:
    """Return the telescope that a configuration describes, with one sensor or with several."""
    return Asterism(config) if config.stars else Optics(config)
