"""What a controller needs of a reconstructor, so that a dense one can take its place."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu.backends.protocol import Outlook
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array

UNKNOWN = Outlook(None, np.ones(()), math.inf)
"""For an estimator that has no `_outlook` of its own."""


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


def outcome_of(estimator: Estimator) -> Callable[[], Array]:
    """Return the quickest way to a frame's iterations and residual."""
    backend = getattr(estimator, "_outlook", UNKNOWN).backend
    return backend.outcome if backend else lambda: np.array([0, estimator.report.residual])
