"""Two rules of a real driver: work is queued, and pinned memory is handed out again at once."""

import ctypes
import math
import weakref
from collections import defaultdict, deque

import numpy as np


class Queue:
    """The work of every stream, in order. As little of it is done as the host's waits allow."""

    def __init__(self, depth):
        self.depth = depth
        self.issued = 0
        self._pending = deque()
        self._is_running = False

    @property
    def done(self):
        return self.issued - len(self._pending)

    def put(self, work):
        self._pending.append(work)
        self.issued += 1
        self.wait(self.issued - self.depth)

    def hold(self, memory):
        """Device memory is used again only in the stream's order."""
        if self._pending:
            self._pending.append(lambda: memory)
            self.issued += 1

    def wait(self, place=None):
        """Do the work up to a place in the queue, or else all of it."""
        if self._is_running:
            return
        place = self.issued if place is None else place
        self._is_running = True
        try:
            while self.done < place:
                self._pending.popleft()()
        except BaseException:
            self._pending.clear()
            raise
        finally:
            self._is_running = False


class PinnedPool:
    """CuPy's: sizes are powers of two, and a freed block is the next, whatever is queued."""

    def __init__(self):
        self._free = defaultdict(list)
        self._blocks = []

    def empty(self, shape, dtype):
        needed = math.prod(np.atleast_1d(shape)) * np.dtype(dtype).itemsize
        size = max(512, 1 << int(needed - 1).bit_length())
        if not self._free[size]:
            self._blocks.append(np.full(size, 0xFF, np.uint8))
            self._free[size].append(self._blocks[-1])
        block = self._free[size].pop()
        lease = (ctypes.c_char * size).from_buffer(block)
        weakref.finalize(lease, self._free[size].append, block)
        return np.ndarray(shape, dtype, lease)

    def unleased(self, array):
        """Return a view of pinned memory that does not keep it from being freed, or else None."""
        for block in self._blocks:
            if 0 <= (offset := array.ctypes.data - block.ctypes.data) < len(block):
                return np.ndarray(array.shape, array.dtype, block, offset)
        return None
