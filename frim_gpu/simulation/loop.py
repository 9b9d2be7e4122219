"""The closed loop: every controller meets the same turbulence and the same noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm import tqdm

from frim_gpu.simulation.budget import TERMS, BudgetMeter
from frim_gpu.simulation.config import Config
from frim_gpu.simulation.controllers import build_controller
from frim_gpu.simulation.plant.mirror import DelayLine
from frim_gpu.simulation.plant.plant import Exposure
from frim_gpu.simulation.plant.readout import Readout
from frim_gpu.simulation.psf import RadialProfile, pixel_scale, write_psfs
from frim_gpu.simulation.science import NANOMETRES, Performance, ScienceCamera
from frim_gpu.simulation.telescope import build_plant
from frim_gpu.simulation.textbook import textbook_variances
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike, atomic_write

FORMAT_VERSION = 1

NOISE_MODEL = 2
"""In the first, which a summary does not name, every spot was diffraction-limited."""


@dataclass(frozen=True, eq=False)
class Result:
    """A simulation's `config`, its `controllers` by name, and the `uncorrected` telescope.

    `budget_nm` has the first controller's terms of error on axis, and `textbook_nm` the usual
    formulas' values for those that have one. Both are empty if that loop diverged.
    """

    config: Config
    controllers: dict[str, Performance]
    uncorrected: Performance
    budget_nm: dict[str, float] = field(default_factory=dict)
    textbook_nm: dict[str, float] = field(default_factory=dict)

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
            **self._sizes(next(iter(self.controllers.values()))),
            "budget_nm": self.budget_nm,
            "textbook_nm": self.textbook_nm,
            "noise_model": NOISE_MODEL,
            "wavelength_m": self.config.wavelength,
            "uncorrected_nm": self.uncorrected.residual_nm,
            **({"field_arcsec": angles} if angles else {}),
            "controllers": controllers,
        }

    def _sizes(self, performance: Performance) -> dict[str, float | None]:
        """Return those of a long exposure, in milliarcseconds."""
        names = "fwhm_mas", "ee50_mas", "ee80_mas"
        if performance.diverged:
            return dict.fromkeys(names)
        profile = RadialProfile(performance.psf)
        sizes = profile.fwhm(), profile.diameter_of(0.5), profile.diameter_of(0.8)
        scale = pixel_scale(self.config, self.config.wavelength)
        pairs = zip(names, sizes, strict=True)
        return {name: scale * size if math.isfinite(size) else None for name, size in pairs}


def simulate(
    config: Config | None = None, progress: bool = False, *, psf: PathLike | None = None
) -> Result:
    """Close the loop, by default on the built-in 8 m system.

    The first fifth of the frames, and at most 100, are left out of the Strehl ratio and residual.
    `psf` names a FITS file for the first controller's long exposures, in each direction and at each
    wavelength.
    """
    config = Config() if config is None else config
    if not isinstance(config, Config):
        raise TypeError(f"config must be a Config, got {type(config).__name__}")
    if psf is None:
        return _run(config, progress, ())[0]
    wavelengths = list(dict.fromkeys([config.wavelength, *config.psf_wavelengths]))
    with atomic_write(psf) as file:
        result, camera = _run(config, progress, wavelengths)
        name, first = next(iter(result.controllers.items()))
        if first.diverged:
            raise ValueError(f"the loop of {name!r} diverged, so it has no PSF to save")
        directions = np.vstack([(0, 0), camera.directions])
        once = np.sort(np.unique(directions + 0.0, return_index=True, axis=0)[1])
        cubes = {key: camera.exposure_of(cube[once]) for key, cube in camera.psfs.items()}
        write_psfs(file, config, name, directions[once], cubes)
    return result


def _run(
    config: Config, progress: bool, wavelengths: Sequence[float]
) -> tuple[Result, ScienceCamera]:
    """Return the first controller's camera too."""
    plant = build_plant(config)
    readout = Readout(plant)
    bar: dict[str, Any] = {"disable": not progress, "leave": False}
    uncorrected = ScienceCamera(plant, glances=True)
    loops: dict[str, _Loop] = {}
    for name in tqdm(dict.fromkeys(config.control.controllers), "set-up", **bar):
        camera = ScienceCamera(plant, () if loops else wavelengths)
        loops[name] = _Loop(name, readout, camera, uncorrected, has_budget=not loops)
    lit = np.flatnonzero(plant.pupil.nodes)
    off_axis: list[Any] = [(direction, np.inf) for direction in uncorrected.directions]
    for exposure in tqdm(plant.exposures(), "loop", config.frames, unit="frame", **bar):
        frame = exposure.number
        grids = plant.sky.anisoplanatism(frame, off_axis if frame in camera.imaged else [])
        views = [grid.take(lit) for grid in grids]
        uncorrected.record(frame, exposure.phase, views)
        for loop in loops.values():
            loop.advance(exposure, views)
    reference = uncorrected.variances
    performances = {name: loop.camera.result(reference) for name, loop in loops.items()}
    name, first = next(iter(loops.items()))
    budgets = () if performances[name].diverged else first.budgets()
    return Result(config, performances, uncorrected.result(reference), *budgets), first.camera


class _Loop:
    def __init__(
        self,
        name: str,
        readout: Readout,
        camera: ScienceCamera,
        uncorrected: ScienceCamera,
        has_budget: bool,
    ) -> None:
        plant = readout.plant
        self.camera = camera
        self._uncorrected = uncorrected
        self._plant = plant
        self._readout = readout
        self._is_weighted = plant.config.is_weighted(name)
        self._controller = build_controller(name, plant)
        self._mirror = DelayLine(self._controller.commands, max(plant.config.sensor.delay, 1))
        self._meter = BudgetMeter(plant, self._controller, camera.settled) if has_budget else None
        self._running = True

    def advance(self, exposure: Exposure, views: list[Array]) -> None:
        """Take a frame, and what each direction of the science camera adds to its phase."""
        if not self._running:
            return
        plant = self._plant
        commands = self._mirror.shown()
        exact = plant.exact_slopes(exposure, commands)
        slopes, weights = self._readout(exposure, exact)
        options = {"weights": weights} if self._is_weighted else {}
        if self._meter:
            self._meter.note(exposure, self._mirror, slopes - exact, options)
        self._mirror.send(self._controller.step(slopes, **options))
        if plant.config.sensor.delay == 0:
            commands = self._mirror.shown()
        residual = plant.residual(exposure, commands)
        if views:
            beyond = plant.beyond_axis(commands, self.camera.directions)
            views = [view - surface for view, surface in zip(views, beyond, strict=True)]
        self.camera.record(exposure.number, residual, views)
        variance = self.camera.variances[exposure.number]
        is_bounded = variance < 1e8 * max(self._uncorrected.variances[exposure.number], 1)
        self._running = is_bounded and not self._controller.fault

    def budgets(self) -> list[dict[str, float]]:
        """Return the measured one and the textbook's, in nm. This ends the loop."""
        assert self._meter
        textbook = textbook_variances(self._plant, self._controller.gain)
        measured = self._meter.variances(self.camera.variances[self.camera.settled :].mean())
        return [
            {name: NANOMETRES * math.sqrt(terms[name]) for name in TERMS if name in terms}
            for terms in (measured, textbook)
        ]
