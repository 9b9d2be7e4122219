"""Offsetting a closed loop, as aberrations that only the science camera sees need.

The mirror gets the shape, and the reference gets the slopes that this makes, one delay later. So
the law sees nothing of it, and its prior takes nothing away.
"""

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from frim_gpu import units
from frim_gpu.rtc.pipeline import Offset, Pipeline
from frim_gpu.rtc.tasks import Steps
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.zernike import zernike_phase

_RAMP = 20  # Frames, unless `max_change` needs more.
_RIDGE = 0.03  # Over the norm of a usual actuator's slopes. Each pass takes most of it back.
_PASSES = 4
_MADE = 0.5  # The most of a shape's slopes that the mirror may fail to make.


def of_commands(pipeline: Pipeline, commands: Any) -> Offset:
    """Take (A,) commands in the streams' units."""
    commands = pipeline.mirror.checked("commands", commands)
    return Offset(commands, _slopes_of(pipeline, commands / pipeline.config.output_scale))


def of_slopes(pipeline: Pipeline, slopes: Any) -> Offset:
    """Take (Σ 2M,) raw slopes in the streams' order."""
    values = pipeline.checked_slopes("slopes", slopes)
    wanted = pipeline.conversion.factor * values[pipeline.conversion.source]
    return Offset(_commands_for(pipeline, wanted, "the slopes"), wanted)


def of_zernikes(pipeline: Pipeline, coefficients: Any, unit: str) -> Offset:
    """Take the RMS of Noll's Z2 and onward, as a phase in the pupil that every star sees."""
    values = checks.finite_array("zernikes", coefficients).ravel()
    checks.integer("the number of Zernike modes", len(values), high=min(len(pipeline.output), 1000))
    try:
        values = values / units.phase_scale(unit, pipeline.config.sensor.wavelength)
    except units.MissingError as error:
        raise ValueError(f"the unit {unit!r} needs sensor.wavelength") from error
    parts = []
    for beam in pipeline.controller.reconstructor.measurement.beams:
        gradients, points = beam.own_gradients(
            max(round(2 * beam.grid.pitch / pipeline.sensor.pitch), 2)
        )
        phase = zernike_phase(pipeline.sensor, values, points + pipeline.sensor.grid.centre)
        parts.append(gradients @ phase)
    commands = _commands_for(pipeline, np.concatenate(parts), "those modes")
    return of_commands(pipeline, commands)


def ramp(pipeline: Pipeline, offset: Offset) -> Steps[None]:
    """Go from the present offset to another. Half of `max_change` is left for the law."""
    start = pipeline.offset
    way = Offset(offset.commands - start.commands, offset.slopes - start.slopes)
    frames = max(
        _RAMP, math.ceil(2.01 * abs(way.commands).max() / pipeline.config.output.max_change)
    )
    delay = pipeline.controller.delay
    done = 0
    while done < frames + delay and pipeline.controller.closed:
        done += 1
        sent, seen = np.clip([done / frames, (done - delay) / frames], 0, 1)
        pipeline.displace(
            Offset(start.commands + sent * way.commands, start.slopes + seen * way.slopes), 0.5
        )
        clock = pipeline.steps
        while pipeline.steps == clock and pipeline.controller.closed:
            yield
    if not pipeline.controller.closed:  # The offset then waits for the loop to close.
        pipeline.mirror.hold(
            pipeline.output if pipeline.mirror.goal is None else pipeline.mirror.goal
        )
    pipeline.displace(offset)


def _slopes_of(pipeline: Pipeline, commands: Array) -> Array:
    """Return the radians that some of the law's commands add, by the measured matrix if any."""
    measured = pipeline.assembly.interaction
    controller = pipeline.controller
    if measured is None or not pipeline.config.feedback:
        return -controller.scale * controller.law.configuration.slopes_of(commands)
    return -controller.scale * (measured @ commands)


def _commands_for(pipeline: Pipeline, slopes: Array, name: str) -> Array:
    """Solve with the law's quick model of the matrix, and refine that with the matrix itself."""
    controller = pipeline.controller
    law = controller.law.configuration
    is_alive = controller.registration.alive if controller.registration else True
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(slopes), 32))
    norms = np.sqrt(np.mean(law.transposed(signs) ** 2, axis=1))
    # An actuator that is hardly seen takes the unit of its mirror's others.
    mirrors = np.split(norms, np.cumsum(pipeline.mirror.sizes)[:-1])
    usual = np.concatenate([np.maximum(own, np.median(own)) for own in mirrors])
    scales = np.divide(is_alive, usual, out=np.zeros(len(usual)), where=usual > 0)
    model = LinearOperator(
        (len(slopes), len(scales)),
        lambda x: law.slopes_of(scales * x),
        lambda y: scales * law.transposed(y),
    )
    commands = np.zeros(len(scales))
    for _ in range(_PASSES):
        left = slopes - _slopes_of(pipeline, commands)
        commands -= scales * lsqr(model, left, _RIDGE, 1e-4, 1e-4)[0] / controller.scale
    if np.linalg.norm(slopes - _slopes_of(pipeline, commands)) > _MADE * np.linalg.norm(slopes):
        raise ValueError(f"the mirror cannot make {name}")
    return pipeline.mirror.checked(f"for {name}, commands", commands * pipeline.config.output_scale)
