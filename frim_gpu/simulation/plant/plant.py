"""All that a controller acts on, behind `simulate`, `serve --simulate` and the benchmarks."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import sparse

from frim_gpu.grid import Grid
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.simulation.config import Config
from frim_gpu.simulation.plant.mirror import SimulatedMirror
from frim_gpu.simulation.plant.sensor import SimulatedSensor
from frim_gpu.simulation.plant.sky import Sky
from frim_gpu.simulation.plant.surfaces import surface_of
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix, as_dense, with_short_indices
from frim_gpu.tomography import GuideStar
from frim_gpu.units import ARCSECOND

_FLOAT = np.dtype(np.float32)
_NEGLIGIBLE = 1e-5  # Of the largest slope. A Gaussian has a third of its entries below it.


class Exposure(NamedTuple):
    """One frame with flat mirrors. Any number of controllers may correct it."""

    number: int
    phase: Array  # (P,): on axis, with no piston.
    slopes: Array  # (Σ 2M,): with NaN for a lost spot,
    noise: Array  # and what is to be added to them.
    views: Sequence[Array]  # Each sensor's phase, on all of the pupil's grid.


class Plant:
    """A `pupil` under the sky of a `config`, with sensors behind mirrors. One is a list of one.

    A phase is a vector over the pupil's P lit nodes, in radians. Slopes and commands are those of
    each sensor and each mirror in turn. A measured `interaction` stands for what the sensors see of
    the mirrors, which then serve only the science camera.

    Attributes
    ----------
    sensor : ShackHartmann or LensletArray
        The one on whose nodes a controller is to estimate the phase. It spans the pupil's grid.
    area : (P,) float
        The share of the pupil that each node stands for.
    surfaces : list of Surface
        Each mirror's.
    interaction : (Σ 2M, A) matrix
        The slopes that each command takes away.
    """

    def __init__(
        self,
        config: Config,
        pupil: Grid,
        sensor: Lenslets,
        sensors: Sequence[SimulatedSensor],
        mirrors: Sequence[SimulatedMirror],
        interaction: Matrix | None = None,
    ) -> None:
        self.config = config
        self.pupil = pupil
        self.sensor = sensor
        self.sensors = sensors
        self.mirrors = mirrors
        self.sky = Sky(config, pupil)
        self.area = (pupil.areas[pupil.nodes] / pupil.n_cells).astype(_FLOAT)
        self._coefficients = [mirror.coefficients.astype(_FLOAT) for mirror in mirrors]
        field = ARCSECOND * max(config.field_angles, default=0)
        self.surfaces = [surface_of(m, pupil, field * abs(m.height)) for m in mirrors]
        if interaction is None:
            interaction = self._trace_mirrors()
        self.interaction = interaction.astype(_FLOAT)
        self._ends = list(accumulate(len(sensor.dead) for sensor in sensors))[:-1]

    @property
    def n_commands(self) -> int:
        """A, for all the mirrors together."""
        return self.interaction.shape[1]

    @property
    def stars(self) -> list[GuideStar]:
        """Those of the sensors that tomography could take."""
        return [sensor.star for sensor in self.sensors if isinstance(sensor.star, GuideStar)]

    def exposures(self, phases: Iterator[Array] | None = None) -> Iterator[Exposure]:
        """Yield every frame, of the sky's own `phases` unless others are given."""
        lit = np.flatnonzero(self.pupil.nodes)
        random = np.random.default_rng([self.config.seed, 2])
        stars = [sensor.star for sensor in self.sensors if not sensor.is_on_axis]
        sources = [(star.direction, star.height) for star in stars]
        for number, grid in enumerate(phases or self.sky.phases()):
            on_axis = np.empty(grid.shape, _FLOAT)
            np.subtract(grid, grid.flat[lit[0]], on_axis)  # A piston can be too large for float32.
            phase = on_axis.take(lit)
            phase -= phase @ self.area
            beyond = self.sky.anisoplanatism(number, sources)
            views = [on_axis if s.is_on_axis else on_axis + next(beyond) for s in self.sensors]
            pairs = zip(self.sensors, views, strict=True)
            looks = [
                sensor.look(phase if view is on_axis else view.take(lit), number, random)
                for sensor, view in pairs
            ]
            slopes, noise = map(np.concatenate, zip(*looks, strict=True))
            yield Exposure(number, phase, slopes, noise, views)

    def slopes(self, exposure: Exposure, commands: Array) -> Array:
        """Return the noisy slopes that the mirrors leave."""
        return self.exact_slopes(exposure, commands) + exposure.noise

    def read(self, exposure: Exposure, commands: Array) -> list[Array]:
        """Return each sensor's image if it has a detector, and otherwise its noisy slopes."""
        exact = self.split(self.exact_slopes(exposure, commands))
        noises = self.split(exposure.noise)
        return [
            sensor.image(slopes, exposure.number) if sensor.detector else slopes + noise
            for sensor, slopes, noise in zip(self.sensors, exact, noises, strict=True)
        ]

    def weights(self, exposure: Exposure) -> Array:
        """Return each slope's weight, which follows the flux of its spot."""
        return np.concatenate([sensor.spots.weights(exposure.number) for sensor in self.sensors])

    def surface(self, commands: Array) -> Array:
        """Return that of the mirrors on axis, less its piston."""
        pairs = zip(self.surfaces, self._heights(commands), strict=True)
        total = reduce(np.add, (surface.on_axis(heights) for surface, heights in pairs))
        return np.asarray(total - total @ self.area)

    def residual(self, exposure: Exposure, commands: Array) -> Array:
        """Return the phase that the mirrors leave on axis, less its piston."""
        return exposure.phase - self.surface(commands)

    def beyond_axis(self, commands: Array, directions: Array) -> Array:
        """Return the mirrors' surface in some directions of the field, less that on axis."""
        total = np.zeros((len(directions), len(self.area)), _FLOAT)
        parts = zip(self.mirrors, self.surfaces, self._heights(commands), strict=True)
        for mirror, surface, heights in parts:
            if mirror.height:
                shifts = mirror.height * ARCSECOND * np.vstack([(0, 0), directions])
                on_axis, *others = surface.shifted(heights, shifts)
                for row, other in zip(total, others, strict=True):
                    row += other - on_axis
        return total

    def calibrate(self) -> Matrix:
        """Return the interaction matrix as it would be measured, with its noise."""
        if not (share := self.config.mirror.calibration_noise):
            return self.interaction
        white = np.random.default_rng([self.config.seed, 8]).standard_normal
        error = np.float32(share) * abs(self.interaction).max()
        return error * white(self.interaction.shape, _FLOAT) + self.interaction

    def split(self, slopes: Array) -> list[Array]:
        """Return each sensor's part."""
        return np.split(slopes, self._ends)

    def exact_slopes(self, exposure: Exposure, commands: Array) -> Array:
        """Return what the mirrors leave, with no noise."""
        if not self.config.control.feedback:
            return exposure.slopes
        return exposure.slopes - self.interaction @ commands.astype(_FLOAT)

    def _heights(self, commands: Array) -> list[Array]:
        return [coefficients @ commands.astype(_FLOAT) for coefficients in self._coefficients]

    def _trace_mirrors(self) -> Matrix:
        """Return D."""
        on_axis = [mirror.basis(self.pupil.points) for mirror in self.mirrors]
        rows = []
        for sensor in self.sensors:
            star = sensor.star
            terms = []
            for mirror, basis in zip(self.mirrors, on_axis, strict=True):
                if mirror.height >= star.height:
                    continue
                if mirror.height and not sensor.is_on_axis:
                    points = self.pupil.points
                    points += mirror.height / star.height * (self.pupil.centre - points)
                    points += mirror.height * ARCSECOND * np.asarray(star.direction)
                    basis = mirror.basis(points)
                terms.append(sensor.gradients @ basis @ mirror.coefficients)
            unseen = sparse.csr_array((len(sensor.dead), self.mirrors[0].coefficients.shape[1]))
            rows.append(sum(terms, unseen).astype(_FLOAT))
        if all(map(sparse.issparse, rows)):
            matrix = sparse.vstack(rows, "csr")
            matrix.data[abs(matrix.data) < _NEGLIGIBLE * abs(matrix.data).max(initial=0)] = 0
            matrix.eliminate_zeros()
            return with_short_indices(matrix)
        return np.vstack([as_dense(row) for row in rows])
