"""A measured matrix with the rows of any number of sensors, one after another."""

import math

import numpy as np

from frim_gpu.control.calibration.matrix import MeasuredMatrix, examine, taken_as_given
from frim_gpu.support.matrices import Matrix, as_dense
from frim_gpu.system.measurement import MeasurementModel

_FINE = 1.5  # The coarsest sensor that is searched for actuators, over the finest.
_CLEAR = 2.0  # A tip-tilt mirror's signal in the coarse sensors, over any actuator's.


def fine_sensors(model: MeasurementModel) -> list[int]:
    """Return the numbers of the sensors that can show single actuators."""
    finest = min(beam.grid.pitch for beam in model.beams)
    return [k for k, beam in enumerate(model.beams) if beam.grid.pitch <= _FINE * finest]


def examine_sensors(model: MeasurementModel, matrix: Matrix) -> MeasuredMatrix:
    """Study the rows of each fine sensor. A tip-tilt mirror may show in the others' alone."""
    sensors = [beam.sensor for beam in model.beams if beam.sensor]
    if not sensors:
        return taken_as_given(matrix)
    if len(sensors) == 1:
        return examine(sensors[0], matrix)
    fine = fine_sensors(model)
    parts = []
    for k in fine:
        try:
            parts.append(examine(sensors[k], matrix[model.slices[k]]))
        except ValueError as error:
            raise ValueError(f"in the rows of star {k}, {error}") from None
    noise = np.sqrt(np.mean([part.noise**2 for part in parts], axis=0))
    units = np.max([part.units for part in parts], axis=0) * math.sqrt(len(parts))
    seen = np.any([part.seen for part in parts], axis=0)
    modal = np.all([part.modal for part in parts], axis=0)
    if coarse := [k for k in range(len(model.beams)) if k not in fine]:
        tilts = [as_dense(matrix[model.slices[k]]) / model.beams[k].grid.pitch for k in coarse]
        least = np.min([abs(rows).max(axis=0) for rows in tilts], axis=0)
        is_tilt = ~seen & (least > _CLEAR * least[seen & ~modal].max(initial=0))
        units = np.where(is_tilt, least * model.grid.pitch * math.sqrt(len(model.noise)), units)
        seen |= is_tilt
        modal |= is_tilt
    return MeasuredMatrix(matrix, units, noise, seen, modal)
