"""Launches whose arguments are built once, and transfers through pinned memory."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from frim_gpu.backends.cuda.device import Device
from frim_gpu.support.checks import Array

FRAMES = np.dtype(
    [(name, np.uint64) for name in ("slopes", "factors", "phases", "outcome")]
    + [(name, np.int32) for name in ("count", "factor_rows", "warm", "skipped")]
    + [("clock", np.int64)]
)
"""Every kernel's last argument, and the only one that changes from frame to frame."""

_pack_frames = struct.Struct("4Q4iq").pack_into


class Launch:
    """A cooperative launch, by the driver's own call. CuPy's would pack each argument every time.

    Each of the `arguments` is an array of one struct, which its owner may change in place.
    """

    def __init__(
        self, device: Device, name: str, threads: int, shared: int, arguments: Sequence[Array]
    ) -> None:
        self.kernel, self.threads, self.shared = device.compile(name), threads, shared
        self.arguments = *arguments, np.zeros(1, FRAMES)
        self._frames = self.arguments[-1].view(np.uint8).data
        self._addresses = np.array([a.ctypes.data for a in self.arguments], np.uintp)
        self._function, self._table = self.kernel.kernel.ptr, self._addresses.ctypes.data
        self._launch = device.cupy.cuda.driver.launchCooperativeKernel

    def __call__(self, stream: Any, blocks: int, *frames: int) -> None:
        """Launch it with these fields of `FRAMES`."""
        _pack_frames(self._frames, 0, *frames)
        self._launch(
            self._function, blocks, 1, 1, self.threads, 1, 1, self.shared, stream.ptr, self._table
        )


class Transfer:
    """Pinned memory, with its twin on the device."""

    def __init__(self, device: Device, shape: tuple[int, ...], dtype: Any) -> None:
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
