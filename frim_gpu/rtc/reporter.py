"""Saying what the loop has done, from another thread."""

import logging
import math
import time
from collections.abc import Iterator

from frim_gpu.rtc.health import STALLED, WAITING, Status
from frim_gpu.rtc.loop import RealTimeLoop
from frim_gpu.rtc.streams import Outputs

_TO_CLOSE = ". To close it again, call close_loop, or save control.closed = false and then true"

logger = logging.getLogger(__name__)


class Reporter:
    """Logs a loop's troubles, its messages and its status, of which it keeps the `last`."""

    def __init__(self, loop: RealTimeLoop) -> None:
        self._loop = loop
        self.last: Status | None = None

    def reports(self, output: Outputs) -> Iterator[None]:
        """Say what has happened since the last look, and then pause until the next."""
        loop = self._loop
        config = loop.pipeline.config
        self._introduce()
        trouble = loop.health.trouble
        stalls = 0
        lost = set[str]()
        status = checked = time.monotonic()
        while True:
            yield
            self.pass_on_messages()
            now = time.monotonic()
            was = trouble
            trouble = loop.health.trouble
            known = stalls
            stalls = loop.health.counts["stalls"]
            if stalls > known and was != STALLED:  # Even if it is over already.
                logger.warning(STALLED)
                was = STALLED
            if was == STALLED != trouble:
                logger.info("the stall has ended, and the loop resumes")
            if trouble not in (was, None, STALLED):
                logger.warning(trouble)
            elif trouble is None and was not in (None, WAITING, STALLED):
                logger.info("the loop has resumed")
            lost = self._report_sensors(lost)
            if now - checked >= 1:
                checked = now
                if not loop.must_reconnect and output.replaced():
                    loop.must_reconnect = True
            if now - status >= config.loop.status:
                status = now
                self.last = loop.health.status()
                logger.info(self.last)

    def pass_on_messages(self) -> None:
        """Log what the pipeline has to say."""
        messages = self._loop.pipeline.messages
        while messages:
            level, message = messages.popleft()
            has_opened = level == logging.CRITICAL
            logger.log(min(level, logging.ERROR), message + _TO_CLOSE if has_opened else message)

    def _report_sensors(self, known: set[str]) -> set[str]:
        lost = self._loop.health.lost_sensors()
        for name in sorted(lost - known):
            logger.warning(
                "%r is dead, late or repeating itself; the loop goes on without it", name
            )
        for name in sorted(known - lost):
            logger.info("%r is back in the loop", name)
        return lost

    def _introduce(self) -> None:
        pipeline = self._loop.pipeline
        config = pipeline.config
        for saved in pipeline.calibrations.values():
            logger.info("using %s, of %s UTC", saved.name, saved.time)
        if self._loop.recorder:
            logger.info("recording to %s", self._loop.recorder.path)
        if pipeline.controller.registration:
            logger.info("the mirror: %s", pipeline.controller.registration)
        if config.output.kind != "phase" and math.isinf(pipeline.mirror.strokes.max()):
            logger.warning("output.stroke is not set, so nothing limits the mirror's commands")
        names = (", ".join(map(repr, each)) for each in (config.inputs, config.outputs))
        logger.info("ready: %s to %s", *names)
