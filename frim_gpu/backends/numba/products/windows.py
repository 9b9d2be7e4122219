"""A matrix between a grid and scattered points, each of which touches a 4 × 4 window of it.

The grid is copied with each node beside the one below it, so that a window is two runs of eight
values, and so one vector. Its weights are kept to 16 bits, which is finer than any mirror is
known, so that they stay in the cache beside the solver.
"""

import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.products.tables import COLLECT, SPREAD, Tables, tables
from frim_gpu.backends.numba.simd import (
    HALF,
    LANES,
    Vector,
    evens,
    inline,
    kernel,
    load,
    load_first,
    odds,
    store,
    store_first,
)
from frim_gpu.support.checks import Array

SIDE = 4
_BAND = 4 * (SIDE + 1)  # Rows of the grid that are spread on together, within the first cache.

_fold1, _fold2, _fold4, _fold8 = map(simd.folder, (1, 2, 4, 8))


def lay_out(matrix: sparse.csr_array, width: int | None) -> Tables | None:
    """Return the tables, or None if neither the rows nor the columns fit in windows."""
    if width is None or matrix.dtype != np.float32:
        return None
    for layout, rows in ((COLLECT, matrix), (SPREAD, matrix.T.tocsr())):
        if not (windows := cut_windows(rows, width)):
            continue
        origins, weights = windows
        scales = abs(weights).max(axis=1) / np.iinfo(np.int16).max
        shorts = np.rint(weights / np.where(scales, scales, 1)[:, None])
        order = kept_apart(origins, width) if layout == SPREAD else np.arange(rows.shape[0])
        padded = np.pad(order, (0, -len(order) % LANES))
        arrays = {"places": origins[padded], "weights": scales[padded], "shorts": shorts[padded]}
        pairs = np.zeros(2 * simd.round_up(rows.shape[1]))
        return tables(layout, matrix.dtype, width, starts=order, pairs=pairs, **arrays)
    return None


def kept_apart(origins: Array, width: int) -> Array:
    """Return an order to add to windows in. One that overlaps the last would wait for it."""
    y, x = np.divmod(origins, width)
    return np.lexsort([x, y, x % (SIDE + 1), y % (SIDE + 1), y // _BAND])


def cut_windows(matrix: sparse.csr_array, width: int) -> tuple[Array, Array] | None:
    """Return each row's first node and its weights, in the order of the pairs, if they fit."""
    height, rest = divmod(matrix.shape[1], width)
    if rest or min(height, width) < SIDE or matrix.nnz < LANES / 3 * matrix.shape[0]:
        return None
    count = matrix.shape[0]
    entries = matrix.tocoo()
    y, x = np.divmod(entries.col, width)
    top = np.full(count, height - SIDE)
    left = np.full(count, width - SIDE)
    np.minimum.at(top, entries.row, y)
    np.minimum.at(left, entries.row, x)
    y = y - top[entries.row]
    x = x - left[entries.row]
    if max(y.max(initial=0), x.max(initial=0)) >= SIDE:
        return None
    weights = np.zeros((count, LANES))
    weights[entries.row, y // 2 * HALF + 2 * x + y % 2] = entries.data
    return top * width + left, weights


@kernel
def collect(
    width: int, origins: Array, scales: Array, weights: Array, pairs: Array, grid: Array, out: Array
) -> None:
    for i in range(0, len(grid) - width, LANES):
        count = len(grid) - width - i
        upper = load_first(grid, i, count)
        lower = load_first(grid, i + width, count)
        store(pairs, 2 * i, simd.zip_low(upper, lower))
        store(pairs, 2 * i + LANES, simd.zip_high(upper, lower))
    for k in range(0, len(out), LANES):
        sums = weighted_sums(width, origins, weights, pairs, k)
        store_first(out, k, len(out) - k, sums * load(scales, k))


@inline
def weighted_sums(width: int, origins: Array, weights: Array, pairs: Array, k: int) -> Vector:
    """Return the sum over each of `LANES` windows, from k on."""
    parts = width, origins, weights, pairs
    even = _fold2(_four(*parts, k), _four(*parts, k + 2))
    odd = _fold2(_four(*parts, k + 1), _four(*parts, k + 3))
    return _fold1(even, odd)


@inline
def _four(width: int, origins: Array, weights: Array, pairs: Array, k: int) -> Vector:
    """Return four partial sums for every fourth window from k on."""
    parts = width, origins, weights, pairs
    low = _fold8(_terms(*parts, k), _terms(*parts, k + 8))
    return _fold4(low, _fold8(_terms(*parts, k + 4), _terms(*parts, k + 12)))


@inline
def _terms(width: int, origins: Array, weights: Array, pairs: Array, k: int) -> Vector:
    upper = 2 * origins[np.uintp(k)]  # An unsigned index is not tested for wrapping around.
    return simd.widen(weights, LANES * k, pairs) * simd.load_halves(pairs, upper, upper + 4 * width)


@inline
def add_to_window(width: int, origin: int, pairs: Array, values: Vector) -> None:
    """Add to the window whose first node is at `origin`."""
    place = pairs, 2 * origin, 2 * origin + 4 * width
    simd.store_halves(*place, simd.load_halves(*place) + values)


@kernel
def spread(
    width: int,
    order: Array,
    origins: Array,
    scales: Array,
    weights: Array,
    pairs: Array,
    x: Array,
    grid: Array,
) -> None:
    simd.fill(pairs, 0.0)
    for k in range(len(order)):
        bump = simd.widen(weights, LANES * k, pairs) * (scales[k] * x[order[k]])
        add_to_window(width, origins[k], pairs, bump)
    for i in range(0, len(grid), LANES):
        store_first(grid, i, len(grid) - i, evens(load(pairs, 2 * i), load(pairs, 2 * i + LANES)))
    for i in range(0, len(grid) - width, LANES):
        count = len(grid) - width - i
        lower = odds(load(pairs, 2 * i), load(pairs, 2 * i + LANES))
        store_first(grid, i + width, count, load_first(grid, i + width, count) + lower)
