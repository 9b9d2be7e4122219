"""What a simulation compares us with: the integrator, and the exact dense estimate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from frim_gpu.law.operators import Configuration
from frim_gpu.law.plain import Law
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.priors import entries
from frim_gpu.sensing import SensorSuite
from frim_gpu.simulation.config import RADIANS_A_METRE, Config
from frim_gpu.simulation.covariances import covariance
from frim_gpu.simulation.plant.plant import Plant
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense, scatter
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.system.layered.whitening import whitening
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.tomography.stars import beam_of, stack_noise
from frim_gpu.turbulence import Turbulence


class Integrator:
    """A leaky integrator on the truncated-SVD inverse of the interaction matrix."""

    fault = None

    def __init__(self, plant: Plant, config: Config) -> None:
        self.settings = config.control
        self.gain = config.control.integrator_gain
        self._stroke = RADIANS_A_METRE * config.mirror.stroke
        self._max_change = RADIANS_A_METRE * config.mirror.max_change
        seen, normal = self._weigh(plant)
        # The eigenvectors of Dᵀ D are D's singular vectors, at a fraction of the cost.
        power, modes = linalg.eigh(as_dense(normal), driver="evd")
        kept = power > self.settings.truncation**2 * power[-1]
        modes = (modes[:, kept] / np.sqrt(power[kept])).astype(np.float32)
        self._matrix = modes @ (seen @ modes).T.astype(np.float32)
        self.commands = np.zeros(len(modes), np.float32)

    def _weigh(self, plant: Plant) -> tuple[Any, Any]:
        """Return W D and Dᵀ W D."""
        seen = sparse.diags_array(_working(plant)) @ plant.calibrate()
        return seen, seen.T @ seen

    def step(self, slopes: Array) -> Array:
        error = self._matrix @ np.nan_to_num(slopes).astype(np.float32)
        kept = (1 - self.settings.integrator_leak) * self.commands
        moved = kept + self.gain * error
        moved = moved.clip(self.commands - self._max_change, self.commands + self._max_change)
        self.commands = moved.clip(-self._stroke, self._stroke)
        return self.commands


class JointIntegrator(Integrator):
    """The same on all the stars' slopes, less the lasers' tilts. It is the classic MCAO law."""

    def _weigh(self, plant: Plant) -> tuple[Any, Any]:
        beams = _true_beams(plant)
        working = _working(plant)
        # A low-order sensor's large slopes would otherwise set the truncation.
        each = [np.full(beam.n_slopes, plant.sensor.pitch / beam.grid.pitch) for beam in beams]
        round_spots = np.zeros(len(working) // 2)
        root = whitening(beams, np.concatenate(each), round_spots, working, np.dtype(np.float32))
        white = root @ as_dense(plant.calibrate())
        return root.T @ white, (white.T @ white).astype(float)


class AveragingIntegrator(Integrator):
    """The same, on the plain average of the stars' sensors.

    Tip and tilt come from the natural stars, and are left alone if there is none.
    """

    def __init__(self, plant: Plant, config: Config) -> None:
        self._stars = [sensor.star for sensor in plant.sensors]
        self._sensor = plant.sensor
        self._ends = np.cumsum([star.sensor.n_slopes for star in self._stars])[:-1]
        super().__init__(plant, config)

    def _weigh(self, plant: Plant) -> tuple[Any, Any]:
        """The mirror is in the pupil, so all the fine sensors have the same rows."""
        fine = [star.sensor is self._sensor for star in self._stars].index(True)
        first = np.append(0, self._ends)[fine]
        rows = plant.interaction[first : first + self._sensor.n_slopes].astype(float)
        return rows, rows.T @ rows

    def step(self, slopes: Array) -> Array:
        shapes = []
        tilts = [np.full((2, 1), np.nan)]
        for star, part in zip(self._stars, np.split(slopes, self._ends), strict=True):
            tilt = _mean(axes := part.reshape(2, -1), axis=1)[:, None]
            if star.sensor is self._sensor:
                shapes.append(axes - tilt)
            if np.isinf(star.height):
                tilts.append(tilt * self._sensor.pitch / star.sensor.pitch)
        return super().step((_mean(shapes, 0) + np.nan_to_num(_mean(tilts, 0))).ravel())


def _mean(values: ArrayLike, axis: int) -> Array:
    return np.ma.masked_invalid(values).mean(axis).filled(np.nan)


def _working(plant: Plant) -> Array:
    return np.concatenate([np.where(sensor.dead, 0.0, 1.0) for sensor in plant.sensors])


def _true_beams(plant: Plant) -> list[Beam]:
    """Return the stars' rays, at the plant's own sampling and through its own pupil."""
    beams = []
    for star in plant.stars:
        is_moved = star.rotation or np.any(star.shift)
        beam = beam_of(star, round(star.sensor.pitch / plant.pupil.pitch))
        beams.append(replace(beam, pupil=None if is_moved else plant.pupil.mask))
    return beams


@dataclass(frozen=True, eq=False, kw_only=True)
class DenseSuite(SensorSuite):
    """Gives a loop the exact dense estimate in the place of our solver."""

    plant: Plant

    def solver(self, noises: Sequence[Any], **_: Any) -> Any:
        """The options of an iterative solver mean nothing to a matrix."""
        if self.stars:
            return DenseTomography(self, noises)
        return DenseEstimator(self.sensor, self.turbulence, np.asarray(noises[0]), self.plant)


class _Dense(ABC):
    """An estimate by one matrix, in the place of a solver."""

    dtype = np.dtype(np.float32)
    lock = nullcontext()
    sensor: Lenslets
    measurement: MeasurementModel
    _last: Array

    @abstractmethod
    def step(self, slopes: Array) -> Array:
        """Return a frame's phase at the sensor's nodes, and 0 elsewhere."""

    def reset(self) -> None:
        self._last.fill(0)

    def warm_start(self) -> list[Array]:
        return [self._last.copy()]

    def resume(self, warm_start: list[Array]) -> None:
        (self._last[:],) = warm_start

    def update(self, **_: Any) -> None:  # noqa: B027
        """A dense matrix is too dear to make again."""

    def build_law(self, configuration: Configuration) -> Law:
        def solve(slopes: Array, weights: Array | None, phase: Array) -> bool:
            phase[:] = self.step(slopes)
            return True

        return Law(configuration, self.dtype, solve)

    def run_law(self, law: Law, slopes: Array, weights: None) -> None:
        law.step(slopes.astype(self.dtype), None)


class DenseEstimator(_Dense):
    """FRiM's Eq. 5 with the exact covariance.

    A matrix cannot drop a slope for one frame, so the last estimate stands in for a lost one.
    """

    def __init__(
        self, sensor: Lenslets, turbulence: Turbulence, noise: Array, plant: Plant
    ) -> None:
        self.sensor = sensor
        self.measurement = MeasurementModel.single(
            sensor, noise, float(turbulence.structure(sensor.pitch))
        )
        self._last = np.zeros(sensor.nodes.shape)
        fried = sparse.diags_array(_working(plant)) @ sensor.matrix[:, np.flatnonzero(sensor.nodes)]
        every = np.arange(len(sensor.points))
        cross = fried @ entries.from_turbulence(sensor.points, turbulence)(every, every)
        total = fried @ cross.T
        total[np.diag_indices_from(total)] += noise**2
        gain = linalg.cho_solve(linalg.cho_factor(total, overwrite_a=True), cross).T
        self._matrix = (gain - gain.mean(axis=0)).astype(self.dtype)

    def step(self, slopes: Array) -> Array:
        filled = np.where(np.isfinite(slopes), slopes, self.sensor.slopes(self._last))
        self._last[self.sensor.nodes] = self._matrix @ filled.astype(self.dtype)
        return self._last


class DenseTomography(_Dense):
    """The same for several stars, with the exact covariances of their averaged gradients.

    The last value of a lost slope stands in for it.
    """

    def __init__(self, suite: DenseSuite, noises: Sequence[Any]) -> None:
        self.sensor = suite.sensor
        grid = self.sensor.grid
        beams = _true_beams(suite.plant)
        air = suite.turbulence, suite.tomography["heights"], suite.tomography["fractions"]
        nodes = scatter(grid.nodes).T.tocsr()
        seen = [(beam, beam.gradients) for beam in beams]
        noise, correlations = stack_noise([np.asarray(noise) for noise in noises], suite.stars)
        root = whitening(beams, noise**-2.0, correlations, _working(suite.plant), np.dtype(float))
        cross = root @ covariance(seen, [(Beam(grid, np.zeros(2)), nodes)], *air)
        total = root @ (root @ covariance(seen, seen, *air)).T
        total[np.diag_indices_from(total)] += 1
        gain = (root.T @ linalg.cho_solve(linalg.cho_factor(total, overwrite_a=True), cross)).T
        self._matrix = (gain - gain.mean(axis=0)).astype(self.dtype)
        self._last = np.zeros(len(noise), self.dtype)
        variances = tuple(suite.turbulence.structure([beam.grid.pitch for beam in beams]))
        self.measurement = MeasurementModel(grid, grid.nodes.shape, tuple(beams), noise, variances)

    def step(self, slopes: Array) -> Array:
        np.copyto(self._last, slopes, where=np.isfinite(slopes))
        phase = np.zeros(self.sensor.nodes.shape)
        phase[self.sensor.nodes] = self._matrix @ self._last
        return phase
