"""The stars' side of the solve: slopes in, W, and phase out. `rays.py` describes the cells.

W is that of `system/layered/whitening.py`. Here the ignored modes are fitted and taken away.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.fried import blank
from frim_gpu.backends.numba.layered.rays import (
    Rays,
    SlicedRows,
    gather_others,
    gather_rows,
    gather_shifts,
    trace,
)
from frim_gpu.backends.numba.layered.turned import take_gradients, transpose_gradients
from frim_gpu.backends.numba.simd import LANES, Vector, inline, kernel, load, store
from frim_gpu.backends.numba.team import Team, banded
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import MAX_SLOPE

STAR = np.dtype([(name, np.int64) for name in ("pair", "count", "cell", "last_cell", "ignored")])
"""A star's first subaperture and their number, its range of cells, and its ignored modes."""

ROOM = LANES
"""The values that follow the weights for each star: the inverse of its modes' 3 × 3 moments, its
largest factor, and the number of the tuning if the weights are those of the tuning alone."""

_HEAVIEST, _TUNING = 9, 10


class Stars(NamedTuple):
    """A frame's weights are three planes of cells, for xx, yy and xy, and then each star's room."""

    stars: Array
    cells: Array  # That of each subaperture.
    focus: Array  # The slopes of focus, in cells.
    rays: Rays
    rows: int  # The most that a star which sees shifts has.
    reading: SlicedRows
    n_nodes: int


def weigh_slopes(team: Team, grid: Stars, arrays: Any) -> tuple[Array, float]:
    """Fill the data, and return the frame's weights and their largest factor, or 0 for none."""
    return arrays[5], _weigh_slopes(team, LANES * len(grid.stars), LANES, grid, arrays)[0]


@partial(banded, largest=True)
def _weigh_slopes(start: int, stop: int, grid: Stars, arrays: Any) -> float:
    _, (_, tuning), slopes, factors, data, weights = arrays
    half = grid.rays.half
    heaviest = 0.0
    for k in range(start // LANES, stop // LANES):
        star = grid.stars[k]
        room = weights[3 * half + ROOM * k :]
        cells = grid.cells[star.pair : star.pair + star.count]
        plain = not len(factors)
        for axis in range(2):
            axis_slopes = slopes[2 * star.pair + axis * star.count :]
            target = data[axis * half :]
            simd.fill(target[star.cell : star.last_cell], 0.0)
            for i, cell in enumerate(cells):
                present = abs(axis_slopes[i]) <= MAX_SLOPE
                target[cell] = axis_slopes[i] if present else 0
                plain &= present
        # Most frames have the last one's weights.
        if not (plain and room[_TUNING] == tuning):
            room[_HEAVIEST] = _weigh_star(grid, star, arrays)
            room[_TUNING] = tuning * plain
            if star.ignored:
                _invert_moments(grid, k, weights)
        heaviest = max(heaviest, room[_HEAVIEST])
        # What rounding leaves of a large tilt would count.
        for _ in range(2 if star.ignored else 0):
            _remove_modes(grid, k, weights, data)
    return heaviest


@inline
def _weigh_star(grid: Stars, star: Any, arrays: Any) -> float:
    """Fill a star's weights, and return their largest factor."""
    base, (correlations, _), slopes, factors, _, weights = arrays
    half = grid.rays.half
    heaviest = 0.0
    real = weights.dtype.type
    for pair in range(star.pair, star.pair + star.count):
        x = star.pair + pair
        y = star.pair + pair + star.count
        cell = grid.cells[pair]
        f = real(abs(slopes[x]) <= MAX_SLOPE)
        g = real(abs(slopes[y]) <= MAX_SLOPE)
        if len(factors):
            f = f * factors[x]
            g = g * factors[y]
        xx = f * base[x]
        yy = g * base[y]
        xy = real(0)
        correlation = correlations[pair]
        if correlation and f and g:
            scale = real(1) / (real(1) - correlation * correlation * min(f, g) / max(f, g))
            xy = -scale * correlation * min(f, g) * np.sqrt(base[x]) * np.sqrt(base[y])
            xx = scale * xx
            yy = scale * yy
        weights[cell] = xx
        weights[half + cell] = yy
        weights[2 * half + cell] = xy
        heaviest = max(heaviest, max(f, g) if xx + yy > 0 else 0)
    return heaviest


@inline
def _weigh(weights: Array, half: int, i: int, x: Vector, y: Vector) -> tuple[Vector, Vector]:
    xy = load(weights, 2 * half + i)
    return load(weights, i) * x + xy * y, load(weights, half + i) * y + xy * x


@kernel
def _invert_moments(grid: Stars, k: int, weights: Array) -> None:
    """Invert Tᵀ W T for the ignored modes T, by sweeps that pass over any which is not seen."""
    star = grid.stars[k]
    half = grid.rays.half
    xx = yy = xy = xf = yf = ff = simd.zero(weights)
    for i in range(star.cell, star.last_cell, LANES):
        xx = xx + load(weights, i)
        yy = yy + load(weights, half + i)
        xy += load(weights, 2 * half + i)
        x = load(grid.focus, i)
        y = load(grid.focus, half + i)
        weighted_x, weighted_y = _weigh(weights, half, i, x, y)
        xf = xf + weighted_x
        yf = yf + weighted_y
        ff = ff + (weighted_x * x + weighted_y * y)
    m = weights[3 * half + ROOM * k :]
    for place, sums in enumerate((xx, xy, xf, xy, yy, yf, xf, yf, ff)):
        m[place] = simd.total(sums)
    sizes = m[0], m[4], m[8]
    for p in range(3):
        inverse = 1 / m[4 * p] if p < star.ignored and m[4 * p] > 1e-5 * sizes[p] else 0.0
        others = (p + 1) % 3, (p + 2) % 3
        for i in others:
            for j in others:
                m[3 * i + j] -= m[3 * i + p] * inverse * m[3 * p + j]
        for i in others:
            m[3 * i + p], m[3 * p + i] = -inverse * m[3 * i + p], inverse * m[3 * p + i]
        m[4 * p] = inverse


@kernel
def _remove_modes(grid: Stars, k: int, weights: Array, cells: Array) -> None:
    star = grid.stars[k]
    half = grid.rays.half
    focus = grid.focus
    tips = tilts = focuses = simd.zero(cells)
    focused = star.ignored > 2
    for i in range(star.cell, star.last_cell, LANES):
        x, y = _weigh(weights, half, i, load(cells, i), load(cells, half + i))
        tips = tips + x
        tilts = tilts + y
        if focused:
            focuses += x * load(focus, i) + y * load(focus, half + i)
    a = simd.total(tips)
    b = simd.total(tilts)
    c = simd.total(focuses)
    m = weights[3 * half + ROOM * k :]
    defocus = m[6] * a + m[7] * b + m[8] * c
    for axis in range(2):
        tilt = m[3 * axis] * a + m[3 * axis + 1] * b + m[3 * axis + 2] * c
        for i in range(axis * half + star.cell, axis * half + star.last_cell, LANES):
            left = load(cells, i) - tilt
            store(cells, i, left - defocus * load(focus, i) if focused else left)


def sense(
    team: Team, grid: Stars, w: Array, weights: Array, data: Array | None, adjoint: Array
) -> tuple[float, float]:
    """Set adjoint = W (S w − d) in the cells, and return χ² and dᵀ W d."""
    rays = grid.rays
    gather_shifts(team, LANES * grid.rows, 5 * LANES, rays, w, adjoint)
    trace(team, LANES * len(rays.forward), LANES, rays, w, adjoint)
    turned = LANES * len(rays.turned.sensors), LANES, rays.turned, rays.half, adjoint
    take_gradients(team, *turned)
    gather_rows(team, len(rays.gradients.targets), 512, rays.gradients, adjoint, adjoint)
    gather_others(team, rays.others, w, adjoint)
    sums = _misfit(team, LANES * len(grid.stars), LANES, grid, weights, data, adjoint)
    transpose_gradients(team, *turned)
    gather_rows(team, len(rays.transposed.targets), 512, rays.transposed, adjoint, adjoint)
    return sums


@banded
def _misfit(
    start: int, stop: int, grid: Stars, weights: Array, data: Array | None, adjoint: Array
) -> tuple[float, float]:
    half = grid.rays.half
    chi2 = simd.zero(adjoint)
    energy = simd.zero(adjoint)
    for k in range(start // LANES, stop // LANES):
        if grid.stars[k].ignored:
            _remove_modes(grid, k, weights, adjoint)
        for i in range(grid.stars[k].cell, grid.stars[k].last_cell, LANES):
            x = load(adjoint, i)
            y = load(adjoint, half + i)
            if data is not None:
                data_x = load(data, i)
                data_y = load(data, half + i)
                weighted_x, weighted_y = _weigh(weights, half, i, data_x, data_y)
                energy += weighted_x * data_x + weighted_y * data_y
                x = x - data_x
                y = y - data_y
            weighted_x, weighted_y = _weigh(weights, half, i, x, y)
            chi2 += weighted_x * x + weighted_y * y
            store(adjoint, i, weighted_x)
            store(adjoint, half + i, weighted_y)
    return simd.total(chi2), simd.total(energy)


def write_phase(team: Team, grid: Stars, w: Array, out: Array) -> None:
    """Write the phase in each direction, with zero mean over the pupil and 0 outside it."""
    if not out.size:
        return
    targets = grid.reading.targets
    blank(out, 0, out.size)
    gather_rows(team, len(targets), 512, grid.reading, w, out)
    for first in range(0, len(targets), grid.n_nodes):
        piston = 0.0
        for node in targets[first : first + grid.n_nodes]:
            piston += out.flat[node]
        piston /= grid.n_nodes
        for node in targets[first : first + grid.n_nodes]:
            out.flat[node] -= piston
