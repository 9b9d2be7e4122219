"""A pyramid's four pupils on its camera, and its filter, as a back end takes them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frim_gpu.support.checks import Array

CLEAR = 6.0
"""The standard deviations by which a subaperture's flux must be too high or too low to be lost."""

DIM = 0.05
"""A subaperture with a smaller share of the usual flux has no light."""

FAINTEST = 1 / 3
"""A frame is dark if its usual flux is less than this, over the noise of one subaperture's."""

SIGMA = 1.25
"""A Gaussian's standard deviation, over its mean size. A hot pixel moves that mean little."""


@dataclass(frozen=True, eq=False)
class SlopeFilter:
    """The signals lie in two planes with a margin of zeros, where each tap is a step in memory."""

    places: Array  # (M,): each subaperture's flat index in a plane.
    size: int  # Of a plane.
    steps: Array  # (2, T): for the x and the y plane. A tap acts at + and at − its step.
    taps: Array  # (T,)

    def __post_init__(self) -> None:
        """Check every index once, since the compiled kernels do not."""
        reach = abs(self.steps).max()
        if self.places.min() < reach or self.places.max() + reach >= self.size:
            raise ValueError("the filter passes outside its planes")

    @classmethod
    def on(cls, mask: Array, offsets: Array, taps: Array) -> "SlopeFilter":
        """Take the x filter's (T, 2) offsets in x and y. Those of the y filter are swapped."""
        margin = int(abs(offsets).max())
        padded = np.pad(mask, margin)
        width = padded.shape[1]
        steps = np.array([offsets @ [1, width], offsets @ [width, 1]], np.int32)
        places = np.flatnonzero(padded).astype(np.int32)
        return cls(places, padded.size, steps, taps.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Pupils:
    """In each pupil, a subaperture counts Σ shares raw[pixels] − dark.

    The pupils are those at low x and y, at high x, at high y, and at high x and y.
    """

    shape: tuple[int, int]  # That of an image.
    pixels: Array  # (4, K, M): flat indices.
    shares: Array  # (4, K, M): of the interpolation, with the flat field.
    dark: Array  # (4, M)
    reference: Array  # (2, M): the signals of a flat wavefront.
    saturation: float
    filter: SlopeFilter

    def __post_init__(self) -> None:
        if self.pixels.min() < 0 or self.pixels.max() >= self.shape[0] * self.shape[1]:
            raise ValueError(f"a pupil passes outside the image of {self.shape} pixels")

    @property
    def count(self) -> int:
        """M."""
        return len(self.filter.places)

    @property
    def least_flux(self) -> float:
        """Of a frame that is not dark, over the noise. A small pupil averages less of that away."""
        return max(FAINTEST, 5 / self.count**0.5)

    @cached_property
    def rounding(self) -> float:
        """The flux that float32 may leave of an image that is exactly its dark."""
        return 1e-5 * float(abs(self.dark).mean())
