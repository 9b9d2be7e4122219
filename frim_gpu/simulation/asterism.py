"""A telescope with several guide stars, each of which has a sensor behind the mirrors."""

import cmath
import math
from functools import cached_property
from itertools import starmap

import numpy as np
from scipy import ndimage, sparse

from frim_gpu.sensor import ShackHartmann
from frim_gpu.simulation.config import Config, StarSettings
from frim_gpu.simulation.optics import Optics
from frim_gpu.simulation.spots import Spots
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.tomography import GuideStar, elongated_noise
from frim_gpu.units import ARCSECOND

_JITTER = 2.0  # A laser's own tip and tilt, RMS, in radians across a subaperture.
_LEAST_NOISE = 1e-6
_PARTS = 6  # Across a pixel that the edge of a turned subaperture may cut.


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

    def sense(self, phase: Array, residual: Array, commands: Array) -> Array:
        if not self.config.mirrors:
            return self.slopes(residual)
        return self.slopes(phase) - self._true @ commands.astype(np.float32)

    def beyond_axis(self, commands: Array, directions: Array) -> Array:
        """Each mirror's surface is drawn once, and a spline shifts it."""
        if not self.config.mirrors or not len(directions):
            return super().beyond_axis(commands, directions)
        ends = np.cumsum([len(mirror.alive) for mirror in self.mirrors])[:-1]
        each, nodes = np.split(commands * self.gains, ends), np.argwhere(self.lit).T
        total = np.zeros((len(directions), nodes.shape[1]), np.float32)
        for mirror, own, (margin, matrix) in zip(self.mirrors, each, self._grids, strict=True):
            surface = (matrix @ own).reshape(np.add(self.lit.shape, 2 * margin))
            spline = ndimage.spline_filter(surface)
            for row, shift in zip(
                total, mirror.height * ARCSECOND / self._pixel * directions, strict=True
            ):
                places = nodes + margin + shift[::-1, None]
                row += ndimage.map_coordinates(spline, places, prefilter=False)
                row -= surface[*(nodes + margin)]
        return total

    @property
    def _pixel(self) -> float:
        return self.sensor.pitch / self.config.sensor.oversampling

    @cached_property
    def _grids(self) -> list[tuple[int, Matrix]]:
        """For each mirror, the samples that the field adds around the pupil's, and its matrix."""
        grids, reach = [], ARCSECOND * max(self.config.field_angles) / self._pixel
        for mirror in self.mirrors:
            margin = math.ceil(abs(mirror.height) * reach) + 4
            places = np.argwhere(np.ones(np.add(self.lit.shape, 2 * margin))) - margin
            grids.append((margin, mirror.matrix(self._pixel * places[:, ::-1]).astype(np.float32)))
        return grids

    def _calibrate(self, on_axis: Matrix) -> Matrix:
        """Mount the stars' sensors, and return the slopes that each command gives them."""
        config, random = self.config, np.random.default_rng([self.config.seed, 1])
        self.heights = np.array([layer.height for layer in config.atmosphere.layers])
        self.fractions = np.array([layer.fraction for layer in config.atmosphere.layers])
        self.stars, self.beams, self._each, self.spots = map(
            list, zip(*starmap(self._mount, enumerate(config.stars)), strict=True)
        )
        self.dead_slopes = [self.dead_of(star.sensor, random) for star in self.stars]
        self._roots = [np.linalg.cholesky(np.asarray(star.noise)) for star in self.stars]
        pupil, self._gradients = self._gradients, sparse.vstack(self._each, "csr")
        if config.averages:
            return pupil @ on_axis
        blocks = [
            sparse.csr_array(own @ self.influences(beam.direction, beam.height), dtype=np.float32)
            for beam, own in zip(self.beams, self._each, strict=True)
        ]
        self._true = sparse.vstack(blocks, "csr")
        return self._true

    def _mount(self, k: int, star: StarSettings) -> tuple[GuideStar, Beam, sparse.csr_array, Spots]:
        """Return a star, its rays, the matrix from the phase to its slopes, and its spots."""
        config, n = self.config, star.subapertures or self.config.sensor.subapertures
        shares = self._shares(star, n)
        fill = shares.sum(axis=1) * (n / len(self.pupil)) ** 2
        if not (valid := fill >= config.sensor.threshold).any():
            raise ValueError("sensor.threshold leaves a star with no valid subaperture")
        sensor, pupil = self.sensor, None
        if n < config.sensor.subapertures or star.is_moved:
            sensor = ShackHartmann(valid.reshape(n, n), config.telescope.diameter / n)
            pupil = None if star.is_moved else self.pupil
        valid, samples = sensor.mask.ravel(), len(self.pupil) // n
        mean = sparse.diags_array(1 / (samples * fill[valid])) @ shares[valid]
        shift, turn = (star.shift_x, star.shift_y), math.radians(star.rotation)
        axes = sparse.csr_array(
            [[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]]
        )
        gradients = sparse.kron(axes, mean, "csr") @ ShackHartmann(self.pupil).matrix

        photons = fill[valid] * (star.photons or config.sensor.photons)
        spots = Spots(config, sensor, photons, k)
        launch = (complex(star.launch_x, star.launch_y) - complex(*shift)) * cmath.exp(-1j * turn)
        streak = (launch.real, launch.imag), star.thickness, min(star.height, 1e30)
        noise = elongated_noise(sensor, spots.noise.clip(_LEAST_NOISE), *streak)
        direction, ignored = np.array([star.x, star.y]), 2 * math.isfinite(star.height)
        light = None if star.is_moved else self.pupil
        return (
            GuideStar(
                sensor,
                direction,
                star.height,
                noise,
                pupil=pupil,
                rotation=star.rotation,
                shift=shift,
            ),
            Beam(sensor, ARCSECOND * direction, star.height, samples, ignored, light, turn, shift),
            gradients[:, self.lit.ravel()].astype(np.float32),
            spots,
        )

    def _shares(self, star: StarSettings, n: int) -> sparse.csr_array:
        """Return how much of each lit pixel lies in each cell of a star's grid of n × n."""
        side, parts = len(self.pupil), _PARTS if star.is_moved else 1
        within = (np.argwhere(np.ones((parts, parts))) @ [1j, 1] + 0.5 + 0.5j) / parts
        z = (np.argwhere(self.pupil) @ [1j, 1])[:, None] + within - side / 2 * (1 + 1j)
        z = (z - complex(star.shift_x, star.shift_y) / self._pixel) * np.exp(
            -1j * np.radians(star.rotation)
        )
        row, column = np.floor(np.array([z.imag, z.real]) * n / side + n / 2).astype(int)
        pixel, _ = inside = np.nonzero(
            (np.minimum(row, column) >= 0) & (np.maximum(row, column) < n)
        )
        entries = np.full(len(pixel), parts**-2.0), ((row * n + column)[inside], pixel)
        return sparse.csr_array(entries, (n * n, len(z)))

    def _errors(self, frame: int, random: np.random.Generator) -> Array:
        views = self.anisoplanatism(frame, [(star.direction, star.height) for star in self.stars])
        errors = []
        for k, (view, root) in enumerate(zip(views, self._roots, strict=True)):
            noise = (root @ random.standard_normal((len(root), 2, 1)))[..., 0]
            noise *= self.spots[k].excess(frame)[:, None]
            noise += _JITTER * random.standard_normal(2) * math.isfinite(self.stars[k].height)
            dropped = np.tile(random.random(len(root)) < self.config.sensor.dropout, 2)
            seen = self._each[k] @ view + noise.T.ravel()
            errors.append(np.where(self.dead_slopes[k] | dropped, np.nan, seen))
        return np.concatenate(errors)


def build_optics(config: Config) -> Optics:
    """Return the telescope that a configuration describes, with one sensor or with several."""
    return Asterism(config) if config.stars else Optics(config)
