"""An array that stays on disk, and is read a slab at a time."""

import math
import os
from dataclasses import dataclass
from typing import IO

import numpy as np

from frim_gpu.support.checks import Array

CHUNK = 2**21
"""The number of values that are in memory at a time."""


@dataclass(frozen=True)
class DiskArray:
    """A dense array at `offset` in an open file.

    It reads, and does not map: the pages of a map would pile up in resident memory.
    """

    file: IO[bytes]
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    fortran: bool = False

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biuf":
            raise ValueError(f"it must hold real numbers, but holds {self.dtype}")
        needed = math.prod(self.shape) * self.dtype.itemsize
        present = self.file.seek(0, os.SEEK_END) - self.offset
        if present < needed:
            raise ValueError(
                f"it is truncated: shape {self.shape} needs {needed} bytes, and {present} are there"
            )

    def read(self, axis: int = 0, start: int = 0, stop: int | None = None) -> Array:
        """Return the slab from `start` to `stop` along `axis`; by default, everything."""
        shape = self.shape or (1,)
        if self.fortran:
            shape, axis = shape[::-1], len(shape) - 1 - axis
        count = len(range(shape[axis])[start:stop])
        outer = math.prod(shape[:axis])
        inner = math.prod(shape[axis + 1 :]) * self.dtype.itemsize
        raw = np.empty((outer, count * inner), np.uint8)
        for k, piece in enumerate(raw):
            self.file.seek(self.offset + (k * shape[axis] + start) * inner)
            piece[:] = np.frombuffer(self.file.read(piece.size), np.uint8)
        slab = raw.view(self.dtype).reshape(*shape[:axis], count, *shape[axis + 1 :])
        return slab.T if self.fortran else slab
