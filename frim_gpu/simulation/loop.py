"""The closed loop: every controller meets the same turbulence and the same noise."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm import tqdm

from frim_gpu.simulation.asterism import build_optics
from frim_gpu.simulation.config import MAP_SIDE, PROBE_FRAMES, SENSOR_WAVELENGTH, Config
from frim_gpu.simulation.controllers import build_controller
from frim_gpu.simulation.optics import Optics
from frim_gpu.support.checks import Array

FORMAT_VERSION = 1

_NANOMETRES = SENSOR_WAVELENGTH * 1e9 / (2 * np.pi)
_IMAGES = 50  # The frames that make up the long exposure.


@dataclass(frozen=True, eq=False)
class Performance:
    """How one controller did, once the loop had closed.

    Attributes
    ----------
    strehl : float
        Of the long exposure, at the science wavelength. It is NaN if the loop diverged.
    residual_nm : float
        The RMS wavefront error, also NaN then.
    diverged : bool
        Whether the loop opened by itself, or ended with over twice the variance of no correction.
    history_nm : (frames,) ndarray
        The RMS error of every frame.
    residual_map_nm : 2-D ndarray
        The last frame's error, with NaN outside the pupil.
    psf : 2-D ndarray
        The long exposure, at two pixels per λ / D. A perfect one peaks at 1.
    field_strehl : 1-D ndarray
        The Strehl ratio at each of `Config.field_angles`, from the frames of that exposure.
    field_map : 2-D ndarray
        With mirrors at heights, the same over the square field, with x along a row.
    """

    strehl: float
    residual_nm: float
    diverged: bool
    history_nm: Array
    residual_map_nm: Array
    psf: Array
    field_strehl: Array = field(default_factory=lambda: np.empty(0))
    field_map: Array = field(default_factory=lambda: np.empty((0, 0)))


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
    optics = build_optics(config)
    names = tqdm(
        dict.fromkeys(config.control.controllers), "set-up", disable=not progress, leave=False
    )
    loops = {name: _Loop(optics, name) for name in names}
    uncorrected = _Camera(optics)
    off_axis = [(direction, np.inf) for direction in uncorrected.directions]
    frames = tqdm(optics.frames(), "loop", config.frames, False, unit="frame", disable=not progress)
    for frame, (phase, errors) in enumerate(frames):
        imaged = off_axis and frame in uncorrected.imaged
        views = optics.anisoplanatism(frame, off_axis) if imaged else []
        uncorrected.record(frame, phase, views)
        for loop in loops.values():
            loop.advance(frame, phase, errors, views)
    reference = uncorrected.variances
    performances = {name: loop.camera.result(reference) for name, loop in loops.items()}
    return Result(config, performances, uncorrected.result(reference))


class _Loop:
    def __init__(self, optics: Optics, name: str) -> None:
        self._optics, self._is_weighted = optics, optics.config.is_weighted(name)
        self._controller = controller = build_controller(name, optics)
        self.camera = _Camera(optics)
        lag, self._fraction = divmod(max(optics.config.sensor.delay, 1), 1)
        self._pipeline = deque([controller.commands.copy()] * int(lag + 1), int(lag + 1))
        self._running = True

    def advance(self, frame: int, phase: Array, errors: Array, views: list[Array]) -> None:
        if not self._running:
            return
        older, newer = self._pipeline[0], self._pipeline[1]
        optics, commands = self._optics, newer + self._fraction * (older - newer)
        residual = optics.correct(phase, commands)
        slopes = optics.sense(phase, residual, commands) + errors
        weights = {"weights": optics.weights(frame)} if self._is_weighted else {}
        self._pipeline.append(self._controller.step(slopes, **weights).copy())
        if optics.config.sensor.delay == 0:
            residual = optics.correct(phase, commands := self._pipeline[1])
        shapes = optics.beyond_axis(commands, self.camera.directions[: len(views)])
        self.camera.record(
            frame, residual, [view - own for view, own in zip(views, shapes, strict=True)]
        )
        self._running = abs(residual).max() < 1e4 * max(abs(phase).max(), 1)  # Before it overflows.
        self._running &= not self._controller.fault


class _Camera:
    """Accumulates what a science instrument would see."""

    def __init__(self, optics: Optics) -> None:
        self._optics = optics
        frames = optics.config.frames
        probing = optics.config.control.delay == "auto"
        self._settled = min(frames // 5, 100) + PROBE_FRAMES * probing
        self.imaged = range(self._settled, frames, max(1, frames // _IMAGES))
        self.variances, self._strehls = np.full((2, frames), np.nan)
        self._psf: Any = 0.0
        self._side = MAP_SIDE * bool(optics.config.mirrors and optics.config.field_angles)
        along_x = np.outer(optics.config.field_angles, [1, 0])
        self.directions = np.vstack([along_x, optics.config.square(self._side)])
        self._field = np.zeros(len(self.directions))

    def record(self, frame: int, phase: Array, views: list[Array]) -> None:
        self._last = phase
        self.variances[frame] = phase**2 @ self._optics.area
        self._strehls[frame] = abs(self._optics.field(phase).sum()) ** 2
        if frame in self.imaged:
            self._psf += self._optics.image(phase) / len(self.imaged)
            self._field += [abs(self._optics.field(phase + view).sum()) ** 2 for view in views]

    def result(self, uncorrected: Array) -> Performance:
        end = slice(-min(self._settled, 100), None)
        diverged = not self.variances[end].mean() <= 2 * uncorrected[end].mean()
        variance, strehl = (a[self._settled :].mean() for a in (self.variances, self._strehls))
        ratios = self._field * (np.nan if diverged else 1 / len(self.imaged))
        along_x, square = np.split(ratios, [len(ratios) - self._side**2])
        return Performance(
            strehl=np.nan if diverged else float(strehl),
            residual_nm=np.nan if diverged else float(np.sqrt(variance) * _NANOMETRES),
            diverged=diverged,
            history_nm=np.sqrt(self.variances) * _NANOMETRES,
            residual_map_nm=np.where(self._optics.lit, self._optics.on_grid(self._last), np.nan)
            * _NANOMETRES,
            psf=np.zeros([2 * len(self._optics.lit) - 2] * 2) + self._psf,
            field_strehl=along_x,
            field_map=square.reshape(self._side, self._side),
        )
