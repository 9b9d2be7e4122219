"""Launches whose arguments are built once, and transfers through pinned memory."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from frim_gpu.backends.cuda.device import Device
from frim_gpu.support.checks import Array

FRAMES = np.dtype(
    [(name, np.uint64) for name in ("slopes", "factors", "phases", "outcome")]
    + [(name, np.int32) for name in ("count", "factor_rows", "warm", "skipped")]
    + [("clock", np.int64)]
)
"""The last argument of a solver's or a law's kernel."""


class Launch:
    """A cooperative launch, by the driver's own call. CuPy's would pack each argument every time.

    Each of the `arguments` is an array of one struct, which its owner may change in place. The
    `last` one changes from frame to frame.
    """

    def __init__(
        self,
        device: Device,
        name: str,
        threads: int,
        shared: int,
        arguments: Sequence[Array],
        last: np.dtype = FRAMES,
    ) -> None:
        self.kernel = device.compile(name)
        self.threads = threads
        self.shared = shared
        self.arguments = *arguments, np.zeros(1, last)
        self._pack = struct.Struct("".join(last[name].char for name in last.names or ())).pack_into
        self._frames = self.arguments[-1].view(np.uint8).data
        self._addresses = np.array([a.ctypes.data for a in self.arguments], np.uintp)
        self._function = self.kernel.kernel.ptr
        self._table = self._addresses.ctypes.data
        self._launch = device.cupy.cuda.driver.launchCooperativeKernel

    def __call__(self, stream: Any, blocks: int, *frames: int) -> None:
        """Launch it with these fields of its last argument."""
        self._pack(self._frames, 0, *frames)
        self._launch(
            self._function, blocks, 1, 1, self.threads, 1, 1, self.shared, stream.ptr, self._table
        )


class Transfer:
    """Pinned memory, with its twin on the device."""

    def __init__(self, device: Device, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.host = device.pinned(shape, dtype)
        self.device = device.cupy.empty(shape, dtype)

    def send(self, values: Array, stream: Any) -> int:
        """Copy to the first rows, and return their address on the device."""
        host, device = self._first(len(values))
        np.copyto(host, values)
        device.set(host, stream=stream)
        return int(device.data.ptr)

    def fetch(self, count: int, stream: Any) -> Array:
        """Wait for the stream, and return the first rows."""
        host, device = self._first(count)
        return device.get(stream=stream, out=host)

    def _first(self, count: int) -> tuple[Array, Any]:
        if count == len(self.host):  # A view costs CuPy as much as a copy.
            return self.host, self.device
        return self.host[:count], self.device[:count]
