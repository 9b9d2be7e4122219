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
from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends import BackendUnavailableError
from frim_gpu.formats.arrays import read_array
from frim_gpu.formats.calibration import SavedCalibration
from frim_gpu.rtc.assembly import assemble, in_law_units
from frim_gpu.rtc.calibrations import (
    FLAT,
    INTERACTION,
    REFERENCE,
    SLOPES,
    Calibrations,
    context_of,
    feeds_of,
)
from frim_gpu.rtc.config import ServeConfig, require_live
from frim_gpu.rtc.feed import conversion_of
from frim_gpu.rtc.frames import GpuFrame, HostFrame
from frim_gpu.rtc.output import MirrorOutput
from frim_gpu.rtc.readiness import law_config, needs_of, phase_grid
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import prefix_errors
from frim_gpu.system.problem import MAX_WEIGHT

_WARM_UP = 20  # Frames.
_TUNING_KEYS = ".r0", ".noise", ".fractions"


class FrameKind(Enum):
    """What a frame was found to be. Only a sound one moves the mirror."""

    SOUND = None
    UNUSABLE = "no slope is usable, as when the star is gone; the mirror holds"
    REPEATED = "the camera is repeating one frame; the mirror holds"


class Offset(NamedTuple):
    """What the loop adds to the mirror, in the streams' units, and the radians that this makes."""

    commands: Array
    slopes: Array


class Pipeline:
    """Built from a configuration, whose file names start from `folder`, and then warmed up.

    While it `needs` a calibration, its law only estimates the phase, and the mirror holds.

    Attributes
    ----------
    feeds : list of Feed
        Each sensor's stream goes to the array that one `accept`s, before `process`.
    is_bare : bool
        Whether any of their cameras has no reference yet, so that there are no slopes.
    raw : (Σ 2M,) float32
        The feeds' slopes, as the streams or the centroiders have them.
    conversion : Conversion
        From those to radians.
    messages : deque
        What the controller has to say, each with its logging level, for another thread to log.
    slopes, output : float32
        The frame in radians, and what `process` made of it.
    shapes : dict
        That of each output stream's part, by its name.
    reference : (Σ 2M,) float
        The raw slopes that are subtracted, in our order.
    steps : int
        The frames that the law has answered.
    mirror : MirrorOutput
    needs : list of str
    offset : Offset
    assembly : Assembly
    frame : HostFrame or GpuFrame
    """

    def __init__(
        self, config: ServeConfig, folder: Path, calibrations: Calibrations | None = None
    ) -> None:
        self.config = config
        self.folder = folder
        self.calibrations = dict(calibrations or {})
        self.feeds = feeds_of(config, folder, self.calibrations)
        self.is_bare = any(feed.is_bare for feed in self.feeds)
        self.sensor = phase_grid(config, folder, self.feeds)
        self.needs = needs_of(config, self.feeds, self.calibrations)
        self.conversion = conversion_of(self.feeds)
        self.reference = self._read_reference(config, self.calibrations.get(SLOPES))
        self._weights = self._read_weights(config)

        sensors = [feed.sensor for feed in self.feeds]
        measured = None if self.needs else self.calibrations.get(INTERACTION)
        arguments = folder, self.sensor, sensors, self.conversion, measured
        self.assembly = assemble(self._law_config(config), *arguments)
        self.controller = self.assembly.controller
        sizes = config.bare_sizes if self.needs else self.assembly.sizes
        self.shapes: dict[str, tuple[int, ...]]
        self.shapes = {name: (n,) for name, n in zip(config.outputs, sizes, strict=True)}
        if config.output.kind == "phase":
            self.shapes = dict.fromkeys(self.shapes, self.sensor.nodes.shape)
        self.mirror = MirrorOutput(config, sizes)
        self.output = self.mirror.values
        if FLAT in self.calibrations and self.flat.shape != self.output.shape:
            del self.calibrations[FLAT]
        self.offset = Offset(np.zeros(len(self.output)), np.zeros(len(self.reference)))
        self._origin = self.flat
        self.steps = 0

        self.messages: deque[tuple[int, str]] = deque(maxlen=100)
        self.controller.report_to(lambda *message: self.messages.append(message))
        self.raw = np.ones(len(self.conversion.source), np.float32)
        for name, feed in zip(config.inputs, self.feeds, strict=True):
            if feed.slope_computer:
                feed.slope_computer.background.report = partial(self._warn_of, name)
        self._lock = threading.Lock()
        self._hold_repeats = config.hold_repeats
        self._take_quickest()
        self.messages.extend((logging.WARNING, text) for text in self.assembly.warnings)
        self.controller.update(closed=self._law_config(config).control.closed)

    @property
    def flat(self) -> Array:
        """The (A,) saved flat shape, or else zeros."""
        saved = self.calibrations.get(FLAT)
        return saved.arrays["COMMANDS"].astype(float) if saved else np.zeros(len(self.output))

    @property
    def is_closed(self) -> bool:
        """Whether the law drives the mirror, or probes it in order to."""
        return self.controller.closed or self.controller.probing

    def process(self, skipped: int, present: Sequence[bool] = (True,)) -> FrameKind:
        """Turn the frames of the feeds that are `present` into `output`, after `skipped` frames."""
        controller = self.controller
        with self._lock:
            if self.mirror.is_moving:
                self.mirror.move()
            is_new = self.frame.admit(present, self._hold_repeats)
            if not is_new and not controller.law.held:
                controller.skip(skipped + 1)
                return FrameKind.REPEATED
            if skipped:
                controller.skip(skipped)
            self.frame.hand_to(controller)
            self.steps += 1
            if self.mirror.goal is None:
                self.output[:] = self._law_output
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
            self.output[:] = self.mirror.clipped(held)
            if self.needs or self.mirror.goal is not None:
                self.mirror.hold(self.output)
            self._restart_law(self.flat)

    def succeed(self, old: "Pipeline") -> None:
        """Take over the mirror from another, and what it has found if the bench is the same."""
        was_closed = old.config.control.closed and not old.controller.fault
        self.mirror = old.mirror
        self.output = old.output
        if self.has_sensors_of(old):
            self.offset = old.offset
        self.mirror.limit(self.config)
        self.config = self.config.replaced({"control.closed": was_closed})
        self.controller.update(closed=was_closed and not self.needs)
        if self.is_closed:
            self.mirror.release()
        elif self.needs:
            self.mirror.hold(self.output)
        kinds = INTERACTION, REFERENCE
        is_same = all(self.calibrations.get(k) is old.calibrations.get(k) for k in kinds)
        self._restart_law(old._origin if is_same else self.flat)
        if is_same and not self.needs:
            self.controller.inherit(old.controller)

    def checked_slopes(self, name: str, slopes: Any) -> Array:
        """Return a user's (Σ 2M,) raw slopes."""
        values = checks.finite_array(name, slopes).ravel()
        if len(values) != len(self.raw):
            raise ValueError(f"{name} must have {len(self.raw)} values, got {len(values)}")
        return values

    def has_sensors_of(self, other: "Pipeline") -> bool:
        """Whether the two have the same slopes."""
        pairs = zip(self.feeds, other.feeds, strict=True)
        return all(a.sensor.describe() == b.sensor.describe() for a, b in pairs)

    def displace(self, offset: Offset, share: float = 1.0) -> None:
        """Take up another offset, and leave the law this `share` of `max_change`."""
        with self._lock:
            self.offset = offset
            self._displace_law()
            limit = in_law_units(self.config, self.config.output.max_change)
            self.controller.update(max_change=share * limit)

    def change(
        self,
        config: ServeConfig,
        closed: bool | None = None,
        reference: SavedCalibration | None = None,
    ) -> list[str]:
        """Adopt all of a new configuration or none of it, and return the keys that changed.

        The loop opens or closes if that key has changed, or if `closed` says so. New `reference`
        slopes take the place of any others.
        """
        keys = self.config.changes(config)
        require_live(keys)
        if "control.predict" in keys:
            raise ValueError("control.predict needs another law")
        reference = reference or self.calibrations.get(SLOPES)
        if reference and reference.context != context_of(SLOPES, config, self.folder, self.feeds):
            reference = None
        slopes = self._read_reference(config, reference)
        weights = self._read_weights(config)
        # The guard may have opened the loop, and then an edit of another key must not close it.
        closed = config.control.closed if "control.closed" in keys else closed
        with self._lock, ExitStack() as undo:
            if retuned := [key for key in keys if key.endswith(_TUNING_KEYS)]:
                undo.callback(self._retune, self.config)
                with prefix_errors(retuned[0].partition(".")[0]):
                    self._retune(config)
            self._update_law(self._law_config(config), None if self.needs else closed)
            undo.pop_all()
            self.config = config
            self.calibrations.pop(SLOPES, None)
            self.calibrations |= {SLOPES: reference} if reference else {}
            self.reference = slopes
            self._weights = weights
            self.frame.weigh(weights)
            self.mirror.limit(config)
            self._displace_law()
            if self.is_closed and self.mirror.goal is not None:
                self.mirror.release()
                self._restart_law(self.flat)
        return keys

    def open(self) -> None:
        """Open the loop. Unlike `change`, this reads no file and cannot be refused."""
        with self._lock:
            self.controller.update(closed=False)
            self.config = self.config.replaced({"control.closed": False})

    def move_to(self, backend: str, threads: int) -> None:
        """Start again on another back end, before it is served."""
        self._warm_up(self.assembly.solvers[0].twin(backend, threads))

    def _law_config(self, config: ServeConfig) -> ServeConfig:
        return law_config(config, self.needs, self.calibrations)

    def _update_law(self, config: ServeConfig, closed: bool | None) -> None:
        self.controller.update(
            gain=config.gain,
            leak=config.control.leak,
            delay=config.control.delay,
            closed=closed,
            stroke=in_law_units(config, config.output.stroke),
            max_change=in_law_units(config, config.output.max_change),
        )

    def _displace_law(self) -> None:
        origin = np.zeros(len(self.controller.commands))
        strokes = np.full(len(origin), np.inf)
        if not self.needs:
            origin = (self._origin + self.offset.commands) / self.config.output_scale
            strokes = in_law_units(self.config, self.mirror.strokes)
        self.controller.displace(origin, self.reference, self.offset.slopes, strokes)

    def _restart_law(self, flat: Array) -> None:
        """The law works about a flat shape, which its prior therefore leaves whole."""
        self._origin = flat
        self._displace_law()
        origin = (flat + self.offset.commands).clip(-self.mirror.strokes, self.mirror.strokes)
        commands = (self.output - origin) / self.config.output_scale
        self.controller.reset(0.0 if self.needs else commands)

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
        source = self.conversion.source
        conversion = self.conversion._replace(
            source=source[:0] if (np.diff(source) == 1).all() else source,
            scale=np.full(len(self.controller.commands), self.config.output_scale),
        )
        self.controller.rebuild(solver, conversion)
        self.slopes = self.controller.law.results.slopes
        self._law_output = self.controller.law.results.output
        self.resume(np.zeros(len(self.output)))
        arguments = self.feeds, self.raw, solver.measurement.slices
        if solver.backend == "cuda" and any(feed.slope_computer for feed in self.feeds):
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
        self.resume(np.zeros(len(self.output)))
        return float(np.median(times))

    def _read_reference(self, config: ServeConfig, saved: SavedCalibration | None) -> Array:
        if saved:
            return saved.arrays["SLOPES"][self.conversion.source]
        tables = zip(self.feeds, config.sensors.items(), strict=True)
        return np.concatenate([feed.read_reference(table, key) for feed, (key, table) in tables])

    def _read_weights(self, config: ServeConfig) -> Array | None:
        key = "control.weights"
        name = config.control.weights
        if not name or self.is_bare:
            return None
        if len(self.feeds) == 1:
            weights = self.feeds[0].per_slope(key, name)
        else:
            with prefix_errors(key):
                vector = read_array(self.folder / name, "weights")
                source = self.conversion.source
                if vector.squeeze().shape != source.shape:
                    raise ValueError(f"it must hold {len(source)} values, got {vector.shape}")
            weights = checks.finite_array(key, vector.ravel()[source])
        for extreme in (weights.min(), weights.max()):
            checks.number(key, extreme, 0, MAX_WEIGHT)
        return weights.astype(np.float32)
