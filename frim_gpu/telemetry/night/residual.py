"""The phase that a closed loop leaves, as far as its own sensor can tell."""

import numpy as np

from frim_gpu.lenslet_array import Lenslets
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.support.checks import Array
from frim_gpu.turbulence import Kolmogorov

UNSEEN = 0.3
"""The variance that a sensor cannot see, over (pitch / r0)^(5/3): 0.23 of fitting, and 0.07 of
aliasing (Rigaut, Véran and Lai, SPIE 3353, 1998)."""

_DRAWS = 64


class ResidualMeter:
    """Turns residual slopes into a variance of the phase."""

    def __init__(self, sensor: Lenslets) -> None:
        self._nodes = sensor.nodes
        # This noise fades the estimate out toward the sensor's Nyquist frequency. The slopes there
        # are mostly aliasing, which `UNSEEN` counts.
        turbulence = Kolmogorov(sensor.pitch)
        self._solver = Reconstructor(sensor, turbulence, 1.0, backend="numpy", tolerance=1e-3)
        self._shares = sensor.grid.areas[self._nodes]
        noise = np.random.default_rng(0).standard_normal((_DRAWS, sensor.n_slopes))
        self._noise_gain = self._variance(noise)

    def __call__(self, slopes: Array, noise: float) -> float:
        """Return the variance in rad² behind (T, 2M) slopes, less that of their own noise."""
        return self._variance(slopes) - self._noise_gain * noise**2

    def _variance(self, slopes: Array) -> float:
        phases = self._solver.reconstruct(slopes)[:, self._nodes]
        phases -= np.average(phases, axis=1, weights=self._shares)[:, None]
        return float(np.average(phases**2, axis=1, weights=self._shares).mean())
