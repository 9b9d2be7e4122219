"""Another package's pyramid. Its images go through our `Pyramid`, and so does its matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from frim_gpu.adapters.adapter import Adapter, PackageSensor
from frim_gpu.control.calibration.matrix import as_matrix
from frim_gpu.conventions import Convention
from frim_gpu.pyramid.pyramid import Pyramid
from frim_gpu.pyramid.reference import QUADRANTS, find_pupils
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense

_LIT = 0.2  # Of a whole subaperture. An actuator over a rim that is not seen can lose a whole wave.
_STEP = 0.05  # The largest change of a pixel, over the brightest, for a derivative.

# The model error covers the sensor's nonlinearity. With less, the prior is too weak to keep an
# actuator at the rim from slipping by a wave.
_DEFAULTS: dict[str, Any] = {"optical_gain": "auto", "model_error": 0.2}


class Calibrated(NamedTuple):
    """A pyramid, and the (2M, A) slopes that a unit of each command adds."""

    pyramid: Pyramid
    matrix: Array


def sharp_pupils(image_of_tilt: Callable[[Array], Array], across: float) -> Array:
    """Return an image with the star on each face in turn, where no edge diffracts it.

    The function takes waves of tilt in x and y. A pupil has about so many samples `across`.
    """
    return np.sum([image_of_tilt(across / 4 * quadrant) for quadrant in QUADRANTS], axis=0)


def from_images(
    reference: Array, sharp: Array, modulation: float, used: Array, matrix: Any
) -> Calibrated:
    """Take a matrix of the changes in the `used` pixels, in the reference's own counts."""
    mask, centres = find_pupils(sharp, _LIT)
    cells = np.argwhere(mask) - np.subtract(mask.shape, 1) / 2
    places = (centres[:, None, ::-1] + cells).T
    mask[mask] = (ndimage.map_coordinates(1.0 * used, places, order=1) > 0.99).all(axis=1)
    pyramid = Pyramid(mask, modulation, shape=sharp.shape, centres=centres, reference=reference)
    matrix = as_dense(as_matrix("matrix", matrix, int(used.sum()), None))
    change = np.zeros(reference.shape)
    columns = []
    for column in matrix.T:
        step = _STEP * reference.max() / (abs(column).max() or 1)
        change[used] = step * column
        push, pull = (pyramid.measure(reference + sign * change)[0] for sign in (1, -1))
        columns.append((push - pull) / (2 * step))
    return Calibrated(pyramid, np.transpose(columns))


def from_differences(
    reference: Array,
    sharp: Array,
    modulation: float,
    pupils: Array,
    used: Array,
    matrix: Any,
    norms: Any,
) -> Calibrated:
    """Take a matrix of the changes in left − right and top − bottom, over some `norms`.

    `pupils` has the (4, ny, nx) flat indices of their pixels, of which the package `used` some.
    """
    lit = sharp.ravel()[pupils].sum(axis=0)
    mask = used & (lit > _LIT * lit.max())
    flux = reference.ravel()[pupils].sum(axis=0)
    places = np.divmod(pupils, reference.shape[1])[::-1]
    centres = np.mean(places, axis=(2, 3)).T
    pyramid = Pyramid(mask, modulation, shape=sharp.shape, centres=centres, reference=reference)
    matrix = as_dense(as_matrix("matrix", matrix, 2 * int(used.sum()), None))
    factors = -np.broadcast_to(norms, mask.shape)[mask] / flux[mask].mean()
    signals = matrix[np.tile(mask[used], 2)].T * np.tile(factors, 2)
    return Calibrated(pyramid, pyramid.slopes(signals).T)


def adapter_for(
    calibrated: Calibrated,
    pitch: float,
    wavelength: float,
    image_of: Callable[[Any], Array],
    options: dict[str, Any],
) -> Adapter:
    """Return the adapter, which has the `pyramid` too. It follows the optical gain by default."""
    pyramid = calibrated.pyramid

    def read(measurement: Any) -> tuple[Array, Array]:
        slopes, weights = pyramid.measure(image_of(measurement))
        return slopes, weights[: len(weights) // 2]

    camera = PackageSensor(pyramid.mask, pitch, wavelength, Convention(), read)
    defaults: dict[str, Any] = _DEFAULTS | {"dense": not pyramid.reach}
    adapter = Adapter(camera, calibrated.matrix, **defaults | options)
    adapter.pyramid = pyramid
    return adapter
