"""The science camera: what an instrument would see of the corrected phase."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from frim_gpu.simulation.config import MAP_SIDE, PROBE_FRAMES, RADIANS_A_METRE, SENSOR_WAVELENGTH
from frim_gpu.simulation.plant.plant import Plant
from frim_gpu.support.checks import Array

MAX_PSF_PIXELS = 2**28
"""The most in all the directions and wavelengths."""

NANOMETRES = 1e9 / RADIANS_A_METRE
"""Of a radian."""

_IMAGES = 50  # The frames that make up the long exposure.
_GLANCE = 4


@dataclass(frozen=True, eq=False)
class Performance:
    """How one controller did, once the loop had closed.

    Attributes
    ----------
    strehl : float
        Of the long exposure, at the science wavelength. It is NaN if the loop diverged.
    residual_nm : float
        The RMS wavefront error, also NaN then.
    diverged : bool
        Whether the loop opened by itself, or ended with over twice the variance of no correction.
    history_nm : (frames,) ndarray
        The RMS error of every frame.
    residual_map_nm : 2-D ndarray
        The last frame's error, with NaN outside the pupil.
    psf : 2-D ndarray
        The long exposure, at two pixels per λ / D. A perfect one peaks at 1.
    field_strehl : 1-D ndarray
        The Strehl ratio at each of `Config.field_angles`, from the frames of that exposure.
    field_map : 2-D ndarray
        With mirrors at heights, the same over the square field, with x along a row.
    """

    strehl: float
    residual_nm: float
    diverged: bool
    history_nm: Array
    residual_map_nm: Array
    psf: Array
    field_strehl: Array = field(default_factory=lambda: np.empty(0))
    field_map: Array = field(default_factory=lambda: np.empty((0, 0)))


def strehl_ratio(plant: Plant, phase: Array) -> float:
    """Return the Strehl ratio of one frame's phase, at the science wavelength."""
    angle = phase * (SENSOR_WAVELENGTH / plant.config.wavelength)
    return float((np.cos(angle) @ plant.area) ** 2 + (np.sin(angle) @ plant.area) ** 2)


class ScienceCamera:
    """Accumulates a long exposure, on axis and in some `directions`, from the `imaged` frames.

    At each of some `wavelengths` it sums `psfs` too: the axis's, and then those of the directions.
    One that `glances`, as suits the uncorrected telescope, scores and images fewer frames.
    """

    def __init__(
        self, plant: Plant, wavelengths: Sequence[float] = (), glances: bool = False
    ) -> None:
        config = plant.config
        self._plant = plant
        self.settled = min(config.frames // 5, 100)
        if config.control.delay == "auto":
            self.settled += PROBE_FRAMES
        self.imaged = range(self.settled, config.frames, max(1, config.frames // _IMAGES))
        self._scored = range(self.settled, config.frames)
        if glances:
            self._scored = self.imaged
            self.imaged = self.imaged[::_GLANCE]
        self.variances = np.full(config.frames, np.nan)
        self._strehls = np.full(config.frames, np.nan)
        self._side = MAP_SIDE if config.mirrors and config.field_angles else 0
        along_x = np.outer(config.field_angles, [1, 0])
        self.directions = np.vstack([along_x, config.square(self._side)])
        self._field = np.zeros(len(self.directions))
        self._lit = np.flatnonzero(plant.pupil.nodes)
        self._size = 2 * (len(plant.pupil.nodes) - 1)
        self._psf = np.zeros((self._size, self._size), np.float32)
        shape = 1 + len(self.directions), self._size, self._size
        if (pixels := len(wavelengths) * math.prod(shape)) > MAX_PSF_PIXELS:
            raise ValueError(
                f"the PSFs have {pixels} pixels, past the size limit of {MAX_PSF_PIXELS}; "
                "shorten psf_wavelengths"
            )
        self.psfs = {wavelength: np.zeros(shape, np.float32) for wavelength in wavelengths}

    def record(self, frame: int, phase: Array, views: list[Array]) -> None:
        """Take the phase on axis and, in an imaged frame, what each direction adds to it."""
        self._last = phase
        self.variances[frame] = phase**2 @ self._plant.area
        if frame in self._scored:
            self._strehls[frame] = strehl_ratio(self._plant, phase)
        if frame in self.imaged:
            self._psf += self._image(phase, self._plant.config.wavelength)
            self._field += [strehl_ratio(self._plant, phase + view) for view in views]
            for wavelength, cube in self.psfs.items():
                for psf, view in zip(cube, [0, *views], strict=True):
                    psf += self._image(phase + view, wavelength)

    def result(self, uncorrected: Array) -> Performance:
        """Return the figures, given the variance of each frame with no correction."""
        end = slice(-min(self.settled, 100), None)
        diverged = not self.variances[end].mean() <= 2 * uncorrected[end].mean()
        variance = self.variances[self.settled :].mean()
        ratios = self._field * (np.nan if diverged else 1 / len(self.imaged))
        along_x, square = np.split(ratios, [len(ratios) - self._side**2])
        lit = self._plant.pupil.nodes
        return Performance(
            strehl=np.nan if diverged else float(self._strehls[self._scored].mean()),
            residual_nm=np.nan if diverged else float(np.sqrt(variance) * NANOMETRES),
            diverged=diverged,
            history_nm=np.sqrt(self.variances) * NANOMETRES,
            residual_map_nm=np.where(lit, self._on_grid(self._last), np.nan) * NANOMETRES,
            psf=self.exposure_of(self._psf).astype(float),
            field_strehl=along_x,
            field_map=square.reshape(self._side, self._side),
        )

    def exposure_of(self, total: Array) -> Array:
        """Return the centred mean of a sum of images, such as one of `psfs`."""
        return np.asarray(fft.fftshift(total, axes=(-2, -1)) / len(self.imaged))

    def _image(self, phase: Array, wavelength: float) -> Array:
        """Return one frame's PSF, at two pixels per λ / D and with its centre in the corner."""
        angle = phase * (SENSOR_WAVELENGTH / wavelength)
        light = np.empty(len(phase), np.complex64)
        light.real = self._plant.area * np.cos(angle)
        light.imag = self._plant.area * np.sin(angle)
        field = fft.fft(fft.fft(self._on_grid(light), self._size, axis=0), self._size, axis=1)
        squares = np.square(field.view(np.float32), out=field.view(np.float32))
        return np.asarray(squares[:, ::2] + squares[:, 1::2])

    def _on_grid(self, values: Array) -> Array:
        lit = self._plant.pupil.nodes
        grid = np.zeros(lit.shape, values.dtype)
        grid.ravel()[self._lit] = values
        return grid
