"""A problem and its tuning as the `Solver` of kernels/solve.cu."""

from typing import Any

import numpy as np

from frim_gpu.backends.cuda.plan import padded_width
from frim_gpu.backends.cuda.structs import struct
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import RESTART, Problem, SensorProblem, Tuning
from frim_gpu.system.tracking import LOADS, MOMENTUM


def units(tuning: Tuning) -> Array | float:
    """Return the kernel's unknowns over the problem's, which gives them all one ridge."""
    return np.sqrt(tuning.ridges / tuning.ridge)


def pistons_of(problem: Problem) -> Array:
    """Return the mean phase of each unknown. Tomography finds its pistons from the phase."""
    pistons = np.zeros(problem.size)
    if not isinstance(problem, SensorProblem):
        return pistons
    pistons[problem.index[problem.grid.nodes]] = 1 / problem.grid.nodes.sum()
    return problem.recursion.colour_transposed(pistons) if problem.whitened else pistons


def tuned_arrays(problem: Any, tuning: Tuning, order: Array, pistons: Array) -> dict[str, Array]:
    """Return the arrays that follow a tuning, for unknowns in the kernel's `order`."""
    width = padded_width(problem)
    k = len(problem.coarsest)
    scales = np.broadcast_to(units(tuning), problem.size)
    vectors = tuning.coarse * scales[problem.coarsest]
    analysis, synthesis, tracking = np.zeros((3, width + 1, width))
    analysis[:k, :k] = vectors
    synthesis[:k, :k] = vectors.T
    synthesis[-1, :k] = vectors @ pistons[problem.coarsest]
    arrays = {
        "weights": tuning.weights,
        "diagonal": (tuning.diagonal * scales**2)[order],
        "gains": tuning.gains,
        "analysis": analysis,
        "synthesis": synthesis,
        "curvatures": np.pad(tuning.curvatures, (0, width - k)),
        "tracking": np.empty(0),
        "tracked_pistons": np.empty(0),
    }
    if tuning.tracking.step:
        tracking[:k, :k] = tuning.tracking.coarse
        arrays["tracking"] = tracking
        arrays["tracked_pistons"] = problem.tracking_product(tuning, pistons)
    return arrays


def pack(problem: Problem, tuning: Tuning, arrays: dict[str, Any]) -> np.void:
    """Return the struct, given every array on the device."""
    coarse = {name: arrays[name] for name in ("analysis", "synthesis", "curvatures")}
    return struct(
        problem.dtype,
        modes=struct(
            rows=arrays["modes"],
            gains=arrays["gains"],
            count=len(problem.modes),
            size=problem.size,
        ),
        coarse=struct(**coarse, width=padded_width(problem)),
        tracking=struct(
            problem.dtype,
            matrix=arrays["tracking"],
            pistons=arrays["tracked_pistons"],
            step=tuning.tracking.step,
            load=tuning.tracking.load,
            least_load=LOADS[0],
            most_load=LOADS[1],
            momentum=MOMENTUM,
        ),
        diagonal=arrays["diagonal"],
        pistons=arrays["pistons"],
        whitened=problem.whitened,
        iterations=problem.iterations,
        ridge=tuning.ridge,
        tolerance=problem.tolerance,
        restart=RESTART,
        # A GPU flushes denormals, and the terms of a sum must not be among them.
        tiny=np.finfo(problem.dtype).tiny / np.finfo(problem.dtype).eps,
        huge=np.finfo(problem.dtype).max,
    )
