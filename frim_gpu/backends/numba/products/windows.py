"""A matrix between a grid and scattered points, each of which touches a 4 × 4 window of it.

The grid is copied with each node beside the one below it, so that a window is two runs of eight
values, and so one vector. Its weights are kept to 16 bits, which is finer than any mirror is
known, so that they stay in the cache beside the solver.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.products.tables import COLLECT, SPREAD, Tables, tables
from frim_gpu.backends.numba.simd import (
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
_HALF = LANES // 2
_BAND = 4 * (SIDE + 1)  # Rows of the grid that are spread on together, within the first cache.

_fold1, _fold2, _fold4, _fold8 = map(simd.folder, (1, 2, 4, 8))


def lay_out(matrix: sparse.csr_array, width: int | None) -> Tables | None:
    """Return the tables, or None if neither the rows nor the columns fit in windows."""
    if width is None or matrix.dtype != np.float32:
        return None
    for layout, rows in ((COLLECT, matrix), (SPREAD, matrix.T.tocsr())):
        if not (windows := _windows(rows, width)):
            continue
        # A window that overlaps one just written must wait for it, so neighbours are kept apart.
        y, x = np.divmod(windows[0], width)
        order = np.lexsort([x, y, x % (SIDE + 1), y % (SIDE + 1), y // _BAND])
        order = order if layout == SPREAD else np.arange(len(order))
        padded = np.pad(order, (0, -len(order) % LANES))
        arrays = dict(
            zip(("places", "weights", "shorts"), (a[padded] for a in windows), strict=True)
        )
        pairs = np.zeros(2 * simd.round_up(rows.shape[1]))
        return tables(layout, matrix.dtype, width, starts=order, pairs=pairs, **arrays)
    return None


def _windows(matrix: sparse.csr_array, width: int) -> tuple[Array, Array, Array] | None:
    """Return each row's first node, its scale, and its weights over that scale."""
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
    weights[entries.row, y // 2 * _HALF + 2 * x + y % 2] = entries.data
    scales = abs(weights).max(axis=1) / np.iinfo(np.int16).max
    return top * width + left, scales, np.rint(weights / np.where(scales, scales, 1)[:, None])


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
    parts = width, origins, weights, pairs
    for k in range(0, len(out), LANES):
        even = _fold2(_four(*parts, k), _four(*parts, k + 2))
        odd = _fold2(_four(*parts, k + 1), _four(*parts, k + 3))
        store_first(out, k, len(out) - k, _fold1(even, odd) * load(scales, k))


@inline
def _four(width: int, origins: Array, weights: Array, pairs: Array, k: int) -> Vector:
    """Return four partial sums for every fourth window from k on."""
    parts = width, origins, weights, pairs
    low = _fold8(_terms(*parts, k), _terms(*parts, k + 8))
    return _fold4(low, _fold8(_terms(*parts, k + 4), _terms(*parts, k + 12)))


@inline
def _terms(width: int, origins: Array, weights: Array, pairs: Array, k: int) -> Vector:
    origin = origins[np.uintp(k)]  # An unsigned index is not tested for wrapping around.
    return _widen(weights, LANES * k, pairs) * _load_window(pairs, 2 * origin, 4 * width)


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
        place = pairs, 2 * origins[k], 4 * width
        bump = _widen(weights, LANES * k, pairs) * (scales[k] * x[order[k]])
        _store_window(*place, _load_window(*place) + bump)
    for i in range(0, len(grid), LANES):
        store_first(grid, i, len(grid) - i, evens(load(pairs, 2 * i), load(pairs, 2 * i + LANES)))
    for i in range(0, len(grid) - width, LANES):
        count = len(grid) - width - i
        lower = odds(load(pairs, 2 * i), load(pairs, 2 * i + LANES))
        store_first(grid, i + width, count, load_first(grid, i + width, count) + lower)


@intrinsic
def _widen(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Return `array[index : index + LANES]`, from int16 to the precision of `like`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        whole = builder.load(simd.address(context, builder, sig, args), align=2)
        return builder.sitofp(whole, context.get_value_type(sig.return_type))

    return simd.VectorType(like.dtype)(array, index, like), emit


def _halves(context: Any, builder: Any, sig: Any, args: Any) -> list[Any]:
    """Return pointers to the two halves of a window, given its array, start and stride."""
    array, start, stride = args[:3]
    kind = ir.VectorType(context.get_data_type(sig.args[0].dtype), _HALF).as_pointer()
    count = ir.IntType(32)(_HALF)
    starts = start, builder.add(start, stride)
    return [
        builder.bitcast(simd.address(context, builder, sig, (array, s), count), kind)
        for s in starts
    ]


@intrinsic
def _load_window(_: Any, pairs: Any, start: Any, stride: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        halves = (builder.load(half, align=4) for half in _halves(context, builder, sig, args))
        return builder.shuffle_vector(*halves, simd.lanes(range(LANES)))

    return simd.VectorType(pairs.dtype)(pairs, types.intp, types.intp), emit


@intrinsic
def _store_window(_: Any, pairs: Any, start: Any, stride: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        for k, half in enumerate(_halves(context, builder, sig, args)):
            chosen = simd.lanes(range(_HALF * k, _HALF * (k + 1)))
            builder.store(builder.shuffle_vector(args[3], args[3], chosen), half, align=4)

    return types.void(pairs, types.intp, types.intp, vector), emit
