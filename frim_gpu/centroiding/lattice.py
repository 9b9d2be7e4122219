"""Finding the lattice of spots in an image. A place is x + iy, with the first pixel at 0."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from frim_gpu.support.checks import Array

_REPEATS = 0.25  # The least correlation of the image with itself, one lenslet on.
_SQUARE = 0.06  # How far the second step may be from a quarter turn of the first, over its length.
_FAINT = 0.12  # The least peak, over a bright one's.
_WHOLE = 0.5  # Over a usual peak.
_FEWEST = 4


class Lattice(NamedTuple):
    """The place of one spot, and the step to the next along the lattice's own x."""

    origin: complex
    step: complex

    def places(self, cells: Array) -> Array:
        """Return the places of some cells, which are column + i row."""
        return self.origin + self.step * cells


def find_lattice(light: Array) -> tuple[Lattice, Array]:
    """Return the lattice of an image with no background, and the cells that have a spot."""
    step = _find_step(light)
    smooth = ndimage.gaussian_filter(light, abs(step) / 8)
    peaks = _peaks(smooth, abs(step) / 3, _FAINT * np.percentile(smooth, 99))
    if len(peaks) < _FEWEST:
        raise ValueError(f"the image shows no lattice of spots: it has only {len(peaks)}")
    # The step's error adds up, so the fit starts from the middle and reaches further each time.
    lattice = Lattice(peaks[abs(peaks - peaks.mean()).argmin()], step)
    for reach in 2.0 ** np.arange(1, np.log2(2 * max(light.shape) / abs(step)) + 2):
        exact = (peaks - lattice.origin) / lattice.step
        cells = np.rint(exact)
        near = (abs(exact - cells) < 0.25) & (abs(cells) <= reach)
        if near.sum() >= _FEWEST:
            lattice = fit_lattice(cells[near], peaks[near])
    if near.sum() < max(0.6 * len(peaks), _FEWEST):
        raise ValueError("the image shows no lattice of spots: most of them lie off any square one")
    # The pupil's edge cuts the faintest spots, and moves them.
    heights = ndimage.map_coordinates(smooth, [peaks.imag, peaks.real], order=0)
    if (is_whole := near & (heights > _WHOLE * np.median(heights[near]))).sum() >= _FEWEST:
        lattice = fit_lattice(cells[is_whole], peaks[is_whole])
    return lattice, np.unique(cells[near])


def fit_lattice(cells: Array, places: Array) -> Lattice:
    """Return the lattice that is nearest to the places of some cells."""
    origin, step = np.linalg.lstsq(np.column_stack([np.ones(len(cells)), cells]), places)[0]
    return Lattice(complex(origin), complex(step))


def _find_step(light: Array) -> complex:
    """Return the shortest shift under which the image repeats, turned to within 45° of x."""
    # The curvature has neither the pupil's outline nor a halo, and the root tames a bright spot.
    detail = ndimage.gaussian_laplace(np.sqrt(light.clip(0)), 1.0)
    shape = [fft.next_fast_len(n + n // 2, real=True) for n in light.shape]
    power = abs(fft.rfft2(detail, shape)) ** 2
    problem = "the image shows no lattice of spots: it does not repeat itself"
    for blur in 2.0 ** np.arange(-1, np.log2(min(light.shape) / 16)):  # Wide spots are under noise.
        kept = ndimage.fourier_gaussian(power, blur, shape[1])
        correlation = fft.fftshift(fft.irfft2(kept, shape))
        if not correlation.max() > 0:
            break
        peaks = _peaks(correlation, blur, _REPEATS * correlation.max())
        shifts = peaks - complex(shape[1] // 2, shape[0] // 2)
        heights = correlation[np.rint(peaks.imag).astype(int), np.rint(peaks.real).astype(int)]
        heights[abs(shifts) < 1.5] = 0
        shifts = shifts[heights > heights.max(initial=0) / 2]
        if len(shifts) < 4:
            continue
        first, *others = shifts[np.argsort(abs(shifts))][:12]
        turns = np.array(others) / first
        slack = _SQUARE + 0.3 / abs(first)
        if abs(turns - 1j).min() < slack:
            step = first * (1 + turns[abs(turns - 1j).argmin()] / 1j) / 2
            return complex(step * 1j ** -round(np.angle(step) / (np.pi / 2)))
        problem = "the image shows no lattice of spots that is square"
        if abs(turns - np.exp(1j * np.pi / 3)).min() < slack:
            problem = "the spots lie on a hexagonal lattice, and only a square one can be used"
    raise ValueError(problem)


def _peaks(image: Array, radius: float, least: float) -> Array:
    """Return the places of the local maxima, each by a parabola through its neighbours."""
    is_peak = (image == ndimage.maximum_filter(image, 2 * max(int(radius), 1) + 1)) & (
        image > least
    )
    is_peak[[0, -1]] = is_peak[:, [0, -1]] = False
    y, x = np.nonzero(is_peak)

    def offset(before: Array, after: Array) -> Array:
        return (after - before) / (2 * np.maximum(2 * image[y, x] - before - after, 1e-30))

    across = offset(image[y, x - 1], image[y, x + 1])
    down = offset(image[y - 1, x], image[y + 1, x])
    return x + across + 1j * (y + down)
