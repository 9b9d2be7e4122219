"""Pseudo-open-loop control."""

import copy
import math
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from frim_gpu.backends.products import Product, product
from frim_gpu.control.influence import thin
from frim_gpu.control.mirror import Mirror, resampler
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

MAX_DELAY = 100
"""The longest delay, in frames."""


class Estimator(Protocol):
    """What the controller needs of a `Reconstructor`."""

    sensor: ShackHartmann
    dtype: np.dtype

    @property
    def report(self) -> Any:
        """Has a `residual`, which is not finite after a frame of no use."""

    def step(self, slopes: ArrayLike, out: Any, *, weights: ArrayLike | None) -> Array:
        """Write a frame's phase to `out`."""

    def reset(self) -> None:
        """Forget the past frames."""


class PseudoOpenLoop:
    """A controller that adds the mirror back to the slopes, so that the prior applies to them.

    Each frame, with D the interaction matrix and F the fit of a phase to commands:

        w = reconstructor.step(slopes + D c[delay frames ago])
        c = clip((1 − leak) c + gain (F w − c), ±stroke)

    Commands have the sign of the phase, and the mirror subtracts its surface from the light.

    Parameters
    ----------
    reconstructor : Reconstructor
    mirror : Mirror or (A, (ny + 1)(nx + 1)) matrix, optional
        A matrix maps the flattened phase to commands or modes. By default the command is the
        flattened phase itself.
    interaction : (2M, A) matrix, optional
        The slopes of each command's surface. By default, the Fried model of `mirror`.
    gain, leak, stroke
        See `update`.
    delay : float
        Frames from a measurement to the first one that sees its command: from 1 to 100.
    feedback : bool
        False for a sensor that does not look through the mirror.

    Attributes
    ----------
    commands : (A,) ndarray
    phase : (ny + 1, nx + 1) ndarray
        The estimate of the uncorrected phase.
    open_loop_slopes : (2M,) ndarray
        What it was made from. Each `step` overwrites these three.
    held : bool
        Whether the last frame had no usable slope, and so left the commands alone.
    """

    def __init__(
        self,
        reconstructor: Estimator,
        mirror: Mirror | ArrayLike | None = None,
        *,
        interaction: ArrayLike | None = None,
        gain: float = 0.5,
        leak: float = 0.0,
        delay: float = 1,
        stroke: float = math.inf,
        feedback: bool = True,
    ) -> None:
        self.reconstructor = reconstructor
        sensor, dtype = reconstructor.sensor, reconstructor.dtype
        self._lag, self._fraction = divmod(checks.number("delay", delay, 1, MAX_DELAY), 1)
        self.gain, self.leak, self.stroke, self.closed = 0.0, 0.0, math.inf, True
        self.update(gain=gain, leak=leak, stroke=stroke)
        if not isinstance(mirror, Mirror | None):
            mirror = _matrix("mirror", mirror, None, sensor.nodes.size)
        self._project, count = _projection(sensor, mirror, dtype)
        self._interact = None
        if feedback and interaction is None:
            self._interact = _fried_model(sensor, mirror, dtype)
        elif feedback:
            self._interact = product(
                _matrix("interaction", interaction, sensor.n_slopes, count), dtype
            )
        self.phase, self.held = np.zeros(sensor.nodes.shape, dtype), False
        self.commands, self._target, self._seen = np.zeros((3, count), dtype)
        self._past = list(np.zeros((int(self._lag) + 1, count), dtype))  # The newest first.
        self.open_loop_slopes, self._added = np.zeros((2, sensor.n_slopes), dtype)

    def step(self, slopes: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
        """Take (2M,) residual slopes in radians, and return `commands`. It allocates no array."""
        measured = checks.real_array("slopes", slopes, unit="rad")
        if measured.shape != self.open_loop_slopes.shape:
            raise ValueError(
                f"slopes must have shape {self.open_loop_slopes.shape}, got {measured.shape}"
            )
        with np.errstate(over="ignore", invalid="ignore"):
            np.copyto(self.open_loop_slopes, measured)
            if self._interact is not None:
                np.subtract(self._past[-1], self._past[-2], out=self._seen)
                self._seen *= self._fraction
                self._seen += self._past[-2]
                self._interact(self._seen, self._added)
                self.open_loop_slopes += self._added
            self.reconstructor.step(self.open_loop_slopes, self.phase, weights=weights)
            self.held = not math.isfinite(self.reconstructor.report.residual)
            if self.closed and not self.held:
                self._integrate()
        self._limit()
        self.skip(1)
        return self.commands

    def skip(self, frames: int) -> None:
        """Record that the commands stood for this many frames, which `step` was not given."""
        for _ in range(min(frames, len(self._past))):
            self._past.insert(0, self._past.pop())
            np.copyto(self._past[0], self.commands)

    def update(
        self,
        *,
        gain: float | None = None,
        leak: float | None = None,
        stroke: float | None = None,
        closed: bool | None = None,
    ) -> None:
        """Change settings between two frames. A refused value changes nothing.

        Parameters
        ----------
        gain : float
            The fraction of the way to the new estimate that a frame moves, from 0 to 2.
        leak : float
            The fraction of the commands that a frame forgets, from 0 to 1.
        stroke : float
            The largest size of a command, in its own unit. It may be infinite.
        closed : bool
            False opens the loop: the commands stand, and the phase is still estimated.
        """
        gain = self.gain if gain is None else checks.number("gain", gain, 0, 2)
        leak = self.leak if leak is None else checks.number("leak", leak, 0, 1)
        stroke = self.stroke if stroke is None else stroke
        if stroke != math.inf:
            stroke = checks.positive("stroke", stroke, unit="rad")
        closed = self.closed if closed is None else checks.flag("closed", closed)
        self.gain, self.leak, self.stroke, self.closed = gain, leak, stroke, closed
        # Rounded down in float32, so that no cast of a command can pass the stroke.
        bound = np.float32(min(stroke, 1e30))
        self._bound = float(bound if float(bound) <= stroke else np.nextafter(bound, np.float32(0)))

    def reset(self, commands: ArrayLike = 0.0) -> None:
        """Start again, from a mirror that holds `commands`."""
        self.commands[:] = np.clip(
            checks.finite_array("commands", commands, unit="rad"), -1e30, 1e30
        )
        self._limit()
        self.skip(len(self._past))
        self.reconstructor.reset()
        self.phase.fill(0)
        self._project(self.phase.ravel(), self._target)

    def __copy__(self) -> "PseudoOpenLoop":
        """A copy goes on from the same state, with a reconstructor and a mirror of its own."""
        return copy.deepcopy(self)

    def _integrate(self) -> None:
        self._project(self.phase.ravel(), self._target)
        self.held = not math.isfinite(self._target.sum())
        if not self.held:
            self._target *= self.gain
            self.commands *= 1 - self.leak - self.gain
            self.commands += self._target

    def _limit(self) -> None:
        np.minimum(self.commands, self._bound, out=self.commands)
        np.maximum(self.commands, -self._bound, out=self.commands)


def _matrix(name: str, values: Any, rows: int | None, columns: int) -> Any:
    matrix = (
        sparse.csr_array(values) if sparse.issparse(values) else checks.finite_array(name, values)
    )
    if sparse.issparse(matrix):
        checks.finite_array(name, matrix.data)
    if matrix.ndim != 2 or matrix.shape != (rows or matrix.shape[0] or 1, columns):
        raise ValueError(f"{name} must have shape ({rows or 'A'}, {columns}), got {matrix.shape}")
    return matrix


def _projection(sensor: ShackHartmann, mirror: Any, dtype: np.dtype) -> tuple[Product, int]:
    """Return F, and the number of commands."""
    if mirror is None:
        return _pass_on, sensor.nodes.size
    if not isinstance(mirror, Mirror):
        return product(mirror, dtype), mirror.shape[0]
    steps = product(resampler(sensor, mirror.centres), dtype), mirror.tracker(dtype)
    return partial(_chain, *steps, np.zeros(len(mirror.centres), dtype)), len(mirror.centres)


def _chain(first: Product, second: Product, between: Array, x: Array, out: Array) -> None:
    first(x, between)
    second(between, out)


def _pass_on(phase: Array, out: Array) -> None:
    np.copyto(out, phase)


def _fried_model(sensor: ShackHartmann, mirror: Any, dtype: np.dtype) -> Product:
    """Return the D that the Fried operator predicts. Its two factors are sparser than it is."""
    if mirror is None:
        return product(sensor.matrix, dtype)
    inside = np.flatnonzero(sensor.nodes)
    if isinstance(mirror, Mirror):
        shapes = thin(mirror.matrix(sensor.points))
    else:
        dense = mirror.toarray() if sparse.issparse(mirror) else mirror
        shapes = np.linalg.pinv(dense[:, inside], rtol=1e-6)
    steps = product(shapes, dtype), product(sensor.matrix[:, inside], dtype)
    return partial(_chain, *steps, np.zeros(inside.size, dtype))
