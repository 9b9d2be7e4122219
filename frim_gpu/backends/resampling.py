"""Interpolating a smooth image onto another regular grid, by six Lagrange taps along each axis."""

import numpy as np

from frim_gpu.support.checks import Array

MARGIN = 4
"""The pixels that an image must have around the points."""

_NODES = np.arange(-2, 4)
_BASIS = np.linalg.inv(np.vander(_NODES)).T.copy()


def add_resampled(out: Array, image: Array, origin: complex, step: float) -> None:
    """Add an image to `out`, whose grid starts at x + iy and has this step, both in pixels.

    The image is (rows, planes, columns): pixel x is in plane x % planes, at x // planes. The step
    is at most the number of planes. Both arrays are contiguous, and of one type.
    """
    rows, planes, columns = image.shape
    last = origin + step * complex(out.shape[1] - 1, out.shape[0] - 1)
    room = origin.real, origin.imag, planes * columns - last.real, rows - last.imag
    if not (0 < step <= planes and all(pixels >= MARGIN - 0.5 for pixels in room)):
        raise IndexError("the points lie outside the image")
    try:
        from frim_gpu.backends.numba import resampling
    except ImportError:
        plain_resample(out, image, origin, step)
    else:
        resampling.add_resampled(out, image, origin, float(step), _BASIS)


def plain_resample(out: Array, image: Array, origin: complex, step: float) -> None:
    """Do the same in NumPy."""
    values = image.transpose(0, 2, 1).reshape(len(image), -1)
    for start, count in zip((origin.imag, origin.real), out.shape, strict=True):
        below, fraction = np.divmod(start + step * np.arange(count), 1)
        weights = np.vander(fraction, len(_NODES)) @ _BASIS.T
        values = np.einsum("ik,ikj->ji", weights, values[below.astype(int)[:, None] + _NODES])
    out += values
