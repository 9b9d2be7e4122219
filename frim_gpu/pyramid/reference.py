"""What an image of a flat wavefront tells: where a pyramid's pupils are, and their mask."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from frim_gpu.support.checks import Array

QUADRANTS = np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]])
"""The sides of the middle, in x and y, on which the four pupils lie."""

_NO_PUPILS = "the reference does not show a pyramid's four pupils"
_RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)
_AXES = (0, 1), (1, 0)
_FEWEST = 4  # Subapertures, away from the edge of a pupil.
_LIT = 0.5  # Of the usual flux. Diffraction gives that to a subaperture that is a third lit.
_SOLID = 0.35  # The least share of a pupil that is away from its edges. Spots have less.
_SHARP = 0.25  # The most of the usual flux that lies just past such a mask.
_STEEP = 0.2  # An edge's gradient, over the pupils' level.
_OFF_AXIS = 1.3  # Over the RMS spread of the light. A pupil's own peak is at about 1.8.
_DISTINCT = 0.1  # One pupil's symmetry, over that of all four. It is a quarter at best.
_DIMMEST, _EXPLAINED = 0.04, 0.65  # A pupil's share of the flux, and theirs of the lit pixels.
_MOST_SKEW = 0.27  # Of a side of their square, across its length. It is 15 degrees.
_WHOLE = 0.15  # Pixels. A smaller shift is not worth an interpolation.


class PupilGeometry(NamedTuple):
    """As `Pyramid` takes it."""

    mask: Array
    centres: Array


def odd_pixels(light: Array, noise: float) -> Array:
    """Return the hot pixels of an image, and the dead ones within its pupils."""
    level = _level(ndimage.median_filter(light, 3))
    # The second brightest neighbour lets a pair of hot pixels be found.
    high = ndimage.rank_filter(light, -2, footprint=_RING, mode="mirror")
    low = ndimage.minimum_filter(light, footprint=_RING, mode="mirror")
    is_hot = light - high > max(level, 8 * noise)
    is_dead = (low > level / 2) & (light < low / 10)
    return is_hot | is_dead


def find_pupils(light: Array, least: float = _LIT, is_diffracted: bool = False) -> PupilGeometry:
    """Return the subapertures with at `least` a share of the flux, and their middle in each pupil.

    With little modulation, as much light can lie past an edge as within it. That light goes when
    the seeing blurs the star, which a loop would take for a signal, so such an image is refused.
    """
    centres = _find_centres(light)
    room = _room(centres)
    origins, shift = _on_pixels(centres)
    reach = int(room + 1)
    steps = np.indices((2 * reach + 1, 2 * reach + 1)) - reach
    places = steps[:, None] + origins.T[::-1, :, None, None]
    is_within = (places > -0.5) & (places < np.reshape(light.shape, (2, 1, 1, 1)) - 0.5)
    is_own = is_within.all(axis=(0, 1)) & (abs(steps + shift[::-1, None, None]) < room).all(axis=0)
    pupils = is_own * ndimage.map_coordinates(light, places, order=1, mode="nearest")
    flux = pupils.sum(axis=0)
    is_lit = flux > least * _level(flux)
    mask = ndimage.binary_propagation(ndimage.binary_erosion(is_lit), mask=is_lit)  # No specks.
    in_all = mask & (pupils.min(axis=0) > _DIMMEST * _level(flux))
    is_solid = ndimage.binary_erosion(in_all).sum() >= max(_SOLID * is_lit.sum(), _FEWEST)
    if not is_solid or 4 * in_all.sum() < _EXPLAINED * np.sum(light > _level(light) / 2):
        raise ValueError(_NO_PUPILS)
    beyond = is_own & ndimage.binary_dilation(mask) & ~mask
    if is_diffracted and not (beyond.any() and flux[beyond].mean() < _SHARP * _level(flux)):
        raise ValueError(
            "with so little modulation, the reference does not show where the pupils end; take "
            "it with a wide one"
        )
    rows, columns = ndimage.find_objects(mask.astype(int))[0]
    middle = np.array([columns.start + columns.stop - 1, rows.start + rows.stop - 1]) / 2 - reach
    return PupilGeometry(mask[rows, columns], origins + middle)


def _find_centres(light: Array) -> Array:
    """Return (4, 2): x and y of each pupil's centre.

    Diffraction shades each pupil in its own way, and spills into the others. But its edges stay
    symmetric about its centre, so their convolution with themselves has a peak at twice that.
    """
    if not (level := _level(light)):
        raise ValueError(f"{_NO_PUPILS}: it has no light")
    symmetry = _symmetry(light / level)
    middle = _peak(symmetry)
    places = np.indices(symmetry.shape)[::-1].transpose(1, 2, 0) - middle
    # The pupils also mirror each other, about points on the axes through the middle.
    spread = _OFF_AXIS * np.argwhere(light > level / 2).std(axis=0)[::-1]
    quadrants = [symmetry * (places * quadrant > spread).all(axis=2) for quadrant in QUADRANTS]
    if min(own.max() for own in quadrants) <= _DISTINCT * symmetry.max():
        raise ValueError(_NO_PUPILS)
    return np.array([_peak(own) for own in quadrants]) / 2


def _symmetry(light: Array) -> Array:
    """Return the edges convolved with themselves. Bright arcs count no more than plain edges."""
    gradients = np.array([ndimage.gaussian_filter(light, 0.7, k, mode="constant") for k in _AXES])
    gradients /= np.maximum(np.hypot(*gradients), _STEEP)
    return -signal.fftconvolve(gradients, gradients, axes=(1, 2)).sum(axis=0)


def _peak(image: Array) -> Array:
    """Return x and y of the largest value, by a parabola along each axis."""
    row, column = np.unravel_index(image.argmax(), image.shape)
    near = np.pad(image, 1)[row : row + 3, column : column + 3]
    before, top, after = np.array([near[1], near[:, 1]]).T
    return np.array([column, row]) + (after - before) / (2 * (2 * top - before - after) + 1e-30)


def _level(image: Array) -> float:
    """Return the usual value in the pupils, which hold most of the light even if they are small."""
    values = np.sort(image[image > 0])
    light = np.cumsum(values)
    return float(values[np.searchsorted(light, 0.4 * light[-1])]) if len(values) else 0.0


def _room(centres: Array) -> float:
    """Return the pixels from a pupil's centre to half way to the next."""
    sides = np.vstack([centres[1::2] - centres[::2], (centres[2:] - centres[:2])[:, ::-1]])
    if (abs(sides[:, 1]) > _MOST_SKEW * sides[:, 0]).any():
        raise ValueError(f"{_NO_PUPILS}, in a square within 15 degrees of the camera's axes")
    return float(sides[:, 0].min() / 2)


def _on_pixels(centres: Array) -> tuple[Array, Array]:
    """Return the points that need the least interpolation, and their shift from the centres."""
    apart = centres[:, None] - centres
    blur = abs(apart - np.rint(apart)).sum(axis=1)
    chosen = centres[blur.argmin(axis=0), [0, 1]]
    shift = np.rint(chosen) - chosen
    moved = centres + shift
    return np.where(abs(moved - np.rint(moved)) < _WHOLE, np.rint(moved), moved), shift
