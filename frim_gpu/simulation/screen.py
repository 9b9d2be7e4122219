"""One endless random field, of which a patch is kept at half the pixel size."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from frim_gpu.backends.resampling import MARGIN, add_resampled
from frim_gpu.support.checks import Array

_TILE = 128  # The side of a block of white noise.
_TAPS = 32  # On each side of a half pixel. A shorter sinc would smooth the screen.
_LAGS = np.arange(-_TAPS, _TAPS) + 0.5
_HALF_WAY = np.sinc(_LAGS) * (1 + np.cos(np.pi / _TAPS * _LAGS))


class Box(NamedTuple):
    """The least and the greatest y and x of a rectangle."""

    low: Array
    high: Array

    @classmethod
    def around(cls, *points: complex) -> "Box":
        """Return the smallest that holds some points x + iy."""
        pairs = np.array([(point.imag, point.real) for point in points])
        return cls(pairs.min(axis=0), pairs.max(axis=0))


class Screen:
    """White noise on an endless lattice, convolved with a `kernel`. Lengths are in its pixels.

    The field has power right up to Nyquist's frequency, so it takes a long sinc to interpolate.
    That is paid once, for the half pixels of a patch. A few taps then serve every view.
    """

    def __init__(self, kernel: Array, key: tuple[int, ...]) -> None:
        self._kernel = kernel
        self.dtype = kernel.dtype
        self._key = key
        self._patch = np.empty((0, 2, 0))
        self._corner = 0j

    def holds(self, first: complex, last: complex) -> bool:
        """Whether the patch has the rectangle between these corners."""
        rows, _, columns = self._patch.shape
        before = 2 * (first - self._corner)
        after = complex(2 * columns, rows) - 2 * (last - self._corner)
        return min(before.real, before.imag, after.real, after.imag) >= MARGIN

    def cover(self, box: Box) -> None:
        """Make a new patch."""
        corner = np.floor(box.low).astype(int) - MARGIN
        size = np.ceil(box.high).astype(int) + MARGIN - corner
        self._patch = np.empty((0, 2, 0))  # The old one is freed first.
        field = self._draw(corner + 1 - _TAPS, size + 2 * _TAPS - 1)
        tall = np.stack(_whole_and_half(field), axis=1).reshape(-1, field.shape[1])
        self._patch = np.stack([plane.T for plane in _whole_and_half(tall.T)], axis=1).copy()
        self._corner = complex(*corner[::-1])

    def add_to(self, out: Array, origin: complex, step: float) -> None:
        """Add the field to a grid of its `dtype` that starts at x + iy, within the patch."""
        add_resampled(out, self._patch, 2 * (origin - self._corner), 2 * step)

    def _draw(self, corner: Array, size: Array) -> Array:
        span = size + self._kernel.shape - 1
        first, offset = np.divmod(corner, _TILE)
        down, across = map(range, first, (corner + span - 1) // _TILE + 1)
        white = np.block([[self._tile(i, j) for j in across] for i in down])
        white = white[offset[0] :, offset[1] :][: span[0], : span[1]]
        period = [fft.next_fast_len(n, real=True) for n in span]
        spectrum = fft.rfftn(white, period)
        spectrum *= fft.rfftn(self._kernel.astype(float), period)
        field = fft.irfftn(spectrum, period)
        return field[span[0] - size[0] : span[0], span[1] - size[1] : span[1]].astype(
            self._kernel.dtype
        )

    def _tile(self, i: int, j: int) -> Array:
        random = np.random.default_rng([*self._key, i + 2**63, j + 2**63])
        return random.standard_normal((_TILE, _TILE))


def _whole_and_half(field: Array) -> tuple[Array, Array]:
    """Return the rows that the sinc can reach, and those half way from each to the next."""
    taps = (_HALF_WAY / _HALF_WAY.sum()).astype(field.dtype)
    period = fft.next_fast_len(len(field), real=True)
    spectrum = fft.rfft(field, period, axis=0) * fft.rfft(taps, period)[:, None]
    halves = fft.irfft(spectrum, period, axis=0)[len(taps) - 1 : len(field)]
    return field[_TAPS - 1 : -_TAPS], halves
