"""The short filter that turns a modulated pyramid's signals into Fried slopes.

Within its modulation a pyramid senses the slope. Past that its response is flat, where a slope's
goes on rising. The filter makes up the difference, as in P-CuReD (Shatokhina and Ramlau).

Frequencies are in cycles across the pupil, which is λ / D in the focal plane.
"""

from itertools import product

import numpy as np

from frim_gpu.support.checks import Array

LEAST_MODULATION = 1.5
"""With less, the pupil's edges shape the signals more than the modulation does."""

_REACHES = 2, 16
_CORE = 0.125  # A half width, which gives the light that Fourier optics loses at an edge.
_STEPS = 512  # Around the modulation's circle.
_FREQUENCIES = 96  # Along each axis.


def reach_of(across: int, modulation: float) -> int:
    """Return the subapertures that the filter spans to each side, a third of the bend's period."""
    if modulation < LEAST_MODULATION:
        return 0
    return int(np.clip(round(across / (3 * modulation)), *_REACHES))


def fit_taps(across: int, modulation: float) -> tuple[Array, Array]:
    """Return the x filter's (T, 2) offsets in x and y, and its taps. Each acts at ± its offset.

    They are fitted by least squares, and form a cross. Its arm along y is three wide, since a
    ripple that is past the modulation in y too gives only about half the x signal.
    """
    reach = reach_of(across, modulation)
    if not reach:
        return np.zeros((1, 2), int), np.array([0.5])
    arm = range(1, reach + 1)
    offsets = np.array([(0, 0), *((x, 0) for x in arm), *product((-1, 0, 1), arm)])

    # The error counts as a phase. These samples crowd toward the low orders, and so favour them.
    k = across / 2 * ((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES) ** 1.5
    half = np.pi * k / across
    fried = 2 * np.outer(np.sin(half), np.cos(half))
    weights = (fried**2 + fried.T**2 + (np.pi / across) ** 2) ** -0.5
    pixel = np.sinc(k / across)
    signal = _response(k, modulation) * np.outer(pixel, pixel)
    waves = [2 * np.outer(np.cos(2 * x * half), np.cos(2 * y * half)) for x, y in offsets]
    columns = (weights * signal * waves).reshape(len(offsets), -1).T
    return offsets, np.linalg.lstsq(columns, (weights * fried).ravel())[0]


def _response(k: Array, modulation: float) -> Array:
    """Return the x signal of a ripple of one radian, for each of these frequencies in x and in y.

    A ripple puts a speckle at ±k from the core. Each beats with the core while they share a face.
    """
    angles = 2 * np.pi * (np.arange(_STEPS)[:, None] + 0.5) / _STEPS
    x = modulation * np.cos(angles)
    y = modulation * np.sin(angles)
    along = _share(x) * _share(x + k) - _share(-x) * _share(-x - k)
    across = _share(y) * _share(y + k) + _share(-y) * _share(-y - k)
    # The edges diffract the rest of the light out of the pupils, and so out of the mean flux.
    within = np.mean((_share(x) ** 2 + _share(-x) ** 2) * (_share(y) ** 2 + _share(-y) ** 2))
    return 2 * along.T @ across / (_STEPS * within)


def _share(position: Array) -> Array:
    """Return the share of a core that passes a knife edge, and stays in the pupil."""
    return 0.5 + np.arctan(position / _CORE) / np.pi
