"""A stationary covariance as a short sum of cosines: C(τ) ≈ Σ ρ cos(2π f τ)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu.support import checks
from frim_gpu.support.checks import Array, Seed

Spectrum = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Expansion:
    """Frequencies in Hz and their powers, both (q,), from a one-sided spectrum in unit² / Hz."""

    frequencies: Array
    powers: Array

    @classmethod
    def fourier(cls, spectrum: Spectrum, span: float, count: int, stretch: float = 1) -> Self:
        """The Fourier sum (Eq. 5) over `span` seconds. `stretch=4` gives its 4T form."""
        step = 1 / (checks.positive("span", span, unit="s") * checks.positive("stretch", stretch))
        frequencies = step * np.arange(1, checks.integer("count", count) + 1)
        return cls(frequencies, step * spectrum(frequencies))

    @classmethod
    def logarithmic(
        cls, spectrum: Spectrum, low: float, turn: float, high: float, counts: tuple[int, int]
    ) -> Self:
        """Simpson's rule (Eqs. 6 to 8), in log f from `low` to `turn` Hz, then in f to `high`.

        `counts` are the odd numbers of points in the two parts, which share one.
        """
        named = {"low": low, "turn": turn, "high": high}
        low, turn, high = (checks.positive(name, value, "Hz") for name, value in named.items())
        if not low < turn < high:
            raise ValueError(f"the frequencies must rise, got {low}, {turn} and {high}")
        below = np.geomspace(low, turn, counts[0])
        above = np.linspace(turn, high, counts[1])
        weights = np.pad(below * _simpson(counts[0], np.log(turn / low)), (0, counts[1] - 1))
        weights[-counts[1] :] += _simpson(counts[1], high - turn)
        frequencies = np.concatenate([below, above[1:]])
        return cls(frequencies, weights * spectrum(frequencies))

    @classmethod
    def cosine(cls, spectrum: Spectrum, span: float, count: int, low: float) -> Self:
        """The cosine series of C(τ) over `span` seconds (Eq. 10), for no power below `low` Hz.

        Its powers can be negative. Unless they are not, it cannot be sampled.
        """
        span = checks.positive("span", span, unit="s")
        order = np.arange(checks.integer("count", count))
        low = checks.positive("low", low, "Hz")
        turn = max(1 / span, 2 * low)
        reach = count + 200
        fine = cls.logarithmic(spectrum, low, turn, turn + reach / span, (1001, 32 * reach + 1))
        cycles = 2 * span * fine.frequencies
        powers = np.array(
            [(np.sinc(cycles - j) + np.sinc(cycles + j)) @ fine.powers for j in order]
        )
        powers[0] /= 2
        return cls(order / (2 * span), powers)

    def covariance(self, lags: ArrayLike) -> Array:
        """Return C at lags in seconds."""
        return np.cos(self._angles(lags)) @ self.powers

    def basis(self, times: ArrayLike) -> Array:
        """Return F, (n, 2q): the cosines, then the sines, at times in seconds."""
        angles = self._angles(times)
        return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)

    def draw(self, seed: Seed = None) -> Array:
        """Return (2q,) random amplitudes, so that `basis(times) @ amplitudes` is a sample."""
        if self.powers.min() < 0:
            raise ValueError("an expansion with negative powers cannot be sampled")
        return np.random.default_rng(seed).normal(0, np.tile(np.sqrt(self.powers), 2))

    def _angles(self, times: ArrayLike) -> Array:
        return (
            2 * np.pi * checks.finite_array("times", times, unit="s")[..., None] * self.frequencies
        )


def _simpson(count: int, width: float) -> Array:
    if checks.integer("counts", count, low=3) % 2 == 0:
        raise ValueError(f"Simpson's rule needs an odd number of points, got {count}")
    weights = 2.0 + 2 * (np.arange(count) % 2)
    weights[[0, -1]] = 1
    return weights * width / weights.sum()
