"""One sensor as the struct of kernels/sensor.cu."""

from typing import Any

import numpy as np

from frim_gpu.backends.cuda.structs import slopes_struct, struct
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import SensorProblem, Tuning


class SensorModel:
    """The `tables` that stay fixed, the lengths of its `scratch` arrays, and the struct of both."""

    LAST_SOLUTION = 0  # Its place in what is saved. The other has the velocity.
    KEEPS_FLAG = True  # It says whether there is a warm start, and so goes with one.

    def __init__(self, problem: SensorProblem) -> None:
        self._problem = problem
        self.tables = {"inside": problem.grid.nodes}
        self.scratch: dict[str, int] = {}

    def tuned(self, tuning: Tuning) -> dict[str, Array]:
        """Return the arrays of its own that follow a tuning."""
        return {}

    def pack(self, arrays: dict[str, Any]) -> np.void:
        """Return the struct, given every array on the device."""
        nodes = self._problem.grid.nodes
        return struct(
            numbers=arrays["numbers"],
            inside=arrays["inside"],
            slopes=slopes_struct(self._problem, arrays["weights"]),
            width=nodes.shape[1],
            n_nodes=nodes.size,
        )
