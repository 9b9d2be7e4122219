"""The spectrum of a series with gaps, and the narrow lines that stand out of it."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # Its `signal` is slow to import, and so waits until it is used.
from scipy import ndimage, special

from frim_gpu.support.checks import Array

_NEARLY_WHOLE = 0.7  # The least share of a segment's samples.
_SHORTEST, _SHORTEST_WHOLE = 64, 512  # Samples in a segment.
_AROUND = 31  # Bins, whose median is the background.
_LOWEST = 5  # Bins. Below it, a line cannot be told from the turbulence.
_CHANCE = 1e-7  # That noise lifts one bin past the threshold.
_CLEAR = 5.0  # Frozen flow has bumps of its own, which no averaging removes.
_SKIRT = 2.0  # A line reaches as far as it is this far above the background.
_FAINTEST = 1e-4  # Over the strongest line's changes. Below it lie that one's side lobes.


class Line(NamedTuple):
    """A vibration: its `frequency` in Hz, and its `rms` in the unit of the series."""

    frequency: float
    rms: float


class Spectrum(NamedTuple):
    """A one-sided `density` in unit² / Hz, at `frequencies` that start at their own step."""

    frequencies: Array
    density: Array
    segments: int  # That it is the mean of.
    least_share: float  # Of the samples, in each of those.
    lost: float  # The share of their samples that was missing.

    def background(self) -> Array:
        """Return the density without its lines."""
        whitening = _whitening(len(self.density))
        return ndimage.median_filter(self.density * whitening, _AROUND, mode="mirror") / whitening

    def excess(self, bins: slice) -> Array:
        """Return the variance that each of some bins has above the background."""
        return (self.density - self.background())[bins] * self.frequencies[0]

    def peaks(self) -> list[slice]:
        """Return the bins of each line."""
        freedom = 2 * max(self.segments // 2, 1)  # The segments overlap by half.
        threshold = max(special.chdtri(freedom, _CHANCE) / special.chdtri(freedom, 0.5), _CLEAR)
        heights = self.density / np.maximum(self.background(), np.finfo(float).tiny)
        changes = self.density * _whitening(len(heights))
        faintest = max(_FAINTEST, (2 * self.lost) ** 2)  # Regular gaps give a line side bands.
        is_strong = changes > faintest * changes[_LOWEST:].max()
        labels, _ = ndimage.label((heights > _SKIRT) & is_strong)
        found = []
        for (bins,) in ndimage.find_objects(labels):
            top = bins.start + heights[bins].argmax()
            if top >= _LOWEST and heights[top] > threshold:
                found += _parted(heights, bins, threshold)
        return found

    def line(self, bins: slice) -> Line:
        """Return the line that some bins hold."""
        excess = self.excess(bins)
        return Line(float(self.frequencies[bins] @ excess / excess.sum()), math.sqrt(excess.sum()))


def spectrum_of(series: Array, rate: float, length: int, least_share: float) -> Spectrum | None:
    """Return Welch's estimate for an evenly sampled series, in which NaN is a gap.

    It is made of the changes from sample to sample, since a gap would leak the strong low
    frequencies everywhere. There is none if no segment of this `length` has enough samples.
    """
    changes = np.diff(_bridged(series))
    taper = scipy.signal.windows.hann(length, sym=False)
    total = np.zeros(length // 2)
    losses = []
    for start in range(0, len(changes) - length + 1, length // 2):
        segment = changes[start : start + length]
        is_known = np.isfinite(segment)
        if is_known.mean() >= least_share:
            filled = np.where(is_known, segment - segment[is_known].mean(), 0)
            share = taper[is_known].sum() / taper.sum()
            total += scipy.signal.periodogram(filled / share, rate, taper, detrend=False)[1][1:]
            losses.append(np.isnan(series[start : start + length]) @ taper / taper.sum())
    if not losses:
        return None
    frequencies = rate / length * np.arange(1, len(total) + 1)
    density = total / len(losses) / _whitening(len(total))
    return Spectrum(frequencies, density, len(losses), least_share, float(np.mean(losses)))


def finest_spectrum(series: Array, rate: float, longest: int) -> Spectrum | None:
    """Return that of the longest segments of which there are three.

    A gap smears a strong line, so whole segments are better even if they are shorter.
    """
    for least_share, shortest in ((1.0, _SHORTEST_WHOLE), (_NEARLY_WHOLE, _SHORTEST)):
        length = longest
        while length >= shortest:
            spectrum = spectrum_of(series, rate, length, least_share)
            if spectrum and spectrum.segments >= 3:
                return spectrum
            length //= 2
    return None


def _bridged(series: Array) -> Array:
    """Return a series with each lone missing sample set between its neighbours."""
    between = np.pad((series[:-2] + series[2:]) / 2, 1, constant_values=np.nan)
    return np.where(np.isnan(series), between[: len(series)], series)


def _whitening(bins: int) -> Array:
    """Return the power gain of a difference."""
    return 4 * np.sin(np.pi / 2 * np.arange(1, bins + 1) / bins) ** 2


def _parted(heights: Array, bins: slice, threshold: float) -> list[slice]:
    """Cut some bins wherever two lines have a deep valley between them."""
    levels = np.log(heights[bins])
    padded = np.pad(levels, 1)
    tops = scipy.signal.find_peaks(padded, np.log(threshold), prominence=np.log(_CLEAR))[0] - 1
    valleys = [a + levels[a:b].argmin() for a, b in pairwise(tops)]
    edges = bins.start + np.array([0, *valleys, len(levels)])
    return [slice(a, b) for a, b in pairwise(edges)]
