"""From a stream's raw slopes to its output: units, the controller, and live changes."""

import logging
import threading
import time
import warnings
from collections import deque
from contextlib import ExitStack, suppress
from dataclasses import replace
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.backends import BackendUnavailableError
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.conventions import STACKED_MASKS, parse_mask, resolve_convention
from frim_gpu.formats.arrays import read_array
from frim_gpu.formats.masks import read_mask
from frim_gpu.priors import resolve_prior
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.rtc.config import LIVE, Config
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import blaming
from frim_gpu.system.operators import Conversion
from frim_gpu.system.problem import MAX_WEIGHT
from frim_gpu.telemetry.dataset import Source
from frim_gpu.turbulence import VonKarman

_WARM_UP = 20  # Frames.


class Verdict(Enum):
    """What a frame was found to be. Only a sound one moves the mirror."""

    SOUND = None
    UNUSABLE = "no slope is usable; the mirror holds"
    REPEATED = "the camera is repeating one frame; the mirror holds"


class Pipeline:
    """Built from a configuration, whose file names start from `folder`, and then warmed up.

    Attributes
    ----------
    raw : (2M,) float32
        Where a frame goes before `process`.
    messages : deque
        What the controller has to say, each with its logging level, for another thread to log.
    slopes, output : float32
        The frame in radians, and what `process` made of it.
    actuators : (A, 2) float or None
        x and y of each output in metres, with NaN for one that is not driven. None for modes.
    """

    def __init__(self, config: Config, folder: Path) -> None:
        self.config, self.folder = config, folder
        optics, solver, output = config.sensor, config.reconstructor, config.output
        with blaming("sensor.mask" if optics.mask else "sensor.obscuration"):
            if optics.mask is None:
                mask = ShackHartmann.annular(optics.subapertures, optics.obscuration).mask
            else:
                mask = read_mask(folder / optics.mask, optics.convention in STACKED_MASKS)
        self._mask = mask
        self.sensor = ShackHartmann(parse_mask(mask)[0], optics.pitch)
        with blaming("sensor.convention"):
            order = optics.model_dump(include={"layout", "order", "flip"})
            self._order = resolve_convention(optics.convention, 1.0, **order)
        convention = replace(self._order, scale=self._order.scale * optics.scale).in_unit(
            optics.unit, **optics.model_dump(include={"wavelength", "pitch", "plate_scale"})
        )
        self._scale = config.output_scale
        self._source, self._factor = convention.mapping(mask)
        reference = self._per_slope("sensor.reference", optics.reference)
        self._weights = self._read_weights(config)

        with blaming("reconstructor.prior"):
            prior = resolve_prior(solver.prior, folder)
        with blaming("reconstructor"):
            built = Reconstructor(
                self.sensor,
                VonKarman(solver.r0, solver.outer_scale),
                solver.noise,
                prior,
                solver.backend,
                iterations=solver.iterations,
                threads=solver.threads,
                tracking=solver.tracking,
            )
        on_trial = solver.backend == "auto" and built.backend == "cuda"
        candidates = [built.on_host(), built] if on_trial else [built]
        self._reconstructor = candidates[0]
        self.controller, self.actuators = self._build_controller()
        self.messages: deque[tuple[int, str]] = deque(maxlen=100)
        self.controller.supervisor.say = lambda *message: self.messages.append(message)
        self.raw = np.ones(self.sensor.n_slopes, np.float32)
        self._lock = threading.Lock()
        self._hold_repeats = config.hold_repeats
        self._last_bits = bytearray(self.raw.nbytes)
        self._bits = self.raw.data.cast("B")
        self._last = np.frombuffer(self._last_bits, np.float32)
        self._take_quickest(candidates, self._conversion(reference))
        self.shape = self.sensor.nodes.shape if output.kind == "phase" else self.output.shape
        self._last.fill(np.nan)
        self.controller.update(closed=config.control.closed)

    def process(self, skipped: int) -> Verdict:
        """Turn `raw` into `output`, after `skipped` frames."""
        controller = self.controller
        with self._lock:
            # Light is noisy, so only a camera that has stopped can give the same bits again.
            if self._hold_repeats and self._last_bits == self._bits and not controller.held:
                controller.skip(skipped + 1)
                return Verdict.REPEATED
            if skipped:
                controller.skip(skipped)
            controller.step(self.raw, weights=self._weights)
        return Verdict.UNUSABLE if controller.held else Verdict.SOUND

    def prepare(self) -> None:
        """Do what can wait until the output is out. Call it before `raw` changes again."""
        with self._lock:
            self.controller.prepare()
            np.copyto(self._last, self.raw)

    def resume(self, output: Array) -> None:
        """Start from what the mirror holds, so that it does not jump."""
        held = np.nan_to_num(output.ravel().astype(np.float64), posinf=0, neginf=0)
        with self._lock:
            self.controller.reset(held.clip(-1e30, 1e30) / self._scale)

    def change(self, config: Config) -> list[str]:
        """Adopt all of a new configuration or none of it, and return the keys that changed."""
        # A file that was saved cut short is still valid TOML, and would bring defaults back.
        if dropped := sorted(self.config.stated - config.stated):
            raise ValueError(f"{dropped[0]} is gone from the file; write the value that you want")
        keys = self.config.changes(config)
        if fixed := [key for key in keys if key not in LIVE]:
            raise ValueError(f"{fixed[0]} cannot change while the loop runs")
        weights = self._read_weights(config)
        control, solver = config.control, self._reconstructor
        # The guard may have opened the loop, and then an edit of another key must not close it.
        closed = control.closed if "control.closed" in keys else None
        with self._lock, ExitStack() as undo:
            if any(key.startswith("reconstructor.") for key in keys):
                undo.callback(solver.update, r0=solver.r0, noise=solver.noise)
                with blaming("reconstructor"):
                    solver.update(r0=config.reconstructor.r0, noise=config.reconstructor.noise)
            self.controller.update(
                gain=config.gain, leak=control.leak, delay=control.delay, closed=closed
            )
            undo.pop_all()
            self.config, self._weights = config, weights
        return keys

    def _conversion(self, reference: Array | None) -> Conversion:
        source, nothing = self._source, np.empty(0, np.intp)
        return Conversion(
            source=nothing if (np.diff(source) == 1).all() else source,
            partner=np.roll(source, len(source) // 2) if self._order.dark_is_zero else nothing,
            reference=np.zeros(len(source)) if reference is None else reference,
            factor=self._factor,
            scale=np.full(len(self.controller.commands), self._scale),
        )

    def _take_quickest(self, candidates: list[Reconstructor], conversion: Conversion) -> None:
        """Warm each back end up, and keep that with the least latency."""
        times, reasons = {}, []
        for solver in candidates:
            try:
                times[solver] = self._warm_up(solver, conversion)
            except BackendUnavailableError as error:
                if not times:
                    raise
                reasons.append(str(error))
        if (best := min(times, key=times.__getitem__)) is not self._reconstructor:
            self._warm_up(best, conversion)
        self.messages.clear()
        said = [f"{solver.backend} takes {1e6 * t:.0f} us a frame" for solver, t in times.items()]
        self.messages.append(
            (logging.INFO, f"back end {best.backend}: {'; '.join(said + reasons)}")
        )

    def _warm_up(self, solver: Reconstructor, conversion: Conversion) -> float:
        """Move the loop to a back end, and return its usual latency in seconds."""
        self._reconstructor = solver
        self.controller.rebuild(solver, conversion)
        results = self.controller.supervisor.law.results
        self.slopes, self.output, times = results.slopes, results.output, []
        for slopes in np.random.default_rng(0).normal(0, 0.1, (_WARM_UP, len(self.raw))):
            self.raw[self._source] = (conversion.reference + slopes / self._factor).clip(
                -1e30, 1e30
            )
            start = time.perf_counter()
            self.process(0)
            times.append(time.perf_counter() - start)
            self.prepare()
        self.controller.reset()
        return float(np.median(times))

    def _per_slope(self, key: str, name: str | None) -> Array | None:
        """Read a value for each slope, stored like a frame of the stream, into our order."""
        if not name:
            return None
        with blaming(key):
            values = self._read_frame(self.folder / name, key.rpartition(".")[2])
        return checks.finite_array(key, values).clip(-1e30, 1e30).astype(np.float32)

    def _read_frame(self, path: Path, name: str) -> Array:
        with suppress(ValueError):
            if (vector := read_array(path, name).squeeze()).shape == self._source.shape:
                return vector[self._source]
        with ExitStack() as stack:  # Pairs or maps, whose shape or names tell x from y.
            order = replace(self._order, scale=1.0, flip=None, dark_is_zero=False)
            stored = Source(path, order, mask=self._mask, markers=None).open(stack)
            if stored.frames.count != 1:
                raise ValueError(f"it must hold one frame, got {stored.frames.count}")
            return stored.read(0, 1)[0]

    def _read_weights(self, config: Config) -> Array | None:
        weights = self._per_slope("control.weights", config.control.weights)
        for extreme in () if weights is None else (weights.min(), weights.max()):
            checks.number("control.weights", extreme, 0, MAX_WEIGHT)
        return weights

    def _build_controller(self) -> tuple[PseudoOpenLoop, Array | None]:
        """Return the controller, and where its outputs act."""
        config, output, solver = self.config, self.config.output, self._reconstructor
        unit = abs(self._scale) * (1 + 1e-6)  # With room for scaling to round up.
        options: dict[str, Any] = {
            **config.control.model_dump(include={"leak", "delay", "predict", "max_slope", "guard"}),
            "gain": config.gain,
            "feedback": config.feedback,
            "stroke": output.stroke / unit,
            "max_change": output.max_change / unit,
        }
        interaction = self._read_interaction()
        mirror = None
        if output.matrix:
            with blaming("output.matrix"):
                mirror = checks.finite_array(
                    "it", read_array(self.folder / output.matrix, "matrix")
                )
                if mirror.shape[1:] != (count := self.sensor.nodes.size,):
                    raise ValueError(f"it must have shape (A, {count}), got {mirror.shape}")
        elif output.kind != "phase" and interaction is not None:
            with blaming("output.interaction"), warnings.catch_warnings(action="ignore"):
                loop = PseudoOpenLoop.from_interaction(  # The server reports the kind of fit.
                    solver, interaction, truncation=output.truncation, **options
                )
            found = loop.registration
            return loop, found.centres if found and found.local else None
        elif output.kind == "commands":
            drawn = Mirror.for_sensor(self.sensor, output.profile, output.coupling)
            return PseudoOpenLoop(solver, drawn, **options), drawn.centres
        nodes = np.argwhere(np.ones(self.sensor.nodes.shape))[:, ::-1] * self.sensor.pitch
        places = np.where(self.sensor.nodes.reshape(-1, 1), nodes, np.nan)
        loop = PseudoOpenLoop(solver, mirror, interaction=interaction, **options)
        return loop, places if mirror is None else None

    def _read_interaction(self) -> Array | None:
        if not self.config.output.interaction:
            return None
        with blaming("output.interaction"):
            measured = read_array(self.folder / self.config.output.interaction, "interaction")
        measured = checks.finite_array("output.interaction", measured)
        if measured.ndim != 2 or len(measured) != self._source.size:
            raise ValueError(
                f"output.interaction must be ({self._source.size}, A), got {measured.shape}"
            )
        # It was measured as raw slopes that an output adds. The controller's are taken away.
        return -self._scale * self._factor[:, None] * measured[self._source]
