"""The real-time loop. Its thread only reads, computes, writes and counts."""

import time

from frim_gpu.rtc.health import LOCKED, STALLED, WAITING, Health
from frim_gpu.rtc.joining import Joined
from frim_gpu.rtc.pipeline import FrameKind, Pipeline
from frim_gpu.rtc.recording import PipelineRecorder
from frim_gpu.rtc.streams import Input, Outputs
from frim_gpu.rtc.tasks import Tasks, Tick

_MOVING = 0.002  # Seconds between the steps of a mirror that moves with no frames to answer.
_LAST_STEPS = 2500  # The most of those at exit.


class RealTimeLoop:
    """Runs a pipeline between its streams, and `tasks` between its frames.

    Attributes
    ----------
    source : Input or Joined
    recorder : PipelineRecorder or None
    is_stopping, must_reconnect : bool
        For another thread, or a signal handler, to set.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline
        self.health = Health(pipeline)
        self.tasks = Tasks()
        settings = pipeline.config.loop
        pairs = zip(pipeline.config.inputs, pipeline.feeds, strict=True)
        self._inputs = [Input(name, feed.accept, settings.spin) for name, feed in pairs]
        self.source: Input | Joined = self._inputs[0]
        if len(self._inputs) > 1:
            self.source = Joined(self._inputs, _weights(pipeline), settings.spin, settings.join)
        self.recorder: PipelineRecorder | None = None
        self.is_stopping = False
        self.must_reconnect = False
        self._kind = FrameKind.SOUND

    def connect(self, output: Outputs) -> None:
        """Attach to the mirrors' streams, and start from what they hold."""
        while (held := output.connect()) is None and not self.is_stopping:
            self.health.trouble = LOCKED
        if held is not None:
            self.pipeline.resume(held)
        self.must_reconnect = False

    def run(self, output: Outputs, frames: int | None) -> None:
        """Answer frames until stopped, or until there have been so many."""
        try:
            while not self.is_stopping and self.health.counts["frames"] != frames:
                if self.must_reconnect:
                    self.connect(output)
                if self.source.read():
                    self._answer(output)
                else:
                    self._idle(output)
        finally:
            self.tasks.close()
            if (home := self.pipeline.mirror.home) is not None:
                self.pipeline.mirror.hold(home)
                self._move_alone(output, _LAST_STEPS)

    def take_over(
        self, pipeline: Pipeline, health: Health, recorder: PipelineRecorder | None
    ) -> None:
        """Go on with another pipeline. Call it between two frames."""
        pipeline.succeed(self.pipeline)
        for source, feed in zip(self._inputs, pipeline.feeds, strict=True):
            source.redirect(feed.accept)
        if isinstance(self.source, Joined):
            self.source.reweigh(_weights(pipeline))
        health.trouble = self.health.trouble
        self.pipeline = pipeline
        self.health = health
        self.recorder = recorder

    def record(self, recorder: PipelineRecorder) -> bool:
        """Add the last frame to a recording, and return whether there was room."""
        return recorder.record(self.pipeline, self._kind, self.source.count, self.source.time)

    def _answer(self, output: Outputs) -> None:
        pipeline = self.pipeline
        source = self.source
        self._kind = pipeline.process(source.skipped, source.present)
        # Taking frames that the mirror cannot answer would wind the commands up.
        while (published := output.write(source.frame_id)) is None:
            self.health.trouble = LOCKED
            if self.is_stopping:
                return
        pipeline.prepare()
        self.health.count(self._kind, source.skipped, published - source.time)
        if self.recorder is not None:
            self.record(self.recorder)
        if self.tasks.pending:
            self.tasks.advance(Tick(source.skipped, source.present))

    def _idle(self, output: Outputs) -> None:
        health = self.health
        is_late = time.time() - self.source.time > self.pipeline.config.loop.stall
        if is_late and health.trouble not in (WAITING, STALLED):
            health.trouble = STALLED
            health.counts["stalls"] += 1
        if is_late:
            self._move_alone(output, 25)
        self.tasks.advance(None)

    def _move_alone(self, output: Outputs, steps: int) -> None:
        """A mirror can be flattened with its camera off."""
        mirror = self.pipeline.mirror
        for _ in range(steps):
            if not mirror.is_moving:
                return
            mirror.move()
            if output.write(self.source.frame_id) is None:
                mirror.is_moving = True
                return
            time.sleep(_MOVING)


def _weights(pipeline: Pipeline) -> list[int]:
    return [feed.sensor.n_slopes for feed in pipeline.feeds]
