"""What a controller needs of a solver, so that a dense one can take its place."""

import threading
from typing import Any, Protocol

import numpy as np

from frim_gpu.law.operators import Configuration
from frim_gpu.law.plain import Law
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel


class Estimator(Protocol):
    """Turns slopes into the phase on a sensor's nodes."""

    sensor: ShackHartmann
    dtype: np.dtype
    measurement: MeasurementModel
    lock: threading.Lock  # Held while a frame is solved.

    def step(self, slopes: Any) -> Array:
        """Return a frame's phase."""

    def reset(self) -> None:
        """Forget the past frames."""

    def build_law(self, configuration: Configuration) -> Law:
        """Return a control law with `step` built in."""

    def run_law(self, law: Law, slopes: Any, weights: Any) -> None:
        """Check a frame, and hand it to such a law."""
