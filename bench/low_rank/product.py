"""The tile low-rank product of Ltaief, Cranney, Gratadour et al. (SC21), in float32.

A matrix is cut into tiles, and each keeps its singular values above one threshold. It runs on our
own vectors and threads, so that the two differ only in their method.
"""

import numba
import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.pinning import unpin
from frim_gpu.backends.numba.simd import LANES, inline, load, store
from frim_gpu.backends.numba.team import WorkerPool, banded

GROUP = 4  # The rows of a factor that share each load of a vector.


def compact_order(points, size):
    """Return an order in which each run of `size` points is a compact patch."""
    if len(points) <= size:
        return np.arange(len(points))
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    halves = np.split(order, [-(-len(points) // size) // 2 * size])
    return np.concatenate([half[compact_order(points[half], size)] for half in halves])


class TiledMatrix:
    """The singular vectors of each tile, given the places of the rows and of the columns."""

    def __init__(self, matrix, row_points, column_points, shape):
        self.rows = compact_order(row_points, shape[0])
        self.columns = compact_order(column_points, shape[1])
        padding = [(0, -n % side) for n, side in zip(matrix.shape, shape, strict=True)]
        ordered = np.pad(matrix[np.ix_(self.rows, self.columns)], padding)
        tiles = ordered.reshape(-1, shape[0], ordered.shape[1] // shape[1], shape[1]).swapaxes(1, 2)
        self.left, self.values, self.right = np.linalg.svd(tiles, full_matrices=False)


class LowRankProduct:
    """A call takes the slopes in their own order, and gives the rows in theirs."""

    def __init__(self, tiled, threshold, threads):
        height = tiled.left.shape[2]
        width = tiled.right.shape[3]
        is_kept = tiled.values > threshold
        ranks = is_kept.sum(axis=2)
        # As in the paper, the right factors of a column of tiles are stacked, and the left factors
        # of a row. Zeros fill each stack up to whole groups.
        scaled = tiled.left.mT * tiled.values[..., None]
        right = [tiled.right[:, j][is_kept[:, j]] for j in range(ranks.shape[1])]
        left = [scaled[i][is_kept[i]] for i in range(len(ranks))]
        right, right_owners, right_places = _stack(right, width)
        left, left_owners, left_places = _stack(left, height)
        numbers = np.zeros(is_kept.shape, np.uint32)
        numbers.swapaxes(0, 1)[is_kept.swapaxes(0, 1)] = right_places
        sources = np.zeros(len(left_owners) * GROUP, np.uint32)
        sources[left_places] = numbers[is_kept]

        self.compression = len(tiled.rows) * len(tiled.columns) / (len(left) + len(right))
        self._out = np.zeros(len(tiled.rows), np.float32)
        self._pool = WorkerPool(threads)
        self._arguments = (
            (tiled.columns.astype(np.uint32), _zeros(ranks.shape[1], width), right, right_owners),
            np.zeros(len(right_owners) * GROUP, np.float32),
            (sources, left, left_owners, _zeros(threads, len(ranks), height)),
            np.argsort(tiled.rows).astype(np.uint32),
            self._out,
        )
        kinds = map(numba.typeof, (self._out, *self._arguments))
        self._multiply = _multiply.compile((self._pool.team.kind, *kinds))

    def __call__(self, slopes):
        self._multiply(self._pool.team.address, slopes, *self._arguments)
        return self._out


def _zeros(*shape):
    return simd.zeros(np.prod(shape), np.dtype(np.float32)).reshape(shape)


def _stack(factors, width):
    """Return all the factors' rows, flat, with each group's factor and each row's place."""
    groups = [-(-len(factor) // GROUP) for factor in factors]
    firsts = GROUP * np.cumsum([0, *groups])
    places = np.concatenate([a + np.arange(len(f)) for a, f in zip(firsts, factors, strict=False)])
    rows = _zeros(firsts[-1], width)
    rows[places] = np.vstack(factors)
    return rows.ravel(), np.repeat(np.arange(len(factors)), groups), places


@numba.njit(**simd.OPTIONS, nogil=True)
def _multiply(pinned_team, slopes, first, amounts, second, places, out):
    team = unpin(pinned_team)
    columns, x, right, right_owners = first
    sources, left, left_owners, sums = second
    for i, column in enumerate(columns):
        x.flat[i] = slopes[column]
    length = LANES * len(sums)  # A band for each thread.
    _project(team, length, LANES, len(sums), x, right, right_owners, amounts)
    _combine(team, length, LANES, sources, amounts, left, left_owners, sums)
    total = sums[0]
    for k in range(1, len(sums)):
        for i in range(len(total)):
            simd.blend(total[i], 1.0, total[i], 1.0, sums[k, i])
    for i, place in enumerate(places):
        out[i] = total.flat[place]


@inline
def _share(start, stop, threads, groups):
    return range(groups * (start // LANES) // threads, groups * (stop // LANES) // threads)


@banded
def _project(start, stop, threads, x, right, owners, amounts):
    width = x.shape[1]
    for group in _share(start, stop, threads, len(owners)):
        part = x[owners[group]]
        first = GROUP * width * group
        a = b = c = d = simd.zero(part)
        for j in range(0, width, LANES):
            values = load(part, j)
            a += values * load(right, first + j)
            b += values * load(right, first + width + j)
            c += values * load(right, first + 2 * width + j)
            d += values * load(right, first + 3 * width + j)
        for k, products in enumerate((a, b, c, d)):
            amounts[GROUP * group + k] = simd.total(products)


@banded
def _combine(start, stop, sources, amounts, left, owners, sums):
    height = sums.shape[2]
    for thread in range(start // LANES, stop // LANES):
        for part in sums[thread]:
            simd.fill(part, 0.0)
        for group in _share(LANES * thread, LANES * (thread + 1), len(sums), len(owners)):
            part = sums[thread, owners[group]]
            first = GROUP * height * group
            a = amounts[sources[GROUP * group]]
            b = amounts[sources[GROUP * group + 1]]
            c = amounts[sources[GROUP * group + 2]]
            d = amounts[sources[GROUP * group + 3]]
            for i in range(0, height, LANES):
                near = a * load(left, first + i) + b * load(left, first + height + i)
                far = c * load(left, first + 2 * height + i) + d * load(
                    left, first + 3 * height + i
                )
                store(part, i, load(part, i) + near + far)
