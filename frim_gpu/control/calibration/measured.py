"""The law for several stars from a measured matrix alone."""

import math
import warnings
from dataclasses import replace

import numpy as np
from scipy import sparse

from frim_gpu.control.calibration.matrix import MeasuredMatrix, examine
from frim_gpu.control.calibration.multi_star import MultiStarRegistration, register
from frim_gpu.control.calibration.registration import MOST_MODES, Registration, joined, unregistered
from frim_gpu.control.fit.bias import field_law, gradient
from frim_gpu.control.fit.dense import dense_fit
from frim_gpu.control.fit.rays import Field, Modes, slopes_of
from frim_gpu.control.fit.stability import Linear, settled, worst_patterns
from frim_gpu.law.operators import BiasProjector, Interaction, Operator, Operators
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix, as_dense, scatter
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.tomography import Tomography

_FINE = 1.5  # The coarsest sensor that is searched for actuators, over the finest.
_CLEAR = 2.0  # A tip-tilt mirror's signal in the coarse sensors, over any actuator's.
_NOISE, _ITERATIONS = 3e-3, 100  # To reconstruct a column. The first is over the slopes' variance.


def examine_stars(model: MeasurementModel, matrix: Matrix) -> MeasuredMatrix:
    """Study the rows of each fine sensor. A tip-tilt mirror may show in the others' alone."""
    parts = []
    for k in _fine(model):
        try:
            parts.append(examine(model.beams[k].sensor, matrix[model.slices[k]]))
        except ValueError as error:
            raise ValueError(f"in the rows of star {k}, {error}") from None
    noise = np.sqrt(np.mean([part.noise**2 for part in parts], axis=0))
    units = np.max([part.units for part in parts], axis=0) * math.sqrt(len(parts))
    seen = np.any([part.seen for part in parts], axis=0)
    modal = np.all([part.modal for part in parts], axis=0)
    if coarse := [k for k in range(len(model.beams)) if k not in _fine(model)]:
        tilts = [as_dense(matrix[model.slices[k]]) / model.beams[k].sensor.pitch for k in coarse]
        least = np.min([abs(own).max(axis=0) for own in tilts], axis=0)
        is_tilt = ~seen & (least > _CLEAR * least[seen & ~modal].max(initial=0))
        units = np.where(is_tilt, least * model.sensor.pitch * math.sqrt(len(model.noise)), units)
        seen, modal = seen | is_tilt, modal | is_tilt
    return MeasuredMatrix(matrix, units, noise, seen, modal)


def from_measured(
    tomography: Tomography, measured: MeasuredMatrix, dense: bool, truncation: float | None
) -> tuple[Operators, Registration]:
    """Return D and F, which are local if the commands are."""
    model, matrix, field = tomography.measurement, measured.values, Field(tomography.measurement)
    inverse = tomography.inverse(_NOISE, _ITERATIONS)

    def surfaces(columns: Array) -> Array:
        return np.column_stack([field.less_pistons(field.reading @ inverse(c)) for c in columns.T])

    modal = measured.modal & (measured.modal.sum() <= MOST_MODES)
    found = "it was asked for" if dense else register(model, matrix, _fine(model), ~modal)
    if isinstance(found, str):
        fitting = dense_fit(model, measured, measured.seen, truncation, surfaces, field.areas)[0]
        bias_gradient = gradient(model, matrix, measured.seen / measured.units)
        fitting = replace(fitting, reading=field.reading)
        law = Operators(Interaction(Operator.of(matrix)), fitting, BiasProjector(bias_gradient))
        return law, unregistered(measured.seen, found)
    _warn_of_sensors(model, found)
    # The model has none of the matrix's noise, and is that of the sensors as they really are.
    samples = int(np.clip(round(1 / (2 * found.corner)), 1, 3))
    modelled = slopes_of(replace(model, beams=tuple(found.beams)), found.mirrors, samples)
    modes = None
    if modal.any():
        columns = as_dense(matrix[:, modal])
        modes = Modes(np.flatnonzero(modal), field.mean(surfaces(columns)), measured.units[modal])
        modelled += sparse.csr_array(columns) @ scatter(modal).T
    law = field_law(model, field, found.mirrors, modelled, modes)
    exact = _with_exact_patterns(law, matrix, tomography.inverse(None, 10))
    return law._replace(interaction=exact), joined(found.mirrors, modal)


def _fine(model: MeasurementModel) -> list[int]:
    finest = min(beam.sensor.pitch for beam in model.beams)
    return [k for k, beam in enumerate(model.beams) if beam.sensor.pitch <= _FINE * finest]


def _with_exact_patterns(law: Operators, matrix: Matrix, inverse: Linear) -> Interaction:
    """Return the D that takes its worst smooth patterns of slopes from the matrix itself."""
    operator, fitting = law.interaction.operator, law.fitting

    def returned(slopes: Array) -> Array:
        commands = settled(fitting, inverse(slopes))
        return operator @ commands - matrix @ commands.astype(matrix.dtype)

    rows = worst_patterns(returned, matrix.shape[0])
    missed = rows.astype(matrix.dtype) @ matrix - rows @ operator.matrix
    return Interaction(operator.plus(rows.T, missed))


def _warn_of_sensors(model: MeasurementModel, found: MultiStarRegistration) -> None:
    for k, (told, true) in enumerate(zip(model.beams, found.beams, strict=True)):
        if (told.rotation, told.shift) != (true.rotation, true.shift):
            before, after = (
                f"rotation={math.remainder(math.degrees(b.rotation), 360):z.2f}, "
                f"shift=({b.shift[0]:z.3f}, {b.shift[1]:z.3f})"
                for b in (told, true)
            )
            warnings.warn(
                f"the sensor of star {k} is turned or shifted otherwise than it was told: the "
                f"matrix shows {after}, and the GuideStar has {before}",
                stacklevel=4,
            )
