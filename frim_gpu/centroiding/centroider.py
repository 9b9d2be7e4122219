"""The centroider that users hold."""

import cmath
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu import backends
from frim_gpu.backends.centroids import Centroids
from frim_gpu.backends.windows import Windows, corners_of, fit_in, lay_out, pixels_of
from frim_gpu.centroiding.background import Background
from frim_gpu.centroiding.pixels import (
    calibration,
    check_image,
    check_saturation,
    find_levels,
    least_flux,
)
from frim_gpu.centroiding.reference import find_geometry, referred, side_of
from frim_gpu.centroiding.slope_computer import SlopeComputer
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import MAX_PIXELS, Array


class Centroider(SlopeComputer):
    """Turns a Shack-Hartmann camera's images into slopes, and weights that follow the flux.

    `from_reference` finds the geometry. The constructor takes it as stated, as for quad cells.

    `measure` gives the slopes in pixels along the lattice's axes, with NaN for a spot that does not
    stand clear of the noise. A weight is the spot's flux over a usual one's, up to 1.5, and less
    for a spot that is saturated or near its window's edge.

    Parameters
    ----------
    shape : (int, int)
        The rows and columns of an image.
    mask : (ny, nx) array_like of bool, or a ShackHartmann or LensletArray
        The valid lenslets.
    pitch : float
        In pixels.
    centre : (2,) array_like, optional
        x and y of their middle, with the first pixel at (0, 0). By default, the image's.
    rotation : float
        Degrees from the image's x toward its y, to the lattice's x.
    window : int, optional
        The pixels across a spot's window. By default, as many as overlap no other's.
    reference : (rows, columns) array_like, optional
        An image of a flat wavefront. By default, a spot at its place on the lattice has no slope.
    dark, flat : float or (rows, columns) array_like
        A pixel counts (raw − dark) / flat, with the flat scaled to a median of 1.
    bad : (rows, columns) array_like of bool, optional
        Pixels that count as zero. So does one whose dark or flat is NaN, or whose flat is 0.
    threshold : float
        Counts above the dark. A pixel below it counts as zero,
    fraction : float
        and so does one below this share of its spot's peak.
    width : float, optional
        For a weighted centre of gravity: the σ in pixels of a Gaussian around each reference. It
        lowers the noise, and shrinks a spot's slope by width² / (width² + its own σ²).
    saturation : float
        The raw count of a saturated pixel. By default it is the largest of the image's type.
    read_noise : float, optional
        Of a pixel in one frame, in counts. By default the reference shows it, which is too little
        if that is the mean of many frames.
    backend : {"auto", "cuda", "numba", "numpy"}
        "auto" is the quickest on the host.

    Attributes
    ----------
    shape, pitch, centre, rotation, backend
    positions : (M, 2) float
        x and y of each spot's reference, in pixels.
    """

    _tables: Windows

    def __init__(
        self,
        shape: tuple[int, ...],
        mask: ArrayLike | Lenslets,
        pitch: float,
        centre: ArrayLike | None = None,
        rotation: float = 0.0,
        *,
        window: int | None = None,
        reference: ArrayLike | None = None,
        dark: ArrayLike = 0.0,
        flat: ArrayLike = 1.0,
        bad: ArrayLike = False,
        threshold: float = 0.0,
        fraction: float = 0.0,
        width: float | None = None,
        saturation: float = math.inf,
        read_noise: float | None = None,
        backend: str = "auto",
    ) -> None:
        self.shape = checks.image_shape(shape)
        lenslets = mask if isinstance(mask, Lenslets) else ShackHartmann(mask)
        self._lenslets = lenslets.with_pitch(1.0)
        self.pitch = checks.number("pitch", pitch, 2 - 1e-6, max(self.shape))
        self.rotation = checks.number("rotation", rotation, -360, 360, "deg")
        cells = (self._lenslets.centres - self._lenslets.grid.centre) @ [1, 1j]
        if window is None:
            side = side_of(self.pitch * cells, self.pitch)
        else:
            side = checks.integer("window", window, 2, min(self.shape))
        middle = np.subtract(self.shape[::-1], 1) / 2 if centre is None else centre
        if (middle := checks.finite_array("centre", middle)).shape != (2,):
            raise ValueError(f"centre must be one pair, x and y, got shape {middle.shape}")
        axis = cmath.exp(1j * math.radians(self.rotation))
        places = complex(*middle) + self.pitch * axis * cells
        corners = corners_of(places, side)
        if not fit_in(corners, side, self.shape).all():
            raise ValueError(f"a window passes outside the image of {self.shape} pixels")
        if len(corners) * side**2 > MAX_PIXELS:
            raise ValueError(f"the windows are past the size limit of {MAX_PIXELS} pixels")

        spread = math.inf if width is None else checks.number("width", width, 0.3)
        tables = calibration(self.shape, {"dark": dark, "flat": flat, "bad": bad})
        windows = Windows(
            self.shape,
            **lay_out(places, side, spread, *tables),
            axis=axis,
            threshold=checks.number("threshold", threshold, 0),
            fraction=checks.number("fraction", fraction, 0, 1),
            saturation=check_saturation(saturation),
        )
        flat_wavefront = None
        if reference is not None:
            flat_wavefront = check_image("reference", reference, self.shape)
            windows = referred(windows, flat_wavefront)
        pixels = pixels_of(windows.corners, side, self.shape[1])
        self.background = Background(
            pixels, *tables, flat_wavefront, read_noise, windows.threshold, side**2
        )
        least = least_flux(windows.threshold, self.background.noise, side**2)
        windows = replace(windows, least_flux=least)
        self.centre = checks.frozen(middle.copy())
        self.positions = checks.frozen(corners + windows.references.astype(float))
        self._attach(windows, checks.choice("backend", backend, ("auto", *backends.NAMES)))

    @classmethod
    def from_reference(
        cls,
        image: ArrayLike,
        dark: ArrayLike | None = None,
        threshold: float | None = None,
        **options: Any,
    ) -> Self:
        """Find the lattice, the valid lenslets and their spots in an image of a flat wavefront.

        By default `dark` is that image's background, and `threshold` is three times its noise. Its
        hot pixels are taken as `bad`. A spot that the image's edge cuts is left out. The other
        `options` are the constructor's. For hexagons, the slopes lie along the image's axes.
        """
        raw = check_image("the reference", image)
        given = {"dark": dark, "threshold": threshold}
        options |= {name: value for name, value in given.items() if value is not None}
        options |= find_levels(raw, options)._asdict()
        offsets, gains = calibration(raw.shape, options)
        corrected = np.where(gains > 0, (raw - offsets) * gains, np.nan)
        geometry = find_geometry(corrected, options.pop("light"), options.get("window"))
        return cls(raw.shape, *geometry, reference=raw, **options)

    @property
    def windows(self) -> Windows:
        """What the back end measures. It is not public."""
        return self._tables

    def lit_image(self, random: np.random.Generator) -> Array:
        windows = self.windows
        return windows.dark.max() + (1 + windows.least_flux) * random.uniform(1, 2, self.shape)

    def _select(self, backend: str) -> tuple[str, Centroids]:
        return backends.select_centroids(backend, self._tables)
