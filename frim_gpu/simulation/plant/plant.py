"""All that a controller acts on, behind `simulate`, `serve --simulate` and the benchmarks."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from frim_gpu.backends.products import product
from frim_gpu.grid import Grid
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.simulation.config import Config
from frim_gpu.simulation.plant.mirror import SimulatedMirror
from frim_gpu.simulation.plant.sensor import SimulatedSensor
from frim_gpu.simulation.plant.sky import Sky
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix, as_dense
from frim_gpu.tomography import GuideStar
from frim_gpu.units import ARCSECOND

_FLOAT = np.dtype(np.float32)


class Exposure(NamedTuple):
    """One frame with flat mirrors. Any number of controllers may correct it."""

    number: int
    phase: Array  # (P,): on axis, with no piston.
    slopes: Array  # (Σ 2M,): with NaN for a lost spot,
    noise: Array  # and what is to be added to them.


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
        on_axis = [mirror.basis(pupil.points) for mirror in mirrors]
        self._coefficients = [mirror.coefficients.astype(_FLOAT) for mirror in mirrors]
        self._on_axis = [product(basis, _FLOAT) for basis in on_axis]
        if interaction is None:
            interaction = self._trace_mirrors(on_axis)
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
        lit = self.pupil.nodes
        random = np.random.default_rng([self.config.seed, 2])
        stars = [sensor.star for sensor in self.sensors if not sensor.is_on_axis]
        sources = [(star.direction, star.height) for star in stars]
        for number, grid in enumerate(phases or self.sky.phases()):
            phase = (grid[lit] - grid[lit] @ self.area).astype(_FLOAT)
            views = iter(self.sky.anisoplanatism(number, sources))
            looks = []
            for sensor in self.sensors:
                seen = phase if sensor.is_on_axis else phase + next(views)[lit].astype(_FLOAT)
                looks.append(sensor.look(seen, number, random))
            slopes, noise = map(np.concatenate, zip(*looks, strict=True))
            yield Exposure(number, phase, slopes, noise)

    def slopes(self, exposure: Exposure, commands: Array) -> Array:
        """Return the noisy slopes that the mirrors leave."""
        return self._exact_slopes(exposure, commands) + exposure.noise

    def read(self, exposure: Exposure, commands: Array) -> list[Array]:
        """Return each sensor's image if it has a detector, and otherwise its noisy slopes."""
        exact = np.split(self._exact_slopes(exposure, commands), self._ends)
        noises = np.split(exposure.noise, self._ends)
        return [
            sensor.image(slopes, exposure.number) if sensor.detector else slopes + noise
            for sensor, slopes, noise in zip(self.sensors, exact, noises, strict=True)
        ]

    def weights(self, exposure: Exposure) -> Array:
        """Return each slope's weight, which follows the flux of its spot."""
        return np.concatenate([sensor.spots.weights(exposure.number) for sensor in self.sensors])

    def residual(self, exposure: Exposure, commands: Array) -> Array:
        """Return the phase that the mirrors leave on axis, less its piston."""
        residual = exposure.phase.copy()
        surface = np.empty_like(residual)
        for basis, coefficients in zip(self._on_axis, self._coefficients, strict=True):
            basis(coefficients @ commands.astype(_FLOAT), surface)
            residual -= surface
        return residual - residual @ self.area

    def beyond_axis(self, commands: Array, directions: Array) -> Array:
        """Return the mirrors' surface in each of some directions in the field, less that on axis.

        Each mirror's surface is drawn once, and a spline shifts it.
        """
        nodes = np.argwhere(self.pupil.nodes).T
        total = np.zeros((len(directions), nodes.shape[1]), _FLOAT)
        for mirror, margin, basis in self._conjugate_grids:
            shape = np.add(self.pupil.nodes.shape, 2 * margin)
            surface = (basis @ (mirror.coefficients @ commands)).reshape(shape)
            spline = ndimage.spline_filter(surface)
            shifts = mirror.height * ARCSECOND / self.pupil.pitch * directions[:, ::-1, None]
            for row, shift in zip(total, shifts, strict=True):
                row += ndimage.map_coordinates(spline, nodes + margin + shift, prefilter=False)
                row -= surface[*(nodes + margin)]
        return total

    def calibrate(self) -> Matrix:
        """Return the interaction matrix as it would be measured, with its noise."""
        if not (share := self.config.mirror.calibration_noise):
            return self.interaction
        white = np.random.default_rng([self.config.seed, 8]).standard_normal
        error = np.float32(share) * abs(self.interaction).max()
        return error * white(self.interaction.shape, _FLOAT) + self.interaction

    def _exact_slopes(self, exposure: Exposure, commands: Array) -> Array:
        if not self.config.control.feedback:
            return exposure.slopes
        return exposure.slopes - self.interaction @ commands.astype(_FLOAT)

    def _trace_mirrors(self, on_axis: Sequence[Matrix]) -> Matrix:
        """Return D, given each mirror's basis on axis."""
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
            return sparse.vstack(rows, "csr")
        return np.vstack([as_dense(row) for row in rows])

    @cached_property
    def _conjugate_grids(self) -> list[tuple[SimulatedMirror, int, Matrix]]:
        """Each mirror at a height, the margin that the field needs there, and its basis."""
        reach = ARCSECOND * max(self.config.field_angles) / self.pupil.pitch
        grids = []
        for mirror in self.mirrors:
            if mirror.height:
                margin = math.ceil(abs(mirror.height) * reach) + 4
                places = np.argwhere(np.ones(np.add(self.pupil.nodes.shape, 2 * margin))) - margin
                basis = mirror.basis(self.pupil.pitch * places[:, ::-1]).astype(_FLOAT)
                grids.append((mirror, margin, basis))
        return grids
