"""Matrix-vector products with no allocation, which SciPy does not offer.

Fetching a matrix's columns one by one costs ten times more than multiplying by them. So each
sparse matrix gets the layout that suits its pattern, and only one with no pattern is gathered.
All the layouts share one type, so a kernel that multiplies is compiled once for all of them.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.pinning import Pinned, unpinner
from frim_gpu.backends.numba.products import gathers, runs, segments, windows
from frim_gpu.backends.numba.products.tables import (
    COLLECT,
    DENSE,
    GATHER,
    RUNS,
    SEGMENTS,
    SPREAD,
    ZERO,
    Tables,
    tables,
)
from frim_gpu.backends.numba.simd import kernel
from frim_gpu.backends.numba.team import WorkerPool, banded
from frim_gpu.law.operators import Operator
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix

_GRAIN = 30_000  # Gathered entries: about 20 µs of work.


def lay_out(matrix: Matrix, dtype: np.dtype, width: int | None, may_round: bool) -> Tables:
    """Return a sparse matrix in the layout that suits it, which `may_round` it to 16 bits."""
    rows = sparse.csr_array(matrix, dtype=dtype, copy=True)
    rows.check_format(full_check=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    if not rows.nnz:
        return tables(ZERO, dtype)
    as_runs = runs.lay_out(rows)
    if as_runs and runs.shares_weights(as_runs):
        return as_runs
    if not may_round:
        return as_runs or gathers.lay_out(rows)
    as_windows = windows.lay_out(rows, width)
    return as_windows or as_runs or segments.lay_out(rows) or gathers.lay_out(rows)


class Stage(NamedTuple):
    """A factor of an `Operator`, with `left` transposed."""

    tables: Tables
    dense: Array
    left: Array
    right: Array
    grain: int  # The rows, or the runs, that are worth handing to another thread.
    following: int  # The address of the next factor, or 0,
    result: Array  # and what that takes.


class Product:
    """A copy of an operator, whose `address` `apply` takes. x or out may be a grid this wide."""

    def __init__(
        self, operator: Operator, dtype: np.dtype, width: int | None = None, may_round: bool = True
    ) -> None:
        self.address = 0
        self._stages = []
        for factor in reversed(operator.stages):
            self._stages.append(Pinned(_stage(factor, dtype, width, may_round, self.address)))
            self.address = self._stages[-1].address


def _stage(
    factor: Operator, dtype: np.dtype, width: int | None, may_round: bool, following: int
) -> Stage:
    matrix = factor.matrix
    is_dense = not sparse.issparse(factor.matrix)
    parts = matrix if is_dense else np.empty((0, 0)), factor.left.T, factor.right
    dense, left, right = (np.array(part, dtype, order="C") for part in parts)
    layout = tables(DENSE, dtype) if is_dense else lay_out(matrix, dtype, width, may_round)
    rows = len(layout.starts) // 2 if layout.layout == RUNS else matrix.shape[0]
    work = matrix.size / (1 if layout.layout == GATHER else 8)
    if layout.layout == SEGMENTS:  # Many of their lanes are empty.
        work = segments.COST * len(layout.places)
    grain = int(rows * _GRAIN / (work + 1)) + simd.LANES
    result = simd.zeros(matrix.shape[0] if following else 0, dtype)
    return Stage(layout, dense, left, right, grain, following, result)


_unpin_stage = unpinner(lambda dtype: _stage(Operator.zero(1, 1), dtype, None, False, 0))
unpin_team = unpinner(lambda _: WorkerPool().team.value)


@simd.cached
def apply(pool: int, address: int, x: Array, y: Array, out: Array) -> None:
    """Set out = matrix @ x + left @ right @ y, given the addresses of a team and of a `Product`."""
    while True:
        stage = _unpin_stage(out, address)
        if not stage.following:
            break
        _apply_stage(pool, address, x, x, stage.result)
        address = stage.following
        x = stage.result
        y = stage.result
    _apply_stage(pool, address, x, y, out)


@kernel
def _apply_stage(pool: int, address: int, x: Array, y: Array, out: Array) -> None:
    t, dense, left, right, grain, _, _ = _unpin_stage(out, address)
    team = unpin_team(out, pool)
    if t.layout == DENSE:
        _multiply(team, len(out), grain, dense, x, out)
    elif t.layout == RUNS:
        runs.multiply(team, len(t.starts) // 2 - 1, grain, t.starts, t.places, t.weights, x, out)
    elif t.layout == GATHER:
        gathers.multiply(team, len(out), grain, t.starts, t.places, t.weights, x, out)
    elif t.layout == SEGMENTS:
        segments.multiply(team, grain, t, x, out)
    elif t.layout == COLLECT:
        windows.collect(t.width, t.places, t.weights, t.shorts, t.pairs, x, out)
    elif t.layout == SPREAD:
        windows.spread(t.width, t.starts, t.places, t.weights, t.shorts, t.pairs, x, out)
    else:
        simd.fill(out, 0.0)
    for k in range(len(right)):
        simd.blend(out, 1.0, out, simd.dot(right[k], y), left[k])


@banded
def _multiply(start: int, stop: int, dense: Array, x: Array, out: Array) -> None:
    for i in range(start, stop):
        out[i] = simd.dot(dense[i], x)


class SparseProduct:
    """`f(x, out)` for Python, compiled and ready."""

    def __init__(self, matrix: Matrix, dtype: np.dtype, width: int | None) -> None:
        self._recipe = (matrix, dtype, width)
        self._shape = matrix.shape
        self._dtype = dtype
        self._product = Product(Operator.of(matrix), dtype, width, may_round=width is not None)
        self._team = WorkerPool().team
        vector = numba.typeof(np.empty(0, dtype))
        self._apply = apply.compile((numba.intp, numba.intp, vector, vector, vector))

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseProduct, self._recipe

    def __call__(self, x: Array, out: Array) -> None:
        if (len(out), len(x)) != self._shape or not x.dtype == out.dtype == self._dtype:
            raise ValueError(
                f"a {self._dtype} {self._shape} matrix cannot turn {len(x)} of {x.dtype} into "
                f"{len(out)} of {out.dtype}"
            )
        self._apply(self._team.address, self._product.address, x, x, out)
