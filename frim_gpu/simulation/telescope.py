"""The plant that a simulation's `Config` describes."""

import math
from dataclasses import replace

import numpy as np

from frim_gpu.control import Mirror
from frim_gpu.grid import Grid, annulus
from frim_gpu.sensor import Sensor, ShackHartmann
from frim_gpu.simulation.config import Config, MirrorSettings, StarSettings, Telescope
from frim_gpu.simulation.plant.mirror import SimulatedMirror
from frim_gpu.simulation.plant.plant import Plant
from frim_gpu.simulation.plant.sensor import SimulatedSensor, light_shares
from frim_gpu.support.configuration import prefix_errors
from frim_gpu.tomography import GuideStar
from frim_gpu.tomography.stars import MAX_ANGLE


def build_plant(config: Config) -> Plant:
    """Return the telescope with its sensors and mirrors. With no stars, it has one on axis."""
    n = config.sensor.subapertures
    pitch = config.telescope.diameter / n
    pupil = _pupil(config.telescope, n * config.sensor.oversampling)
    with prefix_errors("sensor.threshold"):
        sensor = ShackHartmann.from_pupil(pupil.mask, n, config.sensor.threshold, pitch)
    stars = config.stars or [StarSettings()]
    sensors = [_mount_sensor(config, pupil, sensor, star, k) for k, star in enumerate(stars)]
    mirrors = [
        _mount_mirror(drawn, sensor, config.mirror) for drawn in draw_mirrors(config, sensor)
    ]
    mirror_rng = np.random.default_rng([config.seed, 5])
    count = sum(len(mirror.alive) for mirror in mirrors)
    gains = mirror_rng.lognormal(0, config.mirror.gain_spread, count)
    with prefix_errors("mirror.profile and mirror.coupling"):
        return Plant(config, pupil, sensor, sensors, SimulatedMirror.in_turn(mirrors, gains))


def draw_mirrors(config: Config, sensor: Sensor) -> list[Mirror]:
    """Return the mirrors as they were designed, before any misregistration."""
    shape = config.mirror.profile, config.mirror.coupling
    corner = math.sqrt(2) * max(config.field_angles, default=0)
    radius = min(max([corner, *(math.hypot(star.x, star.y) for star in config.stars)]), MAX_ANGLE)
    with prefix_errors("mirror.profile and mirror.coupling"):
        drawn = [
            Mirror.for_field(sensor, m.height, radius, m.pitch, *shape) for m in config.mirrors
        ]
        return drawn or [Mirror.for_sensor(sensor, *shape)]


def _mount_sensor(
    config: Config, pupil: Grid, main: ShackHartmann, settings: StarSettings, number: int
) -> SimulatedSensor:
    n = settings.subapertures or config.sensor.subapertures
    shift = settings.shift_x, settings.shift_y
    sensor = main
    light = None
    if n < config.sensor.subapertures or settings.is_moved:
        pitch = config.telescope.diameter / n
        fill = light_shares(pupil, (n, n), pitch, settings.rotation, complex(*shift)).sum(axis=1)
        if not (valid := fill >= config.sensor.threshold - 1e-9).any():
            raise ValueError("sensor.threshold leaves a star with no valid subaperture")
        sensor = ShackHartmann(valid.reshape(n, n), pitch)
        light = None if settings.is_moved else pupil.mask
    direction = settings.x, settings.y
    star = GuideStar(
        sensor, direction, settings.height, pupil=light, rotation=settings.rotation, shift=shift
    )
    launch = complex(settings.launch_x, settings.launch_y)
    return SimulatedSensor(
        config, pupil, star, number, settings.photons, settings.thickness, launch
    )


def _mount_mirror(drawn: Mirror, sensor: ShackHartmann, settings: MirrorSettings) -> Mirror:
    """Return a mirror that is moved about the centre of the sensor's grid."""
    if settings.as_drawn:
        return drawn
    centre = complex(*sensor.grid.centre)
    places = drawn.centres @ [1, 1j] - centre
    if settings.flipped:
        places = places.conj()
    places *= settings.magnification * np.exp(1j * np.radians(settings.rotation))
    places += centre + complex(settings.shift_x, settings.shift_y)
    influence = replace(drawn.influence, pitch=settings.magnification * drawn.influence.pitch)
    return Mirror(np.column_stack([places.real, places.imag]), influence, drawn.height)


def _pupil(telescope: Telescope, pixels: int) -> Grid:
    lit = annulus(pixels, telescope.obscuration)
    axis = (np.arange(pixels) - (pixels - 1) / 2) * telescope.diameter / pixels
    for arm in range(telescope.spiders):
        along = (axis + 1j * axis[:, None]) * np.exp(-2j * np.pi * arm / telescope.spiders)
        lit &= (along.real < 0) | (abs(along.imag) >= telescope.spider_width / 2)
    if not lit.any():
        raise ValueError("telescope.spider_width leaves no pupil")
    return Grid(lit, telescope.diameter / pixels)
