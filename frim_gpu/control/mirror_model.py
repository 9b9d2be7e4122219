"""What a loop's commands do, as a user described it or as a measured matrix shows it.

This says nothing of where the mirrors are fitted, which is `design.py`'s choice.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from frim_gpu.control.calibration import multi_star, registration
from frim_gpu.control.calibration.matrix import MeasuredMatrix, as_matrix
from frim_gpu.control.calibration.parallax import describe_misplaced
from frim_gpu.control.calibration.registration import Registration, joined, unregistered
from frim_gpu.control.calibration.sensors import examine_sensors, fine_sensors
from frim_gpu.control.mirror.actuators import Mirror
from frim_gpu.control.mirror.layout import ActuatorLayout
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix, as_dense, scatter
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.system.measurement import MeasurementModel

MAX_MIRRORS = 16

_QUICKEST = 2  # Frames.


class SlowCommands(NamedTuple):
    """Those that only offload. The rest of a `MirrorModel` knows nothing of them."""

    time_constants: Array  # (A,): in frames, and 0 for a fast command.
    slopes: Matrix  # (Σ 2M, K)


@dataclass(frozen=True, eq=False)
class MirrorModel:
    """The actuators of each mirror, if they are known, and any matrices that the user gave."""

    axis: Array  # x and y of the telescope's, in the frame of the actuators' centres.
    beams: tuple[Beam, ...]  # The sensors, as they really are.
    feedback: bool  # Whether they look through the mirrors.
    layouts: tuple[ActuatorLayout, ...] = ()
    samples: int = 3  # Over which the finest sensor averages, along a subaperture's edge.
    fit: Matrix | None = None  # F and D, as the constructor was given them.
    interaction: Matrix | None = None
    measured: MeasuredMatrix | None = None  # These three come from `from_interaction`.
    registration: Registration | None = None
    truncation: float | None = None
    slow: SlowCommands | None = None

    @property
    def modal(self) -> Array:
        """(A,): whether each command is one of a few modes beside the actuators."""
        is_actuator = np.concatenate([layout.alive for layout in self.layouts])
        is_alive = self.registration.alive if self.registration else is_actuator
        return is_alive & ~is_actuator

    def slopes(self) -> sparse.csr_array:
        """Return D by the model of the actuators, which has none of a measured matrix's noise."""
        finest = min(beam.grid.pitch for beam in self.beams)
        rows = []
        for beam in self.beams:
            gradients, pupil = beam.own_gradients(round(self.samples * beam.grid.pitch / finest))
            blocks = []
            for layout in self.layouts:
                if beam.sees(layout.height):
                    points = beam.through(pupil, layout.height) + self.axis
                    blocks.append(gradients @ layout.surfaces(points))
                else:
                    blocks.append(sparse.csr_array((beam.n_slopes, len(layout.alive))))
            rows.append(sparse.hstack(blocks, "csr"))
        matrix = sparse.vstack(rows, "csr")
        if self.measured and (modal := self.modal).any():
            matrix += sparse.csr_array(as_dense(self.measured.values[:, modal])) @ scatter(modal).T
        return matrix


def mirrors_in(mirror: Any) -> tuple[Mirror, ...]:
    """Return the `Mirror`s that a loop was given, which are none if it was given a matrix."""
    given = tuple(mirror) if isinstance(mirror, list | tuple) else (mirror,)
    if not any(isinstance(item, Mirror) for item in given):
        return ()
    if not all(isinstance(item, Mirror) for item in given):
        raise TypeError("a list of mirrors must hold Mirror objects alone")
    checks.integer("the number of mirrors", len(given), high=MAX_MIRRORS)
    return given


def described(
    model: MeasurementModel, mirror: Any, interaction: Any, feedback: bool, offload: Any
) -> MirrorModel:
    """Return the model of the `mirror` and the `interaction` that a `PseudoOpenLoop` is given."""
    layouts = layouts_of(mirrors_in(mirror))
    fit = None
    if layouts:
        count = sum(len(layout.alive) for layout in layouts)
    elif mirror is None:
        count = model.grid.nodes.size
    else:
        fit = as_matrix("mirror", mirror, None, model.grid.nodes.size)
        count = fit.shape[0]
    if not feedback:
        interaction = None
    elif interaction is not None:
        interaction = as_matrix("interaction", interaction, len(model.noise), count)
    mirrors = MirrorModel(model.grid.centre, model.beams, feedback, layouts)
    mirrors = replace(mirrors, fit=fit, interaction=interaction)
    sizes = [len(layout.alive) for layout in layouts]
    if (constants := time_constants(offload, sizes or [count])) is None:
        return mirrors
    each = np.split(constants > 0, np.cumsum(sizes)[:-1])
    if any(is_slow.any() != is_slow.all() for is_slow in each):
        raise ValueError("offload is for a whole Mirror in a list, or for from_interaction")
    slow, fast = (tuple(compress(layouts, [s[0] == flag for s in each])) for flag in (True, False))
    if interaction is None:
        slopes = replace(mirrors, layouts=slow).slopes()
    else:
        slopes = interaction[:, constants > 0]
        interaction = interaction[:, constants == 0]
    slow_commands = SlowCommands(constants, slopes)
    return replace(mirrors, layouts=fast, interaction=interaction, slow=slow_commands)


def time_constants(offload: Any, sizes: Sequence[int]) -> Array | None:
    """Return one for each command, unless none is slow. A user may give one for each mirror."""
    values = checks.finite_array("offload", () if offload is None else offload)
    if not values.any():
        return None
    if values.shape == (len(sizes),):
        values = values.repeat(sizes)
    if values.shape != (sum(sizes),):
        mirrors = f" or for each of the {len(sizes)} mirrors" if len(sizes) > 1 else ""
        raise ValueError(
            f"offload must have a time constant for each of the {sum(sizes)} commands{mirrors}, "
            f"got shape {values.shape}"
        )
    if values.all() or (values[values != 0] < _QUICKEST).any():
        raise ValueError(
            f"offload must be 0 for the fast commands, and at least {_QUICKEST} frames for the slow"
        )
    return values


def layouts_of(mirrors: Sequence[Mirror]) -> tuple[ActuatorLayout, ...]:
    """Return some described mirrors as they are now."""
    return tuple(
        ActuatorLayout(m.centres, m.alive, np.ones(len(m.alive)), m.influence, m.height)
        for m in mirrors
    )


def measured(
    model: MeasurementModel,
    matrix: Any,
    dense: bool,
    truncation: float | None,
    feedback: bool,
    offload: Any,
) -> MirrorModel:
    """Return the model of a measured matrix, with its actuators unless it is to be `dense`."""
    matrix = as_matrix("matrix", matrix, len(model.noise), None)
    mirrors = MirrorModel(model.grid.centre, model.beams, feedback)
    if (constants := time_constants(offload, [matrix.shape[1]])) is not None:
        mirrors = replace(mirrors, slow=SlowCommands(constants, matrix[:, constants > 0]))
        matrix = matrix[:, constants == 0]
    examined = examine_sensors(model, matrix)
    mirrors = replace(mirrors, measured=examined, truncation=truncation)
    if dense:
        report = unregistered(examined.seen, "it was asked for")
    elif (sensor := model.beams[0].sensor) is None:
        report = unregistered(examined.seen, "the sensor is not in Fried geometry")
    elif model.is_single:
        report = registration.register(sensor, examined)
    else:
        modal = examined.modal & (examined.modal.sum() <= registration.MOST_MODES)
        stars = multi_star.register(model, examined.values, fine_sensors(model), ~modal)
        if isinstance(stars, str):
            return replace(mirrors, registration=unregistered(examined.seen, stars))
        for message in describe_misplaced(model.beams, stars.beams):
            warnings.warn(message, stacklevel=3)
        samples = int(np.clip(round(1 / (2 * stars.corner)), 1, 3))
        mirrors = replace(mirrors, beams=tuple(stars.beams), samples=samples)
        report = joined(stars.mirrors, modal)
    return replace(mirrors, layouts=registration.layouts_in(report), registration=report)
