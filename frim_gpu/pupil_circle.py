"""The circle of a pupil, as its lit lenslets show it. Lengths are in their pitches."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from frim_gpu.lenslet_array import LensletArray, Lenslets
from frim_gpu.support.checks import Array

_BAND = 0.6  # How far within a circle a lenslet may lie, and still reach it.
_INSET = 0.1  # How far the outermost one lies within the pupil's edge, on average.
_ROUND, _ARC = 0.75, 0.33  # The share of a circle that a round pupil reaches, and a vignetted one.
_OBLONG = 0.9  # A mask that fills so much of its box is no disc.
_LEAST_ARC = 4.5  # At a smaller radius, even a square seems to have such an arc.


class Circle(NamedTuple):
    """A centre, in the frame of a sensor's `points`, and a radius, all in subapertures."""

    x: float
    y: float
    radius: float

    def __str__(self) -> str:
        return f"centre ({self.x:g}, {self.y:g}) and radius {self.radius:g}, in subapertures"


def default_circle(sensor: Lenslets) -> tuple[Circle, bool]:
    """Return the circle of a sensor's lenslets, and whether it is a round pupil's."""
    if not isinstance(sensor, LensletArray):
        return _span(sensor.mask)
    circle, share = _rim(sensor.centres @ [1, 1j] / sensor.pitch)
    if share < _ROUND:
        _warn("only a part of it matches", circle)
    return circle, share >= _ARC


def _span(mask: Array) -> tuple[Circle, bool]:
    body = _without_strays(mask)
    strays = int(mask.sum() - body.sum())
    circle = _around(mask)
    inner = _around(body) if body.any() else None
    if inner and inner != circle and strays <= max(2, mask.sum() / 50) and _is_round(body, inner):
        circle = inner
        is_round = True
        fault = f"{strays} of its subapertures stray outside"
    elif is_round := _is_round(mask, circle):
        return circle, True
    else:
        kept = body if 0 < strays <= max(2, mask.sum() / 50) < body.sum() else mask
        outline = kept & ~ndimage.binary_erosion(ndimage.binary_fill_holes(kept))
        rim, share = _rim((np.argwhere(outline) + 0.5) @ [1j, 1])
        fault = "it does not match"
        is_oblong = mask.sum() > _OBLONG * np.prod(np.ptp(np.argwhere(mask), axis=0) + 1)
        if is_round := share >= _ARC and rim.radius > _LEAST_ARC and not is_oblong:
            circle = rim
            fault = "only a part of it matches"
    _warn(fault, circle)
    return circle, is_round


def _warn(fault: str, circle: Circle) -> None:
    warnings.warn(
        f"the mask is not round: {fault} the Zernike circle, of {circle}. "
        "Set the circle if the beam's is another",
        stacklevel=6,
    )


def _rim(centres: Array) -> tuple[Circle, float]:
    """Return the circle along the rim of some lenslets, and the share of it that they reach.

    Vignetting takes lenslets away and adds none. So of the circles around them all, this is the one
    with the most just within it.
    """
    middle = centres.mean()
    reach = abs(centres - middle).max() / 1.5
    line = np.linspace(-1, 1, 17)
    while reach > 0.1:
        middles = middle + reach * np.ravel(line + 1j * line[:, None])
        band = max(reach / 4, 1)
        middle = max(middles, key=lambda z: np.sum((1 - _depths(centres, z) / band).clip(0) ** 2))
        reach /= 4
    radius = abs(centres - middle).max() + _INSET
    share = np.sum(_depths(centres, middle) < _BAND) / (2 * math.pi * radius * _BAND)
    x, y, radius = (round(float(value), 2) + 0.0 for value in (middle.real, middle.imag, radius))
    return Circle(x, y, radius), float(share)


def _depths(centres: Array, middle: complex) -> Array:
    """Return how far each lies within the least circle about a middle that holds them all."""
    distances = abs(centres - middle)
    return np.asarray(distances.max() - distances)


def _around(mask: Array) -> Circle:
    cells = np.argwhere(mask)[:, ::-1]
    low = cells.min(axis=0)
    high = cells.max(axis=0) + 1
    x, y = (low + high) / 2
    return Circle(float(x), float(y), float((high - low).max() / 2))


def _without_strays(mask: Array) -> Array:
    """Drop the outer rows and columns that are far too short to be a circle's."""
    least = 0.7 * math.sqrt(math.sqrt(mask.sum() / math.pi))
    rows, columns = (ndimage.binary_fill_holes(mask.sum(axis=axis) >= least) for axis in (1, 0))
    solid = ndimage.binary_opening(mask, np.ones((2, 2)))
    return mask & (rows & solid.any(axis=1))[:, None] & (columns & solid.any(axis=0))


def _is_round(mask: Array, circle: Circle) -> bool:
    """Whether a mask reaches its circle all the way round, and no further."""
    offsets = (np.argwhere(mask) + 0.5) @ [1j, 1] - complex(circle.x, circle.y)
    directions = np.exp(2j * np.pi * np.arange(16) / 16)
    reach = np.array([(offsets * direction).real.max() for direction in directions])
    slack = 0.03 * circle.radius  # Segmented pupils are only nearly round.
    return bool(
        -1.1 - slack <= reach.min() - circle.radius <= reach.max() - circle.radius <= 0.5 + slack
    )
