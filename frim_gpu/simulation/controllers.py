"""The controllers that a simulation compares: ours, and the two dense baselines."""

from typing import Any, Protocol

import numpy as np
from scipy import linalg, sparse

from frim_gpu.control import PseudoOpenLoop, loop_noise
from frim_gpu.priors import PRIORS, entries
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.simulation.optics import Optics
from frim_gpu.solver import Report
from frim_gpu.support.checks import Array
from frim_gpu.turbulence import Turbulence


class Controller(Protocol):
    """Turns residual slopes into commands."""

    commands: Array

    def step(self, slopes: Array) -> Array:
        """Update and return the commands."""


def build_controller(name: str, optics: Optics) -> Controller:
    """Build a controller as the configuration describes it."""
    control, sensor, turbulence = optics.config.control, optics.sensor, optics.turbulence
    if name == "least-squares":
        return Integrator(optics)
    noise = loop_noise(sensor, turbulence, optics.noise, control.gain)
    estimator: Any
    if name == "minimum-variance":
        estimator = DenseEstimator(sensor, turbulence, np.asarray(noise), optics.dead)
    else:
        prior = PRIORS[control.prior]
        estimator = Reconstructor(
            sensor, turbulence, noise, prior, control.backend, iterations=control.iterations
        )
    options: dict[str, Any] = control.model_dump(include={"gain", "leak"}) | {
        "delay": max(optics.config.sensor.delay, 1),
        "stroke": optics.stroke,
        "predict": name == "predictive",
    }
    if optics.config.mirror.as_drawn:
        return PseudoOpenLoop(estimator, optics.mirror, **options)
    return PseudoOpenLoop.from_interaction(
        estimator, optics.interaction, truncation=control.truncation, **options
    )


class Integrator:
    """A leaky integrator on the truncated-SVD inverse of the interaction matrix."""

    def __init__(self, optics: Optics) -> None:
        self.settings, self._stroke = optics.config.control, optics.stroke
        seen = sparse.diags_array(1.0 * ~optics.dead) @ optics.interaction
        normal = seen.T @ seen
        # The eigenvectors of Dᵀ D are D's singular vectors, at a fraction of the cost.
        power, modes = linalg.eigh(
            normal.toarray() if sparse.issparse(normal) else normal, driver="evd"
        )
        kept = power > self.settings.truncation**2 * power[-1]
        modes = (modes[:, kept] / np.sqrt(power[kept])).astype(np.float32)
        self._matrix = modes @ (seen @ modes).T.astype(np.float32)
        self.commands = np.zeros(len(modes), np.float32)

    def step(self, slopes: Array) -> Array:
        error = self._matrix @ np.nan_to_num(slopes).astype(np.float32)
        kept = (1 - self.settings.integrator_leak) * self.commands
        moved = kept + self.settings.integrator_gain * error
        self.commands = moved.clip(-self._stroke, self._stroke)
        return self.commands


class DenseEstimator:
    """FRiM's Eq. 5 with the exact covariance, as one matrix, in the place of a `Reconstructor`.

    A matrix cannot drop a slope for one frame, so the last estimate stands in for a lost one.
    """

    dtype = np.dtype(np.float32)
    report = Report(iterations=0, residual=0.0, converged=True)

    def __init__(
        self, sensor: ShackHartmann, turbulence: Turbulence, noise: Array, dead: Array
    ) -> None:
        self.sensor, self._last = sensor, np.zeros(sensor.nodes.shape)
        fried = sparse.diags_array(1.0 * ~dead) @ sensor.matrix[:, np.flatnonzero(sensor.nodes)]
        every = np.arange(len(sensor.points))
        cross = fried @ entries.from_turbulence(sensor.points, turbulence)(every, every)
        total = fried @ cross.T
        total[np.diag_indices_from(total)] += noise**2
        gain = linalg.cho_solve(linalg.cho_factor(total, overwrite_a=True), cross).T
        self._matrix = (gain - gain.mean(axis=0)).astype(self.dtype)

    def step(self, slopes: Array, out: Array, *, weights: None = None) -> Array:
        filled = np.where(np.isfinite(slopes), slopes, self.sensor.slopes(self._last))
        self._last[self.sensor.nodes] = self._matrix @ filled.astype(self.dtype)
        out[:] = self._last
        return out

    def reset(self) -> None:
        self._last.fill(0)
