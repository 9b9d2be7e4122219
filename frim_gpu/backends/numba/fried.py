"""The sensor's side of the solve: slopes in, Sᵀ W S, and phase out."""

from typing import NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.planes import (
    Planes,
    end,
    lay_out,
    merge,
    origins,
    position,
    runs,
    split,
)
from frim_gpu.backends.numba.simd import LANES, Vector, inline, kernel, load, store
from frim_gpu.checks import Array
from frim_gpu.problem import MAX_SLOPE
from frim_gpu.sensor import ShackHartmann


class Grid(NamedTuple):
    """A sensor's geometry. Subapertures lie in planes too: four for x, then four for y."""

    planes: Planes
    slope_runs: Array
    phase_runs: Array
    outside: Array  # In planes: 0 at the pupil's nodes, and 1 elsewhere.
    n_nodes: int


def build_grid(sensor: ShackHartmann, dtype: np.dtype) -> Grid:
    """Lay a sensor out in planes."""
    # `sense` hands values down to the next row, which must not be in the same vector.
    planes = lay_out(sensor.nodes.shape, min_stride=LANES)
    x_runs = runs(planes, sensor.mask, np.cumsum(sensor.mask).reshape(sensor.mask.shape) - 1)
    y_runs = x_runs + np.array([sensor.n_slopes // 2, 0, *[4 * planes.spacing] * 2], np.int32)
    everywhere = np.ones_like(sensor.nodes)
    phase_runs = runs(planes, everywhere, np.arange(everywhere.size).reshape(everywhere.shape))
    outside = simd.zeros(end(planes), dtype)
    outside[:] = 1
    outside[position(planes, *np.nonzero(sensor.nodes))] = 0
    return Grid(planes, np.vstack([x_runs, y_runs]), phase_runs, outside, int(sensor.nodes.sum()))


@kernel
def read_slopes(
    grid: Grid, slopes: Array, base: Array, factors: Array, data: Array, weights: Array
) -> tuple[float, float]:
    """Fill the planes of 2 d and W / 4, which spare `sense` its halves.

    Return dᵀ W d and the sum of the weights. `factors` may be empty. The zeros that a run
    writes past its end fall on invalid subapertures, or on those of a later run.
    """
    energy = mass = simd.zero(data)
    table = grid.slope_runs
    for k in range(len(table)):
        start, length = table[k, 0], table[k, 1]
        measured, weight = split(slopes, start, length), split(base, start, length)
        if len(factors):
            even, odd = split(factors, start, length)
            weight = weight[0] * even, weight[1] * odd
        for side in range(2):
            d = simd.where_within(measured[side], MAX_SLOPE, measured[side])
            w = simd.where_within(measured[side], MAX_SLOPE, weight[side])
            store(data, table[k, 2 + side], 2.0 * d)
            store(weights, table[k, 2 + side], 0.25 * w)
            energy += w * d * d
            mass += w
    return simd.total(energy), simd.total(mass)


@inline
def _subaperture(
    x: int, y: int, rising: Vector, falling: Vector, weights: Array, data: Array | None
) -> tuple[Vector, Vector, Vector]:
    """From the differences along its two diagonals, return the pull on each, and χ²."""
    misfit_x, misfit_y = rising + falling, rising - falling
    if data is not None:
        misfit_x, misfit_y = misfit_x - load(data, x), misfit_y - load(data, y)
    pull_x, pull_y = load(weights, x) * misfit_x, load(weights, y) * misfit_y
    return pull_x + pull_y, pull_x - pull_y, pull_x * misfit_x + pull_y * misfit_y


@kernel
def sense(planes: Planes, w: Array, weights: Array, data: Array | None, below: Array) -> float:
    """Replace w by Sᵀ W (S w − d) in one pass, and return χ².

    Each lane handles 2 × 2 subapertures, and so touches 3 × 3 nodes. It owns four of them. Its
    pull on the others goes to the next lane, and through `below` to the next row.
    """
    c, h, v, z = origins(planes)
    s, y = planes.stride, 4 * planes.spacing
    chi2 = right_top = right_middle = right_bottom = simd.zero(w)
    for i in range(0, planes.span, LANES):
        w00, w01, w02 = load(w, c + i), load(w, h + i), load(w, c + i + 1)
        w10, w11, w12 = load(w, v + i), load(w, z + i), load(w, v + i + 1)
        w20, w21, w22 = load(w, c + i + s), load(w, h + i + s), load(w, c + i + s + 1)
        p0, q0, e0 = _subaperture(c + i, c + i + y, w11 - w00, w01 - w10, weights, data)
        p1, q1, e1 = _subaperture(h + i, h + i + y, w12 - w01, w02 - w11, weights, data)
        p2, q2, e2 = _subaperture(v + i, v + i + y, w21 - w10, w11 - w20, weights, data)
        p3, q3, e3 = _subaperture(z + i, z + i + y, w22 - w11, w12 - w21, weights, data)
        chi2 += (e0 + e1) + (e2 + e3)
        middle = p1 + q3
        store(w, c + i, load(below, c + i) + simd.shift(right_top, q1) - p0)
        store(w, h + i, load(below, h + i) + q0 - p1)
        store(w, v + i, simd.shift(right_middle, middle) - q0 - p2)
        store(w, z + i, (p0 - q1) + (q2 - p3))
        store(below, c + i + s, simd.shift(right_bottom, p3) - q2)
        store(below, h + i + s, p2 - q3)
        right_top, right_middle, right_bottom = q1, middle, p3
    return simd.total(chi2)


@kernel
def write_phase(grid: Grid, w: Array, out: Array) -> None:
    """Write w in row-major order, with zero mean over the pupil and 0 outside it."""
    outside, table = grid.outside, grid.phase_runs
    sums = simd.zero(w)
    for origin in origins(grid.planes):
        for i in range(origin, origin + grid.planes.span, LANES):
            sums += simd.where_within(load(outside, i), 0, load(w, i))
    piston = simd.total(sums) / grid.n_nodes
    for k in range(len(table)):
        even = simd.where_within(load(outside, table[k, 2]), 0, load(w, table[k, 2]) - piston)
        odd = simd.where_within(load(outside, table[k, 3]), 0, load(w, table[k, 3]) - piston)
        merge(out, table[k, 0], table[k, 1], even, odd)
