"""The real-time loop, and the thread that does everything else."""

import gc
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from frim_gpu.rtc.config import Config
from frim_gpu.rtc.latency import Latencies
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.recorder import Recorder
from frim_gpu.rtc.streams import Input, Output

_WATCH = 0.2  # Seconds between looks at the configuration.

logger = logging.getLogger(__name__)


class Server:
    """Runs a pipeline between its streams. `path` is the file to watch for live changes."""

    def __init__(self, pipeline: Pipeline, path: Path | None = None) -> None:
        self._pipeline, self._path = pipeline, path
        self._input = Input(pipeline.config.streams.slopes, pipeline.raw, pipeline.config.loop.spin)
        self._latencies = Latencies()
        self._recorder: Recorder | None = None
        names = "frames", "skipped", "missed_deadlines", "unusable", "stalls", "changes", "refused"
        self._counts = dict.fromkeys(names, 0)
        self._stopping = self._reconnect = False
        self._stamp: object = None

    def stop(self) -> None:
        """End the loop after this frame. A signal handler may call it."""
        self._stopping = True

    def run(self, frames: int | None = None) -> None:
        """Serve until stopped, or for a number of frames. The mirror is left as it is."""
        pipeline, config = self._pipeline, self._pipeline.config
        gc.collect()
        with ExitStack() as stack:
            stack.enter_context(closing(self._input)).connect()
            output = stack.enter_context(closing(Output(config.streams.output, pipeline.shape)))
            pipeline.resume(output.connect())
            if config.loop.record:
                recorder = Recorder(
                    pipeline.folder / config.loop.record, pipeline.sensor, pipeline.shape
                )
                self._recorder = stack.enter_context(closing(recorder))
                logger.info("recording to %s", recorder.path)
            done = threading.Event()
            helper = threading.Thread(target=self._keep_house, args=(output, done), name="watcher")
            helper.start()
            stack.callback(helper.join)
            stack.callback(done.set)
            stack.enter_context(_real_time(config.loop.cpu))
            if pipeline.controller.registration:
                logger.info("the mirror: %s", pipeline.controller.registration)
            logger.info("ready: %r to %r", config.streams.slopes, config.streams.output)
            self._loop(output, frames)

    def summary(self) -> dict[str, Any]:
        """Return the counts and the latency, from slopes published to output published."""
        summary = {"version": 1, **self._counts, "restarts": max(0, self._input.attachments - 1)}
        if recorder := self._recorder:
            summary |= {"recorded": recorder.written, "not_recorded": recorder.dropped}
        return {**summary, "latency_us": self._latencies.summary()}

    def _loop(self, output: Output, frames: int | None) -> None:
        pipeline, source, counts = self._pipeline, self._input, self._counts
        settings, stalled = pipeline.config.loop, True
        while not self._stopping and counts["frames"] != frames:
            if self._reconnect:
                pipeline.resume(output.connect())
                self._reconnect = False
            if not source.read():
                if not stalled and time.time() - source.time > settings.stall:
                    stalled, counts["stalls"] = True, counts["stalls"] + 1
                    logger.warning("the slopes have stalled; the mirror holds")
                continue
            usable = pipeline.process(source.skipped)
            latency = output.write(pipeline.output, source.count) - source.time

            pipeline.prepare()
            stalled = False
            self._latencies.add(latency)
            counts["frames"] += 1
            counts["skipped"] += source.skipped
            counts["unusable"] += not usable
            counts["missed_deadlines"] += latency > settings.deadline
            if self._recorder is not None:
                slopes = pipeline.slopes, pipeline.controller.open_loop_slopes
                self._recorder.add(source.count, source.time, *slopes, pipeline.output)

    def _keep_house(self, output: Output, done: threading.Event) -> None:
        interval = self._pipeline.config.loop.status
        status = check = time.monotonic()
        seen = None
        while not done.wait(min(_WATCH, interval)):
            # A file must stand still for one look, so that a half-written one is never taken.
            previous, seen = seen, self._files()
            if previous == seen != self._stamp:
                self._reload(first=self._stamp is None)
                self._stamp = seen
            now = time.monotonic()
            if now - check >= 1:
                check, self._reconnect = now, self._reconnect or output.replaced()
            if now - status >= interval:
                status = now
                logger.info("%s", _status_line(self.summary()))

    def _files(self) -> object:
        """Return something that changes whenever the watched files do."""
        weights = self._pipeline.config.control.weights
        stamps: list[object] = []
        for path in (self._path, weights and self._pipeline.folder / weights):
            try:
                found = os.stat(path) if path else None
                stamps.append(found and (found.st_mtime_ns, found.st_size, found.st_ino))
            except OSError:
                stamps.append(None)
        return stamps

    def _reload(self, first: bool) -> None:
        if self._path is None:
            return
        try:
            keys = self._pipeline.change(Config.load(self._path))
        except (ValueError, TypeError, OSError) as error:
            self._counts["refused"] += 1
            logger.warning("change refused, and the loop goes on: %s", error)
            return
        if keys or not first:
            self._counts["changes"] += bool(keys)
            logger.info("changed: %s", ", ".join(keys) or "files read again")


def _status_line(summary: dict[str, Any]) -> str:
    if not summary["frames"]:
        return "waiting for slopes"
    latency = ", ".join(
        f"{name} {value:.0f}" for name, value in summary["latency_us"].items() if value
    )
    return (
        f"{summary['frames']} frames, {summary['skipped']} skipped, "
        f"{summary['missed_deadlines']} late; latency in us: {latency}"
    )


@contextmanager
def _real_time(cpu: int | None) -> Iterator[None]:
    """Keep the garbage collector and the other threads out of this thread's way."""
    with ExitStack() as stack:
        if cpu is not None:
            allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
            if cpu not in allowed:
                raise ValueError(
                    f"loop.cpu is {cpu}, but this process can pin to {sorted(allowed)}"
                )
            stack.callback(os.sched_setaffinity, 0, allowed)
            os.sched_setaffinity(0, {cpu})
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(5e-5)  # The longest that another thread may keep the GIL from it.
        if gc.isenabled():
            stack.callback(gc.enable)
        gc.disable()
        yield
