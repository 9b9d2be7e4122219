"""What a controller needs of a reconstructor, so that a dense one can take its place."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from frim_gpu.backends.protocol import Outlook
from frim_gpu.control.kriging import resampler
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.geometry import Beam

_UNKNOWN = Outlook(None, np.ones(()), math.inf)


class Estimator(Protocol):
    """Turns slopes into the phase on a sensor's nodes."""

    sensor: ShackHartmann
    dtype: np.dtype

    @property
    def report(self) -> Any:
        """Has a `residual`, which is not finite after a frame of no use."""

    def step(self, slopes: ArrayLike, out: Any, *, weights: ArrayLike | None) -> Array:
        """Write a frame's phase to `out`."""

    def reset(self) -> None:
        """Forget the past frames."""


def outlook_of(estimator: Estimator) -> Outlook:
    """Return what is known of an estimator's settings. Of a user's own, that is nothing."""
    return getattr(estimator, "_outlook", _UNKNOWN)


def sensing_of(estimator: Estimator) -> sparse.csr_array:
    """Return the matrix from a phase in the pupil, on the estimator's grid, to all its slopes."""
    sensor, beams = estimator.sensor, outlook_of(estimator).beams
    return (
        sparse.vstack([_sensing(sensor, beam) for beam in beams], "csr") if beams else sensor.matrix
    )


def _sensing(sensor: ShackHartmann, beam: Beam) -> sparse.csr_array:
    if beam.sensor.pitch == sensor.pitch and np.array_equal(beam.sensor.mask, sensor.mask):
        return sensor.matrix
    used = np.unique(beam.gradients.indices)
    points = np.column_stack(np.divmod(used, beam.shape[1]))[:, ::-1] * beam.spacing(0)
    points += beam.corner(0) - Beam(sensor, beam.direction).corner(0)
    return beam.gradients[:, used] @ resampler(sensor, points)


def outcome_of(estimator: Estimator) -> Callable[[], Array]:
    """Return the quickest way to a frame's iterations and residual."""
    backend = outlook_of(estimator).backend
    return backend.outcome if backend else lambda: np.array([0, estimator.report.residual])
