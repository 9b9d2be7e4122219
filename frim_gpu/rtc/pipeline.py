"""From a stream's raw slopes to its output: units, the controller, and live changes."""

import threading
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.conventions import STACKED_MASKS, parse_mask, resolve_convention
from frim_gpu.formats.arrays import read_array, read_mask
from frim_gpu.priors import resolve_prior
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.rtc.config import LIVE, Config
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import MAX_WEIGHT
from frim_gpu.turbulence import VonKarman


class Pipeline:
    """Built from a configuration, whose file names start from `folder`, and then warmed up.

    Attributes
    ----------
    raw : (2M,) float32
        Where a frame goes before `process`.
    slopes, output : float32
        The frame in radians, and what `process` made of it.
    """

    def __init__(self, config: Config, folder: Path) -> None:
        self.config, self.folder = config, folder
        optics, solver, output = config.sensor, config.reconstructor, config.output
        if optics.mask is None:
            mask = ShackHartmann.annular(optics.subapertures, optics.obscuration).mask
        else:
            mask = read_mask(folder / optics.mask, optics.convention in STACKED_MASKS)
        self.sensor = ShackHartmann(parse_mask(mask)[0], optics.pitch)
        convention = resolve_convention(
            optics.convention,
            optics.scale,
            layout=optics.layout,
            order=optics.order,
            flip=optics.flip,
        )
        self._source, factor = convention.mapping(mask)
        self._in_order = bool((np.diff(self._source) == 1).all())
        self._factor = factor.astype(np.float32)
        self._reference = self._per_slope("sensor.reference", optics.reference)
        self._weights = self._read_weights(config)

        self._reconstructor = Reconstructor(
            self.sensor,
            VonKarman(solver.r0, solver.outer_scale),
            solver.noise,
            resolve_prior(solver.prior, folder),
            solver.backend,
            iterations=solver.iterations,
            threads=solver.threads,
        )
        mirror, interaction = self._corrector()
        self.controller = PseudoOpenLoop(
            self._reconstructor,
            mirror,
            interaction=interaction,
            gain=config.gain,
            leak=config.control.leak,
            delay=config.control.delay,
            stroke=output.stroke / abs(output.scale) * (1 - 1e-6),  # Room for scaling to round up.
            feedback=config.feedback,
        )
        self.raw, self.slopes = np.ones((2, self.sensor.n_slopes), np.float32)
        self.output = np.zeros_like(self.controller.commands)
        self.shape = self.sensor.nodes.shape if output.kind == "phase" else self.output.shape
        self._lock = threading.Lock()
        for _ in range(3):
            self.process(0)
        self.controller.update(closed=config.control.closed)
        self.controller.reset()

    def process(self, skipped: int) -> bool:
        """Turn `raw` into `output`, after `skipped` frames. Return whether it was usable."""
        with self._lock, np.errstate(over="ignore", invalid="ignore"):
            if self._in_order:
                np.copyto(self.slopes, self.raw)
            else:
                self.raw.take(self._source, out=self.slopes, mode="wrap")
            if self._reference is not None:
                self.slopes -= self._reference
            self.slopes *= self._factor
            self.controller.skip(skipped)
            commands = self.controller.step(self.slopes, weights=self._weights)
            np.multiply(commands, self.config.output.scale, out=self.output)
        return not self.controller.held

    def resume(self, output: Array) -> None:
        """Start from what the mirror holds, so that it does not jump."""
        held = np.nan_to_num(output.ravel().astype(np.float64), posinf=0, neginf=0)
        self.controller.reset(held.clip(-1e30, 1e30) / self.config.output.scale)

    def change(self, config: Config) -> list[str]:
        """Adopt all of a new configuration or none of it, and return the keys that changed."""
        keys = self.config.changes(config)
        if fixed := [key for key in keys if key not in LIVE]:
            raise ValueError(f"{fixed[0]} cannot change while the loop runs")
        weights = self._read_weights(config)
        self._reconstructor.update(r0=config.reconstructor.r0, noise=config.reconstructor.noise)
        with self._lock:
            control = config.control
            self.controller.update(gain=config.gain, leak=control.leak, closed=control.closed)
            self.config, self._weights = config, weights
        return keys

    def _per_slope(self, key: str, name: str | None) -> Array | None:
        """Read a value for each slope, in the stream's order, and put them in ours."""
        if name is None:
            return None
        values = checks.finite_array(key, read_array(self.folder / name, key)).ravel()
        if values.size != self._source.size:
            raise ValueError(f"{key} must hold {self._source.size} values, got {values.size}")
        return values[self._source].clip(-1e30, 1e30).astype(np.float32)

    def _read_weights(self, config: Config) -> Array | None:
        weights = self._per_slope("control.weights", config.control.weights)
        for extreme in () if weights is None else (weights.min(), weights.max()):
            checks.number("control.weights", extreme, 0, MAX_WEIGHT)
        return weights

    def _corrector(self) -> tuple[Any, Array | None]:
        """Return the controller's `mirror` and `interaction`."""
        output, interaction = self.config.output, None
        if output.interaction:
            measured = checks.finite_array(
                "output.interaction", read_array(self.folder / output.interaction, "interaction")
            )
            if measured.ndim != 2 or len(measured) != self._source.size:
                raise ValueError(
                    f"output.interaction must be ({self._source.size}, A), got {measured.shape}"
                )
            # It was measured as raw slopes that an output adds. The controller's are taken away.
            interaction = -output.scale * self._factor[:, None] * measured[self._source]
        if output.kind == "phase":
            return None, interaction
        if output.kind == "commands":
            return Mirror.for_sensor(self.sensor, output.profile, output.coupling), interaction
        if output.matrix:
            return read_array(self.folder / output.matrix, "matrix"), interaction
        assert interaction is not None
        return np.linalg.pinv(interaction, rtol=output.truncation) @ self.sensor.matrix, interaction
