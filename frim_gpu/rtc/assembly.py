"""From a file of `serve` to what the builder of a loop takes."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.control.build import build_loop
from frim_gpu.control.description import OPTIONS, LoopDescription
from frim_gpu.formats.arrays import read_array
from frim_gpu.formats.calibration import SavedCalibration
from frim_gpu.law.operators import Conversion
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.priors import default_prior, resolve_prior
from frim_gpu.pyramid.pyramid import UNFILTERED
from frim_gpu.pyramid.taps import LEAST_MODULATION
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.sensing import SensorSuite
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import prefix_errors
from frim_gpu.tomography import GuideStar
from frim_gpu.tomography.stars import check_fried
from frim_gpu.turbulence import VonKarman

_SOLVER_KEYS = "reconstructor", "tomography"


class Assembly(NamedTuple):
    """A loop, and what it was built from. Its commands are in radians, or the matrix's unit."""

    controller: PseudoOpenLoop
    suite: SensorSuite
    solvers: list[Any]  # The controller's, and any twin that may be quicker.
    mirrors: list[Mirror]  # As they were drawn, if they were.
    fit: Array | None  # `output.matrix`.
    interaction: Array | None  # The radians that a command takes away.
    sizes: list[int]  # Of each mirror's stream.
    warnings: list[str]


def assemble(
    config: ServeConfig,
    folder: Path,
    sensor: Lenslets,
    sensors: Sequence[Lenslets],
    conversion: Conversion,
    measured: SavedCalibration | None = None,
) -> Assembly:
    """Build the loop for the phase on a `sensor`'s nodes, from the raw slopes of some `sensors`.

    A `measured` matrix takes the place of the file's.
    """
    output = config.output
    suite = _sensor_suite(config, sensor, sensors)
    interaction = _read_interaction(config, folder, conversion, measured)
    is_measured = interaction is not None and output.is_measurable
    description = _describe(config, folder, sensor, is_measured)
    fit = _read_matrix(folder / output.matrix, sensor) if output.matrix else None
    mirrors = []
    if output.kind == "commands" and interaction is None:
        mirrors = _draw_mirrors(config, sensor)
    sizes = [mirror.commands or 0 for mirror in config.mirrors]
    if measured:
        sizes = measured.arrays["SIZES"].tolist()
    with warnings.catch_warnings(record=True) as said:
        warnings.filterwarnings("always", category=UserWarning)
        warnings.filterwarnings("ignore", ".*dense=True")  # The server reports the kind of fit.
        if is_measured:
            with prefix_errors("output.interaction", unless=_SOLVER_KEYS):
                loop = build_loop(description, suite, matrix=interaction, sizes=sizes)
        else:
            loop = build_loop(description, suite, mirrors or fit, interaction)
    if not measured:
        sizes = _sizes(config, len(loop.commands), [len(mirror.alive) for mirror in mirrors])
    messages = [str(warning.message) for warning in said]
    if _is_unfiltered(config):
        messages.append(UNFILTERED)
    return Assembly(loop, suite, suite.solvers, mirrors, fit, interaction, sizes, messages)


def actuators_of(assembly: Assembly) -> Array | None:
    """Return (A, 3): each output's x, y and height in metres, or NaN. Modes have none."""
    if assembly.mirrors:
        return np.vstack([np.insert(m.centres, 2, m.height, axis=1) for m in assembly.mirrors])
    if report := assembly.controller.registration:
        heights = [np.full(len(m.alive), m.height) for m in report.mirrors or [report]]
        return np.column_stack([report.centres, np.concatenate(heights)]) if report.local else None
    if assembly.fit is not None:
        return None
    sensor = assembly.suite.sensor
    places = np.full((sensor.nodes.size, 3), np.nan)
    places[sensor.nodes.ravel()] = np.insert(sensor.points, 2, 0, axis=1)
    return places


@dataclass(frozen=True, eq=False)
class _ServeSuite(SensorSuite):
    """Starts a loop on the host if "auto" found a GPU, since that may be slower or faulty."""

    solvers: list[Any] = field(default_factory=list)  # That one, and then any on the GPU.

    def solver(self, noises: Sequence[Any], **options: Any) -> Any:
        with prefix_errors("tomography" if self.stars else "reconstructor"):
            built = super().solver(noises, **options)
        if options["backend"] == "auto" and built.backend == "cuda":
            self.solvers.append(built.twin("host"))
        self.solvers.append(built)
        return self.solvers[0]


def in_law_units(config: ServeConfig, limit: Any) -> Any:
    """Return a limit on the output as one on the commands, with room for scaling to round up."""
    return limit / abs(config.output_scale) / (1 + 1e-6)


def _is_unfiltered(config: ServeConfig) -> bool:
    return config.sensor.modulation is not None and config.sensor.modulation < LEAST_MODULATION


def _describe(
    config: ServeConfig, folder: Path, sensor: Lenslets, is_measured: bool
) -> LoopDescription:
    options: dict[str, Any] = {}
    for table in (config.reconstructor, config.control, config.output):
        options |= table.model_dump(include=set(OPTIONS))
    with prefix_errors("reconstructor.prior"):
        options["prior"] = resolve_prior(
            config.reconstructor.prior or default_prior(sensor), folder
        )
    options["stroke"] = in_law_units(config, config.output.stroke)
    options["max_change"] = in_law_units(config, config.output.max_change)
    options["gain"] = config.gain
    options["feedback"] = config.feedback
    options["optical_gain"] = config.optical_gain
    options["dense"] |= is_measured and _is_unfiltered(config)
    return LoopDescription(**options)


def _sensor_suite(
    config: ServeConfig, sensor: Lenslets, sensors: Sequence[Lenslets]
) -> _ServeSuite:
    turbulence = VonKarman(config.reconstructor.r0, config.reconstructor.outer_scale)
    stars = []
    for k, (table, lenslets) in enumerate(zip(config.stars, sensors, strict=False)):
        given = table.model_dump(exclude={"stream", "sensor", "noise"})
        with prefix_errors(f"stars.{k}"):
            sensor = check_fried(sensor)
            lenslets = check_fried(lenslets)
        # A low-order sensor's subapertures are far from full.
        widths = lenslets.pitch / sensor.pitch * np.divide(lenslets.mask.shape, sensor.mask.shape)
        is_coarse = lenslets.pitch >= 2 * sensor.pitch and np.allclose(widths, 1, rtol=0.01)
        pupil = sensor.mask if is_coarse and not table.rotation else None
        with prefix_errors(f"stars.{k}"):
            stars.append(GuideStar(lenslets, pupil=pupil, **given))
    tomography = config.tomography.model_dump()
    # One mirror in the pupil, or one phase, serves the mean over the directions.
    tomography["average"] = not config.mirrors
    return _ServeSuite(sensor, turbulence, config.noise, stars, tomography)


def _draw_mirrors(config: ServeConfig, sensor: Lenslets) -> list[Mirror]:
    shape = config.output.profile, config.output.coupling
    if not config.mirrors:
        return [Mirror.for_sensor(sensor, *shape)]
    places = [*(star.direction for star in config.stars), *config.tomography.directions]
    radius = max(math.hypot(*place) for place in places)
    mirrors = []
    for k, table in enumerate(config.mirrors):
        with prefix_errors(f"mirrors.{k}"):
            mirrors.append(Mirror.for_field(sensor, table.height, radius, table.pitch, *shape))
    return mirrors


def _sizes(config: ServeConfig, total: int, drawn: list[int]) -> list[int]:
    """Return the commands of each mirror, as they were drawn or else as the file states them."""
    if config.output.commands not in (None, total):
        raise ValueError(f"output.commands is {config.output.commands}, but the matrix has {total}")
    stated = [mirror.commands for mirror in config.mirrors]
    for k, (count, laid_out) in enumerate(zip(stated, drawn, strict=False)):
        if count not in (None, laid_out):
            raise ValueError(
                f"mirrors.{k}.commands is {count}, but its layout has {laid_out} actuators"
            )
    if drawn or stated in ([], [None]):
        return drawn or [total]
    if None in stated or sum(filter(None, stated)) != total:
        raise ValueError(
            f"the mirrors' `commands` must add up to the matrix's {total}, got {stated}"
        )
    return list(filter(None, stated))


def _read_matrix(path: Path, sensor: Lenslets) -> Array:
    with prefix_errors("output.matrix"):
        matrix = checks.finite_array("it", read_array(path, "matrix"))
        if matrix.shape[1:] != (count := sensor.nodes.size,):
            raise ValueError(f"it must have shape (A, {count}), got {matrix.shape}")
    return matrix


def _read_interaction(
    config: ServeConfig, folder: Path, conversion: Conversion, saved: SavedCalibration | None
) -> Array | None:
    if saved:
        measured = saved.arrays["MATRIX"]
    elif config.output.interaction:
        with prefix_errors("output.interaction"):
            measured = read_array(folder / config.output.interaction, "interaction")
    else:
        return None
    measured = checks.finite_array("output.interaction", measured)
    source = conversion.source
    if measured.ndim != 2 or len(measured) != source.size:
        raise ValueError(f"output.interaction must be ({source.size}, A), got {measured.shape}")
    # It was measured as raw slopes that an output adds. The controller's are taken away.
    return -config.output_scale * conversion.factor[:, None] * measured[source]
