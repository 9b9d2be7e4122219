"""A simulated mirror, and the delay with which it follows its commands."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from frim_gpu.control import Mirror
from frim_gpu.grid import Grid
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix
from frim_gpu.system.kriging import resampler


@dataclass(frozen=True, eq=False)
class SimulatedMirror:
    """A sum of K functions at some height, which all of a bench's A commands may drive."""

    basis: Callable[[Array], Matrix]  # From (P, 2) points to the functions' (P, K) values.
    coefficients: Matrix  # (K, A)
    height: float = 0.0
    actuators: Mirror | None = None  # If the functions are theirs.

    @classmethod
    def of_shapes(cls, grid: Grid, shapes: Matrix) -> Self:
        """Return a mirror in the pupil, whose commands make these (nodes, A) surfaces."""
        return cls(partial(resampler, grid), shapes)

    @classmethod
    def in_turn(cls, mirrors: Sequence[Mirror], gains: Array | float = 1.0) -> list[Self]:
        """Return mirrors of actuators that take the commands one after another."""
        firsts = np.cumsum([0, *(len(mirror.alive) for mirror in mirrors)])
        heights = sparse.diags_array(np.broadcast_to(gains, firsts[-1]), format="csr")
        return [
            cls(mirror.matrix, heights[first : first + len(mirror.alive)], mirror.height, mirror)
            for mirror, first in zip(mirrors, firsts, strict=False)
        ]


class DelayLine:
    """The commands that a mirror shows, some frames after the measurement that they came from."""

    def __init__(self, commands: Array, frames: float) -> None:
        length = int(frames) + 1
        self._sent = deque([commands.copy()] * length, length)
        self._fraction = frames % 1

    def send(self, commands: Array) -> None:
        """Take the answer to this frame."""
        self._sent.append(commands.copy())

    def shown(self) -> Array:
        """Return the commands that the next frame sees."""
        older = self._sent[0]
        newer = self._sent[1]
        return newer + self._fraction * (older - newer)
