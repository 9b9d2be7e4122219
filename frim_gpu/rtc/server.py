"""`serve` itself: the real-time loop, and the threads that do everything that could wait."""

import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from frim_gpu.rtc.loop import RealTimeLoop
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.recording import standing_recorder
from frim_gpu.rtc.remote.listener import Listener
from frim_gpu.rtc.remote.operations import Lighting, Operations, as_it_is
from frim_gpu.rtc.remote.session import Session
from frim_gpu.rtc.reporter import Reporter
from frim_gpu.rtc.store import Store
from frim_gpu.rtc.streams import Outputs
from frim_gpu.rtc.watcher import Watcher

_LOOK = 0.2  # Seconds between a helper thread's looks.


class Server:
    """Serves a pipeline. `path` is the file to watch for live changes.

    The thread that calls `run` only counts. Others log, and a status is logged as its `Status`.
    """

    def __init__(self, pipeline: Pipeline, path: Path | None = None) -> None:
        self.loop = RealTimeLoop(pipeline)
        self._path = path
        self._reporter = Reporter(self.loop)
        self._session = Session(self.loop)
        self._accept: Callable[[], None] | None = None

    def listen(self, listener: Listener, store: Store, lighting: Lighting = as_it_is) -> None:
        """Take requests from clients too, while it runs."""
        operations = Operations(self._session, self._reporter, store, lighting)
        self._accept = partial(listener.accept, operations.handle)

    def stop(self) -> None:
        """End the loop after this frame. A signal handler may call it."""
        self.loop.is_stopping = True

    def run(self, frames: int | None = None) -> None:
        """Serve until stopped, or for a number of frames. The mirror is left as it is."""
        loop = self.loop
        settings = loop.pipeline.config.loop
        gc.collect()
        with ExitStack() as stack:
            stack.enter_context(closing(loop.source)).connect()
            output = Outputs(loop.pipeline.shapes, loop.pipeline.output)
            loop.connect(stack.enter_context(closing(output)))
            loop.recorder = standing_recorder(loop.pipeline)
            stack.callback(self._end_recording)
            _check_cpu(settings.cpu)
            if self._path:
                watcher = Watcher(self._session, self._path, loop.health.counts)
                stack.enter_context(_helper("watcher", _LOOK, watcher.look))
            stack.callback(self._reporter.pass_on_messages)
            reports = self._reporter.reports(output)
            stack.enter_context(_helper("reporter", min(_LOOK, settings.status), reports.__next__))
            if self._accept:
                stack.enter_context(_helper("listener", 0, self._accept))
            stack.enter_context(_real_time(settings.cpu))
            loop.run(output, frames)

    def summary(self) -> dict[str, Any]:
        """Return the counts and the latency, from slopes published to output published."""
        health = self.loop.health
        summary: dict[str, Any] = {"version": 1, **health.counts}
        summary["restarts"] = self.loop.source.restarts
        if health.absences:
            summary["missing_frames"] = health.absences.copy()
        if flux := health.flux():
            summary["flux"] = flux
        if recorder := self.loop.recorder:
            summary |= {"recorded": recorder.written, "not_recorded": recorder.dropped}
        return {**summary, "latency_us": health.latencies.summary()}

    def _end_recording(self) -> None:
        if self.loop.recorder:
            self.loop.recorder.close()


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
        gc.freeze()  # So that a collection after a new law has little to look through.
        stack.callback(gc.unfreeze)
        yield
