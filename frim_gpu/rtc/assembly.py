"""The solver and the controller that a file of `serve` describes."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.formats.arrays import read_array
from frim_gpu.law.operators import Conversion
from frim_gpu.priors import resolve_prior
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import prefix_errors
from frim_gpu.tomography import GuideStar, Tomography
from frim_gpu.turbulence import VonKarman

AnySolver = Reconstructor | Tomography


class Assembly(NamedTuple):
    """A loop, and its outputs."""

    controller: PseudoOpenLoop
    actuators: Array | None  # (A, 3): x, y and height in metres, and NaN if not driven.
    sizes: list[int]  # Of each mirror's stream.
    warnings: list[str]


def build_solver(
    config: ServeConfig, folder: Path, sensor: ShackHartmann, sensors: Sequence[ShackHartmann]
) -> AnySolver:
    """Return one for the phase on a `sensor`'s nodes, from the slopes of some `sensors`."""
    solver = config.reconstructor
    with prefix_errors("reconstructor.prior"):
        prior = resolve_prior(solver.prior, folder)
    options = solver.model_dump(include={"backend", "iterations", "threads"})
    options["prior"] = prior
    turbulence = VonKarman(solver.r0, solver.outer_scale)
    if not config.stars:
        with prefix_errors("reconstructor"):
            return Reconstructor(
                sensor, turbulence, solver.noise, tracking=solver.tracking, **options
            )
    stars = []
    for k, (star, own) in enumerate(zip(config.stars, sensors, strict=True)):
        given = star.model_dump(exclude={"stream", "sensor", "noise"})
        # A low-order sensor's subapertures are far from full.
        widths = own.pitch / sensor.pitch * np.divide(own.mask.shape, sensor.mask.shape)
        is_coarse = own.pitch >= 2 * sensor.pitch and np.allclose(widths, 1, rtol=0.01)
        pupil = sensor.mask if is_coarse and not star.rotation else None
        with prefix_errors(f"stars.{k}"):
            stars.append(GuideStar(own, noise=config.noise[k], pupil=pupil, **given))
    with prefix_errors("tomography"):
        layers = config.tomography.model_dump()
        # One mirror in the pupil, or one phase, serves the mean over the directions.
        layers["average"] = not config.mirrors
        return Tomography(stars, turbulence, sensor=sensor, **layers, **options)


def build_controller(
    config: ServeConfig, folder: Path, solver: AnySolver, conversion: Conversion
) -> Assembly:
    """Return the loop, for raw slopes that have this `conversion`."""
    output, sensor = config.output, solver.sensor
    unit = abs(config.output_scale) * (1 + 1e-6)  # With room for scaling to round up.
    options: dict[str, Any] = {
        **config.control.model_dump(include={"leak", "delay", "predict", "max_slope", "guard"}),
        "gain": config.gain,
        "feedback": config.feedback,
        "stroke": output.stroke / unit,
        "max_change": output.max_change / unit,
    }
    interaction = _read_interaction(config, folder, conversion)
    if output.kind == "commands" and interaction is None:
        mirrors = _draw_mirrors(config, sensor)
        places = [np.insert(mirror.centres, 2, mirror.height, axis=1) for mirror in mirrors]
        sizes = _sizes(config, sum(map(len, places)), list(map(len, places)))
        return Assembly(PseudoOpenLoop(solver, mirrors, **options), np.vstack(places), sizes, [])
    if output.kind != "phase" and not output.matrix:
        assert interaction is not None
        with prefix_errors("output.interaction"), warnings.catch_warnings(record=True) as said:
            warnings.filterwarnings("always", category=UserWarning)
            warnings.filterwarnings("ignore", ".*dense=True")  # The server reports the kind of fit.
            loop = PseudoOpenLoop.from_interaction(
                solver, interaction, truncation=output.truncation, **options
            )
        found, sizes = loop.registration, _sizes(config, len(loop.commands))
        assert found
        heights = [np.full(len(mirror.alive), mirror.height) for mirror in found.mirrors or [found]]
        located = np.column_stack([found.centres, np.concatenate(heights)]) if found.local else None
        return Assembly(loop, located, sizes, [str(warning.message) for warning in said])
    matrix = _read_matrix(folder / output.matrix, sensor) if output.matrix else None
    nodes = np.argwhere(np.ones(sensor.nodes.shape)) @ [[0, 1, 0], [1, 0, 0]] * sensor.pitch
    nodes = np.where(sensor.nodes.reshape(-1, 1), nodes, np.nan)
    loop = PseudoOpenLoop(solver, matrix, interaction=interaction, **options)
    return Assembly(loop, None if output.matrix else nodes, _sizes(config, len(loop.commands)), [])


def _draw_mirrors(config: ServeConfig, sensor: ShackHartmann) -> list[Mirror]:
    shape = config.output.profile, config.output.coupling
    if not config.mirrors:
        return [Mirror.for_sensor(sensor, *shape)]
    places = [*(star.direction for star in config.stars), *config.tomography.directions]
    radius, mirrors = max(math.hypot(*place) for place in places), []
    for k, own in enumerate(config.mirrors):
        with prefix_errors(f"mirrors.{k}"):
            mirrors.append(Mirror.for_field(sensor, own.height, radius, own.pitch, *shape))
    return mirrors


def _sizes(config: ServeConfig, total: int, drawn: list[int] | None = None) -> list[int]:
    """Return the commands of each mirror, as they were drawn or else as the file states them."""
    stated = [mirror.commands for mirror in config.mirrors]
    for k, (count, own) in enumerate(zip(stated, drawn or (), strict=False)):
        if count not in (None, own):
            raise ValueError(f"mirrors.{k}.commands is {count}, but its layout has {own} actuators")
    if drawn or stated in ([], [None]):
        return drawn or [total]
    if None in stated or sum(filter(None, stated)) != total:
        raise ValueError(
            f"the mirrors' `commands` must add up to the matrix's {total}, got {stated}"
        )
    return list(filter(None, stated))


def _read_matrix(path: Path, sensor: ShackHartmann) -> Array:
    with prefix_errors("output.matrix"):
        matrix = checks.finite_array("it", read_array(path, "matrix"))
        if matrix.shape[1:] != (count := sensor.nodes.size,):
            raise ValueError(f"it must have shape (A, {count}), got {matrix.shape}")
    return matrix


def _read_interaction(config: ServeConfig, folder: Path, conversion: Conversion) -> Array | None:
    if not config.output.interaction:
        return None
    with prefix_errors("output.interaction"):
        measured = read_array(folder / config.output.interaction, "interaction")
    measured, source = checks.finite_array("output.interaction", measured), conversion.source
    if measured.ndim != 2 or len(measured) != source.size:
        raise ValueError(f"output.interaction must be ({source.size}, A), got {measured.shape}")
    # It was measured as raw slopes that an output adds. The controller's are taken away.
    return -config.output_scale * conversion.factor[:, None] * measured[source]
