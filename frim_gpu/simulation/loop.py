"""The closed loop: every controller meets the same turbulence and the same noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from frim_gpu.simulation.config import Config
from frim_gpu.simulation.controllers import build_controller
from frim_gpu.simulation.plant.mirror import DelayLine
from frim_gpu.simulation.plant.plant import Exposure, Plant
from frim_gpu.simulation.science import Performance, ScienceCamera
from frim_gpu.simulation.telescope import build_plant
from frim_gpu.support.checks import Array

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Result:
    """A simulation's `config`, its `controllers` by name, and the `uncorrected` telescope."""

    config: Config
    controllers: dict[str, Performance]
    uncorrected: Performance

    @property
    def strehl(self) -> float:
        """The Strehl ratio of the first controller."""
        return next(iter(self.controllers.values())).strehl

    def summary(self) -> dict[str, Any]:
        """Return the figures for JSON. Those at the top are the first controller's."""
        controllers: dict[str, dict[str, Any]] = {
            name: {
                "strehl": None if p.diverged else p.strehl,
                "residual_nm": None if p.diverged else p.residual_nm,
                "diverged": p.diverged,
            }
            for name, p in self.controllers.items()
        }
        angles = self.config.field_angles
        for name, p in self.controllers.items() if angles else ():
            controllers[name]["field_strehl"] = None if p.diverged else p.field_strehl.tolist()
            if p.field_map.size:
                controllers[name]["field_map"] = None if p.diverged else p.field_map.tolist()
        return {
            "version": FORMAT_VERSION,
            **next(iter(controllers.values())),
            "wavelength_m": self.config.wavelength,
            "uncorrected_nm": self.uncorrected.residual_nm,
            **({"field_arcsec": angles} if angles else {}),
            "controllers": controllers,
        }


def simulate(config: Config | None = None, progress: bool = False) -> Result:
    """Close the loop, by default on the built-in 8 m system.

    The first fifth of the frames, and at most 100, are left out of the Strehl ratio and residual.
    """
    config = Config() if config is None else config
    if not isinstance(config, Config):
        raise TypeError(f"config must be a Config, got {type(config).__name__}")
    plant = build_plant(config)
    bar: dict[str, Any] = {"disable": not progress, "leave": False}
    names = tqdm(dict.fromkeys(config.control.controllers), "set-up", **bar)
    loops = {name: _Loop(plant, name) for name in names}
    uncorrected = ScienceCamera(plant)
    off_axis: list[Any] = [(direction, np.inf) for direction in uncorrected.directions]
    for exposure in tqdm(plant.exposures(), "loop", config.frames, unit="frame", **bar):
        frame = exposure.number
        grids = plant.sky.anisoplanatism(frame, off_axis if frame in uncorrected.imaged else [])
        views = [grid[plant.pupil.nodes].astype(np.float32) for grid in grids]
        uncorrected.record(frame, exposure.phase, views)
        for loop in loops.values():
            loop.advance(exposure, views)
    reference = uncorrected.variances
    performances = {name: loop.camera.result(reference) for name, loop in loops.items()}
    return Result(config, performances, uncorrected.result(reference))


class _Loop:
    def __init__(self, plant: Plant, name: str) -> None:
        self.camera = ScienceCamera(plant)
        self._plant = plant
        self._is_weighted = plant.config.is_weighted(name)
        self._controller = build_controller(name, plant)
        self._mirror = DelayLine(self._controller.commands, max(plant.config.sensor.delay, 1))
        self._running = True

    def advance(self, exposure: Exposure, views: list[Array]) -> None:
        """Take a frame, and what each direction of the science camera adds to its phase."""
        if not self._running:
            return
        plant = self._plant
        commands = self._mirror.shown()
        weights = {"weights": plant.weights(exposure)} if self._is_weighted else {}
        self._mirror.send(self._controller.step(plant.slopes(exposure, commands), **weights))
        if plant.config.sensor.delay == 0:
            commands = self._mirror.shown()
        residual = plant.residual(exposure, commands)
        if views:
            views = list(views - plant.beyond_axis(commands, self.camera.directions))
        self.camera.record(exposure.number, residual, views)
        is_bounded = abs(residual).max() < 1e4 * max(abs(exposure.phase).max(), 1)
        self._running = is_bounded and not self._controller.fault
