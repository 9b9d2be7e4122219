"""The host side of kernels/pyramid.cu."""

from functools import partial
from typing import Any

import numpy as np

from frim_gpu.backends.cuda.device import Device
from frim_gpu.backends.cuda.exposure import THREADS, ExposureKernel
from frim_gpu.backends.cuda.structs import struct
from frim_gpu.backends.cuda.tiles.stages import WARP
from frim_gpu.backends.pupils import CLEAR, DIM, SIGMA, Pupils
from frim_gpu.backends.pyramid import PyramidSlopes
from frim_gpu.backends.windows import GLARE, LEAST_LIT, SATURATED, TRIMS, full_well
from frim_gpu.support.checks import Array

_FLOAT = np.dtype(np.float32)


class CudaPyramid(PyramidSlopes):
    """One launch, from pixels or from signals."""

    def __init__(self, pupils: Pupils, device: Device) -> None:
        super().__init__(pupils)
        self.device = device
        f = pupils.filter
        blocks = -(-pupils.count // THREADS)
        tables: dict[str, Array] = {
            "pixels": pupils.pixels,
            "places": f.places,
            "steps": f.steps,
            "shares": pupils.shares,
            "dark": pupils.dark,
            "reference": pupils.reference,
            "taps": f.taps,
            "flux": self.flux,
            "signals": np.zeros(3 * pupils.count, _FLOAT),
            "planes": np.zeros(2 * f.size, _FLOAT),
            "sums": np.zeros((TRIMS + 1) * blocks * THREADS // WARP * 4, _FLOAT),
        }
        with device:
            device.check_room(sum(table.nbytes for table in tables.values()))
            self._arrays = {name: device.upload(table) for name, table in tables.items()}
        kernel = partial(ExposureKernel, device, "pyramid", blocks, 2 * pupils.count)
        self._of_pixels = kernel(partial(_struct, pupils, self._arrays, True))
        self._of_signals = kernel(partial(_struct, pupils, self._arrays, False))

    def measure(self, image: Any, slopes: Any, weights: Any) -> None:
        self._of_pixels(image, slopes, weights)

    def filter(self, signals: Any, slopes: Any) -> None:
        self._of_signals(signals, slopes, slopes)  # It writes no weights.

    def last_flux(self) -> Array:
        with self.device as stream:
            return self._arrays["flux"].get(stream=stream)[:-1]


def _struct(pupils: Pupils, arrays: dict[str, Any], has_pixels: bool, dtype: np.dtype) -> np.void:
    return struct(
        _FLOAT,
        **arrays,
        count=pupils.count,
        depth=pupils.pixels.shape[1],
        size=pupils.filter.size,
        n_taps=len(pupils.filter.taps),
        trims=TRIMS,
        has_pixels=has_pixels,
        full_well=float(full_well(pupils.saturation, dtype)),
        least_flux=pupils.least_flux,
        rounding=pupils.rounding,
        least_lit=LEAST_LIT,
        clear=CLEAR,
        dim=DIM,
        sigma=SIGMA,
        glare=GLARE,
        saturated=SATURATED,
    )
