"""The real-time loop, and the threads that do everything that could wait."""

import gc
import logging
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from frim_gpu.rtc.health import LOCKED, STALLED, WAITING, Health
from frim_gpu.rtc.joining import Joined
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.recorder import Recorder
from frim_gpu.rtc.streams import Input, Outputs
from frim_gpu.rtc.watcher import Watcher

_LOOK = 0.2  # Seconds between a helper thread's looks.
_TO_CLOSE = ". To close it again, save control.closed = false, and then true"

logger = logging.getLogger(__name__)


class Server:
    """Runs a pipeline between its streams. `path` is the file to watch for live changes.

    The thread that calls `run` only counts. Others log, and a status is logged as its `Status`.
    """

    def __init__(self, pipeline: Pipeline, path: Path | None = None) -> None:
        self._pipeline = pipeline
        self._path = path
        self._health = Health(pipeline)
        loop = pipeline.config.loop
        feeds = pipeline.feeds
        pairs = zip(pipeline.config.inputs, feeds, strict=True)
        inputs = [Input(name, feed.accept, loop.spin) for name, feed in pairs]
        weights = [feed.sensor.n_slopes for feed in feeds]
        self._input = (
            inputs[0] if len(inputs) == 1 else Joined(inputs, weights, loop.spin, loop.join)
        )
        self._recorder: Recorder | None = None
        self._stopping = self._reconnect = False

    def stop(self) -> None:
        """End the loop after this frame. A signal handler may call it."""
        self._stopping = True

    def run(self, frames: int | None = None) -> None:
        """Serve until stopped, or for a number of frames. The mirror is left as it is."""
        pipeline = self._pipeline
        config = self._pipeline.config
        gc.collect()
        with ExitStack() as stack:
            stack.enter_context(closing(self._input)).connect()
            output = stack.enter_context(closing(Outputs(pipeline.shapes, pipeline.output)))
            self._connect(output)
            if config.loop.record:
                path = pipeline.folder / config.loop.record
                shapes = list(pipeline.shapes.values())
                shape = shapes[0] if len(shapes) == 1 else pipeline.output.shape
                recorder = Recorder(path, [feed.sensor for feed in pipeline.feeds], shape)
                self._recorder = stack.enter_context(closing(recorder))
            _check_cpu(config.loop.cpu)
            if self._path:
                watcher = Watcher(pipeline, self._path, self._health.counts)
                stack.enter_context(_helper("watcher", _LOOK, watcher.look))
            stack.callback(self._pass_on_messages)
            interval = min(_LOOK, config.loop.status)
            stack.enter_context(_helper("reporter", interval, self._reports(output).__next__))
            stack.enter_context(_real_time(config.loop.cpu))
            self._loop(output, frames)

    def summary(self) -> dict[str, Any]:
        """Return the counts and the latency, from slopes published to output published."""
        summary: dict[str, Any] = {"version": 1, **self._health.counts}
        summary["restarts"] = self._input.restarts
        if len(self._pipeline.feeds) > 1:
            summary["missing_frames"] = self._health.absences.copy()
        if flux := self._health.flux():
            summary["flux"] = flux
        if recorder := self._recorder:
            summary |= {"recorded": recorder.written, "not_recorded": recorder.dropped}
        return {**summary, "latency_us": self._health.latencies.summary()}

    def _loop(self, output: Outputs, frames: int | None) -> None:
        pipeline = self._pipeline
        source = self._input
        health = self._health
        while not self._stopping and health.counts["frames"] != frames:
            if self._reconnect:
                self._connect(output)
            if not source.read():
                late = time.time() - source.time > pipeline.config.loop.stall
                if late and health.trouble not in (WAITING, STALLED):
                    health.trouble = STALLED
                    health.counts["stalls"] += 1
                continue
            kind = pipeline.process(source.skipped, source.present)
            # Taking frames that the mirror cannot answer would wind the commands up.
            while (published := output.write(source.frame_id)) is None:
                health.trouble = LOCKED
                if self._stopping:
                    return
            pipeline.prepare()
            health.count(kind, source.skipped, published - source.time)
            if self._recorder is not None:
                slopes = pipeline.slopes, pipeline.controller.open_loop_slopes
                self._recorder.add(source.count, source.time, *slopes, pipeline.output)

    def _connect(self, output: Outputs) -> None:
        while (held := output.connect()) is None and not self._stopping:
            self._health.trouble = LOCKED
        if held is not None:
            self._pipeline.resume(held)
        self._reconnect = False

    def _reports(self, output: Outputs) -> Iterator[None]:
        """Say what has happened since the last look, and then pause until the next."""
        config = self._pipeline.config
        health = self._health
        self._introduce()
        trouble = health.trouble
        stalls = 0
        lost = set[str]()
        status = checked = time.monotonic()
        while True:
            yield
            self._pass_on_messages()
            now = time.monotonic()
            was = trouble
            trouble = health.trouble
            known = stalls
            stalls = health.counts["stalls"]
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
                if not self._reconnect and output.replaced():
                    self._reconnect = True
            if now - status >= config.loop.status:
                status = now
                logger.info(health.status())

    def _report_sensors(self, known: set[str]) -> set[str]:
        lost = self._health.lost_sensors()
        for name in sorted(lost - known):
            logger.warning(
                "%r is dead, late or repeating itself; the loop goes on without it", name
            )
        for name in sorted(known - lost):
            logger.info("%r is back in the loop", name)
        return lost

    def _pass_on_messages(self) -> None:
        while self._pipeline.messages:
            level, message = self._pipeline.messages.popleft()
            has_opened = level == logging.CRITICAL
            logger.log(min(level, logging.ERROR), message + _TO_CLOSE if has_opened else message)

    def _introduce(self) -> None:
        config = self._pipeline.config
        controller = self._pipeline.controller
        if self._recorder:
            logger.info("recording to %s", self._recorder.path)
        if controller.registration:
            logger.info("the mirror: %s", controller.registration)
        if config.output.kind != "phase" and math.isinf(self._pipeline.strokes.max()):
            logger.warning("output.stroke is not set, so nothing limits the mirror's commands")
        names = (", ".join(map(repr, each)) for each in (config.inputs, config.outputs))
        logger.info("ready: %s to %s", *names)


@contextmanager
def _helper(name: str, interval: float, task: Callable[[], object]) -> Iterator[None]:
    """Repeat a task on another thread. If a file holds that thread up, it is left behind."""
    done = threading.Event()

    def repeat() -> None:
        task()
        while not done.wait(interval):
            task()

    thread = threading.Thread(target=repeat, name=name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(1.0)


def _check_cpu(cpu: int | None) -> None:
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    if cpu is not None and cpu not in allowed:
        raise ValueError(f"loop.cpu is {cpu}, but this process can pin to {sorted(allowed)}")


@contextmanager
def _real_time(cpu: int | None) -> Iterator[None]:
    """Keep the garbage collector and the other threads out of this thread's way."""
    with ExitStack() as stack:
        if cpu is not None:
            stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
            os.sched_setaffinity(0, {cpu})
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(5e-5)  # The longest that another thread may keep the GIL from it.
        if gc.isenabled():
            stack.callback(gc.enable)
        gc.disable()
        yield
