"""HCIPy, whose users write their own loop."""

from collections.abc import Callable
from typing import Any

import numpy as np

from frim_gpu.adapters import pyramid
from frim_gpu.adapters.adapter import Adapter, PackageSensor, measure_scale, stands_clear
from frim_gpu.conventions import Convention
from frim_gpu.support.checks import Array

_DARK = 1e-6  # Of the mean flux. Users add a trace of light, to keep centroids finite.


def from_hcipy(
    optics: Callable[[Any], Any],
    estimator: Any,
    flat: Any,
    matrix: Any,
    r0: float,
    *,
    modulation: float | None = None,
    **options: Any,
) -> Adapter:
    """Return a controller whose `step` turns the sensor's image into `mirror.actuators`.

    Parameters
    ----------
    optics : callable
        From a wavefront in the telescope's pupil to the sensor's detector, with any magnifier.
    estimator : hcipy.ShackHartmannWavefrontSensorEstimator, PyramidWavefrontSensorEstimator or None
        None is for a pyramid whose signal is its whole image, over that image's sum.
    flat : hcipy.Wavefront
        A flat wavefront in the telescope's pupil. It gives the wavelength and the reference slopes.
    matrix : (signals, A) array_like or hcipy.ModeBasis
        The change in the ravelled signal for a unit of each actuator.
    modulation : float, optional
        A pyramid's, in λ / D. It is needed if `optics` is not one of HCIPy's own pyramids.
    r0, **options
        As for `Adapter`.
    """
    matrix = getattr(matrix, "transformation_matrix", matrix)
    if estimator is None or hasattr(estimator, "pupil_mask"):
        return _from_pyramid(optics, estimator, flat, matrix, modulation, {"r0": r0} | options)
    if modulation is not None:
        raise ValueError("modulation is for a pyramid")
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
    return Adapter(camera, matrix, r0, **options)


def _from_pyramid(
    optics: Any,
    estimator: Any,
    flat: Any,
    matrix: Any,
    modulation: float | None,
    options: dict[str, Any],
) -> Adapter:
    is_lit = np.asarray(flat.intensity) > np.max(flat.intensity) / 4
    diameter = max(np.ptp(flat.grid.points[is_lit], axis=0) + flat.grid.delta)
    if modulation is None:
        if not (hasattr(optics, "pyramid") or hasattr(optics, "pyramid_wavefront_sensor")):
            raise ValueError("give the pyramid's modulation, since these optics do not state it")
        modulation = getattr(optics, "modulation", 0.0) * diameter / flat.wavelength

    def tilted(waves: Array) -> Array:
        wavefront = flat.copy()
        wavefront.electric_field *= np.exp(2j * np.pi * flat.grid.points @ waves / diameter)
        return _pyramid_image(optics(wavefront))

    reference = tilted(np.zeros(2))
    reference /= reference.sum()
    sharp = pyramid.sharp_pupils(tilted, min(len(reference) / 2, diameter / flat.grid.delta[0]))
    if estimator is None:
        used = np.ones(reference.shape, bool)
        calibrated = pyramid.from_images(reference, sharp, modulation, used, matrix)
    else:
        rows, columns = np.array(reference.shape) // 2
        numbers = np.arange(reference.size).reshape(reference.shape)[: 2 * rows, : 2 * columns]
        pupils = numbers.reshape(2, rows, 2, columns).swapaxes(1, 2).reshape(4, rows, columns)
        used = np.reshape(np.asarray(estimator.pupil_mask) > 0, (rows, columns))
        own_flux = reference.ravel()[pupils].sum(axis=0)  # It is this estimator's norm.
        calibrated = pyramid.from_differences(
            reference, sharp, modulation, pupils, used, matrix, own_flux
        )
    pitch = float(diameter / (np.ptp(np.argwhere(calibrated.pyramid.mask), axis=0).max() + 1))

    def image_of(measurement: Any) -> Array:
        return _pyramid_image(measurement).reshape(reference.shape)

    return pyramid.adapter_for(calibrated, pitch, flat.wavelength, image_of, options)


def _pyramid_image(light: Any) -> Array:
    """Take an image, a wavefront, or the wavefronts around a modulation's circle."""
    parts: list[Any] = light if isinstance(light, list) else [light]
    images: list[Any] = [getattr(part, "power", part) for part in parts]
    image = sum(images)
    return np.array(getattr(image, "shaped", image) if np.ndim(image) == 1 else image, float)
