"""The pyramid of `backends/pyramid.py`, compiled. Each lane takes a subaperture."""

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.simd import LANES, gather, load, maximum, store, where_at_least
from frim_gpu.backends.pupils import CLEAR, DIM, SIGMA, Pupils
from frim_gpu.backends.pyramid import PyramidSlopes
from frim_gpu.backends.windows import GLARE, LEAST_LIT, SATURATED, TRIMS, full_well
from frim_gpu.support.checks import Array

_F = np.float32
_LARGEST, _TINY = float(np.finfo(_F).max), float(np.finfo(_F).tiny)
_ONES = np.ones(LANES, _F)


class NumbaPyramid(PyramidSlopes):
    """It allocates nothing. The first call is compiled when it meets each type of pixel."""

    def __init__(self, pupils: Pupils) -> None:
        super().__init__(pupils)
        f = pupils.filter
        self._tables = tuple(map(_padded, (pupils.pixels, pupils.shares, pupils.dark)))
        self._sums = tuple(np.zeros((5, simd.round_up(pupils.count)), _F))
        self._reference = pupils.reference.ravel()
        self._signals = np.zeros(2 * pupils.count, _F)
        planes = np.zeros((2, f.size + LANES), _F)
        self._filter = _runs(f.places), f.steps, f.taps, *planes

    def measure(self, image: Array, slopes: Array, weights: Array) -> None:
        p = self.pupils
        _combine(image.ravel(), p.pixels.shape[1], *self._tables, *self._sums)
        limits = float(full_well(p.saturation, image.dtype)), p.least_flux, p.rounding
        _normalise(*self._sums, self._reference, *limits, self.flux, self._signals, weights)
        _filter(self._signals, *self._filter, slopes)

    def filter(self, signals: Array, slopes: Array) -> None:
        _filter(signals, *self._filter, slopes)


def _padded(table: Array) -> Array:
    """Return a flat copy in which each row has whole vectors."""
    margins = [(0, 0)] * (table.ndim - 1) + [(0, -table.shape[-1] % LANES)]
    return np.pad(table, margins, "edge").ravel()


def _runs(places: Array) -> Array:
    """Return (R, 3): the first subaperture, the place and the length of up to `LANES` in a row."""
    rows = np.split(np.arange(len(places)), np.flatnonzero(np.diff(places) > 1) + 1)
    runs = [(k, places[k], min(row[-1] + 1 - k, LANES)) for row in rows for k in row[::LANES]]
    return np.array(runs, np.intp)


@simd.cached
def _combine(
    image: Array,
    depth: int,
    pixels: Array,
    shares: Array,
    dark: Array,
    flux: Array,
    across: Array,
    down: Array,
    diagonal: Array,
    peaks: Array,
) -> None:
    length = len(flux)
    zero = simd.zero(dark)
    for k in range(0, length, LANES):
        total = x = y = cross = zero
        peak = zero - _LARGEST
        for pupil in range(4):
            value = zero - load(dark, pupil * length + k)
            for n in range(pupil * depth, (pupil + 1) * depth):
                raw = gather(pixels, n * length + k, image)
                value += raw * load(shares, n * length + k)
                peak = maximum(raw, peak)
            x_sign = 2 * (pupil % 2) - 1
            y_sign = 2 * (pupil // 2) - 1
            total += value
            x += value * x_sign
            y += value * y_sign
            cross += value * (x_sign * y_sign)
        store(flux, k, total)
        store(across, k, x)
        store(down, k, y)
        store(diagonal, k, maximum(cross, zero - cross))
        store(peaks, k, peak)


@simd.cached
def _normalise(
    light: Array,
    across: Array,
    down: Array,
    diagonal: Array,
    peaks: Array,
    reference: Array,
    full: float,
    least_flux: float,
    rounding: float,
    flux: Array,
    signals: Array,
    weights: Array,
) -> None:
    count = len(flux)
    least = _F(-_LARGEST)
    most = _F(_LARGEST)
    for trim in range(TRIMS + 1):
        whole, spread, kept, positive = _tally(light, diagonal, count, least, most)
        usual = whole / kept
        noise = _F(SIGMA) * spread / kept
        if trim < TRIMS:
            least = _F(DIM) * usual if usual > CLEAR * noise else _F(-_LARGEST)
            most = _F(GLARE) * abs(usual) + _F(CLEAR) * noise
    if not (positive >= LEAST_LIT * count and usual > least_flux * noise + rounding):
        most = _F(-np.inf)
    inverse = _F(1) / usual
    for k in range(count):
        is_lit = (light[k] >= least) & (light[k] <= most)
        share = min(max((light[k] + _F(2) * noise) * inverse, _F(0)), _F(1))
        share *= _F(SATURATED) if peaks[k] >= _F(full) else _F(1)
        weights[count + k] = weights[k] = share if is_lit else _F(0)
        flux[k] = light[k] if is_lit else _F(0)
        signals[k] = across[k] * inverse - reference[k] if is_lit else _F(np.nan)
        signals[count + k] = down[k] * inverse - reference[count + k] if is_lit else _F(np.nan)


@simd.kernel
def _tally(
    light: Array, diagonal: Array, count: int, least: float, most: float
) -> tuple[float, float, float, float]:
    """Return the sums of the two within these limits, their number, and that with any light."""
    whole = spread = kept = positive = zero = simd.zero(light)
    for k in range(0, count, LANES):
        flux = load(light, k)
        is_lit = where_at_least(flux, zero + least, simd.load_first(_ONES, 0, count - k))
        is_lit = where_at_least(zero + most, flux, is_lit)
        whole += where_at_least(is_lit, zero + 1, flux)
        spread += where_at_least(is_lit, zero + 1, load(diagonal, k))
        kept += is_lit
        positive += where_at_least(flux, zero + _TINY, is_lit)
    return simd.total(whole), simd.total(spread), simd.total(kept), simd.total(positive)


@simd.cached
def _filter(
    signals: Array,
    runs: Array,
    steps: Array,
    taps: Array,
    x_plane: Array,
    y_plane: Array,
    slopes: Array,
) -> None:
    count = len(signals) // 2
    for run in range(len(runs)):
        k, place, length = runs[run, 0], runs[run, 1], runs[run, 2]
        x = simd.load_first(signals, k, length)
        y = simd.load_first(signals, count + k, length)
        # The spare lanes are zeros, on the margin or on subapertures that are yet to be written.
        store(x_plane, place, simd.where_within(x, _LARGEST, x))
        store(y_plane, place, simd.where_within(y, _LARGEST, y))
    for run in range(len(runs)):
        k, place, length = runs[run, 0], runs[run, 1], runs[run, 2]
        x = simd.load_first(signals, k, length) * 0  # NaN, if the signal is not finite.
        y = simd.load_first(signals, count + k, length) * 0
        for n in range(len(taps)):
            x += (load(x_plane, place + steps[0, n]) + load(x_plane, place - steps[0, n])) * taps[n]
            y += (load(y_plane, place + steps[1, n]) + load(y_plane, place - steps[1, n])) * taps[n]
        simd.store_first(slopes, k, length, x)
        simd.store_first(slopes, count + k, length, y)
