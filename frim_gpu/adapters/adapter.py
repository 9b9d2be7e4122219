"""What all the adapters share: a loop that takes and gives another package's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from frim_gpu import units
from frim_gpu.control.build import build_loop
from frim_gpu.control.calibration.matrix import as_matrix
from frim_gpu.control.description import OPTIONS, LoopDescription
from frim_gpu.conventions import Convention, parse_mask
from frim_gpu.pyramid.pyramid import Pyramid
from frim_gpu.sensing import SensorSuite
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.tomography import GuideStar
from frim_gpu.turbulence import VonKarman

TILT = 0.5
"""The tilt that measures a sensor's scale, in radians across a subaperture."""

R0_WAVELENGTH = 500e-9
"""The wavelength at which the packages state r0 and the seeing, in metres."""

_CLEAR = 5.5  # Standard deviations.

# The model error is well under that of `loop_noise`: a centroid on pixels falls short of a large
# slope, so the prior should shrink it less.
_DEFAULTS: dict[str, Any] = {"gain": "auto", "model_error": 0.05}


@dataclass(frozen=True, eq=False)
class PackageSensor:
    """Another package's sensor."""

    mask: Array  # Boolean, or an index map.
    pitch: float
    wavelength: float
    convention: Convention
    read: Callable[[Any], tuple[Array, Array]]  # The (2M,) signal, and (M,) weights or "has light".
    star: dict[str, Any] = field(default_factory=dict)  # For a `GuideStar`, with tomography.


def measure_scale(signal_of: Callable[[float], Array]) -> float:
    """Return the radians for a unit of signal, given the signal of a tilt along both axes."""
    response = np.median(signal_of(TILT) - signal_of(-TILT)) / (2 * TILT)
    if not abs(response) > 0:
        raise ValueError("the sensor does not respond to a tilt, so its scale is unknown")
    return float(1 / response)


def stands_clear(pixels: Array, sums: Callable[[Array], Array] | None = None) -> Array:
    """Return whether each spot stands clear of the read noise, which the negative pixels show.

    The pixels are (M, rows, columns), unless `sums` adds up an image's for each spot.
    """
    sums = sums or partial(np.sum, axis=(1, 2))
    negative = pixels[pixels < 0]
    noise = np.sqrt(np.mean(negative**2)) if len(negative) else 0.0
    has_flux = sums(pixels) > _CLEAR * noise * np.sqrt(sums(np.ones(pixels.shape)))
    return has_flux | (sums(pixels > _CLEAR * noise) > 0)


class _Signal:
    """A camera's signal as slopes in radians at some wavelength."""

    def __init__(self, camera: PackageSensor, wavelength: float) -> None:
        self.camera = camera
        self.source, self.factor = camera.convention.mapping(camera.mask)
        self.factor = self.factor * units.check_wavelength(camera.wavelength) / wavelength
        self.sensor = ShackHartmann(parse_mask(camera.mask)[0], camera.pitch)
        self._subaperture = Convention(order=camera.convention.order).mapping(camera.mask)[0]

    def measure(self, measurement: Any) -> tuple[Array, Array]:
        signal, weights = self.camera.read(measurement)
        weights = np.tile(weights, 2)[self._subaperture]
        return np.where(weights > 0, signal[self.source] * self.factor, np.nan), weights


class Adapter:
    """A `PseudoOpenLoop` in another package's units. `from_hcipy` and `from_oopao` build one.

    Parameters
    ----------
    r0, outer_scale : float
        In metres. r0 is at 500 nm, whatever the sensor's wavelength.
    noise : float or "auto", optional
        The standard deviation of a slope, in radians across a subaperture. By default it is
        estimated from the first 26 frames.
    **options
        Any option of a loop in docs/control.md, such as `predict=True` or `iterations=1`. The gain
        is automatic by default. The default delay is for a loop that gives the mirror its commands
        before the next measurement.
    M2C : (actuators, A) array_like, optional
        For a matrix of modes: `step` then returns `M2C @ modes`.

    Attributes
    ----------
    loop : PseudoOpenLoop
        With the mirror's `registration`, and the `phase` in radians at the sensor's wavelength.
    pyramid : Pyramid or None
    scale : float
        Radians across a subaperture for a unit of the package's signal.
    noise : float
        A slope's in one frame, in radians. With several sensors, these are the finest one's.
    """

    pyramid: Pyramid | None = None

    def __init__(
        self,
        camera: PackageSensor | Sequence[PackageSensor],
        matrix: Any,
        r0: float,
        outer_scale: float = 25.0,
        *,
        noise: float | str | None = None,
        M2C: Any = None,
        tomography: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if unknown := options.keys() - OPTIONS:
            raise TypeError(f"{min(unknown)!r} is not one of {', '.join(sorted(OPTIONS))}")
        cameras = [camera] if isinstance(camera, PackageSensor) else list(camera)
        self._main = int(np.argmin([camera.pitch for camera in cameras]))
        wavelength = units.check_wavelength(cameras[self._main].wavelength)
        self._signals = [_Signal(camera, wavelength) for camera in cameras]
        self.scale = cameras[self._main].convention.scale

        r0 = checks.length("r0", r0) * (wavelength / R0_WAVELENGTH) ** (6 / 5)
        stars = []
        if tomography is not None:
            stars = [GuideStar(signal.sensor, **signal.camera.star) for signal in self._signals]
        suite = SensorSuite(
            self._signals[self._main].sensor,
            VonKarman(r0, outer_scale),
            [_check_noise(noise)] * len(cameras),
            stars,
            tomography or {},
        )
        taken_away = self._in_our_terms(matrix)
        self._m2c = None if M2C is None else as_matrix("M2C", M2C, None, taken_away.shape[1])
        self.loop = build_loop(LoopDescription(**_DEFAULTS | options), suite, matrix=taken_away)

    @property
    def noise(self) -> float:
        """A slope's standard deviation in one frame, in radians."""
        assert self.loop.noise_tuner
        return self.loop.noise_tuner.noises[self._main]

    @noise.setter
    def noise(self, value: float) -> None:
        assert self.loop.noise_tuner
        self.loop.noise_tuner.noises[self._main] = value

    def step(self, measurement: Any) -> Array:
        """Return the mirror's whole commands, with the unit and the sign that the package takes."""
        parts = [signal.measure(measurement) for signal in self._signals]
        slopes, weights = map(np.concatenate, zip(*parts, strict=True))
        commands = self.loop.step(slopes, weights=None if weights.dtype == bool else weights)
        commands = commands.astype(np.float64)
        self.loop.prepare()
        return commands if self._m2c is None else self._m2c @ commands

    def reset(self) -> None:
        """Start again from a flat mirror."""
        self.loop.reset()

    def _in_our_terms(self, matrix: Any) -> Any:
        """Turn the signals that a command adds into the radians that it takes away."""
        firsts = np.cumsum([0, *(len(signal.source) for signal in self._signals)])
        added = as_matrix("matrix", matrix, firsts[-1], None)
        rows = [first + signal.source for first, signal in zip(firsts, self._signals, strict=False)]
        factors = np.concatenate([signal.factor for signal in self._signals])
        return -factors[:, None] * added[np.concatenate(rows)]


def _check_noise(noise: Any) -> Any:
    if noise is None or (isinstance(noise, str) and noise == "auto"):
        return "auto"
    values = checks.finite_array("noise", noise, "rad")
    checks.number("noise", values.min(), low=0)
    return values if values.ndim else float(values)
