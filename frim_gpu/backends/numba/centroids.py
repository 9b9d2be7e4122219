"""The centres of gravity of `backends/centroids.py`, compiled.

A window's rows are too short for vectors, so each lane takes a window of its own.
"""

import numpy as np

from frim_gpu.backends.centroids import Centroids
from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.simd import LANES, gather, load, maximum, store, where_at_least
from frim_gpu.backends.windows import (
    ASTRAY,
    EDGE,
    GLARE,
    HEAVIEST,
    LEAST_LIT,
    SATURATED,
    TRIMS,
    Windows,
    full_well,
)
from frim_gpu.support.checks import Array

_F = np.float32
_TINY = float(np.finfo(_F).tiny)


class NumbaCentroids(Centroids):
    """Two calls with no allocation. The first is compiled when it meets each type of pixel."""

    def __init__(self, windows: Windows) -> None:
        super().__init__(windows)
        tables = windows.corners.astype(np.int32), windows.dark, windows.gain, windows.tapers
        self._tables = tuple(map(_by_lanes, tables))
        self._sums = tuple(np.zeros((5, len(self._tables[0])), _F))
        self._references = tuple(windows.references.T.copy())

    def measure(self, image: Array, slopes: Array, weights: Array) -> None:
        w = self.windows
        limits = w.threshold, w.fraction, float(full_well(w.saturation, image.dtype))
        _sum(image.ravel(), w.shape[1], w.side, *self._tables, *limits, *self._sums)
        results = self.flux, slopes, weights
        _divide(*self._sums, *self._references, w.side, w.axis, w.least_flux, *results)


def _by_lanes(table: Array) -> Array:
    """Return a flat copy in which the same entry of `LANES` windows lies together."""
    whole = np.resize(table, (simd.round_up(len(table)), table[0].size))
    flat = simd.zeros(whole.size, table.dtype)
    flat[:] = whole.reshape(-1, LANES, whole.shape[1]).swapaxes(1, 2).ravel()
    return flat


@simd.cached
def _sum(
    image: Array,
    width: int,
    side: int,
    corners: Array,
    dark: Array,
    gain: Array,
    tapers: Array,
    threshold: float,
    fraction: float,
    saturation: float,
    lights: Array,
    totals: Array,
    acrosses: Array,
    downs: Array,
    fulls: Array,
) -> None:
    zero = simd.zero(dark)
    for k in range(0, len(corners), LANES):
        peak = light = total = across = down = full = zero
        for i in range(side if fraction else 0):
            for j in range(side):
                at = k * side * side + (i * side + j) * LANES
                raw = gather(corners, k, image[i * width + j :])
                peak = maximum((raw - load(dark, at)) * load(gain, at), peak)
        least = maximum(fraction * peak, zero + threshold)
        for i in range(side):
            row = moment = zero
            for j in range(side):
                at = k * side * side + (i * side + j) * LANES
                raw = gather(corners, k, image[i * width + j :])
                full += where_at_least(raw, zero + saturation, load(gain, at))
                value = (raw - load(dark, at)) * load(gain, at)
                value = where_at_least(value, least, value)
                light += value
                value = value * load(tapers, 2 * k * side + j * LANES)
                row += value
                moment += value * j
            taper = load(tapers, 2 * k * side + (side + i) * LANES)
            total += row * taper
            across += moment * taper
            down += row * taper * i
        store(lights, k, light)
        store(totals, k, total)
        store(acrosses, k, across)
        store(downs, k, down)
        store(fulls, k, full)


@simd.cached
def _divide(
    light: Array,
    total: Array,
    across: Array,
    down: Array,
    full: Array,
    x_reference: Array,
    y_reference: Array,
    side: int,
    axis: complex,
    least_flux: float,
    flux: Array,
    slopes: Array,
    weights: Array,
) -> None:
    count = len(flux)
    middle = _F((side - 1) / 2)
    cosine = _F(axis.real)
    sine = _F(axis.imag)
    for k in range(count):
        x = across[k] / total[k]
        y = down[k] / total[k]
        is_lit = np.isfinite(x + y) & (light[k] >= _F(least_flux))
        is_astray = max(abs(x - middle), abs(y - middle)) > _F(EDGE * side)
        x = x - x_reference[k] if is_lit else _F(np.nan)
        y = y - y_reference[k]
        slopes[k] = cosine * x + sine * y
        slopes[count + k] = cosine * y - sine * x
        weights[k] = _F(SATURATED if full[k] else 1) * _F(ASTRAY if is_astray else 1)
        flux[k] = light[k] if is_lit else _F(0)
    whole, kept = _tally(flux, np.inf)
    if kept < LEAST_LIT * count:
        slopes[:] = np.nan
        weights[:] = 0
        flux[:] = 0
        return
    limit = np.inf
    for _ in range(TRIMS):
        limit = min(limit, GLARE * whole / (kept - 1 + GLARE))
        whole, kept = _tally(flux, limit)
    usual = _F(whole / kept)
    for k in range(count):
        weights[count + k] = weights[k] = weights[k] * min(flux[k] / usual, _F(HEAVIEST))


@simd.kernel
def _tally(flux: Array, limit: float) -> tuple[float, float]:
    """Return the sum and the number of the lit spots that have no more than `limit`."""
    whole = count = zero = simd.zero(flux)
    for k in range(0, len(flux), LANES):
        values = simd.load_first(flux, k, len(flux) - k)
        values = simd.where_within(values, limit, values)
        whole += values
        count += where_at_least(values, zero + _TINY, zero + 1)
    return simd.total(whole), simd.total(count)
