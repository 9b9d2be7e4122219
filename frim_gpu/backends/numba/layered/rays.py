"""S and Sᵀ, between the layers' planes and the stars' cells.

Each star has a block of cells, one for each subaperture of its grid, in rows of whole vectors.
The x slopes of all the stars come first, and the y slopes lie `half` further on.

A star that sees a layer at half its pitch, as one shift, reads 4 × 4 nodes for each cell. Those
are unit-stride loads from the four planes, with separable weights. If its sensor is turned, or
sampled otherwise, the layers are first added up on its samples, which lie in four planes too, and
`turned.py` or else sparse rows take the gradients. Any other star, and the phase that is written
out, go through sparse rows alone.
"""

from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.layered.turned import Turned
from frim_gpu.backends.numba.products.gathers import slice_sums
from frim_gpu.backends.numba.simd import LANES, Vector, inline, kernel, load, store
from frim_gpu.backends.numba.team import Team, banded
from frim_gpu.backends.schedule import Sliced
from frim_gpu.support.checks import Array

SHIFT = np.dtype(
    [(name, np.int64) for name in ("cell", "rows", "width", "stride", "n00", "n01", "n10", "n11")]
    + [(name, np.float64) for name in ("down", "across", "amplitude")]
)
"""A star's view of a layer: its first cell, its rows and their width in cells, the layer's stride,
the places of the first cell's first 2 × 2 nodes, and how far past them its corner lies."""


WINDOW = np.dtype(
    [(name, np.int64) for name in ("rows", "width", "stride", "source_stride")]
    + [("targets", np.int64, 4), ("sources", np.int64, 9)]
    + [("down", np.float64, 2), ("across", np.float64, 2)]
)
"""A part of four planes, to which a shifted part of four others is added. It has the places of the
first 2 × 2 nodes and of the 3 × 3 that they read, and the bilinear weights along each axis."""


class SlicedRows(NamedTuple):
    """A sparse matrix, whose rows go to some `targets`."""

    targets: Array
    sliced: Sliced


class SparseRays(NamedTuple):
    """The rows of any other stars, layer by layer, so that the transpose can be scattered.

    Many rows are `sliced` too. A few long ones are not, since most of a slice would be padding.
    """

    cells: Array
    starts: Array  # (L, R + 1)
    places: Array  # These two have room for a last whole vector.
    values: Array
    sliced: SlicedRows


class Rays(NamedTuple):
    """All of S. The samples, and then their adjoints, follow the cells in one array."""

    shifts: Array  # (L, stars)
    forward: Array  # (stars, L) windows, from the layers to the samples.
    backward: Array  # (L, stars), from their adjoints.
    turned: Turned
    gradients: SlicedRows
    transposed: SlicedRows
    others: SparseRays
    half: int


@inline
def _add_window(window: Any, adding: bool, source: Array, out: Array) -> None:
    zero = simd.zero(out)
    across = zero + window.across[0], zero + window.across[1]
    up = zero + window.down[0]
    down = zero + window.down[1]
    t00, t01, t10, t11 = window.targets
    s00, s01, s02, s10, s11, s12, s20, s21, s22 = window.sources
    width = window.width
    stride = window.stride
    source_stride = window.source_stride
    for row in range(window.rows):
        for j in range(0, width, LANES):
            i = row * source_stride + j
            top = _between(source, s00 + i, s01 + i, s02 + i, across)
            middle = _between(source, s10 + i, s11 + i, s12 + i, across)
            bottom = _between(source, s20 + i, s21 + i, s22 + i, across)
            k = row * stride + j
            _put(out, t00 + k, adding, up * top[0] + down * middle[0])
            _put(out, t01 + k, adding, up * top[1] + down * middle[1])
            _put(out, t10 + k, adding, up * middle[0] + down * bottom[0])
            _put(out, t11 + k, adding, up * middle[1] + down * bottom[1])


@inline
def _between(source: Array, a: int, b: int, c: int, weights: Any) -> tuple[Vector, Vector]:
    """Interpolate between the first two of three columns, and between the last two."""
    left, right = weights
    middle = load(source, b)
    return left * load(source, a) + right * middle, left * middle + right * load(source, c)


@inline
def _put(out: Array, place: int, adding: bool, values: Vector) -> None:
    store(out, place, values + load(out, place) if adding else values)


@banded
def trace(start: int, stop: int, rays: Rays, w: Array, cells: Array) -> None:
    """Set some stars' samples to the sum of the layers. A star counts as `LANES`."""
    for windows in rays.forward[start // LANES : stop // LANES]:
        _add_window(windows[0], False, w, cells)
        for window in windows[1:]:
            _add_window(window, True, w, cells)


@inline
def _taps(fraction: float, scale: float, like: Array) -> tuple[Vector, ...]:
    """Return four weights for an edge's mean, and two for the difference between edges."""
    near = scale * (1 - fraction)
    far = scale * fraction
    zero = simd.zero(like)
    mean = zero + near / 4, zero + (near / 2 + far / 4), zero + (near / 4 + far / 2), zero + far / 4
    return (*mean, zero + near, zero + far)


@banded
def gather_shifts(start: int, stop: int, rays: Rays, w: Array, cells: Array) -> None:
    """Set some rows of cells to the slopes of the layers. A row counts as `LANES` of the range."""
    for layer in range(len(rays.shifts)):
        for shift in rays.shifts[layer]:
            rows = range(start // LANES, min(stop // LANES, shift.rows))
            _gather(shift, rows, layer > 0, rays.half, w, cells)


@inline
def _gather(shift: Any, rows: Any, adding: bool, half: int, w: Array, cells: Array) -> None:
    vertical = _taps(shift.down, shift.amplitude, w)
    x0, x1, x2, x3, left, right = _taps(shift.across, 1.0, w)
    n00 = shift.n00
    n01 = shift.n01
    n10 = shift.n10
    n11 = shift.n11
    first = shift.cell
    width = shift.width
    s = shift.stride
    for row in rows:
        next_edge = next_rise = simd.zero(w)
        for j in range(width - LANES, -1, -LANES):  # Leftward, since a cell needs the next lane.
            i = row * s + j
            cell = first + row * width + j
            mean_even, rise_even = _column(w, n00 + i, n10 + i, s, vertical)
            mean_odd, rise_odd = _column(w, n01 + i, n11 + i, s, vertical)
            edge = left * mean_even + right * mean_odd
            rise = x2 * rise_even + x3 * rise_odd
            x = simd.unshift(edge, next_edge) - edge
            y = simd.unshift(rise, next_rise) + x0 * rise_even + x1 * rise_odd
            if adding:
                x = x + load(cells, cell)
                y = y + load(cells, cell + half)
            store(cells, cell, x)
            store(cells, cell + half, y)
            next_edge = edge
            next_rise = rise


@inline
def _column(w: Array, top: int, second: int, stride: int, taps: Any) -> tuple[Vector, Vector]:
    """Return the mean along a cell's side, and the rise along it, from four nodes of a column."""
    y0, y1, y2, y3, up, down = taps
    a = load(w, top)
    b = load(w, second)
    c = load(w, top + stride)
    d = load(w, second + stride)
    return (y0 * a + y1 * b) + (y2 * c + y3 * d), up * (c - a) + down * (d - b)


@kernel
def scatter(rays: Rays, layer: int, cells: Array, w: Array) -> None:
    """Add Sᵀ times the cells to one layer, given the adjoints of the samples too."""
    for shift in rays.shifts[layer]:
        _scatter(shift, rays.half, cells, w)
    for window in rays.backward[layer]:
        _add_window(window, True, cells, w)
    targets, starts, places, values, _ = rays.others
    for row in range(len(targets)):
        value = cells[targets[row]]
        for k in range(starts[layer, row], starts[layer, row + 1]):
            w[places[k]] += values[k] * value


@inline
def _scatter(shift: Any, half: int, cells: Array, w: Array) -> None:
    """A row of zeros lies above and below the cells, and a column of them to their right."""
    y0, y1, y2, y3, up, down = _taps(shift.down, shift.amplitude, w)
    x0, x1, x2, x3, left, right = _taps(shift.across, 1.0, w)
    n00 = shift.n00
    n01 = shift.n01
    n10 = shift.n10
    n11 = shift.n11
    first = shift.cell
    width = shift.width
    s = shift.stride
    for row in range(shift.rows + 1):
        last_x = last_above = last_rise = simd.zero(w)
        for j in range(0, width, LANES):
            i = row * s + j
            cell = first + row * width + j
            x = load(cells, cell)
            above = load(cells, cell - width)
            rise = load(cells, half + cell - width) - load(cells, half + cell)
            here = simd.shift(last_x, x) - x
            there = simd.shift(last_above, above) - above
            top = y0 * here + y2 * there
            bottom = y1 * here + y3 * there
            before = simd.shift(last_rise, rise)
            even = x0 * rise + x2 * before
            odd = x1 * rise + x3 * before
            store(w, n00 + i, load(w, n00 + i) + left * top + up * even)
            store(w, n01 + i, load(w, n01 + i) + right * top + up * odd)
            store(w, n10 + i, load(w, n10 + i) + left * bottom + down * even)
            store(w, n11 + i, load(w, n11 + i) + right * bottom + down * odd)
            last_x = x
            last_above = above
            last_rise = rise


@inline
def gather_others(team: Team, rays: SparseRays, w: Array, cells: Array) -> None:
    """Set the cells of the stars that go through sparse rows alone."""
    if len(rays.sliced.targets):
        gather_rows(team, len(rays.cells), 512, rays.sliced, w, cells)
    else:
        _gather_long_rows(team, LANES * len(rays.cells), LANES, rays, w, cells)


@banded
def _gather_long_rows(start: int, stop: int, rays: SparseRays, w: Array, cells: Array) -> None:
    for row in range(start // LANES, stop // LANES):
        sums = simd.zero(w)
        for starts in rays.starts:
            end = np.intp(starts[row + 1])
            for k in range(starts[row], end, LANES):
                sums += simd.load_first(rays.values, k, end - k) * simd.gather(rays.places, k, w)
        cells[rays.cells[row]] = simd.total(sums)


@banded
def gather_rows(start: int, stop: int, rows: SlicedRows, w: Array, out: Array) -> None:
    """Set some of the targets in `out`, counting as if it were flat."""
    targets = rows.targets
    (_, starts, places, values) = rows.sliced
    for first in range(start, stop, LANES):
        sums = slice_sums(starts[first // LANES], starts[first // LANES + 1], places, values, w)
        for row in range(first, min(first + LANES, stop)):
            out.flat[targets[row]] = simd.lane(sums, row - first)
