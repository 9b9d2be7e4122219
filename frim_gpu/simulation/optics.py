"""The simulated telescope, sensor and mirror, on a grid finer than the subapertures."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, sparse

from frim_gpu.backends.products import product
from frim_gpu.control.mirror.actuators import Mirror
from frim_gpu.sensor import ShackHartmann, averaged_gradients, centre_of, fill_fraction
from frim_gpu.simulation.atmosphere import Atmosphere
from frim_gpu.simulation.boiling import boil
from frim_gpu.simulation.config import SENSOR_WAVELENGTH, Config, MirrorSettings, Telescope
from frim_gpu.simulation.spots import Spots
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import prefix_errors
from frim_gpu.support.matrices import Matrix
from frim_gpu.temporal import Expansion
from frim_gpu.tomography.stars import MAX_ANGLE
from frim_gpu.turbulence import VonKarman

_FLOAT = np.dtype(np.float32)


class Optics:
    """Everything that a controller acts on. A phase is a vector over `lit`, in radians.

    Attributes
    ----------
    sensor : ShackHartmann
        The geometry that a controller is told.
    noise : (2M,) float
        The standard deviation of each slope.
    spots : list of Spots
        Those of each sensor.
    dead : (2M,) bool
    pupil : 2-D bool
        The pixels that are lit.
    lit : 2-D bool
        The samples that touch the pupil.
    area : (P,) float
        The share of the pupil that each of those stands for.
    interaction : (2M, A) matrix
        The slopes of each actuator, as a calibration measures them.
    gains : (A,) float
        The height of each actuator's influence.
    """

    def __init__(self, config: Config, sensor: ShackHartmann | None = None) -> None:
        """Build the configured telescope or, given a sensor, a pupil of its whole subapertures."""
        self.config = config
        n, k = config.sensor.subapertures, config.sensor.oversampling
        pitch = config.telescope.diameter / n
        self.turbulence = VonKarman(config.atmosphere.r0, config.atmosphere.outer_scale)
        pupil = (
            _pupil(config.telescope, n * k)
            if sensor is None
            else sensor.mask.repeat(k, 0).repeat(k, 1)
        )
        self.pupil = pupil
        if not pupil.any():
            raise ValueError("telescope.spider_width leaves no pupil")
        with prefix_errors("sensor.threshold"):
            self.sensor = ShackHartmann.from_pupil(pupil, n, config.sensor.threshold, pitch)
        with prefix_errors("mirror.profile and mirror.coupling"):
            self.mirrors = [
                _mount(own, self.sensor, config.mirror) for own in _draw(self.sensor, config)
            ]
        self.mirror = self.mirrors[0]
        self.stroke = config.mirror.stroke * 2 * np.pi / SENSOR_WAVELENGTH

        pixels = ShackHartmann(pupil, pitch / k)
        self.lit = pixels.nodes
        touching = (abs(pixels.matrix).sum(axis=0))[self.lit.ravel()]
        self.area = (touching / touching.sum()).astype(_FLOAT)
        self._gradients = averaged_gradients(self.sensor, pupil)[:, self.lit.ravel()].astype(_FLOAT)
        mirror_rng = np.random.default_rng([config.seed, 5])
        self._points, count = pixels.points, sum(len(own.alive) for own in self.mirrors)
        self.gains = mirror_rng.lognormal(0, config.mirror.gain_spread, count)
        influences = self.influences(np.zeros(2), np.inf)
        self._surface = product(influences, _FLOAT)
        photons = config.sensor.photons * fill_fraction(pupil, n)[self.sensor.mask]
        self.spots = [own_spots := Spots(config, self.sensor, photons, 0)]
        self.interaction = self._calibrate(influences)
        if config.mirror.calibration_noise:
            error = config.mirror.calibration_noise * abs(self.interaction).max()
            noise = error * mirror_rng.standard_normal(self.interaction.shape, _FLOAT)
            self.interaction = noise + self.interaction.astype(_FLOAT)

        self.noise = np.tile(own_spots.noise, 2)
        self.dead = self.dead_of(self.sensor, np.random.default_rng([config.seed, 1]))
        rows, columns = self.lit.shape
        self._grid = self.turbulence, (rows, columns), pitch / k
        self._frozen = Atmosphere(*self._grid, config.atmosphere.layers, config.seed)

    def influences(self, direction: Array, height: float) -> Matrix:
        """Return the (P, A) surfaces of the commands, toward a star at radians x and y."""
        middle, parts = centre_of(self.sensor), []
        for mirror in self.mirrors:
            cone = mirror.height / height
            places = self._points + cone * (middle - self._points) + mirror.height * direction
            parts.append(mirror.matrix(places) * (cone < 1))
        whole = (
            parts[0] if len(parts) == 1 else sparse.hstack([*map(sparse.csr_array, parts)], "csr")
        )
        return whole @ sparse.diags_array(self.gains)

    def dead_of(self, sensor: ShackHartmann, random: np.random.Generator) -> Array:
        """Choose the slopes of a sensor that never work."""
        count = sensor.n_slopes // 2
        return np.tile(random.permutation(count) < int(self.config.sensor.dead * count), 2)

    def phases(self) -> Iterator[Array]:
        """Yield each frame's uncorrected phase on the whole grid, lit or not."""
        shake = self._wind_shake()
        return (air + shake(frame / self.config.rate) for frame, air in enumerate(self._air()))

    def frames(self, phases: Iterator[Array] | None = None) -> Iterator[tuple[Array, Array]]:
        """Yield each of the `phases` over `lit`, and the error of its slopes: NaN where lost."""
        random = np.random.default_rng([self.config.seed, 2])
        for frame, grid in enumerate(phases or self.phases()):
            phase = grid[self.lit]
            yield (phase - phase @ self.area).astype(_FLOAT), self._errors(frame, random)

    def anisoplanatism(self, frame: int, stars: Sequence[tuple[ArrayLike, float]]) -> list[Array]:
        """Return what each star, a direction and a height, sees beyond the phase on axis."""
        time = frame / self.config.rate
        share = np.sqrt(1 - self.config.atmosphere.boiling)
        on_axis = self._frozen.phase(time)
        views = (self._frozen.phase(time, *star) - on_axis for star in stars)
        return [(share * view[self.lit]).astype(_FLOAT) for view in views]

    def weights(self, frame: int) -> Array:
        """Return those that follow the flux of each slope's spot."""
        return np.concatenate([own.weights(frame) for own in self.spots])

    def correct(self, phase: Array, commands: Array) -> Array:
        """Return what the mirror leaves of a phase, less its piston."""
        residual = np.empty_like(phase)
        self._surface(commands.astype(_FLOAT), residual)
        np.subtract(phase, residual, out=residual)
        return residual - residual @ self.area

    def slopes(self, phase: Array) -> Array:
        """Return the (2M,) slopes of a phase, without noise."""
        return self._gradients @ phase

    def sense(self, phase: Array, residual: Array, commands: Array) -> Array:
        """Return those of a phase on axis, of which some commands leave this residual there."""
        return self.slopes(residual)

    def beyond_axis(self, commands: Array, directions: Array) -> Array:
        """Return what the mirrors' surface is in each direction, beyond that on axis."""
        return np.zeros(len(directions), _FLOAT)

    def on_grid(self, values: Array) -> Array:
        """Return a vector over `lit` as a map, with 0 elsewhere."""
        grid = np.zeros(self.lit.shape, values.dtype)
        grid[self.lit] = values
        return grid

    def field(self, phase: Array) -> Array:
        """Return the light at the science wavelength. Its sum squared is the Strehl ratio."""
        angle = phase * (SENSOR_WAVELENGTH / self.config.wavelength)
        return np.column_stack([np.cos(angle), np.sin(angle)]).view(np.complex64)[:, 0] * self.area

    def image(self, phase: Array) -> Array:
        """Return the PSF, at two pixels per λ / D. A perfect one peaks at 1."""
        size = 2 * (len(self.lit) - 1)
        return fft.fftshift(abs(fft.fft2(self.on_grid(self.field(phase)), (size, size))) ** 2)

    def _calibrate(self, on_axis: Matrix) -> Matrix:
        return self._gradients @ on_axis

    def _errors(self, frame: int, random: np.random.Generator) -> Array:
        lost = self.dead | np.tile(
            random.random(len(self.dead) // 2) < self.config.sensor.dropout, 2
        )
        noise = self.noise * np.tile(self.spots[0].excess(frame), 2)
        return np.where(lost, np.nan, noise * random.standard_normal(len(lost)))

    def _air(self) -> Iterator[Array]:
        """Yield the turbulence of each frame: what the wind carries, and what boils."""
        config, seeing = self.config, self.config.atmosphere
        boiling = boil(*self._grid, seeing.lifetime * config.rate, config.seed)
        for frame in range(config.frames):
            phase = np.sqrt(1 - seeing.boiling) * self._frozen.phase(frame / config.rate)
            yield phase + np.sqrt(seeing.boiling) * next(boiling) if seeing.boiling else phase

    def _wind_shake(self) -> Callable[[float], Array | float]:
        """Return the telescope's tip and tilt as a function of time, with the spectrum of wind."""
        config, telescope = self.config, self.config.telescope
        if not telescope.shake:
            return lambda _: 0.0
        corner = telescope.shake_corner
        nyquist = config.rate / 2
        # Log-spaced frequencies share no period, so the shake never repeats.
        low, turn = min(corner, nyquist) / 1000, 0.9 * nyquist
        wind = Expansion.logarithmic(
            lambda f: (1 + (f / corner) ** 2) ** (-7 / 6), low, turn, nyquist, (1001, 3)
        )
        random = np.random.default_rng([config.seed, 3])
        size = telescope.shake * 2 * np.pi / SENSOR_WAVELENGTH / np.sqrt(wind.powers.sum())
        amplitudes = size * np.column_stack([wind.draw(random), wind.draw(random)])
        planes = np.moveaxis(np.indices(self.lit.shape), 0, -1) - self.area @ np.argwhere(self.lit)
        planes /= np.sqrt(self.area @ planes[self.lit] ** 2)
        return lambda time: planes @ (wind.basis(time) @ amplitudes)


def _draw(sensor: ShackHartmann, config: Config) -> list[Mirror]:
    shape = config.mirror.profile, config.mirror.coupling
    corner = math.sqrt(2) * max(config.field_angles, default=0)
    radius = min(max([corner, *(math.hypot(star.x, star.y) for star in config.stars)]), MAX_ANGLE)
    drawn = [
        Mirror.for_field(sensor, own.height, radius, own.pitch, *shape) for own in config.mirrors
    ]
    return drawn or [Mirror.for_sensor(sensor, *shape)]


def _mount(drawn: Mirror, sensor: ShackHartmann, settings: MirrorSettings) -> Mirror:
    """Return a mirror that is moved about the centre of the sensor's grid."""
    if settings.as_drawn:
        return drawn
    centre = complex(*centre_of(sensor))
    places = drawn.centres @ [1, 1j] - centre
    places = places.conj() if settings.flipped else places
    places *= settings.magnification * np.exp(1j * np.radians(settings.rotation))
    places += centre + complex(settings.shift_x, settings.shift_y)
    influence = replace(drawn.influence, pitch=settings.magnification * drawn.influence.pitch)
    return Mirror(np.column_stack([places.real, places.imag]), influence, drawn.height)


def _pupil(telescope: Telescope, pixels: int) -> Array:
    lit = ShackHartmann.annular(pixels, telescope.obscuration).mask.copy()
    axis = (np.arange(pixels) - (pixels - 1) / 2) * telescope.diameter / pixels
    for arm in range(telescope.spiders):
        along = (axis + 1j * axis[:, None]) * np.exp(-2j * np.pi * arm / telescope.spiders)
        lit &= (along.real < 0) | (abs(along.imag) >= telescope.spider_width / 2)
    return lit
