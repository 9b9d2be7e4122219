"""The windows in which a camera's spots are measured, as a back end takes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from frim_gpu.support.checks import Array

HEAVIEST = 1.5
"""The largest weight, over that of a spot of the frame's usual flux. A tracking step must shrink
for any that is heavier."""

GLARE, TRIMS = 4.0, 2
"""The usual flux is the mean of the lit spots, less any that is `GLARE` times the mean of the
others, such as a hot pixel's. Those are sought `TRIMS` times, since one can hide another."""

LEAST_LIT = 0.1
"""With a smaller share of its spots lit, a frame is dark. Those few are noise, or hot pixels."""

SATURATED, ASTRAY = 0.25, 0.1
"""Factors on the weight of a spot that has a saturated pixel, and of one near its window's edge."""

EDGE = 0.33
"""How far from its window's centre a spot is near the edge, over the window's side."""

PIXELS = {
    np.dtype(kind): name
    for kind, name in [
        ("u1", "unsigned char"),
        ("u2", "unsigned short"),
        ("i2", "short"),
        ("u4", "unsigned"),
        ("i4", "int"),
        ("f4", "float"),
    ]
}
"""The types of pixel that are read as they are, with their names in C."""


@dataclass(frozen=True, eq=False)
class Windows:
    """M squares of pixels. A pixel counts (raw − dark) gain, unless that is under the threshold."""

    shape: tuple[int, int]  # That of an image.
    corners: Array  # (M,): the flat index of each one's first pixel.
    dark: Array  # (M, side, side), and so is the gain, which is 0 for a bad pixel.
    gain: Array
    tapers: Array  # (M, 2, side): the weights of its columns and of its rows in the centroid.
    references: Array  # (M, 2): x and y from its first pixel.
    axis: complex  # The lattice's own x, as a unit step in the image.
    threshold: float
    fraction: float  # Of each spot's peak. It is the threshold, if it is the higher.
    saturation: float
    least_flux: float = 0.0  # A spot with less does not stand clear of the noise.

    def __post_init__(self) -> None:
        """Check every index once, since the compiled kernels do not."""
        places = np.column_stack(np.divmod(self.corners, self.shape[1])[::-1])
        if not fit_in(places, self.side, self.shape).all():
            raise ValueError(f"a window passes outside the image of {self.shape} pixels")

    @property
    def side(self) -> int:
        """In pixels."""
        return self.dark.shape[-1]


def full_well(saturation: float, dtype: np.dtype) -> float:
    """Return the count from which a pixel of this type is saturated."""
    return min(saturation, np.iinfo(dtype).max if dtype.kind in "iu" else np.inf)


def pixel_type(dtype: np.dtype) -> np.dtype:
    """Return the one of `PIXELS` in which to measure such pixels. It keeps their full well."""
    native = dtype.newbyteorder("=")
    return native if native in PIXELS else np.dtype(np.float32)


def lay_out(places: Array, side: int, width: float, dark: Array, gain: Array) -> dict[str, Any]:
    """Return the tables of windows around places, x + iy, with tapers of a Gaussian's `width`.

    A window that would leave the image sees nothing.
    """
    corners = corners_of(places, side)
    offsets = np.column_stack([places.real, places.imag]) - corners
    inside = fit_in(corners, side, dark.shape)
    pixels = pixels_of(first := inside * (corners @ [1, dark.shape[1]]), side, dark.shape[1])
    tables = {
        "dark": dark.ravel()[pixels],
        "gain": gain.ravel()[pixels] * inside[:, None, None],
        "tapers": np.exp(-0.5 * ((np.arange(side) - offsets[..., None]) / width) ** 2),
        "references": offsets,
    }
    return {"corners": first} | {k: np.ascontiguousarray(v, np.float32) for k, v in tables.items()}


def corners_of(places: Array, side: int) -> Array:
    """Return (M, 2): x and y of the first pixel of the window around each place."""
    # A little more than 1, so that spots on whole pixels all get their windows on the same side.
    return np.floor(np.column_stack([places.real, places.imag]) + 1.01 - side / 2).astype(np.intp)


def fit_in(corners: Array, side: int, shape: tuple[int, ...]) -> Array:
    """Return whether each window lies within an image."""
    return np.asarray(((corners >= 0) & (corners + side <= shape[::-1])).all(axis=1))


def pixels_of(corners: Array, side: int, width: int) -> Array:
    """Return (M, side, side) flat indices."""
    return corners[:, None, None] + width * np.arange(side)[:, None] + np.arange(side)
