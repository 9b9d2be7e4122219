"""The plant that a simulation's `Config` describes."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from frim_gpu.control import Mirror
from frim_gpu.grid import Grid, annulus, fill_fraction
from frim_gpu.sensor import Sensor, ShackHartmann
from frim_gpu.simulation.config import RADIANS_A_METRE, SENSOR_WAVELENGTH, Config
from frim_gpu.simulation.photometry import BANDS, Light, spot_width
from frim_gpu.simulation.plant.mirror import SimulatedMirror
from frim_gpu.simulation.plant.plant import Plant
from frim_gpu.simulation.plant.sensor import SimulatedSensor, light_shares
from frim_gpu.simulation.settings import MirrorSettings, StarSettings, Telescope
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import prefix_errors
from frim_gpu.tomography import GuideStar
from frim_gpu.tomography.stars import MAX_ANGLE
from frim_gpu.units import ARCSECOND

_LARGEST_PUPIL = 2**26  # Pixels.


def build_plant(config: Config) -> Plant:
    """Return the telescope with its sensors and mirrors. With no stars, it has one on axis."""
    config = config.line_of_sight()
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
    lit = None
    if n < config.sensor.subapertures or settings.is_moved:
        pitch = config.telescope.diameter / n
        fill = light_shares(pupil, (n, n), pitch, settings.rotation, complex(*shift)).sum(axis=1)
        if not (valid := fill >= config.sensor.threshold - 1e-9).any():
            raise ValueError("sensor.threshold leaves a star with no valid subaperture")
        sensor = ShackHartmann(valid.reshape(n, n), pitch)
        lit = None if settings.is_moved else pupil.mask
    direction = settings.x, settings.y
    star = GuideStar(
        sensor, direction, settings.height, pupil=lit, rotation=settings.rotation, shift=shift
    )
    launch = complex(settings.launch_x, settings.launch_y)
    light = light_of(config, settings, sensor.pitch)
    return SimulatedSensor(config, pupil, star, number, light, settings.thickness, launch)


def light_of(config: Config, star: StarSettings, pitch: float) -> Light:
    """Return a star's in subapertures of some pitch. What it does not state is the sensor's."""
    stated = star.model_dump(include=set(type(config.sensor).model_fields), exclude_none=True)
    if star.photons:
        stated["magnitude"] = None
    own = config.sensor.model_copy(update=stated)
    band = BANDS[own.band]
    wavelength = own.wavelength or (SENSOR_WAVELENGTH if own.magnitude is None else band.wavelength)
    r0 = config.r0 * (wavelength / SENSOR_WAVELENGTH) ** 1.2
    source = ARCSECOND * star.width if math.isfinite(star.height) else 0.0
    width = spot_width(wavelength, pitch, r0, source)
    exposure = own.throughput * pitch**2 / config.rate
    photons = own.photons if own.magnitude is None else exposure * band.photons(own.magnitude)
    assert photons
    sky = 0.0 if own.sky is None else exposure * band.photons(own.sky)
    return Light(
        photons,
        own.read_noise,
        own.pixels,
        pixel=RADIANS_A_METRE * pitch * width / 2,
        background=sky * (width / 2 / ARCSECOND) ** 2,
        excess_noise=own.excess_noise,
        spot=width / ARCSECOND,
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
    if telescope.pupil is not None:
        from frim_gpu.formats.arrays import read_array  # Astropy would load in every worker.

        with prefix_errors("telescope.pupil"):
            lit = _sampled(read_array(telescope.pupil, "pupil", _LARGEST_PUPIL), pixels)
    axis = (np.arange(pixels) - (pixels - 1) / 2) * telescope.diameter / pixels
    for arm in range(telescope.spiders):
        along = (axis + 1j * axis[:, None]) * np.exp(-2j * np.pi * arm / telescope.spiders)
        lit &= (along.real < 0) | (abs(along.imag) >= telescope.spider_width / 2)
    if not lit.any():
        raise ValueError("telescope.spider_width leaves no pupil")
    return Grid(lit, telescope.diameter / pixels)


def _sampled(image: Array, pixels: int) -> Array:
    """Return where a pupil's image is lit. Its light, and not its border, spans the diameter."""
    image = checks.real_array("it", image).squeeze()
    if image.ndim == 2 and (is_lit := image > 0.5 * np.nanmax(image)).any():
        image = image[ndimage.find_objects(is_lit.astype(np.uint8))[0]]
        spare = max(image.shape) - np.array(image.shape)
        image = np.pad(image, np.column_stack([spare // 2, spare - spare // 2]))
    if not (lit := fill_fraction(image, pixels) >= 0.5).any():
        raise ValueError(f"none of its {pixels} × {pixels} samples is even half lit")
    return lit
