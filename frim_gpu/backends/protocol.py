"""What the reconstructor asks of a back end."""

import math
from typing import Any, Protocol

import numpy as np

from frim_gpu.law.operators import Configuration
from frim_gpu.law.plain import Law
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import Tuning


class BackendUnavailableError(RuntimeError):
    """A back end cannot run on this machine. The message says why."""


class Backend(Protocol):
    """A solver that is built from a `Problem` and a `Tuning`, allocates once, then only solves.

    Its arrays arrive checked: C-contiguous, of the right shape and in the problem's dtype.
    `weights`, if given, multiply those of the tuning. A frame with no usable slope gives a zero
    phase and a NaN residual, and leaves the warm start as it was.
    """

    device: Any  # The GPU that it runs on, or None.

    def tune(self, tuning: Tuning) -> None:
        """Adopt new weights, ridge and preconditioner, and keep the warm start."""

    def solve(self, slopes: Array, weights: Array | None, out: Array) -> None:
        """Solve (T, 2M) frames from zero into (T, ny + 1, nx + 1). Weights are (T or 1, 2M)."""

    def step(self, slopes: Array, weights: Array | None, out: Array, warm: bool = True) -> None:
        """Solve one (2M,) frame into (ny + 1, nx + 1), from the last `warm` solution or zero."""

    def reset(self) -> None:
        """Forget the last step's solution."""

    def warm_start(self) -> list[Array]:
        """Return a copy of the last step's solution, in whatever form `resume` takes."""

    def resume(self, warm_start: list[Array]) -> None:
        """Go on from the warm start of another back end of this kind, on the same problem."""

    def solution(self) -> Array:
        """Return the (N,) unknowns of the last frame. For one sensor, a GPU keeps a warm step's."""

    def outcome(self) -> Array:
        """Return the iterations and the residual of each frame of the last call, as (T, 2)."""

    def law(self, configuration: Configuration) -> Law:
        """Return a control law whose frames take this back end's warm steps."""


def plain_law(backend: Backend, configuration: Configuration, dtype: np.dtype) -> Law:
    """Return the law in NumPy, around a back end's warm steps."""

    def solve(slopes: Array, weights: Array | None, phase: Array) -> bool:
        backend.step(slopes, weights, phase)
        return math.isfinite(backend.outcome().item(1))

    return Law(configuration, dtype, solve, backend.solution)
