"""From the streams' raw slopes to their outputs: units, the controller, and live changes."""

import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.backends import BackendUnavailableError
from frim_gpu.formats.arrays import read_array
from frim_gpu.rtc.assembly import assemble
from frim_gpu.rtc.config import ServeConfig, is_live
from frim_gpu.rtc.feed import Feed, conversion_of, read_sensor
from frim_gpu.rtc.frames import GpuFrame, HostFrame
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import prefix_errors
from frim_gpu.system.problem import MAX_WEIGHT

_WARM_UP = 20  # Frames.


class FrameKind(Enum):
    """What a frame was found to be. Only a sound one moves the mirror."""

    SOUND = None
    UNUSABLE = "no slope is usable, as when the star is gone; the mirror holds"
    REPEATED = "the camera is repeating one frame; the mirror holds"


class Pipeline:
    """Built from a configuration, whose file names start from `folder`, and then warmed up.

    Attributes
    ----------
    feeds : list of Feed
        Each sensor's stream goes to the array that one `accept`s, before `process`.
    raw : (Σ 2M,) float32
        Their slopes, as the streams or the centroiders have them.
    messages : deque
        What the controller has to say, each with its logging level, for another thread to log.
    slopes, output : float32
        The frame in radians, and what `process` made of it.
    shapes : dict
        That of each output stream's part, by its name.
    strokes : (A,) float
        Of each command, in the controller's unit.
    assembly : Assembly
    frame : HostFrame or GpuFrame
    """

    def __init__(self, config: ServeConfig, folder: Path) -> None:
        self.config = config
        self.folder = folder
        self._scale = config.output_scale
        wavelength = config.sensor.wavelength
        self.feeds = [Feed(table, folder, key, wavelength) for key, table in config.sensors.items()]
        self.sensor = self.feeds[0].sensor
        if config.stars:
            self.sensor = read_sensor(config.sensor, folder, "sensor")[1]
        self._conversion = conversion_of(self.feeds)
        self._weights = self._read_weights(config)

        sensors = [feed.sensor for feed in self.feeds]
        self.assembly = assemble(config, folder, self.sensor, sensors, self._conversion)
        self.controller = self.assembly.controller
        sizes = self.assembly.sizes
        self.shapes: dict[str, tuple[int, ...]]
        self.shapes = {name: (n,) for name, n in zip(config.outputs, sizes, strict=True)}
        if config.output.kind == "phase":
            self.shapes = dict.fromkeys(self.shapes, self.sensor.nodes.shape)
        strokes = [min(table.stroke, config.output.stroke) for table in config.mirrors]
        self.strokes = np.repeat(strokes or config.output.stroke, sizes) / abs(self._scale)

        self.messages: deque[tuple[int, str]] = deque(maxlen=100)
        self.controller.report_to(lambda *message: self.messages.append(message))
        self.raw = np.ones(len(self._conversion.source), np.float32)
        for name, feed in zip(config.inputs, self.feeds, strict=True):
            if feed.centroider:
                feed.centroider.background.report = partial(self._warn_of, name)
        self._lock = threading.Lock()
        self._hold_repeats = config.hold_repeats
        self._take_quickest()
        self.messages.extend((logging.WARNING, text) for text in self.assembly.warnings)
        self.controller.update(closed=config.control.closed)

    def process(self, skipped: int, present: Sequence[bool] = (True,)) -> FrameKind:
        """Turn the frames of the feeds that are `present` into `output`, after `skipped` frames."""
        controller = self.controller
        with self._lock:
            is_new = self.frame.admit(present, self._hold_repeats)
            if not is_new and not controller.law.held:
                controller.skip(skipped + 1)
                return FrameKind.REPEATED
            if skipped:
                controller.skip(skipped)
            self.frame.hand_to(controller)
        return FrameKind.UNUSABLE if controller.law.held else FrameKind.SOUND

    def prepare(self) -> None:
        """Do what can wait until the output is out. Call it before the next frame is read."""
        with self._lock:
            self.controller.prepare()
            self.frame.remember()

    def resume(self, output: Array) -> None:
        """Start from what the mirror holds, so that it does not jump."""
        held = np.nan_to_num(output.ravel().astype(np.float64), posinf=0, neginf=0)
        with self._lock:
            self.controller.reset(held.clip(-1e30, 1e30) / self._scale)

    def change(self, config: ServeConfig) -> list[str]:
        """Adopt all of a new configuration or none of it, and return the keys that changed."""
        # A file that was saved cut short is still valid TOML, and would bring defaults back.
        if dropped := sorted(self.config.stated - config.stated):
            raise ValueError(f"{dropped[0]} is gone from the file; write the value that you want")
        keys = self.config.changes(config)
        if fixed := [key for key in keys if not is_live(key)]:
            raise ValueError(f"{fixed[0]} cannot change while the loop runs")
        weights = self._read_weights(config)
        control = config.control
        # The guard may have opened the loop, and then an edit of another key must not close it.
        closed = control.closed if "control.closed" in keys else None
        with self._lock, ExitStack() as undo:
            if retuned := [key for key in keys if not key.startswith("control.")]:
                undo.callback(self._retune, self.config)
                with prefix_errors(retuned[0].partition(".")[0]):
                    self._retune(config)
            self.controller.update(
                gain=config.gain, leak=control.leak, delay=control.delay, closed=closed
            )
            undo.pop_all()
            self.config = config
            self._weights = weights
            self.frame.weigh(weights)
        return keys

    def move_to(self, backend: str, threads: int) -> None:
        """Start again on another back end, before it is served."""
        self._warm_up(self.assembly.solvers[0].twin(backend, threads))

    def _warn_of(self, stream: str, message: str) -> None:
        self.messages.append((logging.WARNING, f"{stream!r}: {message}"))

    def _retune(self, config: ServeConfig) -> None:
        tuner = self.controller.noise_tuner
        assert tuner
        profile = {"fractions": config.tomography.fractions} if config.stars else {}
        tuner.change(
            self.controller.reconstructor, config.noise, config.reconstructor.r0, **profile
        )

    def _take_quickest(self) -> None:
        """Warm each back end up, and keep that with the least latency."""
        self.controller.update(closed=True)  # An open loop skips the fit.
        times = {}
        reasons = []
        for solver in self.assembly.solvers:
            try:
                times[solver] = self._warm_up(solver)
            except BackendUnavailableError as error:
                if not times:
                    raise
                reasons.append(str(error))
        if (best := min(times, key=times.__getitem__)) is not self.controller.reconstructor:
            self._warm_up(best)
        self.messages.clear()
        said = [f"{solver.backend} takes {1e6 * t:.0f} us a frame" for solver, t in times.items()]
        self.messages.append(
            (logging.INFO, f"back end {best.backend}: {'; '.join(said + reasons)}")
        )

    def _warm_up(self, solver: Any) -> float:
        """Move the loop to a back end, and return its usual latency in seconds."""
        source = self._conversion.source
        conversion = self._conversion._replace(
            source=source[:0] if (np.diff(source) == 1).all() else source,
            scale=np.full(len(self.strokes), self._scale),
        )
        # With room for scaling to round up.
        self.controller.rebuild(solver, conversion, self.strokes / (1 + 1e-6))
        self.slopes = self.controller.law.results.slopes
        self.output = self.controller.law.results.output
        arguments = self.feeds, self.raw, solver.measurement.slices
        if solver.backend == "cuda" and any(feed.centroider for feed in self.feeds):
            self.frame: HostFrame = GpuFrame(*arguments)
        else:
            self.frame = HostFrame(*arguments, "numpy" if solver.backend == "numpy" else "auto")
        self.frame.weigh(self._weights)
        random = np.random.default_rng(0)
        times = []
        for _ in range(_WARM_UP):
            for feed in self.feeds:
                feed.fill_for_test(random)
            start = time.perf_counter()
            self.process(0, [True] * len(self.feeds))
            times.append(time.perf_counter() - start)
            self.prepare()
        self.controller.reset()
        return float(np.median(times))

    def _read_weights(self, config: ServeConfig) -> Array | None:
        key = "control.weights"
        name = config.control.weights
        if not name:
            return None
        if len(self.feeds) == 1:
            weights = self.feeds[0].per_slope(key, name)
        else:
            with prefix_errors(key):
                vector = read_array(self.folder / name, "weights")
                source = self._conversion.source
                if vector.squeeze().shape != source.shape:
                    raise ValueError(f"it must hold {len(source)} values, got {vector.shape}")
            weights = checks.finite_array(key, vector.ravel()[source])
        for extreme in (weights.min(), weights.max()):
            checks.number(key, extreme, 0, MAX_WEIGHT)
        return weights.astype(np.float32)
