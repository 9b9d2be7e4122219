"""What an image of a flat wavefront tells: the valid lenslets, and where their spots are."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from frim_gpu.backends.centroids import measured
from frim_gpu.backends.windows import Windows, corners_of, fit_in, pixels_of
from frim_gpu.centroiding.patterns.lattice import FLAT, find_lattice, in_row_order
from frim_gpu.centroiding.patterns.pattern import find_pattern
from frim_gpu.centroiding.patterns.walk import pairs
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

_LIT = 0.25  # The least flux of a valid lenslet, over a usual one's.
_WHOLE = 0.5  # The pupil's edge cuts a fainter spot, and moves it.


class Geometry(NamedTuple):
    """Where the lenslets are in an image, as `Centroider` takes it."""

    lenslets: Lenslets
    pitch: float
    centre: tuple[float, float]
    rotation: float


def find_geometry(image: Array, light: Array, window: int | None) -> Geometry:
    """Return the lenslets that have a spot and a whole window.

    The `image` has NaN for its bad pixels. The `light` is what passes the threshold.
    """
    lattice, pattern = find_lattice(find_pattern(image), FLAT)
    is_whole = pattern.flux >= _WHOLE * np.median(pattern.flux)
    lattice = lattice.fitted(pattern.cells[is_whole], pattern.places[is_whole])
    cells = pattern.cells[in_row_order(pattern.cells)]
    places = lattice.places(cells)
    side = side_of(places / lattice.axis) if window is None else checks.integer("window", window, 2)
    corners = corners_of(places, side)
    if not (fits := fit_in(corners, side, light.shape)).any():
        raise ValueError("the image shows no spot whose window lies within it")
    pixels = pixels_of(corners[fits] @ [1, light.shape[1]], side, light.shape[1])
    flux = light.ravel()[pixels].sum(axis=(1, 2))
    cells = cells[fits][flux >= _LIT * np.percentile(flux, 75)]
    lenslets, middle = lattice.sensor(cells, cells)
    rotation = math.degrees(cmath.phase(lattice.axis))
    return Geometry(lenslets, abs(lattice.step), (float(middle.real), float(middle.imag)), rotation)


def referred(windows: Windows, image: Array) -> Windows:
    """Return the windows in which this image has no slopes."""
    slopes, _ = measured(windows, image)
    if dark := np.count_nonzero(np.isnan(slopes)) // 2:
        raise ValueError(
            f"in the reference, {dark} valid lenslets have no light above the threshold"
        )
    shifts = [1, 1j] @ slopes.reshape(2, -1) * windows.axis
    references = windows.references + np.column_stack([shifts.real, shifts.imag])
    return replace(windows, references=references.astype(np.float32))


def side_of(places: Array, pitch: float = math.inf) -> int:
    """Return the widest window that overlaps no other along the lattice's axes, nor the pitch."""
    apart = KDTree(pairs(places)).query(pairs(places), [2], p=np.inf)[0]
    return max(int(min(np.median(apart), pitch) + 0.05), 2)  # The pitch has an error.
