"""Live changes: noticing that the configuration was saved, and adopting or refusing it."""

import gc
import logging
import os
from pathlib import Path

from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.support.configuration import MAX_BYTES

logger = logging.getLogger(__name__)


class Watcher:
    """Follows the file at `path`, and adds to the "changes" and "refused" of `counts`."""

    def __init__(self, pipeline: Pipeline, path: Path, counts: dict[str, int]) -> None:
        self._pipeline = pipeline
        self._path = path
        self._counts = counts
        self._seen: object = None
        self._taken: object = None
        self._text = b""

    def look(self) -> None:
        """Read the files if they have changed, and have then stood still since the last look."""
        previous = self._seen
        self._seen = self._stamps()
        if previous == self._seen != self._taken:
            self.reload()
            self._taken = self._seen
            # Reading a file leaves a few cycles, and the loop has stopped the collector.
            gc.collect(0)

    def reload(self) -> None:
        """Adopt all that the file now says, or none of it."""
        try:
            with self._path.open("rb") as file:
                text = file.read(MAX_BYTES)
            # A cut through the last line drops no key, but can turn 0.55 into 0.5.
            if self._text.endswith(b"\n") and self._cut_short(text):
                raise ValueError(f"{self._path} seems cut short, in the middle of a line")
            keys = self._pipeline.change(ServeConfig.load(self._path))
        except (ValueError, TypeError, OSError, MemoryError) as error:
            self._counts["refused"] += 1
            logger.warning("change refused, and the loop goes on: %s", error)
            return
        if keys or self._text:
            self._counts["changes"] += bool(keys)
            logger.info("changed: %s", ", ".join(keys) or "files read again")
        self._text = text

    def _cut_short(self, text: bytes) -> bool:
        whole_line = text.endswith(b"\n") or not self._text[len(text) :].partition(b"\n")[0].strip()
        return self._text.startswith(text) and not whole_line

    def _stamps(self) -> object:
        """Return something that changes whenever the watched files do."""
        weights = self._pipeline.config.control.weights
        stamps: list[object] = []
        for path in [self._path, self._pipeline.folder / weights] if weights else [self._path]:
            try:
                status = os.stat(path)
                stamps.append((status.st_mtime_ns, status.st_size, status.st_ino))
            except OSError:
                stamps.append(None)
        return stamps
