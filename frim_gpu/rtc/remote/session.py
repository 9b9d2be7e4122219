"""Changes to a running loop, one at a time, whether a client or the file asks for them."""

import gc
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from threadpoolctl import threadpool_limits

from frim_gpu.formats.calibration import SavedCalibration
from frim_gpu.rtc.calibrations import Calibrations
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.health import Health
from frim_gpu.rtc.loop import RealTimeLoop
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.recording import standing_recorder
from frim_gpu.rtc.watcher import BusyError

_PATIENCE = 0.3  # Seconds to wait for a brief change that is under way.

logger = logging.getLogger(__name__)


class Session:
    """`busy` names the operation that has the loop, if any."""

    def __init__(self, loop: RealTimeLoop) -> None:
        self.loop = loop
        self.busy: str | None = None
        self._lock = threading.Lock()

    @property
    def config(self) -> ServeConfig:
        """The one in use."""
        return self.loop.pipeline.config

    @contextmanager
    def exclusively(self, operation: str, patience: float = _PATIENCE) -> Iterator[None]:
        """Keep other changes out for the block, or else refuse this one."""
        if not self._lock.acquire(timeout=patience):
            raise BusyError(f"the mirror is busy with {self.busy or 'another change'}")
        self.busy = operation
        try:
            yield
            self._follow_calibrations()
        finally:
            self.busy = None
            self._lock.release()

    def change(self, config: ServeConfig, closed: bool | None = None) -> list[str]:
        """Adopt an edit of the file, as `Pipeline.change` does. One that opens is never busy."""
        keys = self.config.changes(config)
        if closed is False and self.busy and set(keys) <= {"control.closed"}:
            self.loop.tasks.call(lambda: self.loop.pipeline.open())
            return keys
        with self.exclusively("an edit of its file", patience=0):
            self.adopt(config, closed)
        return keys

    def adopt(
        self, config: ServeConfig, closed: bool | None, reference: SavedCalibration | None = None
    ) -> None:
        """Adopt live settings, with a new law if they need one."""
        pipeline = self.loop.pipeline
        if config.control.predict == pipeline.config.control.predict:
            pipeline.change(config, closed, reference)
            return
        with self.building(config, pipeline.calibrations) as successor:
            successor.change(config, reference=reference)
            self.take_over(successor)
        if closed is not None:
            successor.change(config, closed)

    @contextmanager
    def building(self, config: ServeConfig, calibrations: Calibrations) -> Iterator[Pipeline]:
        """Yield a new pipeline, which is built while the old one runs on."""
        old = self.loop.pipeline
        source = self.loop.source
        source.spin = 0.0  # A thread that polls would keep the interpreter from this one.
        try:
            with threadpool_limits(1 if old.is_closed else None):
                successor = Pipeline(config, old.folder, calibrations)
            source.spin = config.loop.spin
            yield successor
        finally:
            source.spin = config.loop.spin
            gc.collect()

    def take_over(self, successor: Pipeline) -> None:
        """Let a new pipeline take over between two frames."""
        loop = self.loop
        if successor.shapes != loop.pipeline.shapes:
            raise ValueError("the number of commands would change, so serve must start again")
        old = loop.recorder
        kept = old if successor.has_sensors_of(loop.pipeline) else None
        loop.tasks.call(partial(loop.take_over, successor, Health(successor, loop.health), kept))
        if old and not kept:
            old.close()

    def _follow_calibrations(self) -> None:
        """A recording names one set of calibrations, so another set starts the next file."""
        loop = self.loop
        old = loop.recorder
        if old and old.has_calibrations_of(loop.pipeline):
            return
        try:
            new = standing_recorder(loop.pipeline)
        except OSError as error:
            logger.warning("the next recording could not start, and the loop goes on: %s", error)
            return
        if new:
            loop.tasks.call(partial(setattr, loop, "recorder", new))
            logger.info("recording to %s", new.path)
            if old:
                old.close()
