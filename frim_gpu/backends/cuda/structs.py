"""The structs that the kernel takes by value. Each mirrors its namesake in kernels/."""

from typing import Any

import numpy as np

from frim_gpu.backends.cuda.device import Device
from frim_gpu.backends.schedule import schedule
from frim_gpu.priors.frim import FractalFactor
from frim_gpu.sensor import numbering
from frim_gpu.system.problem import MAX_SLOPE, MAX_WEIGHT, RESTART, Problem

WARP = 32


def struct(real: np.dtype | None = None, /, **fields: Any) -> np.void:
    """Pack fields as C does: an int as int, a float as `real`, and a device array as a pointer."""

    def pack(value: Any) -> Any:
        if isinstance(value, np.void):
            return value
        if isinstance(value, int | np.integer):
            return np.int32(int(value))
        if isinstance(value, float | np.floating):
            return np.dtype(real).type(value)
        return np.uint64(value.data.ptr)

    packed = {name: pack(value) for name, value in fields.items()}
    record = np.zeros(1, np.dtype([(name, v.dtype) for name, v in packed.items()], align=True))
    for name, value in packed.items():
        record[name] = value
    return record[0]


def sensor(device: Device, problem: Problem, weights: Any) -> np.void:
    """Return `Sensor`."""
    mask, nodes = problem.sensor.mask, problem.sensor.nodes
    return struct(
        problem.dtype,
        number=device.upload(numbering(mask), np.int32),
        inside=device.upload(nodes, np.int32),
        weights=weights,
        ny=mask.shape[0],
        nx=mask.shape[1],
        n_valid=mask.sum(),
        n_inside=nodes.sum(),
        max_slope=MAX_SLOPE,
        max_factor=MAX_WEIGHT,
    )


def solver(problem: Problem, arrays: dict[str, Any], ridge: float) -> np.void:
    """Return `Solver`."""
    return struct(
        problem.dtype,
        **arrays,
        size=problem.size,
        n_modes=len(problem.modes),
        n_coarse=len(problem.coarse),
        iterations=problem.iterations,
        ridge=ridge,
        tolerance=problem.tolerance,
        restart=RESTART,
        tiny=np.finfo(problem.dtype).tiny,
        huge=np.finfo(problem.dtype).max,
    )


def fractal(device: Device, factor: FractalFactor, dtype: np.dtype) -> tuple[np.void, int]:
    """Return `Fractal`, and the length of its field."""
    shapes = np.array([(2, 2), *(scale.shape for scale in factor.scales)])
    sizes = shapes.prod(axis=1)
    firsts = [0, *factor.recursion.levels[1:-1:2]]
    scales = np.column_stack([shapes, sizes.sum() - sizes.cumsum(), firsts])
    prior = struct(
        scales=device.upload(scales, np.int32),
        stencils=device.upload(np.array([scale.stencil for scale in factor.scales]), dtype),
        corners=device.upload(factor.corners, dtype),
        n_scales=len(scales),
    )
    return prior, int(sizes.sum())


def triangular(device: Device, problem: Problem) -> tuple[np.void, int]:
    """Return `Triangular`, and the length of its field."""
    levels, *matrices = schedule(problem, WARP)
    lower, upper = (
        struct(
            starts=device.upload(matrix.starts, np.int32),
            columns=device.upload(matrix.columns, np.int32),
            values=device.upload(matrix.values, problem.dtype),
        )
        for matrix in matrices
    )
    nodes = problem.sensor.nodes
    place = np.full(problem.size, -1)
    place[problem.index[nodes]] = np.flatnonzero(nodes)
    prior = struct(
        lower=lower,
        upper=upper,
        levels=device.upload(levels, np.int32),
        slices=device.upload(np.searchsorted(matrices[0].rows, levels), np.int32),
        place=device.upload(place, np.int32),
        gains=device.upload(problem.factor.recursion.gains.diagonal(), problem.dtype),
        n_levels=len(levels) - 1,
        whitened=problem.whitened,
        offset=nodes.size,
    )
    return prior, nodes.size + problem.size


def memory(problem: Problem, field: int, blocks: int, shared: int) -> tuple[np.void, int]:
    """Return `Memory`, and how many `shared` values it uses. The busiest buffers go first."""
    cells, size = 2 * problem.sensor.mask.size, problem.size
    lengths = {"field": field, "pull": cells, "p": size, "r": size, "weight": cells}
    offsets, in_shared, in_global = {}, 2 * WARP, 0
    for name, length in {
        **lengths,
        "x": size,
        "amounts": max(len(problem.modes), len(problem.coarse)),
        "sums": 2 * blocks,
    }.items():
        length = -(-length // WARP) * WARP
        if name in lengths and in_shared + length <= shared:
            offsets[name], in_shared = ~in_shared, in_shared + length
        else:
            offsets[name], in_global = in_global, in_global + length
    names = "x", "r", "p", "field", "pull", "weight", "amounts", "sums"
    return struct(**{name: offsets[name] for name in names}, stride=in_global), in_shared
