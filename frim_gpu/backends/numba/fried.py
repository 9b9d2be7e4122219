"""The sensor's side of the solve: slopes in, Sᵀ W S, and phase out."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.descent import GRAIN
from frim_gpu.backends.numba.planes import (
    Halves,
    Planes,
    lay_out,
    merge,
    origins,
    runs,
    scatter,
    split,
)
from frim_gpu.backends.numba.simd import LANES, Vector, inline, load, store
from frim_gpu.backends.numba.team import Team, banded
from frim_gpu.grid import Grid, numbering
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import MAX_SLOPE

_RUNS = 64  # In a band.


class FriedTables(NamedTuple):
    """A sensor's geometry. Subapertures lie in planes too."""

    planes: Planes
    slope_runs: Array
    node_runs: Array
    n_nodes: int


class Weights(NamedTuple):
    """The weights in planes, in one of two forms. The data's eight planes follow suit.

    If x and y weigh `alike`, the two diagonals of a subaperture decouple, which saves a third of
    the arithmetic. Four planes then hold W / 2, and the data are the differences along the
    diagonals. Otherwise eight hold W / 4 for x and for y, and the data are twice the slopes.
    """

    values: Array
    alike: bool


def build_tables(grid: Grid) -> FriedTables:
    """Lay a sensor out in planes."""
    # `sense` hands values down to the next row, which must not be in the same vector.
    planes = lay_out(grid.nodes.shape, min_stride=LANES)
    slope_runs = runs(planes, grid.mask, numbering(grid.mask))
    node_runs = runs(planes, grid.nodes, np.arange(grid.nodes.size).reshape(grid.nodes.shape))
    return FriedTables(planes, slope_runs, node_runs, int(grid.nodes.sum()))


def weigh_slopes(team: Team, grid: FriedTables, arrays: Any) -> tuple[Weights, float]:
    """Fill the data, and return the frame's weights and their largest factor, or 0 for none.

    The `tuned` weights serve a frame that changes none of them, if x and y weigh alike.
    """
    base, tuned, slopes, factors, data, room = arrays
    if not len(factors) and tuned.alike and read_slopes(team, grid, slopes, data):
        return tuned, 1.0
    return Weights(room, False), _weigh_each(team, grid, slopes, base, factors, data, room)


@inline
def read_slopes(team: Team, grid: FriedTables, slopes: Array, data: Array) -> bool:
    """Fill the data for weights that are alike. Return True only if no slope is missing."""
    table = grid.slope_runs
    m = len(slopes) // 2
    arrays = table, slopes[:m], slopes[m:], data, data[4 * grid.planes.spacing :]
    return _read_slopes(team, len(table), _RUNS, *arrays)[0] <= MAX_SLOPE**2 / 2


@banded
def _read_slopes(
    start: int, stop: int, table: Array, x: Array, y: Array, rising: Array, falling: Array
) -> float:
    squares = simd.zero(x)
    for k in range(np.uint64(start), np.uint64(stop)):
        # Unaligned stores wait for their cache lines one by one, unless these are on their way.
        run = table[k]
        ahead = table[min(k + np.uint64(3), np.uint64(stop - 1))]
        for diagonal in (rising, falling):
            simd.prefetch(diagonal, ahead.even + LANES - 1, True)
            simd.prefetch(diagonal, ahead.odd + LANES - 1, True)
        (x_even, x_odd) = split(x, run)
        (y_even, y_odd) = split(y, run)
        scatter(rising, run, x_even + y_even, x_odd + y_odd)
        scatter(falling, run, x_even - y_even, x_odd - y_odd)
        squares += x_even * x_even + x_odd * x_odd + y_even * y_even + y_odd * y_odd
    return simd.total(squares)


@inline
def _weigh_each(
    team: Team,
    grid: FriedTables,
    slopes: Array,
    base: Array,
    factors: Array,
    data: Array,
    weights: Array,
) -> float:
    """Fill the data and this frame's own weights, in the general form.

    Return the largest factor of a slope that is present, or 0 if no weight is above zero.
    """
    table = grid.slope_runs
    factor = 0.0
    weight = 0.0
    for axis in range(2):
        source = axis * len(slopes) // 2
        target = axis * 4 * grid.planes.spacing
        arrays = slopes[source:], base[source:], factors[source:], data[target:], weights[target:]
        peaks = _weigh_slopes(team, len(table), _RUNS, table, *arrays)
        factor = max(factor, peaks[0])
        weight = max(weight, peaks[1])
    return 0.0 if weight == 0 else factor if len(factors) else 1.0


@partial(banded, largest=True)
def _weigh_slopes(
    start: int,
    stop: int,
    table: Array,
    slopes: Array,
    base: Array,
    factors: Array,
    data: Array,
    weights: Array,
) -> tuple[float, float]:
    peak_factor = peak_weight = simd.zero(data)
    for run in table[start:stop]:
        d = split(slopes, run)
        even, odd = _if_present(d, split(base, run))
        if len(factors):
            factor = _if_present(d, split(factors, run))
            even = even * factor[0]
            odd = odd * factor[1]
            peak_factor = simd.maximum(peak_factor, simd.maximum(factor[0], factor[1]))
        peak_weight = simd.maximum(peak_weight, simd.maximum(even, odd))
        scatter(weights, run, 0.25 * even, 0.25 * odd)
        even, odd = _if_present(d, d)
        scatter(data, run, even + even, odd + odd)
    return simd.largest(peak_factor), simd.largest(peak_weight)


@inline
def _if_present(slopes: Halves, values: Halves) -> Halves:
    even = simd.where_within(slopes[0], MAX_SLOPE, values[0])
    return even, simd.where_within(slopes[1], MAX_SLOPE, values[1])


@inline
def _subaperture(
    i: int, to_y: int, rising: Vector, falling: Vector, weights: Weights, data: Array | None
) -> tuple[Vector, Vector, Vector, Vector]:
    """From the rises along its two diagonals, return their weighted misfits, χ² and dᵀ W d."""
    weight = load(weights.values, i)
    data_a = data_b = simd.zero(weights.values)
    if data is not None:
        data_a = load(data, i)
        data_b = load(data, i + to_y)
    if weights.alike:
        a = rising - data_a
        b = falling - data_b
        weighted_a = weight * a
        weighted_b = weight * b
        energy = weight * (data_a * data_a + data_b * data_b)
        return weighted_a, weighted_b, weighted_a * a + weighted_b * b, energy
    weight_y = load(weights.values, i + to_y)
    x = rising + falling - data_a
    y = rising - falling - data_b
    weighted_x = weight * x
    weighted_y = weight_y * y
    energy = weight * data_a * data_a + weight_y * data_b * data_b
    return weighted_x + weighted_y, weighted_x - weighted_y, weighted_x * x + weighted_y * y, energy


def sense(
    team: Team, grid: FriedTables, w: Array, weights: Weights, data: Array | None, adjoint: Array
) -> tuple[float, float]:
    """Set adjoint = Sᵀ W (S w − d) in one pass, and return χ² and dᵀ W d."""
    planes = grid.planes
    grain = max(GRAIN, 8 * planes.stride)  # Each band works through one more row than it owns.
    return _sense(team, planes.span, grain, planes, w, weights, data, adjoint)


@banded
def _sense(
    start: int,
    stop: int,
    planes: Planes,
    w: Array,
    weights: Weights,
    data: Array | None,
    adjoint: Array,
) -> tuple[float, float]:
    """Each lane handles 2 × 2 subapertures, and so touches 3 × 3 nodes. It owns four of them.

    Its back-projection onto the others goes to the next lane and to the next row. A band
    therefore begins a row early, and writes only within its own bounds.
    """
    c, h, v, z = origins(planes)
    s = planes.stride
    y = 4 * planes.spacing
    chi2 = energy = right_top = right_middle = right_bottom = simd.zero(w)
    for i in range((start - s - 1) & -LANES, stop, LANES):
        w00 = load(w, c + i)
        w01 = load(w, h + i)
        w02 = load(w, c + i + 1)
        w10 = load(w, v + i)
        w11 = load(w, z + i)
        w12 = load(w, v + i + 1)
        w20 = load(w, c + i + s)
        w21 = load(w, h + i + s)
        w22 = load(w, c + i + s + 1)
        p0, q0, e0, d0 = _subaperture(c + i, y, w11 - w00, w01 - w10, weights, data)
        p1, q1, e1, d1 = _subaperture(h + i, y, w12 - w01, w02 - w11, weights, data)
        p2, q2, e2, d2 = _subaperture(v + i, y, w21 - w10, w11 - w20, weights, data)
        p3, q3, e3, d3 = _subaperture(z + i, y, w22 - w11, w12 - w21, weights, data)
        middle = p1 + q3
        if i >= start:
            chi2 += (e0 + e1) + (e2 + e3)
            if data is not None:
                energy += (d0 + d1) + (d2 + d3)
            store(adjoint, c + i, load(adjoint, c + i) + simd.shift(right_top, q1) - p0)
            store(adjoint, h + i, load(adjoint, h + i) + q0 - p1)
            store(adjoint, v + i, simd.shift(right_middle, middle) - q0 - p2)
            store(adjoint, z + i, (p0 - q1) + (q2 - p3))
        below = i + s
        corner = simd.shift(right_bottom, p3) - q2
        edge = p2 - q3
        if start <= below <= stop - LANES:
            store(adjoint, c + below, corner)
            store(adjoint, h + below, edge)
        else:
            simd.store_lanes(adjoint, c + below, stop - below, start - below, corner)
            simd.store_lanes(adjoint, h + below, stop - below, start - below, edge)
        right_top = q1
        right_middle = middle
        right_bottom = p3
    return simd.total(chi2), simd.total(energy)


def write_phase(team: Team, grid: FriedTables, w: Array, out: Array) -> None:
    """Write w in row-major order, with zero mean over the pupil and 0 outside it."""
    table = grid.node_runs
    piston = _sum_phase(team, len(table), 4 * _RUNS, table, w)[0] / grid.n_nodes
    _write_phase(team, len(table), 2 * _RUNS, table, w, piston, out)
    blank(out, table[-1].start + table[-1].length, out.size)


@banded
def _sum_phase(start: int, stop: int, table: Array, w: Array) -> float:
    sums = simd.zero(w)
    for run in table[start:stop]:
        even = simd.load_first(w, run.even, (run.length + 1) >> 1)
        sums += even + simd.load_first(w, run.odd, run.length >> 1)
    return simd.total(sums)


@banded
def _write_phase(start: int, stop: int, table: Array, w: Array, piston: float, out: Array) -> None:
    written = table[start - 1].start + table[start - 1].length if start else 0
    for run in table[start:stop]:
        blank(out, written, run.start)
        merge(out, run, load(w, run.even) - piston, load(w, run.odd) - piston)
        written = run.start + run.length


@inline
def blank(out: Array, start: int, stop: int) -> None:
    """Set a range of an array to zero, counting as if it were flat."""
    for i in range(start, stop, LANES):
        simd.store_first(out, i, min(stop - i, LANES), simd.zero(out))
