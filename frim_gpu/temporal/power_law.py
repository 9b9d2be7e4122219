"""White noise plus a power law, by maximum likelihood.

A fixed number of frequencies spans only so much of a spectrum. So the series is cut into
segments, just long enough that their frequencies reach past the knee where the noise takes over.
Each loses its quadratic trend, and their likelihoods add. The cost is linear in the length.

A vibration would bend the law. So the lines are found first, and each adds a few frequencies of its
own to the low-rank covariance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize
from threadpoolctl import threadpool_limits

from frim_gpu.support import checks
from frim_gpu.support.arrays import AS_GIVEN
from frim_gpu.support.checks import Array
from frim_gpu.temporal.expansions import Expansion
from frim_gpu.temporal.lines import Line, finest_spectrum
from frim_gpu.temporal.woodbury import LowRankCovariance, remove_trend

MIN_SAMPLES, MAX_SAMPLES = 64, 500_000

_CYCLES = 32  # The highest frequency, in cycles per segment.
_TREND = 3  # The degrees of freedom of a quadratic.
_SCOUTS = 24  # The segments that are fitted while their length is being chosen.
_MOST_LINES, _PER_LINE = 6, 24  # The frequencies of each.
_SPARSEST = 4  # Time steps for each sample, past which no line is sought.


@dataclass(frozen=True)
class PowerLawFit:
    """The one-sided spectrum `amplitude * f**-index`, plus white noise.

    Attributes
    ----------
    index : float
    amplitude : float
        In unit² / Hz, at 1 Hz.
    noise : float
        The standard deviation of the white noise on one sample.
    rate : float
        The inverse of the median time step, in Hz.
    lines : tuple of (frequency, rms)
        The vibrations, in Hz and the series' unit, the largest first. The law leaves them out.
    """

    index: float
    amplitude: float
    noise: float
    rate: float
    lines: tuple[Line, ...] = ()

    def spectrum(self, frequencies: ArrayLike) -> Array:
        """Return the law and the noise, in unit² / Hz."""
        hertz = checks.real_array("frequencies", frequencies, unit="Hz").astype(float)
        law = self.amplitude * hertz**-self.index
        return law + 2 * self.noise**2 / self.rate


def fit_power_law(times: ArrayLike, values: ArrayLike) -> PowerLawFit:
    """Fit a series of 64 to 500,000 samples. Times are in seconds, and a NaN value is dropped."""
    t = checks.finite_array("times", times, unit="s")
    y = checks.real_array("values", values, unit=AS_GIVEN)
    if t.ndim != 1 or t.shape != y.shape:
        raise ValueError(f"times and values must be alike and 1-D, got {t.shape} and {y.shape}")
    if (np.diff(t) <= 0).any():
        raise ValueError(
            f"times must increase, and sample {np.argmax(np.diff(t) <= 0) + 1} does not"
        )
    t = t[np.isfinite(y)]
    y = y[np.isfinite(y)].astype(np.float64)
    checks.integer("the number of usable samples", len(t), MIN_SAMPLES, MAX_SAMPLES)
    if not remove_trend(t, y).std() > 1e-12 * abs(y).max():
        raise ValueError("the series is constant or a pure trend, so it has no spectrum")
    step = float(np.median(np.diff(t)))
    t = (t - t[0]) / step  # From here on, time is in steps.

    bands = _bands(t, y)
    length = 2.0 * _CYCLES
    with threadpool_limits(1):  # Threads only slow such small matrices down.
        while length < t[-1]:
            index, amplitude, white = _fit(t, y, bands, length, _SCOUTS)
            if amplitude * (_CYCLES / 3 / length) ** -index > 2 * white:
                break
            length = min(2 * length, t[-1] + 1)
        index, amplitude, white = _fit(t, y, bands, length, len(t))
    amplitude *= step ** (1 - index)
    lines = tuple(Line(band.line.frequency / step, band.line.rms) for band in bands)
    return PowerLawFit(index, amplitude, float(np.sqrt(white)), 1 / step, lines)


class _Band(NamedTuple):
    """A line, the frequencies that it spans, and its variance over that of the white noise."""

    line: Line
    low: float
    high: float
    strength: float


def _bands(t: Array, y: Array) -> list[_Band]:
    if t[-1] > _SPARSEST * len(t):
        return []
    series = np.full(round(t[-1]) + 1, np.nan)
    series[t.round().astype(int)] = y
    if (spectrum := finest_spectrum(series, 1.0, 4096)) is None:
        return []
    white = max(spectrum.background().min() / 2, 1e-10 * y.var())
    bands = []
    for bins in spectrum.peaks():
        line = spectrum.line(bins)
        low, high = spectrum.frequencies[bins][[0, -1]]
        bands.append(_Band(line, low, high, line.rms**2 / white))
    return sorted(bands, key=lambda band: -band.strength)[:_MOST_LINES]


def _expansion(bands: list[_Band], length: float) -> Expansion:
    """Return frequencies that lie closely enough to make any such lines over a segment."""
    frequencies: list[float] = []
    powers: list[float] = []
    for _, low, high, strength in bands:
        count = min(3 + int(2 * length * (high - low)), _PER_LINE)
        frequencies += np.linspace(low, high, count).tolist()
        powers += [strength / count] * count
    return Expansion(np.array(frequencies), np.array(powers))


def _fit(
    t: Array, y: Array, bands: list[_Band], length: float, most: int
) -> tuple[float, float, float]:
    """Return the index, amplitude and white variance, from at most `most` segments."""
    parts = np.split(np.arange(len(t)), np.flatnonzero(np.diff(t // length)) + 1)
    parts = [part for part in parts if len(part) > 2 * _TREND]
    if not parts:
        raise ValueError("the samples are too scattered in time to fit")
    grid = Expansion.fourier(np.ones_like, length, 2 * _CYCLES, stretch=2)
    lines = _expansion(bands, length)
    both = Expansion(
        np.append(grid.frequencies, lines.frequencies), np.append(grid.powers, lines.powers)
    )
    pivot = _CYCLES / 4 / length
    segments = []
    for part in parts[:: -(-len(parts) // most)]:
        basis = remove_trend(t[part], both.basis(t[part] - t[part[0]]))
        segments.append(
            (LowRankCovariance(1.0, basis, both.powers), remove_trend(t[part], y[part]))
        )
    freedom = sum(len(values) - _TREND for _, values in segments)

    beyond = np.linspace(min(grid.frequencies[-1], 0.5), 0.5, 500)

    def law(parameters: Array) -> tuple[Array, float]:
        """Return the law at the grid's frequencies, and its mean from there to Nyquist's."""
        index, level = parameters
        inside, outside = (
            np.exp(level) * (f / pivot) ** -index for f in (grid.frequencies, beyond)
        )
        return inside, float(outside.mean())

    def profile(parameters: Array) -> tuple[float, float]:
        """Return the deviance per sample, and the white variance that minimises it."""
        # Beyond the grid the law is counted as white, so within it that much is already there.
        inside, floor = law(parameters)
        powers = np.append(grid.powers * (inside - floor), lines.powers)
        squares = log_determinant = 0.0
        for covariance, values in segments:
            scaled = covariance.with_powers(powers)
            squares += values @ scaled.solve(values)
            log_determinant += scaled.log_determinant()
        white = max(squares / freedom, 1e-300)
        return np.log(white) + log_determinant / freedom, white

    best = optimize.minimize(
        lambda p: profile(p)[0],
        [2.0, 3.0],
        method="L-BFGS-B",
        bounds=[(0.2, 8), (-15, 18)],
        options={"eps": 1e-4},
    )
    index = float(best.x[0])
    white = profile(best.x)[1]
    amplitude = float(white * np.exp(best.x[1]) * pivot**index)
    return index, amplitude, white * max(1 - law(best.x)[1] / 2, 0)
