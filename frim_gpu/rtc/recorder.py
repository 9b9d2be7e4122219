"""Recording without blocking: the loop fills a ring, and a thread empties it to disk."""

import logging
import threading
from itertools import count
from pathlib import Path
from typing import cast

import numpy as np

from frim_gpu.formats.recording import Header
from frim_gpu.support.checks import Array

_RING_BYTES, _RING_FRAMES = 2**26, 4096
_FLUSH, _LAST_WAIT = 0.05, 5.0  # Seconds.

logger = logging.getLogger(__name__)


class Recorder:
    """Writes to `path` or, if that exists, to the next free name.

    Attributes
    ----------
    written, dropped : int
        Frames. One is dropped when the disk has fallen a whole ring behind, or has failed.
    """

    def __init__(self, path: Path, header: Header) -> None:
        names = (path.with_stem(f"{path.stem}-{k}") if k else path for k in count())
        self.path = next(name for name in names if not name.exists())
        self._file = self.path.open("xb", buffering=0)
        for piece in header.pieces():
            self._write(piece)
        record = header.record
        self._ring = np.empty(np.clip(_RING_BYTES // record.itemsize, 2, _RING_FRAMES), record)
        self._ring.view(np.uint8).fill(0)  # Fault the pages in now.
        self._taken = self.written = self.dropped = 0
        self.error: OSError | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._drain, name="recorder", daemon=True)
        self._thread.start()

    def next_row(self) -> np.void | None:
        """Return the record for a frame to fill, or drop that frame if there is no room."""
        if self._taken - self.written >= len(self._ring):
            self.dropped += 1
            return None
        return cast(np.void, self._ring[self._taken % len(self._ring)])

    def queue_row(self) -> None:
        """Hand that record to the thread."""
        self._taken += 1

    def close(self) -> None:
        """Write what is queued, unless the disk hangs."""
        self._stop.set()
        self._thread.join(_LAST_WAIT)
        self.dropped += self._taken - self.written

    def _drain(self) -> None:
        try:
            with self._file:
                while not self._stop.wait(_FLUSH):
                    self._flush()
                self._flush()
        except OSError as error:
            self.error = error
            logger.warning("recording stopped, and the loop goes on: %s", error)

    def _flush(self) -> None:
        while self.written < self._taken:
            start = self.written % len(self._ring)
            frames = self._ring[start : start + self._taken - self.written]
            self._write(frames.view(np.uint8))
            self.written += len(frames)

    def _write(self, pending: Array) -> None:
        while pending.size:
            pending = pending[self._file.write(pending.data) :]
