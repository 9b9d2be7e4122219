"""What `serve` does for each request. `client.py` says what each means."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.formats.calibration import SavedCalibration
from frim_gpu.rtc import calibrations
from frim_gpu.rtc.calibrations import DARK, FLAT, INTERACTION, REFERENCE, SLOPES
from frim_gpu.rtc.config import LIVE, require_live
from frim_gpu.rtc.health import STALLED, WAITING
from frim_gpu.rtc.pipeline import Offset, Pipeline
from frim_gpu.rtc.recording import PipelineRecorder
from frim_gpu.rtc.remote import images, interaction, measuring, offsets, views
from frim_gpu.rtc.remote.listener import Caller
from frim_gpu.rtc.remote.protocol import Message
from frim_gpu.rtc.remote.session import Session
from frim_gpu.rtc.reporter import Reporter
from frim_gpu.rtc.store import Store
from frim_gpu.rtc.tasks import Steps
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

Lighting = Callable[[str], AbstractContextManager[object]]
"""For a block, it lights a simulated bench as a kind of calibration needs."""

MAX_FRAMES = 10**6
"""The most frames in a mean."""

# These leave the mirror alone or, like opening the loop, must never have to wait.
_SHARED = "status", "frame", "record", "open_loop"
_MEASURING = "take_dark", "take_reference", "take_flat", "measure_interaction"
_EXCLUSIVE = "close_loop", "flatten", "write", "update", "set_offset", *_MEASURING
_KEYS = {key.rpartition(".")[2]: key for key in reversed(LIVE)}  # By their short names.
_ON_THEIR_WAY = 3  # Frames that may have been exposed before a request came.

logger = logging.getLogger(__name__)


def as_it_is(_: str) -> AbstractContextManager[object]:
    """The `Lighting` of a real bench, which is its user's to work."""
    return nullcontext()


class Operations:
    """Each public method but `handle` is a request, and runs on its client's thread."""

    def __init__(
        self, session: Session, reporter: Reporter, store: Store, lighting: Lighting
    ) -> None:
        self._session = session
        self._loop = session.loop
        self._reporter = reporter
        self._store = store
        self._lighting = lighting

    def handle(self, request: Message, caller: Caller) -> Message:
        """Return the reply to a request."""
        name = checks.choice("the request", request.pop("request", None), _SHARED + _EXCLUSIVE)
        method = getattr(self, name)
        with self._session.exclusively(name) if name in _EXCLUSIVE else nullcontext():
            return method(caller, **request) or {}

    def status(self, _: Caller) -> Message:
        return views.status(self._loop, self._reporter.last, self._session.busy)

    def frame(self, caller: Caller) -> Message:
        return views.latest_frame(self._loop, caller)

    def record(self, caller: Caller, frames: int, path: str) -> Message:
        frames = checks.integer("frames", frames, high=2**62)
        pipeline = self._pipeline
        self._require_slopes()

        def steps() -> Steps[None]:
            done = 0
            while done < frames and not recorder.error:
                caller.progress = "frames", done, frames
                yield from measuring.next_frame(pipeline)
                if self._pipeline is not pipeline and not self._pipeline.has_sensors_of(pipeline):
                    raise ValueError("another reference has changed the sensor's mask")
                done += self._loop.record(recorder)

        with closing(PipelineRecorder(pipeline, Path(path))) as recorder:
            self._loop.tasks.run(steps(), caller.look)
        if recorder.written < frames:
            raise ValueError(f"only {recorder.written} frames were written: {recorder.error}")
        return {"path": str(recorder.path)}

    def open_loop(self, _: Caller) -> None:
        self._loop.tasks.call(lambda: self._pipeline.open())

    def close_loop(self, caller: Caller) -> None:
        self.update(caller, closed=True)

    def flatten(self, caller: Caller) -> None:
        self._hold(caller, self._pipeline.flat)

    def write(self, caller: Caller, commands: Array) -> None:
        self._hold(caller, self._pipeline.mirror.checked("commands", commands))

    def update(self, caller: Caller, /, **settings: Any) -> None:
        pipeline = self._pipeline
        has_slopes = isinstance(settings.get("reference"), np.ndarray)
        slopes = settings.pop("reference") if has_slopes else None
        changes = {_KEYS.get(name, name): value for name, value in settings.items()}
        if unknown := changes.keys() - pipeline.config.values().keys():
            raise ValueError(f"{min(unknown)!r} is not one of {', '.join(sorted(_KEYS))}")
        require_live(changes)
        changes = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in changes.items()}
        config = pipeline.config.replaced(changes)
        closed = changes.get("control.closed")
        if closed:
            self._require_law()
            if self._loop.health.trouble in (WAITING, STALLED):
                raise ValueError("the loop cannot close, since no frames are coming")
        if config.control.predict != pipeline.config.control.predict:
            caller.announce("building the law")
        if slopes is None:
            self._session.adopt(config, closed)
        else:
            saved = self._reference_slopes(slopes)
            with self._store.saving(saved) as commit:
                self._session.adopt(config, closed, saved)
                self._keep(commit())
        if closed:
            self._see_it_close(caller)

    def set_offset(
        self,
        caller: Caller,
        commands: Array | None = None,
        zernikes: Array | None = None,
        slopes: Array | None = None,
        unit: str = "rad",
    ) -> Message:
        pipeline = self._pipeline
        self._require_law()
        if sum(values is not None for values in (commands, zernikes, slopes)) > 1:
            raise ValueError("give one of commands, zernikes and slopes")
        offset = Offset(0 * pipeline.offset.commands, 0 * pipeline.offset.slopes)
        if commands is not None:
            offset = offsets.of_commands(pipeline, commands)
        elif zernikes is not None:
            offset = offsets.of_zernikes(pipeline, zernikes, unit)
        elif slopes is not None:
            offset = offsets.of_slopes(pipeline, slopes)
        pipeline.mirror.checked("with the flat shape, the offset", pipeline.flat + offset.commands)
        if pipeline.controller.probing:
            raise ValueError("the loop is still probing the mirror")
        if pipeline.is_closed and self._loop.health.trouble:
            raise ValueError(f"the offset cannot take effect: {self._loop.health.trouble}")
        caller.look()
        self._loop.tasks.run(offsets.ramp(pipeline, offset))  # Once begun, it is seen through.
        return {"commands": offset.commands}

    def take_dark(self, caller: Caller, frames: int) -> None:
        if not any(feed.has_camera for feed in self._pipeline.feeds):
            raise ValueError("only a camera has a dark, and the streams hold slopes")
        with self._measuring(caller, DARK, frames) as progress:
            sums = self._run(caller, measuring.sum_images(self._pipeline, frames, progress))
        self._adopt(caller, images.as_dark(self._pipeline, sums))

    def take_reference(self, caller: Caller, frames: int) -> None:
        pipeline = self._pipeline
        has_camera = [feed.has_camera for feed in pipeline.feeds]
        if any(has_camera):
            with self._measuring(caller, REFERENCE, frames) as progress:
                sums = self._run(caller, measuring.sum_images(pipeline, frames, progress))
            self._adopt(caller, images.as_reference(pipeline, sums))
        if not all(has_camera):
            pipeline = self._pipeline
            with self._measuring(caller, REFERENCE, frames) as progress:
                means = self._run(caller, measuring.mean_slopes(pipeline, frames, progress))
            is_camera = np.repeat(has_camera, [len(feed.source) for feed in pipeline.feeds])
            means = np.where(is_camera, 0, np.nan_to_num(means + pipeline.offset.slopes))
            means *= pipeline.controller.optical_gain
            raw = np.empty(len(means))
            raw[pipeline.conversion.source] = (
                pipeline.reference + means / pipeline.conversion.factor
            )
            self.update(caller, reference=raw)

    def take_flat(self, caller: Caller, frames: int) -> Message:
        pipeline = self._pipeline
        frames = checks.integer("frames", frames, high=MAX_FRAMES)
        shape = pipeline.output.astype(float)
        if pipeline.is_closed:
            steps = measuring.mean_output(pipeline, frames, _progress(caller, FLAT, frames))
            shape = self._run(caller, steps) - pipeline.offset.commands
            if (state := self._loop.health.state()).partition(",")[0] != "closed":
                raise ValueError(f"the loop is not working: {state}")
        shape = pipeline.mirror.clipped(shape)
        saved = self._in_context(
            SavedCalibration(FLAT, {"COMMANDS": shape}, {"COMMANDS": "command"})
        )
        with self._store.saving(saved) as commit:
            caller.look()
            self._keep(commit())
        return {"commands": shape}

    def measure_interaction(self, caller: Caller, amplitude: Any, frames: int) -> Message:
        config = self._pipeline.config
        if not (config.output.is_measurable and config.feedback):
            raise ValueError("only a mirror of commands that the sensor looks through has a matrix")
        self._require_slopes()
        with self._measuring(caller, INTERACTION, frames):
            saved = interaction.measure(self._loop, caller, amplitude, frames)
        self._adopt(caller, saved)
        report = views.describe_matrix(self._pipeline)
        logger.info("the matrix: %s", report)
        return {"matrix": saved.arrays["MATRIX"], "report": report}

    @property
    def _pipeline(self) -> Pipeline:
        return self._loop.pipeline

    def _run(self, caller: Caller, steps: Steps[Any]) -> Any:
        return self._loop.tasks.run(steps, caller.look)

    def _require_slopes(self) -> None:
        if self._pipeline.is_bare:
            raise ValueError("there are no slopes yet; take the reference first")

    def _require_law(self) -> None:
        if needs := self._pipeline.needs:
            raise ValueError(f"the loop needs {' and '.join(needs)} first")

    def _require_open(self) -> None:
        if self._pipeline.is_closed:
            raise ValueError("the loop is closed; open it first")

    def _hold(self, caller: Caller, shape: Array) -> None:
        self._require_open()
        pipeline = self._pipeline

        def steps() -> Steps[None]:
            pipeline.open()
            yield from measuring.move(pipeline, shape)
            pipeline.resume(pipeline.output)

        self._run(caller, steps())

    def _see_it_close(self, caller: Caller) -> None:
        pipeline = self._pipeline

        def steps() -> Steps[None]:
            yield from measuring.next_frame(pipeline)
            while pipeline.controller.probing:
                caller.progress = "probing the mirror", 0, 0
                yield from measuring.next_frame(pipeline)

        try:
            self._run(caller, steps())
        except (ValueError, OSError):
            self.open_loop(caller)
            raise
        if fault := pipeline.controller.fault:
            raise ValueError(f"the loop is open, because {fault}")

    @contextmanager
    def _measuring(self, caller: Caller, kind: str, frames: int) -> Iterator[measuring.Progress]:
        """Check that a measurement can be made and kept, and wait for its light."""
        checks.integer("frames", frames, high=MAX_FRAMES)
        self._require_open()
        self._store.check()
        with self._lighting(kind):
            self._run(caller, measuring.settle(self._pipeline, _ON_THEIR_WAY))
            yield _progress(caller, kind, frames)

    def _reference_slopes(self, slopes: Any) -> SavedCalibration:
        self._require_slopes()
        values = self._pipeline.checked_slopes("reference", slopes)
        arrays = {"SLOPES": values.clip(-1e30, 1e30).astype(np.float32)}
        arrays["CENTRES"] = calibrations.centres_of(self._pipeline.feeds)
        units = {"SLOPES": "raw slope", "CENTRES": "pixel"}
        return self._in_context(SavedCalibration(SLOPES, arrays, units))

    def _in_context(self, saved: SavedCalibration) -> SavedCalibration:
        pipeline = self._pipeline
        arguments = pipeline.config, pipeline.folder, pipeline.feeds
        return replace(saved, context=calibrations.context_of(saved.kind, *arguments))

    def _adopt(self, caller: Caller, new: SavedCalibration) -> None:
        """Build a law on a new calibration and on those that still fit, and then keep it."""
        pipeline = self._pipeline
        new = self._in_context(new)
        at_hand = pipeline.calibrations | {new.kind: new}

        def candidates(kind: str, context: str) -> list[SavedCalibration]:
            return [s for s in at_hand.values() if (s.kind, s.context) == (kind, context)]

        shapes = [feed.image.shape if feed.image.size else None for feed in pipeline.feeds]
        chosen = calibrations.newest_that_fit(pipeline.config, pipeline.folder, candidates, shapes)
        caller.announce("building the law")
        building = self._session.building(pipeline.config, chosen)
        with building as successor, self._store.saving(new) as commit:
            caller.look()
            self._session.take_over(successor)
            self._keep(commit())
        for kind in pipeline.calibrations.keys() - chosen.keys():
            logger.warning("%s no longer fits", pipeline.calibrations[kind].name)

    def _keep(self, saved: SavedCalibration) -> None:
        self._pipeline.calibrations[saved.kind] = saved
        logger.info("saved %s", self._store.folder / saved.name)


def _progress(caller: Caller, label: str, total: int) -> measuring.Progress:
    def note(done: int) -> None:
        caller.progress = label, done, total

    return note
