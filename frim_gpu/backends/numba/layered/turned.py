"""The gradients of a turned sensor, whose subapertures each read a 4 × 4 window of its samples.

The samples are copied from their planes into the pairs of `products/windows.py`. A subaperture's
two slopes share a window, and the transpose shares their 16-bit weights.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.planes import Planes
from frim_gpu.backends.numba.products.windows import (
    add_to_window,
    cut_windows,
    kept_apart,
    weighted_sums,
)
from frim_gpu.backends.numba.simd import LANES, Vector, inline, load, store
from frim_gpu.backends.numba.team import banded
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.geometry import Beam

SENSOR = np.dtype(
    [(name, np.int64) for name in ("samples", "adjoints", "spacing", "stride", "rows", "pairs")]
    + [("first", np.int64), ("count", np.int64), ("scale", np.float64)]
)
"""The starts, spacing and stride of its two sets of planes, its rows of samples, the start of its
pairs, its first window and their number, and what a weight of 1 stands for."""


class Sampled(NamedTuple):
    """A star whose layers are added up on its samples."""

    beam: Beam
    samples: Planes
    adjoints: Planes
    cells: Array  # Of each slope.


class Turned(NamedTuple):
    """Each sensor's windows are padded to whole vectors."""

    sensors: Array
    origins: Array
    cells: Array
    x_weights: Array
    y_weights: Array


def has_windows(beam: Beam, dtype: np.dtype) -> bool:
    """Whether a beam's gradients can take this form."""
    return bool(beam.rotation and beam.samples <= 2 and dtype == np.float32 and min(beam.shape) > 3)


def lay_out_turned(stars: Sequence[Sampled], free: int) -> tuple[Turned, int]:
    """Return the tables, and the first place left free after the pairs."""
    sensors = []
    origins = [np.empty(0, np.intp)]
    targets = [np.empty(0, np.intp)]
    weights = [np.empty((2, 0, LANES))]
    for beam, samples, adjoints, cells in stars:
        width = 2 * samples.stride
        firsts, scale, shorts = _windows(beam, width)
        order = kept_apart(firsts, width)
        padded = np.pad(order, (0, -len(order) % LANES))
        places = samples.start, adjoints.start, samples.spacing, samples.stride
        sensors.append((*places, beam.shape[0], free, sum(map(len, origins)), len(order), scale))
        origins.append(firsts[padded])
        targets.append(cells[padded])
        weights.append(shorts[:, padded])
        free += 2 * width * beam.shape[0]
    both = np.concatenate(weights, axis=1)
    aligned = simd.zeros(both.size, np.dtype(np.int16)).reshape(2, -1)
    aligned[:] = both.reshape(2, -1)
    indices = (np.concatenate(part).astype(np.uint32) for part in (origins, targets))
    return Turned(np.array(sensors, SENSOR), *indices, *aligned), free


def _windows(beam: Beam, width: int) -> tuple[Array, float, Array]:
    """Return each subaperture's first sample, one scale, and (2, M, `LANES`) whole weights."""
    entries = beam.gradients.tocoo()
    y, x = np.divmod(entries.col, beam.shape[1])
    shape = beam.n_slopes, beam.shape[0] * width
    windows = cut_windows(
        sparse.csr_array((entries.data, (entries.row, y * width + x)), shape), width
    )
    assert windows
    origins, weights = windows
    x_origins, y_origins = origins.reshape(2, -1)
    assert np.array_equal(x_origins, y_origins)
    scale = abs(weights).max() / (np.iinfo(np.int16).max - 1)
    # Running sums are rounded, so that a large piston still has no slope.
    shorts = np.diff(np.rint(weights.cumsum(axis=1) / scale), axis=1, prepend=0)
    return x_origins, scale, shorts.reshape(2, -1, LANES)


@banded
def take_gradients(start: int, stop: int, turned: Turned, half: int, work: Array) -> None:
    """Set some sensors' cells from their samples. A sensor counts as `LANES` of the range."""
    for sensor in turned.sensors[start // LANES : stop // LANES]:
        pairs = work[sensor.pairs :]
        width = 2 * sensor.stride
        _to_pairs(sensor, work, pairs)
        end = sensor.first + sensor.count
        for k in range(sensor.first, end, LANES):
            x = sensor.scale * weighted_sums(width, turned.origins, turned.x_weights, pairs, k)
            y = sensor.scale * weighted_sums(width, turned.origins, turned.y_weights, pairs, k)
            for lane in range(LANES):  # The padding repeats a subaperture.
                cell = turned.cells[np.uintp(k + lane)]
                work[cell] = simd.lane(x, lane)
                work[np.uintp(half + cell)] = simd.lane(y, lane)


@banded
def transpose_gradients(start: int, stop: int, turned: Turned, half: int, work: Array) -> None:
    """Set the adjoints of some sensors' samples from their cells."""
    for sensor in turned.sensors[start // LANES : stop // LANES]:
        width = 2 * sensor.stride
        pairs = work[sensor.pairs : sensor.pairs + 2 * width * sensor.rows]
        simd.fill(pairs, 0.0)
        for k in range(sensor.first, sensor.first + sensor.count):
            cell = turned.cells[np.uintp(k)]
            x = simd.widen(turned.x_weights, LANES * k, work) * work[cell]
            y = simd.widen(turned.y_weights, LANES * k, work) * work[np.uintp(half + cell)]
            add_to_window(width, turned.origins[np.uintp(k)], pairs, x + y)
        _from_pairs(sensor, pairs, work)


@inline
def _to_pairs(sensor: Any, work: Array, pairs: Array) -> None:
    spacing = sensor.spacing
    stride = sensor.stride
    for row in range(sensor.rows - 1):
        upper = sensor.samples + _start_of(sensor, row)
        lower = sensor.samples + _start_of(sensor, row + 1)
        for j in range(0, stride, LANES):
            a = load(work, upper + j)
            b = load(work, upper + spacing + j)
            c = load(work, lower + j)
            d = load(work, lower + spacing + j)
            place = 4 * (row * stride + j)
            _store_zipped(pairs, place, simd.zip_low(a, b), simd.zip_low(c, d))
            _store_zipped(pairs, place + 2 * LANES, simd.zip_high(a, b), simd.zip_high(c, d))


@inline
def _store_zipped(pairs: Array, place: int, upper: Vector, lower: Vector) -> None:
    store(pairs, place, simd.zip_low(upper, lower))
    store(pairs, place + LANES, simd.zip_high(upper, lower))


@inline
def _from_pairs(sensor: Any, pairs: Array, work: Array) -> None:
    spacing = sensor.spacing
    stride = sensor.stride
    rows = sensor.rows
    scale = simd.zero(work) + sensor.scale
    for row in range(rows):
        first = sensor.adjoints + _start_of(sensor, row)
        above = (row - 1) % rows  # The last row of pairs is all zeros.
        for j in range(0, stride, LANES):
            places = 4 * (row * stride + j), 4 * (above * stride + j)
            left = _unzipped(pairs, places, 0)
            right = _unzipped(pairs, places, 2 * LANES)
            store(work, first + j, scale * simd.evens(left, right))
            store(work, first + spacing + j, scale * simd.odds(left, right))


@inline
def _unzipped(pairs: Array, places: tuple[int, int], offset: int) -> Vector:
    """Return some samples, each of which is the upper of one pair and the lower of another."""
    upper = places[0] + offset
    lower = places[1] + offset
    total = simd.evens(load(pairs, upper), load(pairs, upper + LANES))
    return total + simd.odds(load(pairs, lower), load(pairs, lower + LANES))


@inline
def _start_of(sensor: Any, row: int) -> int:
    """Return where a row's even columns lie in the planes."""
    return 2 * (row % 2) * sensor.spacing + row // 2 * sensor.stride
