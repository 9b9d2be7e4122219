"""What all the adapters share: a loop that takes and gives another package's units."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frim_gpu import units
from frim_gpu.analysis.seeing import FewSlopesError, estimate_frames
from frim_gpu.control import PseudoOpenLoop
from frim_gpu.control.calibration.matrix import as_matrix
from frim_gpu.control.noise import assumed_noise
from frim_gpu.control.settings import Auto
from frim_gpu.conventions import Convention, parse_mask
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.tomography import GuideStar, Tomography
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
class PackageSensor:
    """Another package's Shack-Hartmann sensor."""

    mask: Array  # Boolean, or an index map.
    pitch: float
    wavelength: float
    convention: Convention
    read: Callable[[Any], tuple[Array, Array]]  # Gives the (2M,) signal, and (M,) "has light".
    star: dict[str, Any] = field(default_factory=dict)  # For a `GuideStar`, with tomography.


def measure_scale(signal_of: Callable[[float], Array]) -> float:
    """Return the radians for a unit of signal, given the signal of a tilt along both axes."""
    response = np.median(signal_of(TILT) - signal_of(-TILT)) / (2 * TILT)
    if not abs(response) > 0:
        raise ValueError("the sensor does not respond to a tilt, so its scale is unknown")
    return float(1 / response)


class _Feed:
    """A camera's signal as slopes in radians at some wavelength."""

    def __init__(self, camera: PackageSensor, wavelength: float, noise: float | None) -> None:
        self.camera, self.noise = camera, _FIRST_GUESS if noise is None else noise
        self.source, self.factor = camera.convention.mapping(camera.mask)
        self.factor = self.factor * units.check_wavelength(camera.wavelength) / wavelength
        self.sensor = ShackHartmann(parse_mask(camera.mask)[0], camera.pitch)
        self._subaperture = Convention(order=camera.convention.order).mapping(camera.mask)[0]

    def slopes(self, measurement: Any) -> Array:
        signal, lit = self.camera.read(measurement)
        slopes = signal[self.source] * self.factor
        slopes[~np.tile(lit, 2)[self._subaperture]] = np.nan
        return slopes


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
        That of one frame, in radians. With several sensors, these are the finest one's.
    """

    def __init__(
        self,
        camera: PackageSensor | Sequence[PackageSensor],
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
        tomography: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        cameras = [camera] if isinstance(camera, PackageSensor) else camera
        main = min(cameras, key=lambda own: own.pitch)
        wavelength = units.check_wavelength(main.wavelength)
        self._feeds = [_Feed(own, wavelength, noise) for own in cameras]
        self._main = next(feed for feed in self._feeds if feed.camera is main)
        self.scale = main.convention.scale
        longer = wavelength / R0_WAVELENGTH
        self._turbulence = VonKarman(checks.length("r0", r0) * longer ** (6 / 5), outer_scale)
        self._sample: list[Array] | None = [] if noise is None else None

        self._ends = np.cumsum([feed.sensor.n_slopes for feed in self._feeds])
        added = as_matrix("matrix", matrix, self._ends[-1], None)
        self._m2c = None if M2C is None else as_matrix("M2C", M2C, None, added.shape[1])
        rows = [
            end - len(f.source) + f.source for f, end in zip(self._feeds, self._ends, strict=True)
        ]
        factors = np.concatenate([feed.factor for feed in self._feeds])
        taken_away = -factors[:, None] * added[np.concatenate(rows)]
        self._solver: Reconstructor | Tomography
        if tomography is None:
            arguments = self._main.sensor, self._turbulence, self._assumed(gain), None, backend
            self._solver = Reconstructor(*arguments, iterations=iterations, tracking=tracking)
        else:
            pairs = zip(self._feeds, self._assumed(gain), strict=True)
            stars = [GuideStar(feed.sensor, noise=own, **feed.camera.star) for feed, own in pairs]
            given: Any = {"iterations": iterations, "sensor": self._main.sensor, "backend": backend}
            self._solver = Tomography(stars, self._turbulence, **tomography | given)
        self.loop = PseudoOpenLoop.from_interaction(
            self._solver, taken_away, gain, delay, **options
        )
        self.loop.supervisor.retune = self._retune

    @property
    def noise(self) -> float:
        """That of one frame, in radians."""
        return self._main.noise

    @noise.setter
    def noise(self, value: float) -> None:
        self._main.noise = value

    def step(self, measurement: Any) -> Array:
        """Return the mirror's whole commands, with the unit and the sign that the package takes."""
        slopes = np.concatenate([feed.slopes(measurement) for feed in self._feeds])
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
            for feed, own in zip(self._feeds, np.hsplit(frames, self._ends[:-1]), strict=True):
                with suppress(FewSlopesError):
                    feed.noise, _ = estimate_frames(feed.sensor, own)
            self._retune(self.loop.supervisor.smoothing)

    def _retune(self, gain: float) -> None:
        self._solver.update(noise=self._assumed(gain))

    def _assumed(self, gain: float | Auto) -> Any:
        """With tomography, a list."""
        main = self._main.sensor
        each = [
            assumed_noise(main, self._turbulence, f.noise, gain, _MODEL_ERROR) for f in self._feeds
        ]
        return each if self._main.camera.star else each[0]
