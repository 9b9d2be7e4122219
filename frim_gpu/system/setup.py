"""From a bare linear system to all that a back end needs, and the cheap way to retune it."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from frim_gpu.support.checks import Array
from frim_gpu.system.coarse import coarse_block, coarse_size, diagonalise
from frim_gpu.system.modes import learn_modes
from frim_gpu.system.preconditioners import Diagonals, measure_diagonals
from frim_gpu.system.problem import SensorProblem, Tuning
from frim_gpu.system.tracking import COARSE, FINE, LARGEST, Tracking, largest_eigenvalue


@dataclass(frozen=True, eq=False)
class Tuner:
    """What set-up measured of the system, from which any `Tuning` follows in O(N)."""

    weights: Array  # (2M,): those with which the rest was measured.
    diagonals: Diagonals
    mode_curvatures: Array = field(default_factory=lambda: np.empty(0))
    coarse: Array = field(default_factory=lambda: np.empty((0, 0)))
    coarse_curvatures: Array = field(default_factory=lambda: np.empty(0))
    step: float = 0.0  # That of `Tracking`.

    def tune(self, weights: Array, ridge: float) -> Tuning:
        """Return the tuning for these weights and this ridge."""
        # A new pattern of weights only rescales the preconditioner. The answer stays exact.
        gain = weights.mean() / self.weights.mean()
        diagonal = self.diagonals.at(ridge / gain) / gain
        mode_gains = 1 / (gain * self.mode_curvatures + ridge)
        # The coarse solve would overshoot if it took the system for softer than it is.
        with np.errstate(divide="ignore", invalid="ignore"):
            stiffest = min(np.nanmax(weights / self.weights), 1e20)
        curvatures = stiffest * self.coarse_curvatures
        tuning = Tuning(weights, ridge, diagonal, mode_gains, self.coarse, curvatures)
        if not self.step:
            return tuning
        inverse = self.coarse.T / (gain * self.coarse_curvatures + ridge) @ self.coarse
        coarse = COARSE / FINE * inverse - np.diag(diagonal[: len(inverse)])
        return replace(tuning, tracking=Tracking(self.step, stiffest / gain, coarse))


def set_up(
    problem: SensorProblem, weights: Array, ridge: float, preconditioner: str | None, coarse: bool
) -> tuple[SensorProblem, Tuner]:
    """Measure the preconditioner and, if `coarse`, add the coarse solve and any learned modes."""
    tuner = Tuner(weights, measure_diagonals(problem, weights, preconditioner))
    if not coarse:
        return problem, tuner
    modes, mode_curvatures = learn_modes(problem, tuner.tune(weights, ridge))
    coarsest = np.arange(coarse_size(problem.size))
    eigensystem = diagonalise(coarse_block(problem.data_term(weights), coarsest))
    return (
        replace(problem, modes=modes, coarsest=coarsest),
        Tuner(weights, tuner.diagonals, mode_curvatures, *eigensystem),
    )


def with_tracking(problem: SensorProblem, tuner: Tuner) -> Tuner:
    """Return a tuner with a tracking step that is stable at any ridge.

    The largest eigenvalue of M A levels off as the ridge falls. It may peak where the ridge is
    about the diagonal of B, and past that it falls to `FINE`.
    """
    tuner, data = replace(tuner, step=FINE), problem.data_term(tuner.weights)
    diagonal = tuner.diagonals.diagonal[0]

    def largest(ridge: float) -> float:
        precondition = partial(problem.tracking_product, tuner.tune(tuner.weights, ridge))
        return FINE * largest_eigenvalue(
            lambda x: precondition(data.apply(x) + ridge * x), problem.size
        )

    ridges = np.median(diagonal[diagonal > 0]) * np.array([1e-4, 1, 10])
    return replace(tuner, step=FINE * min(LARGEST / max(map(largest, ridges)), 1))


def weigh(noise: Array, r0_ratio: float) -> tuple[Array, float]:
    """Return the relative weights and the ridge, for an r0 of `r0_ratio` times the factor's."""
    least = noise.min()
    with np.errstate(over="ignore"):
        return (least / noise) ** 2, float(least**2 * np.float64(r0_ratio) ** (5 / 3))
