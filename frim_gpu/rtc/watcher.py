"""Live changes: noticing that the configuration was saved, and adopting or refusing it."""

import gc
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from frim_gpu.rtc.config import ServeConfig, is_live, require_live
from frim_gpu.support.configuration import MAX_BYTES

logger = logging.getLogger(__name__)


class BusyError(ValueError):
    """A change cannot be made just now, since another is under way."""


class Configured(Protocol):
    """What runs with a configuration."""

    @property
    def config(self) -> ServeConfig:
        """The one in use."""

    def change(self, config: ServeConfig, closed: bool | None = None) -> list[str]:
        """As `Pipeline.change`."""


class Watcher:
    """Follows the file at `path`, and adds to the "changes" and "refused" of `counts`.

    Only what an edit changes is passed on, so it leaves alone what a client has set.
    """

    def __init__(self, target: Configured, path: Path, counts: dict[str, int]) -> None:
        self._target = target
        self._config = target.config  # As the file had it.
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
            with suppress(BusyError):  # The next look tries again.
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
            keys = self._adopt(ServeConfig.load(self._path))
        except BusyError:
            raise
        except (ValueError, TypeError, OSError, MemoryError) as error:
            self._counts["refused"] += 1
            logger.warning("change refused, and the loop goes on: %s", error)
            return
        if keys or self._text:
            self._counts["changes"] += bool(keys)
            logger.info("changed: %s", ", ".join(keys) or "files read again")
        self._text = text

    def _adopt(self, config: ServeConfig) -> list[str]:
        # A file that was saved cut short is still valid TOML, and would bring defaults back.
        if dropped := sorted(self._config.stated - config.stated):
            raise ValueError(f"{dropped[0]} is gone from the file; write the value that you want")
        keys = self._config.changes(config)
        require_live(keys)
        values = config.values()
        written = {*keys, *filter(is_live, config.stated - self._config.stated)}
        written -= {"control.closed"} - {*keys}
        closed = config.control.closed if "control.closed" in keys else None
        self._target.change(self._target.config.replaced({k: values[k] for k in written}), closed)
        self._config = config
        return keys

    def _cut_short(self, text: bytes) -> bool:
        whole_line = text.endswith(b"\n") or not self._text[len(text) :].partition(b"\n")[0].strip()
        return self._text.startswith(text) and not whole_line

    def _stamps(self) -> object:
        """Return something that changes whenever the watched files do."""
        config = self._target.config
        names = config.control.weights, *(table.reference for table in config.sensors.values())
        stamps: list[object] = []
        for path in [self._path, *(self._path.parent / name for name in names if name)]:
            try:
                status = os.stat(path)
                stamps.append((status.st_mtime_ns, status.st_size, status.st_ino))
            except OSError:
                stamps.append(None)
        return stamps
