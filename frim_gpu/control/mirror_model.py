"""What a loop's commands do, as a user described it or as a measured matrix shows it.

This says nothing of where the mirrors are fitted, which is `design.py`'s choice.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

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
    model: MeasurementModel, mirror: Any, interaction: Any, feedback: bool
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
    return replace(mirrors, fit=fit, interaction=interaction)


def layouts_of(mirrors: Sequence[Mirror]) -> tuple[ActuatorLayout, ...]:
    """Return some described mirrors as they are now."""
    return tuple(
        ActuatorLayout(m.centres, m.alive, np.ones(len(m.alive)), m.influence, m.height)
        for m in mirrors
    )


def measured(
    model: MeasurementModel, matrix: Any, dense: bool, truncation: float | None, feedback: bool
) -> MirrorModel:
    """Return the model of a measured matrix, with its actuators unless it is to be `dense`."""
    examined = examine_sensors(model, as_matrix("matrix", matrix, len(model.noise), None))
    mirrors = MirrorModel(model.grid.centre, model.beams, feedback)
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
