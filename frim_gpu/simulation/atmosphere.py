"""Frozen-flow turbulence on screens with no edge and no period."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Annotated

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from pydantic import Field
from scipy import fft

from frim_gpu.simulation.embedding import embed
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import Section, measured_in
from frim_gpu.tomography.stars import check_directions, check_laser
from frim_gpu.turbulence import VonKarman
from frim_gpu.units import ARCSECOND

MAX_OUTER_SCALE = 1e6
"""In metres."""

_TAPS = 32  # On each side of a sample. A shorter sinc would smooth the screen.
_WIDEST = 512  # The largest outer scale of one band, in its own pixels.
_COARSER = 8  # The ratio of pixels between two bands.
_TILE = 128  # The side of a block of white noise.
_AHEAD = 192  # Pixels made around the window, so that most frames need no FFT.


class Layer(Section):
    """A turbulent layer.

    Attributes
    ----------
    fraction : float
        Its share of the turbulence, relative to the other layers'.
    speed : float
        In metres per second.
    direction : float
        Towards which it moves, in degrees from +x to +y.
    height : float
        Its distance along the line of sight, in metres.
    """

    fraction: float = Field(default=1.0, gt=0)
    speed: Annotated[float, measured_in("m/s")] = Field(default=0.0, ge=0, le=1e4)
    direction: Annotated[float, measured_in("deg")] = 0.0
    height: Annotated[float, measured_in("m")] = Field(default=0.0, ge=0, le=1e6)


class Atmosphere:
    """The phase of several layers over a window, as a pure function of time and seed.

    Each layer is white noise on an endless lattice, convolved with the square root of a
    circulant embedding. So it is stationary, has no seams and never repeats.

    Parameters
    ----------
    turbulence : VonKarman
        Of all the layers together.
    shape : (int, int)
        Samples along y and x.
    pixel : float
        Their spacing, in metres.
    layers : sequence of Layer
    seed : int
    """

    def __init__(
        self,
        turbulence: VonKarman,
        shape: tuple[int, int],
        pixel: float,
        layers: Sequence[Layer] = (Layer(),),
        seed: int = 0,
    ) -> None:
        if not isinstance(turbulence, VonKarman):
            raise TypeError(f"turbulence must be a VonKarman, got {turbulence!r}")
        if not layers or not all(isinstance(layer, Layer) for layer in layers):
            raise TypeError(f"layers must be one or more Layer objects, got {layers!r}")
        checks.number("outer_scale", turbulence.outer_scale, 0, MAX_OUTER_SCALE)
        seed = checks.integer("seed", seed, 0, 2**64)
        pixel = checks.positive("pixel", pixel, unit="m")
        rows, columns = (checks.integer("shape", n, high=4097) for n in shape)
        self._shape = (rows, columns)
        self._pixel = pixel
        total = sum(layer.fraction for layer in layers)
        self._parts = []
        for (k, layer), (band, (spacing, kernel)) in product(
            enumerate(layers), enumerate(bands(turbulence, pixel))
        ):
            # The coarse bands' piston and tilt are too large for single precision.
            scaled = (kernel * np.sqrt(layer.fraction / total)).astype("f8" if band else "f4")
            screen = _Screen(scaled, (seed, k, band))
            velocity = layer.speed * np.exp(1j * np.radians(layer.direction))
            self._parts.append((screen, spacing, velocity, layer.height))

    def phase(self, time: float, direction: ArrayLike = (0, 0), height: float = math.inf) -> Array:
        """Return the phase at a time in seconds: `shape`, in radians at the wavelength of r0.

        The star is at `direction`, x and y in arcseconds, and `height` metres away. It does not
        see what lies above it.
        """
        time = checks.number("time", time, -1e9, 1e9, unit="s")
        angle = ARCSECOND * complex(*check_directions("direction", direction).reshape(2))
        if height != math.inf:
            height = checks.length("height", height)
            check_laser(height, np.array([part[3] for part in self._parts]))
        phase = np.zeros(self._shape)
        centre = self._pixel * (complex(*self._shape[::-1]) - 1 - 1j) / 2
        for screen, spacing, velocity, altitude in self._parts:
            if (cone := altitude / height) >= 1:
                continue
            corner = cone * centre + altitude * angle - velocity * time
            phase += screen.at(corner / spacing, (1 - cone) * self._pixel / spacing, self._shape)
        return phase


def bands(turbulence: VonKarman, pixel: float) -> list[tuple[float, Array]]:
    """Return the pixel size and the kernel of independent fields that add up to the turbulence.

    A kernel must span the outer scale. So a large one is split: what each larger outer scale adds
    is smooth, and can be drawn on coarser pixels.
    """
    outer = turbulence.outer_scale / pixel
    inner = 0.0
    strength = (pixel / turbulence.r0) ** (5 / 6)
    result = []
    while outer > _WIDEST:
        result.append((pixel, strength * _kernel(inner, _WIDEST / 2)))
        outer = outer / _COARSER
        inner = _WIDEST / 2 / _COARSER
        pixel = pixel * _COARSER
        strength *= _COARSER ** (5 / 6)
    return [*result, (pixel, strength * _kernel(inner, outer))]


@lru_cache(maxsize=8)
def _kernel(inner: float, outer: float) -> Array:
    """Return the filter for what lies between two outer scales, in pixels, when r0 is a pixel."""

    def covariance(y: Array, x: Array) -> Array:
        squares, index = np.unique(x**2 + y**2, return_inverse=True)
        values = VonKarman(1.0, outer).covariance(np.sqrt(squares))
        if inner:
            values -= VonKarman(1.0, inner).covariance(np.sqrt(squares))
        return values[index]

    embedding = embed(covariance, (int(0.7 * outer) + 32,) * 2)
    return fft.fftshift(fft.ifftn(np.sqrt(embedding.eigenvalues.clip(0))).real)


class _Screen:
    """One endless field, of which a patch is kept."""

    def __init__(self, kernel: Array, key: tuple[int, ...]) -> None:
        self._kernel = kernel
        self._key = key
        self._patch = np.empty((0, 0))
        self._corner = np.zeros(2, int)

    def at(self, origin: complex, step: float, shape: tuple[int, int]) -> Array:
        """Return the field on a grid that starts at x + iy. Lengths are in pixels."""
        top, rows = _interpolator(origin.imag, step, shape[0], self._kernel.dtype)
        left, columns = _interpolator(origin.real, step, shape[1], self._kernel.dtype)
        corner = np.array([top, left])
        size = np.array([rows.shape[1], columns.shape[1]])
        start = corner - self._corner
        if (start < 0).any() or (start + size > self._patch.shape).any():
            self._corner, start = corner - _AHEAD, np.array([_AHEAD, _AHEAD])
            self._patch = self._draw(self._corner, size + 2 * _AHEAD)
        return rows @ self._patch[start[0] :, start[1] :][: size[0], : size[1]] @ columns.T

    def _draw(self, corner: Array, size: Array) -> Array:
        span = size + self._kernel.shape - 1
        first, offset = np.divmod(corner, _TILE)
        down, across = map(range, first, (corner + span - 1) // _TILE + 1)
        white = np.block([[self._tile(i, j) for j in across] for i in down])
        white = white[offset[0] :, offset[1] :][: span[0], : span[1]]
        period = [fft.next_fast_len(n, real=True) for n in span]
        field = fft.irfftn(
            fft.rfftn(white, period) * fft.rfftn(self._kernel.astype(float), period), period
        )
        return field[span[0] - size[0] : span[0], span[1] - size[1] : span[1]].astype(
            self._kernel.dtype
        )

    def _tile(self, i: int, j: int) -> Array:
        random = np.random.default_rng([*self._key, i + 2**63, j + 2**63])
        return random.standard_normal((_TILE, _TILE))


def _interpolator(start: float, step: float, count: int, dtype: np.dtype) -> tuple[int, Array]:
    """Return the first pixel that evenly spaced samples need, and their windowed-sinc matrix."""
    first = math.floor(start)
    below, fraction = np.divmod(start - first + step * np.arange(count), 1)
    # In sinc(t − f), only the sine's sign depends on the tap. The sum scales the rest away.
    taps = np.arange(1 - _TAPS, 1 + _TAPS)
    fraction = np.maximum(fraction, 1e-12)[:, None]
    turn = np.pi / _TAPS * taps
    lag = np.pi / _TAPS * fraction
    window = 1 + np.cos(turn) * np.cos(lag) + np.sin(turn) * np.sin(lag)
    weights = (-1.0) ** taps * window / (taps - fraction)
    matrix = np.zeros((count, int(below[-1]) + taps.size), dtype)
    places = sliding_window_view(matrix, taps.size, axis=1, writeable=True)
    places[np.arange(count), below.astype(int)] = weights / weights.sum(axis=1, keepdims=True)
    return first + 1 - _TAPS, matrix
