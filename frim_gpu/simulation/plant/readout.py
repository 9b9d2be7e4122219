"""How a controller gets a plant's slopes: with Gaussian noise, or from pixels by our centroider."""

from dataclasses import replace

import numpy as np

from frim_gpu.backends.windows import HEAVIEST
from frim_gpu.centroiding.centroider import Centroider
from frim_gpu.simulation.plant.detector import DARK, Detector
from frim_gpu.simulation.plant.plant import Exposure, Plant
from frim_gpu.simulation.plant.sensor import SimulatedSensor
from frim_gpu.support.checks import Array

_GUARD_BAND = 2  # Pixels between two windows.
_POKE = 0.2  # Pixels.
_BRIGHTEST = 1e12  # Photons.


class Readout:
    """For `sensor.images`, it gives each sensor a detector."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        has_images = plant.config.sensor.images
        self._cameras = [_Camera(sensor) for sensor in plant.sensors if has_images]

    def __call__(self, exposure: Exposure, exact: Array) -> tuple[Array, Array]:
        """Return the slopes that are measured for some exact ones, and their weights."""
        if not self._cameras:
            return exact + exposure.noise, self.plant.weights(exposure)
        pairs = zip(self._cameras, self.plant.split(exact), strict=True)
        parts = [camera.measure(slopes, exposure.number) for camera, slopes in pairs]
        slopes, weights = map(np.concatenate, zip(*parts, strict=True))
        return slopes, weights


class _Camera:
    """A window cuts a spot's wings off, so its scale is calibrated by a small tilt."""

    def __init__(self, sensor: SimulatedSensor) -> None:
        self._sensor = sensor
        light = sensor.spots.light
        lenslets = sensor.star.sensor
        photons = sensor.spots.photons.clip(max=_BRIGHTEST)
        pitch = light.pixels + _GUARD_BAND
        detector = Detector.behind(lenslets, pitch, photons, 0).under(light)
        sensor.detector = replace(detector, photons=photons, dtype=np.float32)
        self._centroider = Centroider(
            detector.shape,
            lenslets,
            pitch,
            window=light.pixels,
            dark=DARK + light.background,
            threshold=light.pixel_noise,
            read_noise=light.pixel_noise,
        )
        tilt = _POKE * light.pixel
        shifts, weights = self._centroider.measure(sensor.detector.reference(tilt))
        self._scale = tilt / np.nanmedian(shifts)
        self._usual = np.maximum(weights, 1e-3)  # The noise already follows each spot's mean flux.

    def measure(self, slopes: Array, frame: int) -> tuple[Array, Array]:
        shifts, weights = self._centroider.measure(self._sensor.image(slopes, frame))
        return self._scale * shifts, np.minimum(weights / self._usual, HEAVIEST)
