"""The sensor's side of the solve: slopes in, Sᵀ W S, and phase out."""

from typing import NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.planes import (
    Planes,
    lay_out,
    merge,
    origins,
    runs,
    split,
)
from frim_gpu.backends.numba.simd import LANES, Vector, inline, kernel, load, store
from frim_gpu.sensor import ShackHartmann, numbering
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import MAX_SLOPE


class Grid(NamedTuple):
    """A sensor's geometry. Subapertures lie in planes too: four for x, then four for y."""

    planes: Planes
    slope_runs: Array
    node_runs: Array
    n_nodes: int


class Weights(NamedTuple):
    """W / 4 in planes, and how far those of y lie from those of x: 0 if they are the same."""

    values: Array
    to_y: int


def build_grid(sensor: ShackHartmann) -> Grid:
    """Lay a sensor out in planes."""
    # `sense` hands values down to the next row, which must not be in the same vector.
    planes = lay_out(sensor.nodes.shape, min_stride=LANES)
    x_runs = runs(planes, sensor.mask, numbering(sensor.mask))
    y_runs = x_runs + np.array([sensor.n_slopes // 2, 0, *[4 * planes.spacing] * 2], np.int32)
    node_runs = runs(planes, sensor.nodes, np.arange(sensor.nodes.size).reshape(sensor.nodes.shape))
    return Grid(planes, np.vstack([x_runs, y_runs]), node_runs, int(sensor.nodes.sum()))


@kernel
def read_slopes(grid: Grid, slopes: Array, data: Array) -> bool:
    """Fill the planes of 2 d, which with W / 4 spares `sense` its halves.

    Return True only if no slope is missing. The zeros that a run writes past its end fall on
    invalid subapertures, or on those of a later run.
    """
    table, squares = grid.slope_runs, simd.zero(data)
    for k in range(len(table)):
        # Unaligned stores wait for their cache lines one by one, unless these are on their way.
        ahead = min(k + 6, len(table) - 1)
        simd.prefetch(data, table[ahead, 2] + LANES - 1)
        simd.prefetch(data, table[ahead, 3] + LANES - 1)
        even, odd = split(slopes, table[k, 0], table[k, 1])
        store(data, table[k, 2], even + even)
        store(data, table[k, 3], odd + odd)
        squares += even * even + odd * odd
    return simd.total(squares) <= MAX_SLOPE**2 / 2


@kernel
def weigh_slopes(
    grid: Grid, slopes: Array, base: Array, factors: Array, data: Array, weights: Array
) -> bool:
    """Do the same, and fill this frame's own weights. Return whether any is above zero."""
    table, mass = grid.slope_runs, simd.zero(data)
    for k in range(len(table)):
        start, length = table[k, 0], table[k, 1]
        measured, weight = split(slopes, start, length), split(base, start, length)
        if len(factors):
            even, odd = split(factors, start, length)
            weight = weight[0] * even, weight[1] * odd
        for side in range(2):
            d = simd.where_within(measured[side], MAX_SLOPE, measured[side])
            w = simd.where_within(measured[side], MAX_SLOPE, weight[side])
            store(data, table[k, 2 + side], d + d)
            store(weights, table[k, 2 + side], 0.25 * w)
            mass += w
    return simd.total(mass) > 0


@inline
def _subaperture(
    i: int, to_y: int, rising: Vector, falling: Vector, weights: Weights, data: Array | None
) -> tuple[Vector, Vector, Vector, Vector]:
    """From the differences along its two diagonals, return the pull on each, χ² and dᵀ W d."""
    weight_x, weight_y = load(weights.values, i), load(weights.values, i + weights.to_y)
    x, y, energy = rising + falling, rising - falling, simd.zero(weights.values)
    if data is not None:
        data_x, data_y = load(data, i), load(data, i + to_y)
        x, y = x - data_x, y - data_y
        energy = weight_x * data_x * data_x + weight_y * data_y * data_y
    pull_x, pull_y = weight_x * x, weight_y * y
    return pull_x + pull_y, pull_x - pull_y, pull_x * x + pull_y * y, energy


@kernel
def sense(
    planes: Planes, w: Array, weights: Weights, data: Array | None, below: Array
) -> tuple[float, float]:
    """Replace w by Sᵀ W (S w − d) in one pass, and return χ² and dᵀ W d.

    Each lane handles 2 × 2 subapertures, and so touches 3 × 3 nodes. It owns four of them. Its
    pull on the others goes to the next lane, and through `below` to the next row.
    """
    c, h, v, z = origins(planes)
    s, y = planes.stride, 4 * planes.spacing
    chi2 = energy = right_top = right_middle = right_bottom = simd.zero(w)
    for i in range(0, planes.span, LANES):
        w00, w01, w02 = load(w, c + i), load(w, h + i), load(w, c + i + 1)
        w10, w11, w12 = load(w, v + i), load(w, z + i), load(w, v + i + 1)
        w20, w21, w22 = load(w, c + i + s), load(w, h + i + s), load(w, c + i + s + 1)
        p0, q0, e0, d0 = _subaperture(c + i, y, w11 - w00, w01 - w10, weights, data)
        p1, q1, e1, d1 = _subaperture(h + i, y, w12 - w01, w02 - w11, weights, data)
        p2, q2, e2, d2 = _subaperture(v + i, y, w21 - w10, w11 - w20, weights, data)
        p3, q3, e3, d3 = _subaperture(z + i, y, w22 - w11, w12 - w21, weights, data)
        chi2 += (e0 + e1) + (e2 + e3)
        if data is not None:
            energy += (d0 + d1) + (d2 + d3)
        middle = p1 + q3
        store(w, c + i, load(below, c + i) + simd.shift(right_top, q1) - p0)
        store(w, h + i, load(below, h + i) + q0 - p1)
        store(w, v + i, simd.shift(right_middle, middle) - q0 - p2)
        store(w, z + i, (p0 - q1) + (q2 - p3))
        store(below, c + i + s, simd.shift(right_bottom, p3) - q2)
        store(below, h + i + s, p2 - q3)
        right_top, right_middle, right_bottom = q1, middle, p3
    return simd.total(chi2), simd.total(energy)


@kernel
def write_phase(grid: Grid, w: Array, out: Array) -> None:
    """Write w in row-major order, with zero mean over the pupil and 0 outside it."""
    table, sums = grid.node_runs, simd.zero(w)
    for k in range(len(table)):
        even = simd.load_first(w, table[k, 2], (table[k, 1] + 1) >> 1)
        sums += even + simd.load_first(w, table[k, 3], table[k, 1] >> 1)
    piston, written = simd.total(sums) / grid.n_nodes, 0
    for k in range(len(table)):
        _blank(out, written, table[k, 0])
        even, odd = load(w, table[k, 2]) - piston, load(w, table[k, 3]) - piston
        merge(out, table[k, 0], table[k, 1], even, odd)
        written = table[k, 0] + table[k, 1]
    _blank(out, written, len(out))


@inline
def _blank(out: Array, start: int, stop: int) -> None:
    for i in range(start, stop, LANES):
        simd.store_first(out, i, min(stop - i, LANES), simd.zero(out))
