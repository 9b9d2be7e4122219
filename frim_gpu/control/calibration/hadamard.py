"""Measuring an interaction matrix with every command at once.

Each of P patterns moves all A commands, so the noise is about √A times less than for single pokes
of the same size and in the same time.
"""

import numpy as np
from scipy.linalg import hadamard

from frim_gpu.support.checks import Array

_GLITCH = 8.0  # Times the usual size of a slope's response to a pattern.


class HadamardPatterns:
    """The rows of a Hadamard matrix, for commands with these (A,) amplitudes.

    Each command has a random sign too, so that every pattern is as rough as the next. Some columns
    move no command, and so show the noise.
    """

    def __init__(self, amplitudes: Array) -> None:
        bits = (len(amplitudes) + 1).bit_length()
        self._factors = hadamard(2 ** (bits // 2), "f4"), hadamard(2 ** (bits - bits // 2), "f4")
        self._pokes = amplitudes * np.random.default_rng(0).choice([-1, 1], len(amplitudes))
        self._used = slice(1, 1 + len(amplitudes))  # The first column would take up any drift.

    def __len__(self) -> int:
        return len(self._factors[0]) * len(self._factors[1])

    def pattern(self, number: int) -> Array:
        """Return (A,) commands."""
        outer, inner = self._factors
        row = np.kron(outer[number // len(inner)], inner[number % len(inner)])
        return np.asarray(row[self._used] * self._pokes)

    def decode(self, responses: Array) -> tuple[Array, float]:
        """Return the (2M, A) matrix and its noise, given the (P, 2M) slopes that the patterns add.

        A response may be NaN. The noise is over the peak of a usual column.
        """
        sizes = np.nan_to_num(abs(responses), nan=0, posinf=0)
        is_sound = np.isfinite(responses) & (sizes <= _GLITCH * np.quantile(sizes, 0.9, axis=0))
        counts = is_sound.sum(axis=0)
        weights = np.where(2 * counts >= len(self), 1 / counts.clip(1), 0).astype(np.float32)
        outer, inner = self._factors
        blocks = np.where(is_sound, responses, 0).reshape(len(outer), len(inner), -1)
        columns = (outer @ (inner @ blocks).reshape(len(outer), -1)).reshape(
            len(self), -1
        ) * weights
        signal = columns[self._used]
        spare = columns[self._used.stop :]
        noise = np.sqrt(np.mean(spare**2)) / (np.median(abs(signal).max(axis=1)) or np.inf)
        return (signal / self._pokes[:, None]).T.astype(np.float32), float(noise)
