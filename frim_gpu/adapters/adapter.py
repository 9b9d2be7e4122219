"""What all the adapters share: a loop that takes and gives another package's units."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from frim_gpu import units
from frim_gpu.control import PseudoOpenLoop
from frim_gpu.control.matrix import as_matrix
from frim_gpu.control.noise import assumed_noise
from frim_gpu.control.settings import Auto
from frim_gpu.conventions import Convention, parse_mask
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.telemetry.calibration import FewSlopesError, estimate_frames
from frim_gpu.turbulence import VonKarman

TILT = 0.5
"""The tilt that measures a sensor's scale, in radians across a subaperture."""

R0_WAVELENGTH = 500e-9
"""The wavelength at which the packages state r0 and the seeing, in metres."""

_FIRST_GUESS = 0.5  # Of the noise, in radians.
# In rad² per (pitch / r0)^(5/3), and well under that of `loop_noise`: a centroid on pixels falls
# short of a large slope, so the prior should shrink it less.
_MODEL_ERROR = 0.05
_SAMPLED = range(10, 26)  # The frames that give the noise, once the loop has closed.


@dataclass(frozen=True, eq=False)
class Camera:
    """Another package's Shack-Hartmann sensor."""

    mask: Array  # Boolean, or an index map.
    pitch: float
    wavelength: float
    convention: Convention
    read: Callable[[Any], tuple[Array, Array]]  # Gives the (2M,) signal, and (M,) "has light".


def measure_scale(signal_of: Callable[[float], Array]) -> float:
    """Return the radians for a unit of signal, given the signal of a tilt along both axes."""
    response = np.median(signal_of(TILT) - signal_of(-TILT)) / (2 * TILT)
    if not abs(response) > 0:
        raise ValueError("the sensor does not respond to a tilt, so its scale is unknown")
    return float(1 / response)


class Adapter:
    """A `PseudoOpenLoop` in another package's units. `from_hcipy` and `from_oopao` build one.

    Parameters
    ----------
    r0, outer_scale : float
        In metres. r0 is at 500 nm, whatever the sensor's wavelength.
    noise : float, optional
        The standard deviation of a slope, in radians across a subaperture. By default it is
        estimated from the first 26 frames.
    iterations, backend, tracking
        As for a `Reconstructor`.
    gain, delay, **options
        As for `PseudoOpenLoop.from_interaction`, such as `predict=True`. The gain is automatic by
        default. The default delay is for a loop that gives the mirror its commands before the next
        measurement.
    M2C : (actuators, A) array_like, optional
        For a matrix of modes: `step` then returns `M2C @ modes`.

    Attributes
    ----------
    loop : PseudoOpenLoop
        With the mirror's `registration`, and the `phase` in radians at the sensor's wavelength.
    scale : float
        Radians across a subaperture for a unit of the package's signal.
    noise : float
        That of one frame, in radians.
    """

    def __init__(
        self,
        camera: Camera,
        matrix: Any,
        r0: float,
        outer_scale: float = 25.0,
        *,
        noise: float | None = None,
        gain: float | Auto = "auto",
        delay: float | Auto = 1,
        iterations: int = 3,
        backend: str = "auto",
        tracking: bool = False,
        M2C: Any = None,
        **options: Any,
    ) -> None:
        self._read, self.scale = camera.read, camera.convention.scale
        self._source, self._factor = camera.convention.mapping(camera.mask)
        self._subaperture = Convention(order=camera.convention.order).mapping(camera.mask)[0]
        self._sensor = sensor = ShackHartmann(parse_mask(camera.mask)[0], camera.pitch)
        longer = units.check_wavelength(camera.wavelength) / R0_WAVELENGTH
        self._turbulence = VonKarman(checks.length("r0", r0) * longer ** (6 / 5), outer_scale)
        self.noise = _FIRST_GUESS if noise is None else noise
        self._sample: list[Array] | None = [] if noise is None else None

        added = as_matrix("matrix", matrix, sensor.n_slopes, None)[self._source]
        self._m2c = None if M2C is None else as_matrix("M2C", M2C, None, added.shape[1])
        taken_away = -self._factor[:, None] * added
        self._solver = Reconstructor(
            *(sensor, self._turbulence, self._assumed(gain), None, backend),
            iterations=iterations,
            tracking=tracking,
        )
        self.loop = PseudoOpenLoop.from_interaction(
            self._solver, taken_away, gain, delay, **options
        )
        self.loop.supervisor.retune = self._retune

    def step(self, measurement: Any) -> Array:
        """Return the mirror's whole commands, with the unit and the sign that the package takes."""
        signal, lit = self._read(measurement)
        slopes = signal[self._source] * self._factor
        slopes[~np.tile(lit, 2)[self._subaperture]] = np.nan
        commands = self.loop.step(slopes).astype(np.float64)
        if self._sample is not None:
            self._estimate_noise(self._sample)
        return commands if self._m2c is None else self._m2c @ commands

    def reset(self) -> None:
        """Start again from a flat mirror."""
        self.loop.reset()

    def _estimate_noise(self, sample: list[Array]) -> None:
        sample.append(self.loop.open_loop_slopes.copy())
        if len(sample) == _SAMPLED.stop:
            frames = np.array(sample[_SAMPLED.start :])
            self._sample = None
            with suppress(FewSlopesError):
                self.noise, _ = estimate_frames(self._sensor, frames)
            self._retune(self.loop.supervisor.smoothing)

    def _retune(self, gain: float) -> None:
        self._solver.update(noise=self._assumed(gain))

    def _assumed(self, gain: float | Auto) -> float | Array:
        return assumed_noise(self._sensor, self._turbulence, self.noise, gain, _MODEL_ERROR)
