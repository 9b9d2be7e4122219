"""The controllers that a simulation compares: ours, and the baselines."""

import copy
import math
from typing import Any, Protocol

import numpy as np

from frim_gpu.control import PseudoOpenLoop
from frim_gpu.control.build import build_loop
from frim_gpu.control.description import OPTIONS, LoopDescription
from frim_gpu.control.replay import Rewind, checkpoint
from frim_gpu.sensing import SensorSuite
from frim_gpu.simulation.baselines import (
    AveragingIntegrator,
    DenseSuite,
    Integrator,
    JointIntegrator,
)
from frim_gpu.simulation.config import RADIANS_A_METRE, Config
from frim_gpu.simulation.plant.plant import Plant
from frim_gpu.simulation.telescope import draw_mirrors
from frim_gpu.support.checks import Array
from frim_gpu.turbulence import VonKarman

_MODEL_ERROR = 0.1  # Unless the file states that, or a noise that is to be taken as it is.


class Controller(Protocol):
    """Turns residual slopes into commands."""

    @property
    def commands(self) -> Array:
        """The last ones."""

    @property
    def gain(self) -> float:
        """The one in use."""

    @property
    def fault(self) -> str | None:
        """Why the loop has opened by itself."""

    def step(self, slopes: Array) -> Array:
        """Update and return the commands."""


def build_controller(name: str, plant: Plant, config: Config | None = None) -> Controller:
    """Build a controller for a plant, with the `control` of a config: by default, the plant's."""
    config = config or plant.config
    if name == "least-squares":
        if not config.stars:
            return Integrator(plant, config)
        return (AveragingIntegrator if config.averages else JointIntegrator)(plant, config)
    suite = _sensor_suite(name, plant, config)
    sensing = DenseSuite(**vars(suite), plant=plant) if name == "minimum-variance" else suite
    description = _describe(name, config)
    if config.mirror.as_drawn and not description.dense:
        return build_loop(description, sensing, draw_mirrors(config, plant.sensor))
    return build_loop(description, sensing, matrix=plant.calibrate())


def checkpoint_of(controller: Controller) -> Rewind:
    """Return a way back to a controller's present state, for when its run is over."""
    if isinstance(controller, PseudoOpenLoop):
        return checkpoint(controller)
    integrator = copy.copy(controller)  # Its steps replace its commands, and change nothing else.
    return lambda: copy.copy(integrator).step


def _describe(name: str, config: Config) -> LoopDescription:
    control = config.control
    options = control.model_dump(include=set(OPTIONS))
    options["delay"] = control.delay or max(config.sensor.delay, 1)
    options["predict"] = control.predict or name == "predictive"
    options["stroke"] = RADIANS_A_METRE * config.mirror.stroke
    options["max_change"] = RADIANS_A_METRE * config.mirror.max_change
    if control.model_error is None and control.noise is None:
        options["model_error"] = _MODEL_ERROR
    return LoopDescription(**options)


def _sensor_suite(name: str, plant: Plant, config: Config) -> SensorSuite:
    """Tell the controller the truth, unless `control` says otherwise."""
    control = config.control
    atmosphere = plant.config.atmosphere
    # With no weights, the variance is that of the mean of 1 / flux.
    excess = 1.0 if config.is_weighted(name) else 1 + atmosphere.scintillation
    noises: list[Any] = [
        control.noise or sensor.noise * (excess if sensor.noise.ndim == 3 else math.sqrt(excess))
        for sensor in plant.sensors
    ]
    outer_scale = control.outer_scale or atmosphere.outer_scale
    turbulence = VonKarman(control.r0 or plant.config.r0, outer_scale)
    if not config.stars:
        return SensorSuite(plant.sensor, turbulence, noises)
    tomography = {
        "heights": np.array([layer.height for layer in atmosphere.layers]),
        "fractions": np.array([layer.fraction for layer in atmosphere.layers]),
        "directions": config.square(control.directions) if config.mirrors else (0, 0),
    }
    return SensorSuite(plant.sensor, turbulence, noises, plant.stars, tomography)
