"""What a centroider and a pyramid share: a camera's images in, and slopes out, on any back end."""

import sys
import threading
from abc import ABC, abstractmethod
from collections import deque
from typing import Any

import numpy as np

from frim_gpu.backends.cuda.foreign import on_gpu
from frim_gpu.backends.staging import Arrays
from frim_gpu.backends.windows import PIXELS, pixel_type
from frim_gpu.centroiding.background import PERIOD, Background
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.arrays import AS_GIVEN
from frim_gpu.support.checks import Array


class SlopeComputer(ABC):
    """A subclass sets these attributes, and then attaches the tables that its back ends take."""

    shape: tuple[int, int]
    centre: Array  # x and y of the sensor's middle in an image,
    pitch: float  # and the pixels from one subaperture to the next.
    positions: Array  # (K, 2): where each of them is. A pyramid has four of each.
    background: Background
    _lenslets: Lenslets
    _tables: Any
    _kernel: Any

    def sensor(self, pitch: float = 1.0) -> Lenslets:
        """Return the `ShackHartmann` or `LensletArray` of the slopes, for a pitch in metres."""
        return self._lenslets.with_pitch(checks.length("pitch", pitch))

    @property
    def mask(self) -> Array:
        """(ny, nx) bool: the valid subapertures of a square lattice."""
        if not isinstance(self._lenslets, ShackHartmann):
            raise AttributeError("these lenslets have no square mask; use `sensor(pitch)`")
        return self._lenslets.mask

    def measure(self, image: Any) -> tuple[Array, Array]:
        """Return the (2M,) slopes of an image, and their weights. One that has no light is NaN.

        Every 127th image is checked for a background that has moved, which gives a warning.
        With the CUDA back end, an image on the GPU gives CuPy arrays, and only that check waits.

        Integers and float32 are read as they are. Results that you have let go of are used again,
        so a loop allocates no array.
        """
        arrays = self._arrays_for(image)
        with self._lock, arrays.context:
            pixels = arrays.real("image", image, np.nan, AS_GIVEN)
            if pixels.shape != self.shape:
                raise ValueError(f"image must have shape {self.shape}, got {pixels.shape}")
            if not (pixels.dtype in PIXELS and arrays.is_contiguous(pixels)):
                spare = self._spare_for(arrays, self.shape, pixel_type(pixels.dtype))
                pixels = arrays.copy_to(spare, pixels)
            slopes, weights = self._results[arrays].take()
            self._kernel.measure(pixels, slopes, weights)
            self._images += 1
            if self._images % PERIOD == 0:
                self.background.look(pixels if arrays is self._host else pixels.get(), self.flux)
            arrays.release(image)
        return slopes, weights

    @property
    def flux(self) -> Array:
        """The (M,) counts of each subaperture in the last image."""
        return self._kernel.last_flux()

    @abstractmethod
    def lit_image(self, random: np.random.Generator) -> Array:
        """Return an image of random light in every subaperture. This is for `serve`."""

    def move_to(self, backend: str) -> None:
        """Go on with another back end. This is for `serve`."""
        self._attach(self._tables, backend)

    def __getstate__(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return public | {"_lenslets": self._lenslets, "_recipe": (self._tables, self._request)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach(*vars(self).pop("_recipe"))

    @abstractmethod
    def _select(self, backend: str) -> tuple[str, Any]:
        """Return the name of a back end for the tables, and that back end."""

    def _arrays_for(self, values: Any) -> Arrays:
        return self._gpu if self._gpu and on_gpu(values) else self._host

    def _spare_for(self, arrays: Arrays, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        key = arrays, shape, dtype
        if key not in self._spare:
            self._spare[key] = arrays.xp.empty(shape, dtype)
        return self._spare[key]

    def _attach(self, tables: Any, backend: str) -> None:
        self._tables = tables
        self._request = backend
        self._lock = threading.Lock()
        self.backend, self._kernel = self._select(backend)
        device = self._kernel.device
        self._host = Arrays()
        self._gpu = Arrays(device) if device else None
        self._images = 0
        self._spare: dict[tuple[Any, ...], Any] = {}
        self._results = {}
        for arrays in filter(None, (self._host, self._gpu)):
            self._results[arrays] = _Pool(arrays.xp, self._lenslets.n_slopes)


class _Pool:
    """Pairs of arrays that are handed out again once nobody else holds them, or a view of them."""

    def __init__(self, xp: Any, length: int) -> None:
        self._xp = xp
        self._length = length
        self._pairs: deque[list[Any]] = deque(maxlen=2)  # A loop holds the last while it asks.
        self._unheld = 0

    def take(self) -> tuple[Any, Any]:
        for pair in self._pairs:
            if _holders(pair) == self._unheld:
                return pair[0], pair[1]
        pair = [self._xp.empty(self._length, np.float32) for _ in range(2)]
        if self._xp is np:  # CuPy has a pool of its own, which knows of its streams.
            self._unheld = _holders(pair)
            self._pairs.append(pair)
        return pair[0], pair[1]


def _holders(pair: list[Any]) -> int:
    return sys.getrefcount(pair[0]) + sys.getrefcount(pair[1])
