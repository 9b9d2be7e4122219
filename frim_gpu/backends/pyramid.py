"""A pyramid's signals and slopes in plain NumPy. Numba and CUDA do the same, compiled.

Of four pupils a, b, c and d, the sum is the flux, and two differences are the signals. The third,
a − b − c + d, has no term of the first order in the phase. So it shows each frame's own noise.
"""

from typing import Any

import numpy as np

from frim_gpu.backends.pupils import CLEAR, DIM, SIGMA, Pupils
from frim_gpu.backends.windows import GLARE, LEAST_LIT, SATURATED, TRIMS, full_well
from frim_gpu.support.checks import Array

_COMBINATIONS = np.array([[1, 1, 1, 1], [-1, 1, -1, 1], [-1, -1, 1, 1], [1, -1, -1, 1]], np.float32)


class PyramidSlopes:
    """Turns checked images or signals into (2M,) float32 slopes, and keeps the (M,) `flux`."""

    device: Any = None

    def __init__(self, pupils: Pupils) -> None:
        self.pupils = pupils
        self.flux = np.zeros(pupils.count, np.float32)

    def last_flux(self) -> Array:
        """Return a copy of `flux` on the host."""
        return self.flux.copy()

    def measure(self, image: Array, slopes: Array, weights: Array) -> None:
        """A subaperture that glares or has no light is NaN, and has no weight."""
        signals, self.flux[:], weights.reshape(2, -1)[:] = read_signals(self.pupils, image)
        self.filter(signals.ravel(), slopes)

    @np.errstate(invalid="ignore", over="ignore")
    def filter(self, signals: Array, slopes: Array) -> None:
        """A signal that is not finite counts as zero for its neighbours, and its slope is NaN."""
        f = self.pupils.filter
        is_finite = np.isfinite(signals)
        planes = np.zeros((2, f.size), np.float32)
        planes[:, f.places] = np.where(is_finite, signals, 0).reshape(2, -1)
        for plane, steps, out in zip(
            planes, f.steps[..., None], slopes.reshape(2, -1), strict=True
        ):
            out[:] = f.taps @ (plane[f.places + steps] + plane[f.places - steps])
        slopes[~is_finite] = np.nan


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def read_signals(pupils: Pupils, image: Array) -> tuple[Array, Array, Array]:
    """Return the (2, M) signals of an image, and each subaperture's flux and weight."""
    raw = image.ravel()[pupils.pixels].astype(np.float32)
    flux, x, y, diagonal = _COMBINATIONS @ ((pupils.shares * raw).sum(axis=1) - pupils.dark)
    is_lit = np.isfinite(flux)
    for trim in range(TRIMS + 1):
        usual = flux[is_lit].sum() / is_lit.sum()
        noise = SIGMA * abs(diagonal[is_lit]).sum() / is_lit.sum()
        if trim < TRIMS:
            least = DIM * usual if usual > CLEAR * noise else -np.finfo(flux.dtype).max
            is_lit = (flux >= least) & (flux <= GLARE * abs(usual) + CLEAR * noise)
    has_light = np.count_nonzero(flux[is_lit] > 0) >= LEAST_LIT * len(flux)
    is_lit &= has_light and usual > pupils.least_flux * noise + pupils.rounding
    is_full = (raw >= full_well(pupils.saturation, image.dtype)).any(axis=(0, 1))
    # Only light that is missing beyond the noise lowers a weight.
    weights = np.where(is_full, SATURATED, 1) * np.clip((flux + 2 * noise) / usual, 0, 1)
    signals = np.where(is_lit, np.array([x, y]) / usual - pupils.reference, np.nan)
    return signals, np.where(is_lit, flux, 0), np.where(is_lit, weights, 0)
