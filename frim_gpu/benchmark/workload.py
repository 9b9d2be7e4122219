"""The one problem that every contender solves."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cached_property
from importlib.util import find_spec

import numpy as np

from frim_gpu.grid import remove_piston
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.simulation import Atmosphere, Layer
from frim_gpu.support.checks import Array
from frim_gpu.turbulence import VonKarman

Solve = Callable[[Array], Array]

_BATCH_NODES = 2**23
_SETTLED = 40  # Frames of wind that are left out, while `step` catches up.


class Workload:
    """An n × n annulus of obscuration 1/3, with r0 of one subaperture and an outer scale of 2000.

    Attributes
    ----------
    slopes : (T, 2M) float32
        Independent frames, of screens that no prior drew.
    """

    def __init__(self, n: int | ShackHartmann, noise: float = 1.0, frames: int = 16) -> None:
        self.sensor = n if isinstance(n, ShackHartmann) else ShackHartmann.annular(n, 1 / 3)
        self.turbulence = VonKarman(1.0, 2000.0)
        self.noise = noise
        rows, columns = self.sensor.nodes.shape
        self._air = Atmosphere(
            self.turbulence, (rows, columns), 1.0, [Layer(speed=1, direction=30)]
        )
        self._screens, self.slopes = self._observe(np.arange(frames) * max(2 * rows, 100))

    def error(self, solve: Solve) -> float:
        """Return the residual variance in rad², with each frame solved on its own."""
        return self._variance(np.array([solve(frame) for frame in self.slopes]), self._screens)

    def tracking_error(self, step: Solve) -> float:
        """Return the error in the last 40 of 80 frames, in a wind of 0.05 subaperture a frame."""
        screens, slopes = self._flow
        phases = np.array([step(frame).copy() for frame in slopes])
        return self._variance(phases[_SETTLED:], screens[_SETTLED:])

    @cached_property
    def converged(self) -> tuple[float, float]:
        """Those two errors for a converged solve with FRiM."""
        cpu = "numba" if find_spec("numba") else "numpy"  # The judge must not be a GPU on trial.
        rec = Reconstructor(self.sensor, self.turbulence, self.noise, None, cpu, tolerance=1e-4)
        screens, slopes = (frames[_SETTLED:] for frames in self._flow)
        return self.error(rec.reconstruct), self._variance(rec.reconstruct(slopes), screens)

    @property
    def successive_frames(self) -> Array:
        """(2, 2M): two frames of that wind, to be timed in turn."""
        return self._flow[1][:2]

    @property
    def batch(self) -> Array:
        """(T, 2M): enough frames for a dense product to reach its full rate."""
        count = int(np.clip(_BATCH_NODES // self.sensor.nodes.size, 8, 1024))
        return np.resize(self.slopes, (count, self.sensor.n_slopes))

    def fewest_iterations(self, build: Callable[[int], Solve]) -> int:
        """Return how many iterations come within 5% of the converged error, or 100."""
        return _fewest(lambda count: self.error(build(count)) <= 1.05 * self.converged[0])

    def fewest_tracking_iterations(self, build: Callable[[int], Solve]) -> int:
        """Return how many iterations a frame keep within 25% of it in the wind, or 100."""
        return _fewest(lambda count: self.tracking_error(build(count)) <= 1.25 * self.converged[1])

    @cached_property
    def _flow(self) -> tuple[Array, Array]:
        return self._observe(0.05 * np.arange(2 * _SETTLED))

    def _observe(self, times: Array) -> tuple[Array, Array]:
        screens = np.array([remove_piston(self._air.phase(t), self.sensor.nodes) for t in times])
        slopes = self.sensor.slopes(screens)
        slopes += np.random.default_rng(0).normal(0, self.noise, slopes.shape)
        return screens.astype(np.float32), slopes.astype(np.float32)

    def _variance(self, phases: Array, screens: Array) -> float:
        return float((phases - screens)[:, self.sensor.nodes].var(axis=1, dtype=float).mean())


def _fewest(enough: Callable[[int], bool]) -> int:
    most = next((count for count in (1, 2, 4, 8, 16, 32, 64) if enough(count)), 100)
    return bisect_left(range(most), True, lo=most // 2 + 1, key=enough)
