"""A large matrix whose rows read runs of neighbouring columns, such as a mirror's interaction.

A segment is eight columns in a row, so one load fetches them, and a vector serves two rows. The
weights are kept to 16 bits, since such a product waits for memory more than for arithmetic.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import norm

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.products.tables import SEGMENTS, Tables, tables
from frim_gpu.backends.numba.simd import HALF, LANES, Vector, inline, kernel, load, store_first
from frim_gpu.backends.numba.team import Team, banded
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import ranks

LEAST_ENTRIES = 2**16
"""A smaller matrix is quick enough as it is, and exact."""

COST = 2.0
"""Of a segment, in gathered entries."""

_AHEAD = 1024  # Segments.
_LOSS = 0.01  # What rounding may take of a row. Only rows in very different units come near it.

_fold1, _fold2, _fold4 = map(simd.folder, (1, 2, 4))


def lay_out(matrix: sparse.csr_array) -> Tables | None:
    """Return the tables, or None if they would not pay, or would lose a row.

    Each slice of `LANES` rows has the first segment of each row, then the second, and so on.
    """
    if matrix.dtype != np.float32 or matrix.nnz < LEAST_ENTRIES:
        return None
    height, width = matrix.shape
    row = np.repeat(np.arange(height), np.diff(matrix.indptr))
    is_first = _starts_segment(matrix, row)
    owners = row[is_first]
    counts = np.bincount(owners, minlength=simd.round_up(height)).reshape(-1, LANES)
    starts = LANES * np.append(0, counts.max(axis=1).cumsum())
    if COST * starts[-1] > matrix.nnz:
        return None

    # Each column is scaled first, since commands may come in any units.
    column_scales = abs(matrix).max(axis=0).toarray().astype(float)
    values = matrix.data / column_scales[matrix.indices]
    row_scales = np.zeros(simd.round_up(height))
    np.maximum.at(row_scales, row, abs(values) / np.iinfo(np.int16).max)
    shorts = np.rint(values / row_scales[row])
    lost = matrix.data - shorts * row_scales[row] * column_scales[matrix.indices]
    squares = np.bincount(row, lost**2, height)
    if (np.sqrt(squares) > _LOSS * norm(matrix.astype(float), axis=1)).any():
        return None

    # Rows k and k + HALF share a vector.
    places = starts[owners // LANES] + LANES * ranks(owners) + 2 * (owners % HALF)
    places += owners % LANES // HALF
    firsts = np.zeros(starts[-1], np.intp)
    firsts[places] = matrix.indices[is_first]
    segment = places[is_first.cumsum() - 1]
    weights = np.zeros((starts[-1], HALF), np.int16)
    weights[segment, matrix.indices - firsts[segment]] = shorts
    return tables(
        SEGMENTS,
        matrix.dtype,
        starts=starts,
        places=firsts,
        weights=np.append(row_scales, column_scales),
        shorts=weights,
        pairs=np.zeros(width + HALF),
    )


def _starts_segment(matrix: sparse.csr_array, row: Array) -> Array:
    """Return whether each entry is the first that its row's earlier segments do not reach."""
    keys = row * (matrix.shape[1] + HALF) + matrix.indices
    is_first = np.zeros(matrix.nnz, bool)
    entries = matrix.indptr[:-1]
    stops = matrix.indptr[1:]
    while (is_left := entries < stops).any():
        entries = entries[is_left]
        stops = stops[is_left]
        is_first[entries] = True
        entries = np.searchsorted(keys, keys[entries] + HALF)
    return is_first


@kernel
def multiply(team: Team, grain: int, t: Tables, x: Array, out: Array) -> None:
    """The scaled x goes to `pairs`, which has room for a segment to pass its end."""
    column_scales = t.weights[len(t.weights) - len(x) :]
    for i in range(len(x)):
        t.pairs[i] = column_scales[i] * x[i]
    _multiply(team, len(out), grain, t, out)


@banded
def _multiply(start: int, stop: int, t: Tables, out: Array) -> None:
    for first in range(start, stop, LANES):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = simd.zero(out)
        for k in range(t.starts[first // LANES], t.starts[first // LANES + 1], LANES):
            for line in range(0, HALF * LANES, 2 * LANES):
                simd.prefetch(t.shorts, HALF * (k + _AHEAD) + line, False)
            simd.prefetch(t.places, k + _AHEAD, False)
            s0 += _terms(t, k)
            s1 += _terms(t, k + 2)
            s2 += _terms(t, k + 4)
            s3 += _terms(t, k + 6)
            s4 += _terms(t, k + 8)
            s5 += _terms(t, k + 10)
            s6 += _terms(t, k + 12)
            s7 += _terms(t, k + 14)
        even = _fold2(_fold4(s0, s4), _fold4(s2, s6))
        odd = _fold2(_fold4(s1, s5), _fold4(s3, s7))
        store_first(out, first, len(out) - first, _fold1(even, odd) * load(t.weights, first))


@inline
def _terms(t: Tables, k: int) -> Vector:
    first = t.places[np.uintp(k)]  # An unsigned index is not tested for wrapping around.
    second = t.places[np.uintp(k + 1)]
    return simd.widen(t.shorts, HALF * k, t.pairs) * simd.load_halves(t.pairs, first, second)
