"""What a recording holds of a pipeline: its set-up, and each frame with the loop's state."""

import math
from pathlib import Path

import numpy as np

from frim_gpu.formats.recording import NOTICE_BYTES, Header
from frim_gpu.rtc.pipeline import FrameKind, Pipeline
from frim_gpu.rtc.recorder import Recorder
from frim_gpu.support.checks import Array

_LARGEST_MATRIX = 2**24  # Entries.


class PipelineRecorder(Recorder):
    """Records to `path`, or to the next free name."""

    def __init__(self, pipeline: Pipeline, path: Path) -> None:
        super().__init__(path, _header(pipeline))
        self._calibrations = dict(pipeline.calibrations)
        self._reference = pipeline.reference

    def has_calibrations_of(self, pipeline: Pipeline) -> bool:
        """Whether its header still tells the truth about those."""
        is_same = self._calibrations == pipeline.calibrations
        return is_same and np.array_equal(self._reference, pipeline.reference)

    def record(self, pipeline: Pipeline, kind: FrameKind, number: int, time: float) -> bool:
        """Queue the frame that a pipeline has just prepared for, if there is room."""
        if (row := self.next_row()) is None:
            return False
        controller = pipeline.controller
        config = pipeline.config
        row["frame"] = number
        row["time"] = time
        row["slopes"] = pipeline.slopes
        row["output"] = pipeline.output
        pipeline.frame.copy_weights(row["weights"])
        controller.law.copy_sky_slopes(row["open_loop_slopes"])

        row["state"] = _state(pipeline, kind)
        notice = controller.fault or controller.notice or kind.value or ""
        row["notice"] = notice.encode()[:NOTICE_BYTES]
        row["gain"] = math.nan if pipeline.needs else controller.gain
        row["delay"] = controller.delay
        row["scale"] = controller.scale
        row["predicting"] = controller.predicting
        row["leak"] = config.control.leak
        row["stroke"] = config.output.stroke
        row["max_change"] = config.output.max_change
        row["r0"] = config.reconstructor.r0
        model = controller.reconstructor.measurement
        for k, (feed, part) in enumerate(zip(pipeline.feeds, model.slices, strict=True)):
            row["noise"][k] = model.noise[part.start]
            row["flux"][k] = feed.slope_computer.flux.mean() if feed.slope_computer else math.nan
        row["saturated"] = pipeline.mirror.count_saturated() / len(pipeline.output)
        self.queue_row()
        return True


def standing_recorder(pipeline: Pipeline) -> PipelineRecorder | None:
    """Start the recording that a pipeline's file asks for, once there are slopes."""
    name = pipeline.config.loop.record
    if not name or pipeline.is_bare:
        return None
    return PipelineRecorder(pipeline, pipeline.folder / name)


def _state(pipeline: Pipeline, kind: FrameKind) -> bytes:
    controller = pipeline.controller
    if pipeline.mirror.is_moving or pipeline.mirror.home is not None:
        return b"measuring"
    if kind is not FrameKind.SOUND or controller.held:
        return b"held"
    if controller.probing:
        return b"probing"
    if controller.is_under_test:
        return b"testing"
    return b"closed" if controller.closed and not pipeline.needs else b"open"


def _header(pipeline: Pipeline) -> Header:
    shapes = list(pipeline.shapes.values())
    shape = shapes[0] if len(shapes) == 1 else pipeline.output.shape
    arrays: dict[str, Array] = {
        "reference": pipeline.reference * pipeline.conversion.factor,
        "flat": pipeline.flat,
    }
    count = len(pipeline.output)
    is_known = pipeline.config.feedback and not pipeline.needs
    if is_known and max(len(pipeline.slopes), count) * count <= _LARGEST_MATRIX:
        units = np.eye(count) / pipeline.config.output_scale
        arrays["interaction"] = pipeline.controller.law.configuration.slopes_of(units)
    sensors = tuple(feed.sensor for feed in pipeline.feeds)
    names = {kind: saved.name for kind, saved in pipeline.calibrations.items()}
    return Header(sensors, shape, pipeline.config.values(), names, arrays)
