"""A simulated plant in a second process, on the other ends of a controller's streams."""

import multiprocessing
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from frim_gpu.rtc import streams
from frim_gpu.rtc.calibrations import DARK, INTERACTION, REFERENCE
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.simulated_plant import plant_for
from frim_gpu.simulation.plant.mirror import DelayLine
from frim_gpu.simulation.plant.plant import Exposure, Plant
from frim_gpu.simulation.science import strehl_ratio
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import prefix_errors

RATE = 200.0
"""The most frames in a second of the clock. Each frame is a millisecond of simulated time."""

_ANSWER = 0.5  # Seconds to wait for the commands, so that a slow controller has no more delay.
_UNKNOWN_DELAY = 2.0  # Frames, for the controller to find.
_LIGHTS = None, DARK, REFERENCE, INTERACTION


@dataclass(frozen=True, eq=False)
class SimulatedBench:
    """A plant in the order and the units of a pipeline's streams."""

    plant: Plant
    mappings: list[tuple[Array, Array, Array]]  # Each feed's `source`, `factor` and `reference`.
    output_scale: float
    delay: float

    @classmethod
    def of(cls, pipeline: Pipeline) -> "SimulatedBench":
        """Return the bench that a pipeline's file describes."""
        config = pipeline.config
        mappings = [(feed.source, feed.factor, feed.reference) for feed in pipeline.feeds]
        delay = config.control.delay
        if delay == "auto" or (pipeline.needs and "control.delay" not in config.stated):
            delay = _UNKNOWN_DELAY
        return cls(plant_for(pipeline), mappings, config.output_scale, delay)

    def frames(self, exposure: Exposure, commands: Array, light: str | None = None) -> list[Array]:
        """Return what each sensor's stream is to hold, given the commands in the plant's unit.

        The `light` is that for a kind of calibration, or else the sky's.
        """
        if light:  # A lamp has no turbulence. That for the reference is after the mirror.
            exposure = exposure._replace(slopes=exposure.slopes * (np.nan if light == DARK else 0))
        frames = self.plant.read(exposure, 0 * commands if light == REFERENCE else commands)
        for k, (source, factor, reference) in enumerate(self.mappings):
            if not self.plant.sensors[k].detector:
                raw = np.empty(len(source), np.float32)
                raw[source] = reference + frames[k] / factor
                frames[k] = raw
        return frames


class Controls(NamedTuple):
    """What the two processes share."""

    ratio: Any
    light: Any  # Its place in `_LIGHTS`.

    def strehl(self) -> float | None:
        """Return the recent Strehl ratio."""
        return float(self.ratio.value) if self.ratio.value >= 0 else None

    @contextmanager
    def lighting(self, kind: str) -> Iterator[None]:
        """Close the shutter or put a lamp in, as a calibration's user would."""
        self.light.value = _LIGHTS.index(kind)
        try:
            yield
        finally:
            self.light.value = 0


@contextmanager
def simulated_hardware(pipeline: Pipeline) -> Iterator[Controls]:
    """Run the process for the block."""
    config = pipeline.config
    for name in filter(streams.has_live_owner, config.inputs):
        raise ValueError(f"stream {name!r} is in use; --simulate needs its own")
    with prefix_errors("--simulate"):
        bench = SimulatedBench.of(pipeline)
    context = multiprocessing.get_context("spawn")
    controls = Controls(context.RawValue("d", -1.0), context.RawValue("i", 0))
    arguments = bench, config.inputs, config.outputs, controls
    process = context.Process(target=_run, args=arguments, daemon=True)
    process.start()
    try:
        yield controls
    finally:
        process.terminate()
        process.join(2.0)
        process.kill()


def _run(bench: SimulatedBench, inputs: list[str], outputs: list[str], controls: Controls) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The controller decides when to stop.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    threadpool_limits(1)
    parent = multiprocessing.parent_process()
    plant = bench.plant
    answer = np.zeros(plant.n_commands)
    delay = DelayLine(answer, bench.delay)
    cameras: list[Any] = []
    mirrors = []
    for name in outputs:  # Frames that came before the controller could answer would be skipped.
        while (mirror := streams.attach(name)) is None:
            if not (parent and parent.is_alive()):
                return
            time.sleep(1 / RATE)
        mirrors.append(mirror)
    due = time.monotonic()
    with ExitStack() as stack:
        for exposure in plant.exposures():
            if not (parent and parent.is_alive()):
                return
            commands = delay.shown()
            light = _LIGHTS[controls.light.value]
            frames = bench.frames(exposure, commands, light)
            cameras = cameras or [
                stack.enter_context(streams.create_for(*pair))
                for pair in zip(inputs, frames, strict=True)
            ]
            if not light:
                time.sleep(max(0.0, due - time.monotonic()))
                due = max(due, time.monotonic() - 1 / RATE) + 1 / RATE
            counts = [mirror.count for mirror in mirrors]
            for camera, frame in zip(cameras, frames, strict=True):
                camera.write(frame, frame_id=exposure.number + 1)
            with suppress(*streams.UNREADABLE):
                pairs = zip(mirrors, counts, strict=True)
                parts = [mirror.read_after(count, timeout=_ANSWER) for mirror, count in pairs]
                answer = np.concatenate(parts, axis=None, dtype=float) / bench.output_scale
            delay.send(answer)
            if not light:
                ratio = strehl_ratio(plant, plant.residual(exposure, commands))
                controls.ratio.value = 0.95 * max(controls.ratio.value, 0) + 0.05 * ratio
