"""Pseudo-open-loop control: the object that users hold."""

import copy
import math
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu import backends
from frim_gpu.backends.arithmetic import Arithmetic
from frim_gpu.backends.cuda.arithmetic import CudaArithmetic
from frim_gpu.backends.cuda.backend import CudaBackend
from frim_gpu.backends.cuda.foreign import on_gpu
from frim_gpu.backends.numpy import NumpyBackend
from frim_gpu.backends.staging import Staging
from frim_gpu.control import advice, law
from frim_gpu.control.estimator import Estimator, outcome_of, outlook_of, sensing_of
from frim_gpu.control.loop import Design, Loop
from frim_gpu.control.mirror import Mirror
from frim_gpu.control.registration import Registration
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import MAX_SLOPE

MAX_DELAY = 100
"""The longest delay, in frames."""

_WILD, _LEAST_WILD = 10.0, 20.0  # A wild slope: in standard deviations, and at least in radians.


class PseudoOpenLoop:
    """A controller that adds the mirror back to the slopes, so that the prior applies to them.

    Each frame, with D the interaction matrix and F the fit of a phase to commands:

        w = reconstructor.step(slopes + D c[delay frames ago])
        c = clip((1 − leak) c + gain (F w + bias − c), ±stroke)

    The bias is learned slowly, and removes what the prior leaves of a static aberration.
    Commands have the sign of the phase, and the mirror subtracts its surface from the light.
    On a real bench, use `from_interaction`.

    Parameters
    ----------
    reconstructor : Reconstructor or Tomography
        With tomography, the mirror is in the pupil, and every star sees it.
    mirror : Mirror or (A, (ny + 1)(nx + 1)) matrix, optional
        A matrix maps the flattened phase to commands or modes. By default the command is the
        flattened phase itself.
    interaction : (2M, A) matrix, optional
        The slopes of each command's surface. By default, the Fried model of `mirror`. It warns
        if the two disagree enough to be unsafe.
    gain, leak, stroke, max_change
        See `update`.
    delay : float
        Frames from a measurement to the first one that sees its command: from 1 to 100.
    feedback : bool
        False for a sensor that does not look through the mirror.
    predict : bool
        Learn to predict the phase across the delay, and do so whenever that helps.
    max_slope : float, optional
        A slope past this many radians is missing, unless the whole pupil tilts with it. By
        default, ten times the RMS that the turbulence and the noise give, and at least 20.

    Attributes
    ----------
    commands : (A,) ndarray
    phase : (ny + 1, nx + 1) ndarray
        The estimate of the uncorrected phase.
    open_loop_slopes : (2M,) ndarray
        What it was made from, with NaN for a missing slope. Each `step` overwrites these three.
    registration : Registration or None
        What `from_interaction` found.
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
        predict: bool = False,
        max_change: float = math.inf,
        max_slope: float | None = None,
    ) -> None:
        self.reconstructor, sensor = reconstructor, reconstructor.sensor
        self.registration: Registration | None = None
        self._mirror = mirror if isinstance(mirror, Mirror) else None
        self._alive = self._mirror.alive if self._mirror else None
        self._max_slope = None if max_slope is None else _limit("max_slope", max_slope)
        self._settings(gain, leak, stroke, True, max_change)
        delay = checks.number("delay", delay, 1, MAX_DELAY)
        feedback = bool(feedback)
        predict = checks.flag("predict", predict)
        if outlook_of(reconstructor).several_directions:
            raise ValueError("a mirror takes one phase, so give one direction, or average=True")
        sensing = sensing_of(reconstructor)
        found = law.describe(sensor, sensing, mirror, interaction, feedback)
        if feedback and interaction is not None and isinstance(reconstructor, Reconstructor):
            advice.warn_if_unsafe(reconstructor, self._mirror, found)
        settle = feedback and sensing is sensor.matrix  # No mirror can null several stars.
        self._attach(Design(sensor, sensing, found, delay, feedback, predict, settle), gpu=False)

    @classmethod
    def from_interaction(
        cls,
        reconstructor: Estimator,
        matrix: ArrayLike,
        gain: float = 0.7,
        delay: float = 2,
        *,
        dense: bool = False,
        truncation: float = 0.01,
        **options: Any,
    ) -> Self:
        """Build a controller from a measured interaction matrix alone.

        If the commands are local actuators, it finds where they are, and the loop is O(N).
        Otherwise it fits the phase by a dense matrix, and warns. See `registration`.

        Parameters
        ----------
        reconstructor : Reconstructor
        matrix : (2M, A) matrix
            The slopes in radians that a unit of each command takes away. The commands, and
            `stroke`, are in that unit and order.
        gain, delay, **options
            As for the constructor.
        dense : bool
            Take the dense fit in any case, with no warning.
        truncation : float
            The least singular value that the dense fit keeps, over the largest.
        """
        if wrong := options.keys() & {"mirror", "interaction"}:
            raise TypeError(f"from_interaction finds the {wrong.pop()} by itself")
        if outlook_of(reconstructor).beams:
            raise TypeError("from_interaction is for one sensor; with tomography, give a Mirror")
        sensor = reconstructor.sensor
        measured = law.as_matrix("matrix", matrix, sensor.n_slopes, None)
        if not abs(measured).max():
            raise ValueError("matrix is all zeros: no command moves a slope")
        dense = checks.flag("dense", dense)
        truncation = checks.number("truncation", truncation, 0, 1)
        found, registration = law.for_interaction(sensor, measured, dense, truncation)
        loop = cls(reconstructor, found, gain=gain, delay=delay, **options)  # type: ignore[arg-type]
        loop.registration = registration
        if not (registration.local or dense):
            warnings.warn(f"{registration}; dense=True says that you expect it", stacklevel=2)
        return loop

    def step(self, slopes: Any, *, weights: ArrayLike | None = None) -> Array:
        """Take (2M,) residual slopes in radians, and return `commands`. It allocates no array.

        On the CUDA back end, slopes on the GPU give CuPy commands, and the host does not wait.
        """
        if self._loop.pending:
            self.prepare()
        if self._cuda and on_gpu(slopes) != self._on_gpu:
            self._attach(self._loop.design, not self._on_gpu, self._saved())
        if self._mirror and self._mirror.alive is not self._alive:
            self._drop_dead_actuators(self._mirror)
        if outlook_of(self.reconstructor) is not self._outlook:
            self._follow_reconstructor()
        loop = self._loop
        change = self.max_change if self.closed else 0.0
        with loop.arithmetic.turn():
            frame, factors = self._staging.frame(slopes, weights)
            loop.step(frame, factors, self._wild, self.gain, self.leak, change)
            if self._on_gpu:
                self._staging.release(slopes, weights)
        return loop.commands

    def prepare(self) -> None:
        """Do the work for the next frame that needs no slopes. Call it once the commands are out.

        That is optional, and shortens the latency: otherwise the next `step` does it first.
        """
        if self._loop.pending:
            with self._loop.arithmetic.turn():
                self._loop.prepare(self.gain, self.leak, self.closed)

    def skip(self, frames: int) -> None:
        """Record that the commands stood for this many frames, which `step` was not given."""
        if frames > 0:
            self.prepare()
            with self._loop.arithmetic.turn():
                self._loop.skip(frames)

    def update(
        self,
        *,
        gain: float | None = None,
        leak: float | None = None,
        stroke: float | None = None,
        closed: bool | None = None,
        max_change: float | None = None,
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
        max_change : float
            The most that a command moves in one frame, in its own unit. It may be infinite.
        """
        given = gain, leak, stroke, closed, max_change
        present = self.gain, self.leak, self.stroke, self.closed, self.max_change
        self._settings(
            *(old if new is None else new for old, new in zip(present, given, strict=True))
        )
        self._set_bounds()

    def reset(self, commands: ArrayLike = 0.0) -> None:
        """Start again, from a mirror that holds `commands`."""
        values = checks.finite_array("commands", commands, unit="rad")
        bound = self._bound()
        with self._loop.arithmetic.turn():
            self._loop.reset(np.broadcast_to(values.clip(-bound, bound), self.commands.shape))
        self.reconstructor.reset()

    @property
    def held(self) -> bool:
        """Whether the last frame had no usable slope, and so left the commands alone."""
        return self._loop.arithmetic.held

    @property
    def predicting(self) -> bool:
        """Whether the predictor has learned enough, and is now doing better than the plain law."""
        return bool(self._loop.predictor and self._loop.predictor.learner.active)

    def __getstate__(self) -> dict[str, Any]:
        built = {"_loop", "_staging", "_cuda", "_outlook", "commands", "phase", "open_loop_slopes"}
        state = {name: value for name, value in vars(self).items() if name not in built}
        return state | {"_loop": (self._loop.design, False, self._saved())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach(*state["_loop"])

    def __copy__(self) -> "PseudoOpenLoop":
        """A copy goes on from the same state, with a reconstructor and a mirror of its own."""
        return copy.deepcopy(self)

    def _attach(self, design: Design, gpu: bool, saved: Any = None) -> None:
        """Build the loop on the host or on the GPU."""
        solver = self.reconstructor
        backend = outlook_of(solver).backend
        device = None
        self._cuda = isinstance(backend, CudaBackend)
        self._on_gpu = gpu
        arithmetic: Arithmetic
        if gpu and isinstance(backend, CudaBackend):
            arithmetic = CudaArithmetic(solver.dtype, backend)
            device = backend.device
        else:
            arithmetic = backends.host_arithmetic(
                solver.dtype, not isinstance(backend, NumpyBackend)
            )
        with arithmetic.turn():
            self._loop = loop = Loop(design, arithmetic, solver.step, outcome_of(solver))
            if saved:
                loop.load(saved)
        self._staging = Staging(len(loop.opened), loop.phase.shape, solver.dtype, device)
        self.commands, self.phase, self.open_loop_slopes = loop.commands, loop.phase, loop.opened
        self._set_bounds()
        self._follow_reconstructor()

    def _saved(self) -> Any:
        self.prepare()
        with self._loop.arithmetic.turn():
            return self._loop.save()

    def _settings(self, gain: Any, leak: Any, stroke: Any, closed: Any, change: Any) -> None:
        gains = checks.number("gain", gain, 0, 2), checks.number("leak", leak, 0, 1)
        limits = _limit("stroke", stroke), _limit("max_change", change)
        self.closed = checks.flag("closed", closed)
        (self.gain, self.leak), (self.stroke, self.max_change) = gains, limits

    def _bound(self) -> float:
        """Return the stroke, rounded down in float32 so that no cast of a command can pass it."""
        bound = np.float32(min(self.stroke, 1e30))
        return float(bound if float(bound) <= self.stroke else np.nextafter(bound, np.float32(0)))

    def _set_bounds(self) -> None:
        alive = np.ones(len(self.commands)) if self._alive is None else self._alive
        with self._loop.arithmetic.turn():
            self._loop.arithmetic.put(self._loop.bounds, alive * self._bound())

    def _drop_dead_actuators(self, mirror: Mirror) -> None:
        before = np.asarray(self._alive)
        design = self._loop.design
        if len(mirror.alive) != len(before):
            raise ValueError("the mirror has gained an actuator, so build the controller again")
        dead = np.flatnonzero(before & ~mirror.alive)
        self._alive = mirror.alive
        if dead.size:
            design = replace(design, law=design.law.without(mirror, dead))
            self._attach(design, self._on_gpu, self._saved())

    def _follow_reconstructor(self) -> None:
        """Take up its r0 and noise, which say what is wild and which slopes to trust."""
        self._outlook = outlook_of(self.reconstructor)
        noise, variance = self._outlook.noise, self._outlook.slope_variance
        usual = float(np.median(noise))
        loop = self._loop
        wild = self._max_slope or max(_WILD * math.sqrt(variance + usual**2), _LEAST_WILD)
        self._wild = min(wild, MAX_SLOPE)
        if loop.settler:
            trust = np.broadcast_to(np.minimum(usual / noise, 1) ** 2, loop.opened.shape)
            with loop.arithmetic.turn():
                loop.arithmetic.put(loop.settler.trust, trust)


def _limit(name: str, value: Any) -> float:
    return math.inf if value == math.inf else checks.positive(name, value, unit="rad")
