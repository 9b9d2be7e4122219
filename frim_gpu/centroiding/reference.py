"""What an image of a flat wavefront tells: the valid lenslets, and where their spots are."""

from dataclasses import replace

import numpy as np

from frim_gpu.backends.centroids import measured
from frim_gpu.backends.windows import Windows, corners_of, fit_in, pixels_of
from frim_gpu.centroiding.lattice import find_lattice
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

_LIT = 0.25  # The least flux of a valid lenslet, over a usual one's.


def find_geometry(light: Array, window: int | None) -> tuple[Array, complex, complex]:
    """Return the lenslets that have a spot and a whole window, their centre, and the step along x.

    The last two are x + iy, in pixels.
    """
    lattice, cells = find_lattice(light)
    side = side_of(abs(lattice.step)) if window is None else checks.integer("window", window, 2)
    corners = corners_of(lattice.places(cells), side)
    if not (whole := fit_in(corners, side, light.shape)).any():
        raise ValueError("the image shows no spot whose window lies within it")
    pixels = pixels_of(corners[whole] @ [1, light.shape[1]], side, light.shape[1])
    flux = light.ravel()[pixels].sum(axis=(1, 2))
    cells = cells[whole][flux >= _LIT * np.percentile(flux, 75)]
    first, last = (complex(f(cells.real), f(cells.imag)) for f in (np.min, np.max))
    mask = np.zeros((int((last - first).imag) + 1, int((last - first).real) + 1), bool)
    mask[(cells - first).imag.astype(int), (cells - first).real.astype(int)] = True
    return mask, lattice.origin + lattice.step * (first + last) / 2, lattice.step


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


def side_of(pitch: float) -> int:
    """Return the widest window that does not overlap the next, for a pitch that has an error."""
    return max(int(pitch + 0.05), 2)
