"""The compiled form of `backends/resampling.py`.

A blend of whole rows vectorises as it is. Along a row, the points of one vector are nearly one
column of each plane apart. So they are a few shifted vectors of each plane, with weights that are
zero in the lanes that do not need them, and nothing is gathered.
"""

import math

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.simd import LANES, load, load_first, store_first
from frim_gpu.support.checks import Array


def add_resampled(out: Array, image: Array, origin: complex, step: float, basis: Array) -> None:
    """`basis` has the polynomial of each of the six taps, from the highest power down."""
    planes = image.shape[1]
    vectors = -(-out.shape[1] // LANES)
    shifts = math.ceil(6 / planes + LANES * (1 - step / planes)) + 3
    weights = np.zeros((vectors, planes * shifts * LANES), image.dtype)
    lines = np.zeros((planes, image.shape[2] + 2 * (shifts + LANES)), image.dtype)
    starts = np.empty(vectors, np.intp)
    taps = np.empty(6, image.dtype)
    _resample(out, image, origin, step, basis, taps, starts, weights, lines)


@simd.cached
def _resample(
    out: Array,
    image: Array,
    origin: complex,
    step: float,
    basis: Array,
    taps: Array,
    starts: Array,
    weights: Array,
    lines: Array,
) -> None:
    planes = len(lines)
    shifts = weights.shape[1] // (planes * LANES)
    width = out.shape[1]
    least = shifts
    most = 0
    for j in range(width):
        vector, lane = divmod(j, LANES)
        left = _set_taps(origin.real + step * j, basis, taps)
        if lane == 0:  # The last lane lags the most behind a column for each lane.
            last = math.floor(origin.real + step * (j + LANES - 1)) - 2
            starts[vector] = min(last // planes - (LANES - 1), left // planes) - 1
        for k in range(6):
            column, plane = divmod(left + k, planes)
            shift = column - lane - starts[vector]
            weights[vector, (plane * shifts + shift) * LANES + lane] = taps[k]
            least = min(least, shift)
            most = max(most, shift)

    first = (math.floor(origin.real) - 2) // planes
    stop = (math.floor(origin.real + step * (width - 1)) + 3) // planes + 1
    for i in range(len(out)):
        top = _set_taps(origin.imag + step * i, basis, taps)
        for plane in range(planes):
            _blend_rows(
                image[top:], plane, first, taps, lines[plane][shifts + first : shifts + stop]
            )
        for vector in range(len(starts)):
            at = vector * LANES
            total = load_first(out[i], at, width - at)
            own = weights[vector]
            for plane in range(planes):
                part = simd.zero(own)  # So that the planes' sums do not wait for each other.
                line = lines[plane][shifts + starts[vector] :]
                for shift in range(least, most + 1):
                    part += load(own, (plane * shifts + shift) * LANES) * load(line, shift)
                total += part
            store_first(out[i], at, width - at, total)


@simd.inline
def _set_taps(place: float, basis: Array, taps: Array) -> int:
    """Write a point's weights, and return its first pixel."""
    below = math.floor(place)
    for k in range(6):
        value = 0.0
        for coefficient in basis[k]:
            value = value * (place - below) + coefficient
        taps[k] = value
    return below - 2


@simd.inline
def _blend_rows(image: Array, plane: int, first: int, taps: Array, line: Array) -> None:
    a, b, c, d, e, f = taps
    r0, r1, r2 = image[0, plane, first:], image[1, plane, first:], image[2, plane, first:]
    r3, r4, r5 = image[3, plane, first:], image[4, plane, first:], image[5, plane, first:]
    for k in range(len(line)):
        line[k] = a * r0[k] + b * r1[k] + c * r2[k] + d * r3[k] + e * r4[k] + f * r5[k]
