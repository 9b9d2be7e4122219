"""Whether a law's parts agree well enough with a mirror's matrix to be safe."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from frim_gpu.backends.law import STIFFEST
from frim_gpu.control.estimator import Estimator
from frim_gpu.control.settings import Settings
from frim_gpu.priors.frim import FRiM
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.operators import BIAS_LEAK, Fitting, Interaction
from frim_gpu.system.problem import SensorProblem, exact_solver
from frim_gpu.turbulence import Kolmogorov

Linear = Callable[[Array], Array]

_MISMATCH = 0.4  # A mode that comes back as more than this share of itself is modelled exactly.
_BIAS_RATE = 0.3  # Far above a real loop's, so that its slow modes show in a short run.
_BIAS_LEAKS = BIAS_LEAK * 4.0 ** np.arange(4)
_LONGEST = 4  # Frames. A longer delay leaves about the same margin.


def linear_estimate(model: MeasurementModel, noise_share: float) -> Linear:
    """Return R as a linear map, for noise with this share of the slopes' variance."""
    sensor, turbulence = model.sensor, Kolmogorov(model.sensor.pitch)
    problem = SensorProblem.build(sensor, FRiM().factor(sensor, turbulence), np.dtype(float), 0, 0)
    return exact_solver(
        problem, model.trust, noise_share * float(turbulence.structure(sensor.pitch))
    )


@dataclass(frozen=True, eq=False)
class Loop:
    """A law whose D is a model on the surface, closed on the `measured` matrix that it models."""

    interaction: Interaction
    fitting: Fitting
    measured: Any
    sensing: Any
    estimate: Linear

    def made_stable(self, settings: Settings) -> "Loop | None":
        """Return the law mended until it is stable on the matrix, or None if it cannot be."""
        # Up to a gain of 1, the worst case for any delay is that gain. An automatic gain keeps
        # away from ringing by itself.
        gain = 1.0 if settings.gain == "auto" else max(settings.gain, 1.0)
        delay = 2.0 if settings.delay == "auto" else min(settings.delay, _LONGEST)
        exact = self._with_exact_modes()
        for leak in _BIAS_LEAKS:
            loop = replace(exact, fitting=replace(self.fitting, bias_leak=leak))
            if loop.growth(gain, delay if gain > 1 else 1.0) < 1:
                return loop
        return None

    def growth(self, gain: float, delay: float) -> float:
        """Return the spectral radius of a frame."""
        fit, shapes, count = self.fitting.fit, self.fitting.shapes, self.measured.shape[1]
        reuse, rate = self.fitting.reuse * (2 - gain), _BIAS_RATE / delay**2
        units = np.sqrt(
            shapes.matrix.power(2).sum(axis=0) + np.sum((shapes.left @ shapes.right) ** 2, 0)
        )
        units[units == 0] = 1
        shares = np.maximum(1 - abs(np.arange(1, math.ceil(delay) + 1) - delay), 0)

        def frame(state: Array) -> Array:
            bias, *past = state.reshape(-1, count) / units
            seen = shares @ past
            slopes = -self._true(seen)
            bias = bias * (1 - rate * self.fitting.bias_leak)
            bias += rate / STIFFEST * (fit @ (self.sensing.T @ slopes))
            target = self._phase(slopes + self._modelled(seen)) - reuse * (shapes @ past[0])
            commands = past[0] + gain * (fit @ target + bias - (1 - reuse) * past[0])
            return np.ravel(units * [bias, commands, *past[:-1]])

        return float(abs(_ritz(frame, (1 + len(shares)) * count, 120)[0]).max())

    def _with_exact_modes(self) -> "Loop":
        """Take the model's worst slope patterns from the matrix itself, as a term of low rank.

        Those are the mean slopes if the sensor's software subtracts them, and the widest modes
        if the influence functions have skirts.
        """
        fit, shapes, reuse = self.fitting.fit, self.fitting.shapes, self.fitting.reuse

        def mismatch(slopes: Array) -> Array:
            phase = self._phase(slopes)
            commands = fit @ phase
            for _ in range(10):
                commands = reuse * commands + fit @ (phase - reuse * (shapes @ commands))
            return self._modelled(commands) - self._true(commands)

        values, vectors = _ritz(mismatch, self.measured.shape[0], 40)
        worst = vectors[:, abs(values) > _MISMATCH]
        patterns = linalg.orth(np.hstack([worst.real, worst.imag]), 1e-6).T
        on_nodes = patterns @ self.sensing
        missed = patterns.astype(self.measured.dtype) @ self.measured - on_nodes @ shapes.matrix
        operator = self.interaction.operator
        missed -= on_nodes @ shapes.left @ shapes.right + patterns @ operator.left @ operator.right
        return replace(self, interaction=Interaction(operator.plus(patterns.T, missed), True))

    def _phase(self, slopes: Array) -> Array:
        return self.estimate(slopes[:, None])[:, 0]

    def _modelled(self, commands: Array) -> Array:
        return self.interaction.operator.apply(self.fitting.shapes @ commands, commands)

    def _true(self, commands: Array) -> Array:
        return self.measured @ commands.astype(self.measured.dtype)


def _ritz(apply: Linear, size: int, steps: int) -> tuple[Array, Array]:
    """Return Arnoldi's estimates of the outermost eigenvalues, and their vectors as columns.

    ARPACK gives nothing until it has told the eigenvalues apart, and these lie in a dense cluster.
    """
    basis, hessenberg = np.zeros((steps + 1, size)), np.zeros((steps + 1, steps))
    basis[0] = np.random.default_rng(0).standard_normal(size) / math.sqrt(size)
    basis[0] /= np.linalg.norm(basis[0])
    for k in range(steps):
        vector = apply(basis[k])
        for _ in range(2):
            hessenberg[:, k] += (overlaps := basis @ vector)
            vector = vector - overlaps @ basis
        hessenberg[k + 1, k] = length = np.linalg.norm(vector)
        basis[k + 1] = vector / length if length > 1e-9 else 0
    values, vectors = linalg.eig(hessenberg[:-1])
    return values, basis[:-1].T @ vectors


def disagreement(estimator: Estimator, fit: Linear, interaction: Any) -> float:
    """Return the spectral radius of 2 F R D − I, which is at most 1 for a safe loop.

    F R D is what a command comes back as when the sensor does not answer it, as when its spots
    saturate. If that is larger than the command, the commands run away.
    """
    solver = copy.copy(estimator)
    growth = []
    commands = fit(np.random.default_rng(0).standard_normal(solver.sensor.nodes.size).cumsum())
    for _ in range(16):
        slopes = interaction @ commands.astype(interaction.dtype)
        if not (size := np.sqrt(np.mean(slopes.astype(np.float64) ** 2))) > 0:
            return 0.0
        solver.reset()
        for _ in range(4):  # A few iterations at a time come near to the linear R.
            phase = solver.step(slopes / size)
        commands = 2 * fit(phase.ravel()) - commands / size
        growth.append(size)
    return float(np.exp(np.mean(np.log(growth[-6:]))))
