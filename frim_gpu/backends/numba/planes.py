"""The layout that makes every stencil a flat, unit-stride loop.

A grid is stored as four planes, by the parity of row and column. In FRiM's terms they hold the
coarse nodes, the horizontal edges, the vertical edges and the centres. Neighbours are then at
fixed offsets, and a loop runs over a whole plane with no regard for its rows. What it computes
past the end of a row is never used, and margins of zeros keep its reads in bounds.
"""

from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.simd import LANES, Vector, inline
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import ranks

RUN = np.dtype([(name, np.int32) for name in ("start", "length", "even", "odd", "covered")])
"""At most two vectors of one row: their place and length in a row-major buffer, the places of
their first two nodes in the planes, and how many values `scatter` writes there."""

Halves = tuple[Vector, Vector]


class Planes(NamedTuple):
    """Where the four planes of a grid lie in a flat buffer."""

    start: int  # Of the first plane.
    spacing: int  # From one plane to the next.
    stride: int  # From one row to the next.
    span: int  # The length of a plane, in whole vectors.


def lay_out(shape: tuple[int, ...], after: int = 0, min_stride: int = 0) -> Planes:
    """Place the planes of a grid of nodes in a buffer, from position `after` on."""
    stride = max(shape[1] // 2 + 1, min_stride)
    span = simd.round_up((shape[0] // 2 + 1) * stride)
    margin = simd.round_up(stride + 1) + LANES
    return Planes(after + margin, span + margin, stride, span)


def end(planes: Planes) -> int:
    """Return the first free position after the planes and their margins."""
    return planes.start + 4 * planes.spacing


def position(planes: Planes, row: Array, column: Array) -> Array:
    """Return the places of grid nodes in the buffer."""
    plane = 2 * (row % 2) + column % 2
    return planes.start + plane * planes.spacing + row // 2 * planes.stride + column // 2


def runs(planes: Planes, mask: Array, source: Array) -> Array:
    """Cut the rows of `mask` into runs. `source` is each node's place in a row-major buffer."""
    change = np.diff(np.pad(mask, [(0, 0), (1, 1)]).astype(np.int8))
    row, first = np.nonzero(change > 0)
    _, last = np.nonzero(change < 0)
    pieces = -((first - last) // (2 * LANES))
    whole = np.repeat(np.arange(len(pieces)), pieces)
    row = row[whole]
    column = first[whole] + 2 * LANES * ranks(whole)
    table = np.empty(len(row), RUN)
    table["start"] = source[row, column]
    table["length"] = table["covered"] = np.minimum(last[whole] - column, 2 * LANES)
    table["even"] = position(planes, row, column)
    table["odd"] = position(planes, row, column + 1)
    return table


@inline
def split(rows: Array, run: Any) -> Halves:
    """Return the even and the odd values of a run, padded with zeros."""
    if run.length == 2 * LANES:  # Most are, and without AVX-512 a mask costs more than this test.
        low = simd.load(rows, run.start)
        high = simd.load(rows, run.start + LANES)
    else:
        low = simd.load_first(rows, run.start, run.length)
        high = simd.load_first(rows, run.start + LANES, run.length - LANES)
    return simd.evens(low, high), simd.odds(low, high)


@inline
def scatter(planes: Array, run: Any, even: Vector, odd: Vector) -> None:
    """Write a run's even and odd values to their planes."""
    simd.store_first(planes, run.even, (run.covered + 1) >> 1, even)
    simd.store_first(planes, run.odd, run.covered >> 1, odd)


@inline
def merge(rows: Array, run: Any, even: Vector, odd: Vector) -> None:
    """Write a run in row-major order, from its even and its odd values."""
    simd.store_first(rows, run.start, run.length, simd.zip_low(even, odd))
    simd.store_first(rows, run.start + LANES, run.length - LANES, simd.zip_high(even, odd))


@inline
def origins(planes: Planes) -> tuple[int, int, int, int]:
    """Return where the coarse nodes, horizontal edges, vertical edges and centres start."""
    start = planes.start
    spacing = planes.spacing
    return start, start + spacing, start + 2 * spacing, start + 3 * spacing
