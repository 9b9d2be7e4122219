"""A kernel that takes an `Exposure`: an array in, and slopes and weights out."""

from collections.abc import Callable
from typing import Any

import numpy as np

from frim_gpu.backends.cuda.device import Device
from frim_gpu.backends.cuda.launch import Launch, Transfer
from frim_gpu.backends.cuda.structs import argument
from frim_gpu.backends.windows import PIXELS

EXPOSURE = np.dtype([(name, np.uint64) for name in ("image", "slopes", "weights")])

THREADS = 256


class ExposureKernel:
    """One launch of up to so many `blocks`. It is compiled when it first meets each type of pixel.

    `fixed` returns its first argument, for such a type.
    """

    def __init__(
        self,
        device: Device,
        name: str,
        blocks: int,
        n_slopes: int,
        fixed: Callable[[np.dtype], np.void],
    ) -> None:
        self._device = device
        self._name = name
        self._blocks = blocks
        self._fixed = fixed
        self._launches: dict[np.dtype, tuple[Launch, int, Transfer]] = {}
        with device:
            self._results = Transfer(device, (2, n_slopes), np.float32)

    def __call__(self, image: Any, slopes: Any, weights: Any) -> None:
        """Take arrays all on the host, or all on the GPU. Unused weights may be the slopes."""
        with self._device as stream:
            if image.dtype not in self._launches:
                self._launches[image.dtype] = self._compile(image.shape, image.dtype)
            launch, blocks, transfer = self._launches[image.dtype]
            if not isinstance(image, np.ndarray):
                launch(stream, blocks, image.data.ptr, slopes.data.ptr, weights.data.ptr)
                return
            first = self._results.device.data.ptr
            launch(stream, blocks, transfer.send(image, stream), first, first + slopes.nbytes)
            results = self._results.fetch(2, stream)
            weights[:] = results[1]
            slopes[:] = results[0]

    def _compile(self, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Launch, int, Transfer]:
        device = self._device
        name = f"{self._name}<{PIXELS[dtype]}>"
        launch = Launch(device, name, THREADS, 0, [argument(self._fixed(dtype))], EXPOSURE)
        blocks = min(self._blocks, device.resident_blocks(launch.kernel, THREADS, 0))
        return launch, blocks, Transfer(device, shape, dtype)
