"""What a controller needs of a solver, which may be tomography's, or a dense one in its place."""

import threading
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from frim_gpu.law.operators import Configuration
from frim_gpu.law.plain import Law
from frim_gpu.priors.frim import FRiM
from frim_gpu.sensor import Sensor
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.problem import SensorProblem, exact_solver
from frim_gpu.turbulence import Kolmogorov

Linear = Callable[[Array], Array]

EXACT = 1e-3
"""The noise with which a column of a matrix is reconstructed, over the slopes' variance."""


class Estimator(Protocol):
    """Turns slopes into the phase on a sensor's nodes."""

    sensor: Sensor
    dtype: np.dtype
    measurement: MeasurementModel
    lock: threading.Lock  # Held while a frame is solved.

    def step(self, slopes: Any) -> Array:
        """Return a frame's phase."""

    def reset(self) -> None:
        """Forget the past frames."""

    def update(self, *, r0: float | None = None, noise: Any = None) -> None:
        """Assume another r0 or noise."""

    def resume_from(self, other: Any) -> None:
        """Take another's past frames for its own."""

    def warm_start(self) -> list[Array]:
        """Return a copy of what it has of its past frames."""

    def resume(self, warm_start: list[Array]) -> None:
        """Go back to such a copy."""

    def build_law(self, configuration: Configuration) -> Law:
        """Return a control law with `step` built in."""

    def run_law(self, law: Law, slopes: Any, weights: Any) -> None:
        """Check a frame, and hand it to such a law."""

    def inverse(self, noise_share: float | None) -> Linear:
        """Return the map from a frame to the layers' nodes, if its model has layers."""


def exact_estimate(model: MeasurementModel, noise_share: float | None) -> Linear:
    """Return R for a phase in the pupil, by a sparse factorisation.

    The noise has this share of the slopes' variance, and by default about the solver's own.
    """
    if noise_share is None:
        noise_share = float(np.clip(np.median(model.noise) ** 2 / model.variances[0], EXACT, 0.1))
    grid = model.grid
    turbulence = Kolmogorov(grid.pitch)
    factor = FRiM().factor(grid, turbulence)
    problem = SensorProblem.build(grid, factor, np.dtype(float), 0, 0, operator=model.sensing)
    solve = exact_solver(
        problem, model.trust, noise_share * float(turbulence.structure(grid.pitch))
    )
    return lambda slopes: solve(slopes[:, None])[:, 0]
