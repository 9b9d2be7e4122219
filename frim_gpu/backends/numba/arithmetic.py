"""The control law's vector operations, compiled. `backends/arithmetic.py` says what each does."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numba
import numpy as np

from frim_gpu.backends.arithmetic import (
    FICKLE,
    LARGEST_OFFSET,
    LARGEST_TILT,
    RECENT,
    STENCIL,
    Arithmetic,
)
from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.simd import (
    LANES,
    Vector,
    clip,
    inline,
    kernel,
    load_first,
    store_first,
    where_within,
)
from frim_gpu.backends.products import Product, product
from frim_gpu.support.checks import Array

_NOTHING = nullcontext()


class NumbaArithmetic(Arithmetic):
    """The operations on the host, with no allocation."""

    def __init__(self, dtype: np.dtype) -> None:
        super().__init__(dtype)
        # Compile now, and keep the entry points, so that no frame pays for dispatch.
        real = numba.float64
        vector = numba.typeof(self.zeros(1))
        given = vector.copy(readonly=True)
        signatures = {
            _admit: (*[given] * 4, real, real, vector, vector),
            _blend: (vector, real, vector, real, vector),
            _integrate: (vector, real, real, vector, vector, real, vector),
            _settle: (vector, real, real, *[vector] * 4),
            _correlate: (vector, vector, numba.intp, vector, real, vector),
        }
        compiled = [function.compile(kinds) for function, kinds in signatures.items()]
        self.admit, self._blend, self._integrate, self.settle, self.correlate = compiled  # type: ignore[method-assign]

    def turn(self) -> AbstractContextManager[Any]:
        return _NOTHING

    def zeros(self, *shape: int) -> Array:
        return simd.zeros(int(np.prod(shape)), self.dtype).reshape(shape)

    def product(self, matrix: Any, width: int | None = None) -> Product:
        return product(matrix, self.dtype, width)

    def blend(self, *arguments: Any) -> None:
        if not self.held:
            self._blend(*arguments)

    def integrate(
        self,
        commands: Array,
        kept: float,
        gain: float,
        fitted: Array,
        bias: Array,
        change: float,
        bounds: Array,
    ) -> None:
        self._integrate(commands, kept, gain, fitted, bias, 0.0 if self.held else change, bounds)


# Masks cost as much as the arithmetic here, so each loop runs on whole vectors and then the rest.


@simd.cached
def _admit(
    slopes: Array,
    weights: Array,
    newer: Array,
    older: Array,
    fraction: float,
    limit: float,
    opened: Array,
    total: Array,
) -> None:
    arguments = slopes, weights, newer, older, fraction, limit, opened, total
    whole = len(slopes) // LANES * LANES
    doubts = _admit_some(*arguments, whole, len(slopes) - whole)
    for i in range(0, whole, LANES):
        doubts += _admit_some(*arguments, i, LANES)
    if simd.total(doubts):
        _review(slopes, weights, limit, opened, total)


@inline
def _admit_some(
    slopes: Array,
    weights: Array,
    newer: Array,
    older: Array,
    fraction: float,
    limit: float,
    opened: Array,
    total: Array,
    i: int,
    count: int,
) -> Vector:
    """Leave those past the limit out of `total`, and return 1 for each of them."""
    slope = load_first(slopes, i, count)
    added = load_first(newer, i, count)
    zero = simd.zero(total)
    if fraction:
        added += fraction * (load_first(older, i, count) - added)
    store_first(opened, i, count, slope + added)
    offset = where_within(slope, limit, clip(slope, zero + LARGEST_OFFSET))
    if len(weights):
        offset = offset * clip(load_first(weights, i, count), zero + 1)
    store_first(total, i, count, load_first(total, i, count) + offset)
    return 1 - where_within(slope, limit, zero + 1)


@kernel
def _review(slopes: Array, weights: Array, limit: float, opened: Array, total: Array) -> None:
    """Decide on each slope that is past the limit."""
    half = len(slopes) // 2
    for i, slope in enumerate(slopes):
        if abs(slope) <= slopes.dtype.type(limit):
            continue
        agreeing = 0
        if abs(slope) < LARGEST_TILT * limit:
            for k in range(1, 4):
                agreeing += (
                    abs(slopes[i // half * half + (i + k * half // 4) % half] - slope) < limit
                )
        if abs(opened[i]) < limit or agreeing >= 2:
            share = min(weights[i], 1) if len(weights) else 1
            total[i] += share * max(-LARGEST_OFFSET, min(slope, LARGEST_OFFSET))
        else:
            opened[i] = np.nan


@simd.cached
def _blend(out: Array, a: float, x: Array, b: float, y: Array) -> None:
    whole = len(out) // LANES * LANES
    for i in range(0, whole, LANES):
        _blend_some(out, a, x, b, y, i, LANES)
    _blend_some(out, a, x, b, y, whole, len(out) - whole)


@inline
def _blend_some(out: Array, a: float, x: Array, b: float, y: Array, i: int, count: int) -> None:
    second = load_first(y, i, count) if len(y) > 1 else simd.zero(y) + y[0]
    store_first(out, i, count, a * load_first(x, i, count) + b * second)


@simd.cached
def _integrate(
    commands: Array,
    kept: float,
    gain: float,
    fitted: Array,
    bias: Array,
    change: float,
    bounds: Array,
) -> None:
    arguments = (commands, kept, gain, fitted, bias, change, bounds)
    whole = len(bias) // LANES * LANES
    for i in range(0, whole, LANES):
        _integrate_some(*arguments, i, LANES)
    _integrate_some(*arguments, whole, len(bias) - whole)


@inline
def _integrate_some(
    commands: Array,
    kept: float,
    gain: float,
    fitted: Array,
    bias: Array,
    change: float,
    bounds: Array,
    i: int,
    count: int,
) -> None:
    old = load_first(commands, i, count)
    move = (kept - 1) * old + gain * (load_first(fitted, i, count) + load_first(bias, i, count))
    move = where_within(move, np.finfo(bias.dtype).max, clip(move, simd.zero(bias) + change))
    store_first(commands, i, count, clip(old + move, load_first(bounds, i, count)))


@simd.cached
def _settle(
    bias: Array,
    kept: float,
    rate: float,
    push: Array,
    history: Array,
    commands: Array,
    bounds: Array,
) -> None:
    means, sizes = history[: len(bias)], history[len(bias) :]
    steady = whole = 0.0
    for i in range(len(bias)):
        push[i] = push[i] if abs(commands[i]) < bounds[i] else 0
        means[i] += RECENT * (push[i] - means[i])
        sizes[i] += RECENT * (abs(push[i]) - sizes[i])
        steady, whole = steady + abs(means[i]), whole + sizes[i]
    rate *= FICKLE + (1 - FICKLE) * (steady / whole if whole else 0.0) ** 4
    for i in range(len(bias)):
        bias[i] = kept * bias[i] + rate * push[i]


@simd.cached
def _correlate(
    planes: Array, taps: Array, width: int, start: Array, limit: float, out: Array
) -> None:
    height, wider = len(out) // width, width + STENCIL - 1
    for row in range(height):
        for column in range(0, width, LANES):
            count, place = width - column, row * width + column
            total = load_first(start, place, count)
            for k in range(len(taps) // STENCIL):
                plane, y = k // STENCIL, k % STENCIL
                first = (plane * (height + STENCIL - 1) + row + y) * wider + column
                line = simd.zero(out)
                for x in range(STENCIL):
                    line += taps[k * STENCIL + x] * load_first(planes, first + x, count)
                total += line
            store_first(out, place, count, clip(total, simd.zero(out) + limit))
