"""What a simulation compares us with: the integrator, and the exact dense estimate."""

from abc import ABC, abstractmethod
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from frim_gpu.law.operators import Configuration
from frim_gpu.law.plain import Law
from frim_gpu.priors import entries
from frim_gpu.sensor import ShackHartmann
from frim_gpu.simulation.asterism import Asterism
from frim_gpu.simulation.covariances import covariance
from frim_gpu.simulation.optics import Optics
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense, scatter
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.system.layered.whitening import whitening
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.tomography import GuideStar
from frim_gpu.tomography.stars import stack_noise
from frim_gpu.turbulence import Turbulence


class Integrator:
    """A leaky integrator on the truncated-SVD inverse of the interaction matrix."""

    fault = None

    def __init__(self, optics: Optics) -> None:
        self.settings, self._stroke = optics.config.control, optics.stroke
        seen, normal = self._weigh(optics)
        # The eigenvectors of Dᵀ D are D's singular vectors, at a fraction of the cost.
        power, modes = linalg.eigh(as_dense(normal), driver="evd")
        kept = power > self.settings.truncation**2 * power[-1]
        modes = (modes[:, kept] / np.sqrt(power[kept])).astype(np.float32)
        self._matrix = modes @ (seen @ modes).T.astype(np.float32)
        self.commands = np.zeros(len(modes), np.float32)

    def _weigh(self, optics: Any) -> tuple[Any, Any]:
        """Return W D and Dᵀ W D."""
        seen = sparse.diags_array(1.0 * ~optics.dead) @ optics.interaction
        return seen, seen.T @ seen

    def step(self, slopes: Array) -> Array:
        error = self._matrix @ np.nan_to_num(slopes).astype(np.float32)
        kept = (1 - self.settings.integrator_leak) * self.commands
        moved = kept + self.settings.integrator_gain * error
        self.commands = moved.clip(-self._stroke, self._stroke)
        return self.commands


class JointIntegrator(Integrator):
    """The same on all the stars' slopes, less the lasers' tilts. It is the classic MCAO law."""

    def _weigh(self, optics: Asterism) -> tuple[Any, Any]:
        working = 1.0 * ~np.concatenate(optics.dead_slopes)
        # A low-order sensor's large slopes would otherwise set the truncation.
        each = [
            np.full(b.sensor.n_slopes, optics.sensor.pitch / b.sensor.pitch) for b in optics.beams
        ]
        flat = np.zeros(len(working) // 2)
        root = whitening(optics.beams, np.concatenate(each), flat, working, np.dtype(np.float32))
        white = root @ as_dense(optics.interaction)
        return root.T @ white, (white.T @ white).astype(float)


class AveragingIntegrator(Integrator):
    """The same, on the plain average of the stars' sensors.

    Tip and tilt come from the natural stars, and are left alone if there is none.
    """

    def __init__(self, optics: Asterism) -> None:
        super().__init__(optics)
        self._stars, self._sensor = optics.stars, optics.sensor
        self._ends = np.cumsum([star.sensor.n_slopes for star in optics.stars])[:-1]

    def step(self, slopes: Array) -> Array:
        shapes, tilts = [], [np.full((2, 1), np.nan)]
        for star, part in zip(self._stars, np.split(slopes, self._ends), strict=True):
            tilt = _mean(axes := part.reshape(2, -1), axis=1)[:, None]
            if star.sensor is self._sensor:
                shapes.append(axes - tilt)
            if np.isinf(star.height):
                tilts.append(tilt * self._sensor.pitch / star.sensor.pitch)
        return super().step((_mean(shapes, 0) + np.nan_to_num(_mean(tilts, 0))).ravel())


def _mean(values: ArrayLike, axis: int) -> Array:
    return np.ma.masked_invalid(values).mean(axis).filled(np.nan)


class _Dense(ABC):
    """An estimate by one matrix, in the place of a solver."""

    dtype, lock = np.dtype(np.float32), nullcontext()
    sensor: ShackHartmann
    measurement: MeasurementModel
    _last: Array

    @abstractmethod
    def step(self, slopes: Array) -> Array:
        """Return a frame's phase at the sensor's nodes, and 0 elsewhere."""

    def reset(self) -> None:
        self._last.fill(0)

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
        self, sensor: ShackHartmann, turbulence: Turbulence, noise: Array, dead: Array
    ) -> None:
        self.sensor = sensor
        self.measurement = MeasurementModel.single(
            sensor, noise, float(turbulence.structure(sensor.pitch))
        )
        self._last = np.zeros(sensor.nodes.shape)
        fried = sparse.diags_array(1.0 * ~dead) @ sensor.matrix[:, np.flatnonzero(sensor.nodes)]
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

    def __init__(self, optics: Asterism, stars: list[GuideStar]) -> None:
        self.sensor = optics.sensor
        air = optics.turbulence, optics.heights, optics.fractions
        nodes = scatter(self.sensor.nodes).T.tocsr()
        seen = [(beam, beam.gradients) for beam in optics.beams]
        noise, correlations = stack_noise([star.noise for star in stars], stars)
        working = 1.0 * ~np.concatenate(optics.dead_slopes)
        root = whitening(optics.beams, noise**-2.0, correlations, working, np.dtype(float))
        cross = root @ covariance(seen, [(Beam(self.sensor, np.zeros(2)), nodes)], *air)
        total = root @ (root @ covariance(seen, seen, *air)).T
        total[np.diag_indices_from(total)] += 1
        gain = (root.T @ linalg.cho_solve(linalg.cho_factor(total, overwrite_a=True), cross)).T
        self._matrix = (gain - gain.mean(axis=0)).astype(self.dtype)
        self._last = np.zeros(len(noise), self.dtype)
        variances = tuple(optics.turbulence.structure([star.sensor.pitch for star in stars]))
        shape, beams = self.sensor.nodes.shape, tuple(optics.beams)
        self.measurement = MeasurementModel(self.sensor, shape, beams, noise, variances)

    def step(self, slopes: Array) -> Array:
        np.copyto(self._last, slopes, where=np.isfinite(slopes))
        phase = np.zeros(self.sensor.nodes.shape)
        phase[self.sensor.nodes] = self._matrix @ self._last
        return phase
