"""The host side of kernels/centroids.cu."""

from typing import Any

import numpy as np

from frim_gpu.backends import windows as rules
from frim_gpu.backends.centroids import Centroids
from frim_gpu.backends.cuda.device import Device
from frim_gpu.backends.cuda.launch import Launch, Transfer
from frim_gpu.backends.cuda.structs import argument, struct
from frim_gpu.backends.cuda.tiles.stages import WARP
from frim_gpu.backends.windows import PIXELS, Windows
from frim_gpu.support.checks import Array

EXPOSURE = np.dtype([(name, np.uint64) for name in ("image", "slopes", "weights")])

_THREADS = 256
_FLOAT = np.dtype(np.float32)


class CudaCentroids(Centroids):
    """One launch. It is compiled when it first meets each type of pixel."""

    def __init__(self, windows: Windows, device: Device) -> None:
        super().__init__(windows)
        self.device = device
        count = len(windows.corners)
        self._bits = min(windows.side - 1, WARP - 1).bit_length()
        self._blocks = -(-(count << self._bits) // _THREADS)
        self._launches: dict[np.dtype, tuple[Launch, int, Transfer]] = {}
        tables: dict[str, Array] = {"corners": windows.corners.astype(np.int32)}
        tables |= {
            name: getattr(windows, name) for name in ("dark", "gain", "tapers", "references")
        }
        sums = np.zeros((rules.TRIMS + 1, self._blocks * _THREADS // WARP, 2), _FLOAT).ravel()
        tables |= {"flux": self.flux, "sums": sums}
        with device:
            device.check_room(sum(table.nbytes for table in tables.values()))
            self._arrays = {name: device.upload(table) for name, table in tables.items()}
            self._results = Transfer(device, (2, 2 * count), _FLOAT)

    def measure(self, image: Any, slopes: Any, weights: Any) -> None:
        with self.device as stream:
            if image.dtype not in self._launches:
                self._launches[image.dtype] = self._compile(image.dtype)
            launch, blocks, transfer = self._launches[image.dtype]
            if not isinstance(image, np.ndarray):
                launch(stream, blocks, image.data.ptr, slopes.data.ptr, weights.data.ptr)
                return
            first = self._results.device.data.ptr
            launch(stream, blocks, transfer.send(image, stream), first, first + slopes.nbytes)
            slopes[:], weights[:] = self._results.fetch(2, stream)

    def last_flux(self) -> Array:
        with self.device as stream:
            return self._arrays["flux"].get(stream=stream)[:-1]

    def _compile(self, dtype: np.dtype) -> tuple[Launch, int, Transfer]:
        w = self.windows
        limits = ("heaviest", "saturated", "astray", "edge", "glare", "least_lit")
        fixed = struct(
            _FLOAT,
            **self._arrays,
            count=len(w.corners),
            side=w.side,
            width=w.shape[1],
            bits=self._bits,
            trims=rules.TRIMS,
            cosine=w.axis.real,
            sine=w.axis.imag,
            threshold=w.threshold,
            fraction=w.fraction,
            full_well=float(w.full_well(dtype)),
            least_flux=w.least_flux,
            **{name: getattr(rules, name.upper()) for name in limits},
        )
        name = f"centroids<{PIXELS[dtype]}>"
        launch = Launch(self.device, name, _THREADS, 0, [argument(fixed)], EXPOSURE)
        blocks = min(self._blocks, self.device.resident_blocks(launch.kernel, _THREADS, 0))
        return launch, blocks, Transfer(self.device, w.shape, dtype)
