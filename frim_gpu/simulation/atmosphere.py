"""Frozen-flow turbulence on screens with no edge and no period."""

import cmath
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy import fft

from frim_gpu.simulation.embedding import embed
from frim_gpu.simulation.screen import Box, Screen
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import Section, measured_in
from frim_gpu.tomography.stars import check_directions, check_laser
from frim_gpu.turbulence import VonKarman
from frim_gpu.units import ARCSECOND

MAX_OUTER_SCALE = 1e6
"""In metres."""

Source = tuple[Any, float]
"""A star's x and y in arcseconds, and its height."""

_WIDEST = 512  # The largest outer scale of one band, in its own pixels.
_COARSER = 8  # The ratio of pixels between two bands.
_AHEAD = 128  # Pixels made upwind, so that most frames need no FFT.
_WIDEST_FIELD = 256  # Pixels from the axis, past which a view gets a patch of its own.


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
        size = pixel * complex(columns - 1, rows - 1)
        self._parts = []
        for (k, layer), (band, (spacing, kernel)) in product(
            enumerate(layers), enumerate(bands(turbulence, pixel))
        ):
            # The coarse bands' piston and tilt are too large for single precision.
            scaled = (kernel * np.sqrt(layer.fraction / total)).astype("f8" if band else "f4")
            self._parts.append(_Part(Screen(scaled, (seed, k, band)), spacing, layer, size))
        self._parts.sort(key=lambda part: part.dtype.itemsize)  # So that a sum never narrows.
        self._ground = [part for part in self._parts if not part.height]
        self._aloft = [part for part in self._parts if part.height]
        self._last_on_axis = math.nan, np.empty(0)

    def phase(self, time: float, direction: ArrayLike = (0, 0), height: float = math.inf) -> Array:
        """Return the phase at a time in seconds: `shape`, in radians at the wavelength of r0.

        The star is at `direction`, x and y in arcseconds, and `height` metres away. It does not
        see what lies above it.
        """
        time = checks.number("time", time, -1e9, 1e9, unit="s")
        angle = ARCSECOND * complex(*check_directions("direction", direction).reshape(2))
        if height != math.inf:
            height = checks.length("height", height)
            check_laser(height, np.array([part.height for part in self._parts]))
        phase = self._sum(self._ground, time, 0j, math.inf).astype(float, copy=False)
        if self._aloft:
            phase += self._aloft_toward(time, angle, height)
        return phase

    def beyond_axis(self, time: float, sources: Sequence[Source]) -> Iterator[Array]:
        """Yield what each source sees beyond the phase on axis. This is for the plant."""
        on_axis = self._aloft_toward(time, 0j, math.inf)
        for (x, y), height in sources:
            yield self._aloft_toward(time, ARCSECOND * complex(x, y), height) - on_axis

    def _aloft_toward(self, time: float, angle: complex, height: float) -> Array:
        if angle or height != math.inf:
            return self._sum(self._aloft, time, angle, height)
        if self._last_on_axis[0] != time:
            self._last_on_axis = time, self._sum(self._aloft, time, angle, height)
        return self._last_on_axis[1]

    def _sum(self, parts: list["_Part"], time: float, angle: complex, height: float) -> Array:
        phase = np.zeros(self._shape, np.float32)
        for part in parts:
            phase = phase.astype(part.dtype, copy=False)
            part.add_to(phase, self._pixel, time, angle, height)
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


class _Part:
    """One band of a layer, and the patch of it that the next views will need."""

    def __init__(self, screen: Screen, spacing: float, layer: Layer, size: complex) -> None:
        self.height = layer.height
        self.dtype = screen.dtype
        self._screen = screen
        self._spacing = spacing
        self._velocity = cmath.rect(layer.speed, math.radians(layer.direction)) / spacing
        self._size = size / spacing
        self._spread = 0.0  # The farthest that a view has been from the axis.

    def add_to(self, phase: Array, pixel: float, time: float, angle: complex, star: float) -> None:
        """Add what lies toward a star at a height, if that is below it."""
        if (cone := self.height / star) >= 1:
            return
        on_axis = -self._velocity * time
        offset = self.height * angle / self._spacing
        self._spread = min(max(self._spread, abs(offset.real), abs(offset.imag)), _WIDEST_FIELD)
        first = on_axis + offset + cone * self._size / 2
        last = first + (1 - cone) * self._size
        if not self._screen.holds(first, last):
            is_near = max(abs(offset.real), abs(offset.imag)) <= self._spread
            margin = complex(self._spread, self._spread) if is_near else 0
            start = on_axis if is_near else on_axis + offset
            later = start - _AHEAD * np.sign(self._velocity)
            ends = -margin, self._size + margin
            self._screen.cover(Box.around(*(at + end for at in (start, later) for end in ends)))
        self._screen.add_to(phase, first, (1 - cone) * (pixel / self._spacing))
