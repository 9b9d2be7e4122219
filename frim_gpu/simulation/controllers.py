"""The controllers that a simulation compares: ours, and the baselines."""

from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from frim_gpu.control import PseudoOpenLoop, loop_noise
from frim_gpu.control.noise import passed_noise
from frim_gpu.control.settings import Auto
from frim_gpu.priors import PRIORS
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.simulation.asterism import Asterism
from frim_gpu.simulation.baselines import (
    AveragingIntegrator,
    DenseEstimator,
    DenseTomography,
    Integrator,
    JointIntegrator,
)
from frim_gpu.simulation.optics import Optics
from frim_gpu.support.checks import Array
from frim_gpu.tomography import Tomography

_MODEL_ERROR = 0.1  # Of tomography's slopes in a loop, in rad² per (pitch / r0)^(5/3).


class Controller(Protocol):
    """Turns residual slopes into commands."""

    commands: Array

    @property
    def fault(self) -> str | None:
        """Why the loop has opened by itself."""

    def step(self, slopes: Array) -> Array:
        """Update and return the commands."""


def build_controller(name: str, optics: Optics) -> Controller:
    """Build a controller as the configuration describes it."""
    control = optics.config.control
    if name == "least-squares":
        if not isinstance(optics, Asterism):
            return Integrator(optics)
        return AveragingIntegrator(optics) if optics.config.averages else JointIntegrator(optics)
    exact = name == "minimum-variance"
    # With no weights, the variance is that of the mean of 1 / flux.
    excess = 1 + optics.config.atmosphere.scintillation * (not optics.config.is_weighted(name))
    noise = partial(_noise, optics, excess)
    estimator: Any
    if isinstance(optics, Asterism):
        estimator = _tomography(optics, noise(control.gain), exact)
    else:
        estimator = _single(optics, noise(control.gain), exact)
    options: dict[str, Any] = control.model_dump(include={"gain", "leak"}) | {
        "delay": control.delay or max(optics.config.sensor.delay, 1),
        "stroke": optics.stroke,
        "predict": name == "predictive",
    }
    if optics.config.mirror.as_drawn:
        loop = PseudoOpenLoop(estimator, optics.mirrors, **options)
    else:
        loop = PseudoOpenLoop.from_interaction(
            estimator, optics.interaction, truncation=control.truncation, **options
        )
    if not exact:  # A dense matrix is too dear to make again.
        loop.supervisor.retune = lambda gain: estimator.update(noise=noise(gain))
    return loop


def _noise(optics: Optics, excess: float, gain: float | Auto) -> Any:
    """Return what a solver should assume in a loop: with several stars, a list."""
    if not isinstance(optics, Asterism):
        return loop_noise(optics.sensor, optics.turbulence, excess**0.5 * optics.noise, gain)
    floor = _MODEL_ERROR * (optics.sensor.pitch / optics.turbulence.r0) ** (5 / 3) * np.eye(2)
    return [passed_noise(gain) * excess * np.asarray(star.noise) + floor for star in optics.stars]


def _single(optics: Optics, noise: float | Array, exact: bool) -> Reconstructor | DenseEstimator:
    control, sensor, turbulence = optics.config.control, optics.sensor, optics.turbulence
    if exact:
        return DenseEstimator(sensor, turbulence, np.asarray(noise), optics.dead)
    prior = PRIORS[control.prior]
    return Reconstructor(
        sensor, turbulence, noise, prior, control.backend, iterations=control.iterations
    )


def _tomography(optics: Asterism, noises: list[Array], exact: bool) -> Tomography | DenseTomography:
    control = optics.config.control
    stars = [replace(star, noise=noise) for star, noise in zip(optics.stars, noises, strict=True)]
    if exact:
        return DenseTomography(optics, stars)
    return Tomography(
        stars,
        optics.turbulence,
        optics.heights,
        optics.fractions,
        control.iterations,
        directions=optics.config.square(control.directions) if optics.config.mirrors else (0, 0),
        sensor=optics.sensor,
        prior=PRIORS[control.prior],
        backend=control.backend,
    )
