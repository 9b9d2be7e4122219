"""The pyramid that users hold."""

import math
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from frim_gpu import backends
from frim_gpu.backends.pupils import Pupils, SlopeFilter
from frim_gpu.backends.pyramid import PyramidSlopes, read_signals
from frim_gpu.centroiding.background import Background
from frim_gpu.centroiding.pixels import calibration, check_image, check_saturation, find_light
from frim_gpu.centroiding.slope_computer import SlopeComputer
from frim_gpu.pyramid.reference import QUADRANTS, find_pupils, odd_pixels
from frim_gpu.pyramid.sampling import sample_pupils
from frim_gpu.pyramid.taps import LEAST_MODULATION, fit_taps, reach_of
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.arrays import AS_GIVEN
from frim_gpu.support.checks import Array

MAX_MODULATION = 1000.0
"""In λ / D."""

_DIFFRACTED = 0.02  # Of a bright pixel. A background under this is light, and the dark is zero.

UNFILTERED = (
    f"a modulation under {LEAST_MODULATION:g} lambda/D is too little for the pyramid's filter, so "
    "the slopes are its plain signals, and their loop needs the dense law"
)


class Pyramid(SlopeComputer):
    """Turns a modulated pyramid's images or signals into Fried slopes, in radians.

    `from_reference` finds the geometry. The constructor takes it as stated.

    Parameters
    ----------
    mask : (ny, nx) array_like of bool, or a ShackHartmann
        The valid subapertures, which are the pixels of one pupil.
    modulation : float
        Its radius, in λ / D. Under 1.5 it warns, and its slopes are the plain signals: give
        their loop `dense=True`.
    shape : (int, int), optional
        The rows and columns of an image. By default, twice the mask's.
    centres : (4, 2) array_like, optional
        x and y of the mask's middle in each pupil, with the first pixel at (0, 0), and row by row.
        By default, those of the image's quadrants.
    reference : (rows, columns) array_like, optional
        An image of a flat wavefront, whose signals `measure` subtracts.
    dark, flat, saturation, read_noise, backend
        As for `Centroider`.
    bad : (rows, columns) array_like of bool, optional
        Pixels for which their neighbours stand in.

    Attributes
    ----------
    modulation, shape, centres, backend
    reach : int
        The subapertures that the filter spans to each side, or 0 if there is none.
    """

    _tables: Pupils
    _kernel: PyramidSlopes

    def __init__(
        self,
        mask: ArrayLike | ShackHartmann,
        modulation: float,
        *,
        shape: tuple[int, ...] | None = None,
        centres: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        dark: ArrayLike = 0.0,
        flat: ArrayLike = 1.0,
        bad: ArrayLike = False,
        saturation: float = math.inf,
        read_noise: float | None = None,
        backend: str = "auto",
    ) -> None:
        sensor = mask if isinstance(mask, ShackHartmann) else ShackHartmann(mask)
        self._lenslets = sensor.with_pitch(1.0)
        self.modulation = checks.number("modulation", modulation, 0, MAX_MODULATION)
        self.shape = checks.image_shape(
            [2 * n for n in self.mask.shape] if shape is None else shape
        )
        self.centres = checks.frozen(_check_centres(centres, self.shape))
        self.centre = self.centres.mean(axis=0)
        self.pitch = 1.0
        cells = self._lenslets.centres - self._lenslets.grid.centre
        places = self.centres[:, None] + cells
        self.positions = places.reshape(-1, 2)
        across = int(np.ptp(np.argwhere(self.mask), axis=0).max()) + 1
        self.reach = reach_of(across, self.modulation)
        tables = calibration(self.shape, {"dark": dark, "flat": flat, "bad": bad})
        pupils = Pupils(
            self.shape,
            **sample_pupils(places, *tables),
            reference=np.zeros((2, self.mask.sum()), np.float32),
            saturation=check_saturation(saturation),
            filter=SlopeFilter.on(self.mask, *fit_taps(across, self.modulation)),
        )
        flat_wavefront = None
        if reference is not None:
            flat_wavefront = check_image("reference", reference, self.shape)
            pupils = _referred(pupils, flat_wavefront)
        self.background = Background(pupils.pixels, *tables, flat_wavefront, read_noise)
        self._attach(pupils, checks.choice("backend", backend, ("auto", *backends.NAMES)))
        if not self.reach:
            warnings.warn(UNFILTERED, stacklevel=2)

    @classmethod
    def from_reference(
        cls, image: ArrayLike, modulation: float, dark: ArrayLike | None = None, **options: Any
    ) -> Self:
        """Find the four pupils and their mask in an image of a flat wavefront.

        Its hot and dead pixels are taken as `bad`. By default `dark` is its background, which has
        some diffracted light too, so give a true dark for stars much fainter than the reference.
        The other `options` are the constructor's. A stated `mask` and `centres` are kept.
        """
        raw = check_image("the reference", image)
        options |= {} if dark is None else {"dark": dark}
        light, options["dark"], noise, is_unusable = find_light(raw, options)
        if dark is None and abs(options["dark"]).max() < _DIFFRACTED * np.percentile(light, 95):
            options["dark"] = 0.0
        options["bad"] = is_unusable | odd_pixels(light, noise)
        light = np.where(options["bad"], ndimage.median_filter(light, 3), light)
        if "mask" not in options:
            is_diffracted = checks.number("modulation", modulation, 0) < LEAST_MODULATION
            options |= find_pupils(light, is_diffracted=is_diffracted)._asdict()
        return cls(modulation=modulation, shape=raw.shape, reference=raw, **options)

    def slopes(self, signals: Any) -> Array:
        """Return the float32 slopes of (..., 2M) signals. It is linear, so it takes a matrix too.

        The signals are the two differences of the pupils over a subaperture's mean flux, less
        those of a flat wavefront: all x and then all y, in the mask's order. A NaN stays one, and
        counts as zero for its neighbours. One frame is handled as `measure` handles an image.
        """
        arrays = self._arrays_for(signals)
        length = 2 * self._tables.count
        with self._lock, arrays.context:
            values = arrays.real("signals", signals, np.nan, AS_GIVEN)
            if values.shape[-1:] != (length,):
                hint = "; transpose a matrix" if values.shape[:1] == (length,) else ""
                raise ValueError(
                    f"signals must have shape (..., {length}), got {values.shape}{hint}"
                )
            if values.ndim == 1:
                slopes = self._results[arrays].take()[0]
                self._kernel.filter(self._as_float32(arrays, values), slopes)
            else:
                slopes = arrays.xp.empty(values.shape, np.float32)
                for index in np.ndindex(values.shape[:-1]):
                    self._kernel.filter(self._as_float32(arrays, values[index]), slopes[index])
            arrays.release(signals)
        return slopes

    @property
    def pupils(self) -> Pupils:
        """What the back end measures. It is not public."""
        return self._tables

    def lit_image(self, random: np.random.Generator) -> Array:
        return self._tables.dark.max() + random.uniform(100, 110, self.shape)

    def _as_float32(self, arrays: Any, values: Any) -> Any:
        if values.dtype == np.float32 and arrays.is_contiguous(values):
            return values
        return arrays.copy_to(self._spare_for(arrays, values.shape, np.dtype(np.float32)), values)

    def _select(self, backend: str) -> tuple[str, PyramidSlopes]:
        return backends.select_pyramid(backend, self._tables)


def _check_centres(centres: ArrayLike | None, shape: tuple[int, int]) -> Array:
    size = np.array(shape[::-1])
    if centres is None:
        return (size - 1) / 2 + QUADRANTS * size / 4
    values = checks.finite_array("centres", centres)
    if values.shape != (4, 2):
        raise ValueError(f"centres must be four pairs, x and y, got shape {values.shape}")
    if (np.sign(values - values.mean(axis=0)) != QUADRANTS).any():
        raise ValueError("centres must go row by row: low x and y, high x, high y, and then both")
    return values.copy()


def _referred(pupils: Pupils, image: Array) -> Pupils:
    """Return the pupils in which this image has no signals."""
    signals = read_signals(pupils, image)[0]
    if lost := np.count_nonzero(np.isnan(signals[0])):
        raise ValueError(f"in the reference, {lost} valid subapertures have no light, or glare")
    return replace(pupils, reference=signals.astype(np.float32))
