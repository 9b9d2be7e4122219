"""The host side of kernels/centroids.cu."""

from functools import partial
from typing import Any

import numpy as np

from frim_gpu.backends import windows as rules
from frim_gpu.backends.centroids import Centroids
from frim_gpu.backends.cuda.device import Device
from frim_gpu.backends.cuda.exposure import THREADS, ExposureKernel
from frim_gpu.backends.cuda.structs import struct
from frim_gpu.backends.cuda.tiles.stages import WARP
from frim_gpu.backends.windows import Windows, full_well
from frim_gpu.support.checks import Array

_FLOAT = np.dtype(np.float32)


class CudaCentroids(Centroids):
    """One launch."""

    def __init__(self, windows: Windows, device: Device) -> None:
        super().__init__(windows)
        self.device = device
        count = len(windows.corners)
        bits = min(windows.side - 1, WARP - 1).bit_length()
        blocks = -(-(count << bits) // THREADS)
        tables: dict[str, Array] = {"corners": windows.corners.astype(np.int32)}
        tables |= {
            name: getattr(windows, name) for name in ("dark", "gain", "tapers", "references")
        }
        sums = np.zeros((rules.TRIMS + 1, blocks * THREADS // WARP, 2), _FLOAT).ravel()
        tables |= {"flux": self.flux, "sums": sums}
        with device:
            device.check_room(sum(table.nbytes for table in tables.values()))
            self._arrays = {name: device.upload(table) for name, table in tables.items()}
        fixed = partial(_struct, windows, self._arrays, bits)
        self._kernel = ExposureKernel(device, "centroids", blocks, 2 * count, fixed)

    def measure(self, image: Any, slopes: Any, weights: Any) -> None:
        self._kernel(image, slopes, weights)

    def last_flux(self) -> Array:
        with self.device as stream:
            return self._arrays["flux"].get(stream=stream)[:-1]


def _struct(w: Windows, arrays: dict[str, Any], bits: int, dtype: np.dtype) -> np.void:
    limits = ("heaviest", "saturated", "astray", "edge", "glare", "least_lit")
    return struct(
        _FLOAT,
        **arrays,
        count=len(w.corners),
        side=w.side,
        width=w.shape[1],
        bits=bits,
        trims=rules.TRIMS,
        cosine=w.axis.real,
        sine=w.axis.imag,
        threshold=w.threshold,
        fraction=w.fraction,
        full_well=float(full_well(w.saturation, dtype)),
        least_flux=w.least_flux,
        **{name: getattr(rules, name.upper()) for name in limits},
    )
