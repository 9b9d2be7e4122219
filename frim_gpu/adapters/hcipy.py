"""HCIPy, whose users write their own loop."""

from collections.abc import Callable
from typing import Any

import numpy as np

from frim_gpu.adapters.adapter import Adapter, PackageSensor, measure_scale, stands_clear
from frim_gpu.conventions import Convention
from frim_gpu.support.checks import Array

_DARK = 1e-6  # Of the mean flux. Users add a trace of light, to keep centroids finite.


def from_hcipy(
    optics: Callable[[Any], Any], estimator: Any, flat: Any, matrix: Any, r0: float, **options: Any
) -> Adapter:
    """Return a controller whose `step` turns the sensor's image into `mirror.actuators`.

    Parameters
    ----------
    optics : callable
        From a wavefront in the telescope's pupil to the sensor's detector, with any magnifier.
    estimator : hcipy.ShackHartmannWavefrontSensorEstimator
    flat : hcipy.Wavefront
        A flat wavefront in the telescope's pupil. It gives the wavelength and the reference slopes.
    matrix : (2M, A) array_like or hcipy.ModeBasis
        The change in the estimator's ravelled slopes for a unit of each actuator.
    r0, **options
        As for `Adapter`.
    """
    used = np.asarray(estimator.estimation_subapertures)
    places = np.asarray(estimator.mla_grid.points)[used]
    spacing = np.diff(np.unique(np.asarray(estimator.mla_grid.points)[:, 0])).max()
    cells = (places - places.min(axis=0)) / spacing
    if not np.allclose(cells, np.rint(cells), atol=1e-3):
        raise ValueError("the estimator's lenslets must lie on a square grid")
    columns, rows = np.rint(cells).astype(int).T
    numbers = np.zeros((rows.max() + 1, columns.max() + 1), int)
    numbers[rows, columns] = 1 + np.arange(len(used))
    image = optics(flat).power
    pitch = float(spacing * np.ptp(flat.grid.x) / np.ptp(image.grid.x))

    def centroids(image: Any) -> Array:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.ravel(np.asarray(estimator.estimate([image])))

    def tilted(slope: float) -> Array:
        wavefront = flat.copy()
        wavefront.electric_field *= np.exp(1j * slope * (flat.grid.x + flat.grid.y) / pitch)
        return centroids(optics(wavefront).power)

    def sums(pixels: Array) -> Array:
        owners = np.asarray(estimator.mla_index, np.intp) + 1  # A pixel behind no lenslet has -1.
        return np.bincount(owners, pixels, used.max() + 2)[used + 1]

    def read(image: Any) -> tuple[Array, Array]:
        pixels = np.asarray(image)
        flux = sums(pixels)
        is_lit = (flux > _DARK * flux.mean()) & stands_clear(pixels, sums)
        return centroids(image) - reference, is_lit

    reference = centroids(image)
    camera = PackageSensor(
        numbers, pitch, flat.wavelength, Convention(scale=measure_scale(tilted)), read
    )
    return Adapter(camera, getattr(matrix, "transformation_matrix", matrix), r0, **options)
