"""Pseudo-open-loop control (POLC): the object that users hold."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu.control import mirror_model
from frim_gpu.control.calibration.registration import Registration
from frim_gpu.control.configuration import configure
from frim_gpu.control.design import design_law
from frim_gpu.control.estimator import Estimator
from frim_gpu.control.mirror.actuators import Mirror
from frim_gpu.control.mirror_model import MirrorModel
from frim_gpu.control.settings import Auto, Settings, limit
from frim_gpu.control.supervision.noise_tuner import NoiseTuner
from frim_gpu.control.supervision.supervisor import Supervisor
from frim_gpu.law.operators import Configuration, Conversion
from frim_gpu.law.plain import Law, Saved
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import MAX_SLOPE


def _setting(name: str, read: Any = None) -> Any:
    """Return a property whose assignment does what `update` does."""
    return property(
        read or (lambda self: getattr(self.supervisor.settings, name)),
        lambda self, value: self._adopt({name: value}),
        doc="See `update`.",
    )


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
    mirror : Mirror, list of Mirror, or (A, (ny + 1)(nx + 1)) matrix, optional
        It is fitted by least squares. Tomography takes several, at any heights, and fits them over
        its `directions`. The commands are then theirs in turn.
        A matrix maps the flattened phase to commands or modes. By default the command is the
        flattened phase itself.
    interaction : (2M, A) matrix, optional
        The slopes of each command's surface. By default, the Fried model of `mirror`. It warns
        if the two disagree enough to be unsafe.
    gain, leak, delay, stroke, max_change
        See `update`. They are attributes too, and an assignment does what `update` does.
    feedback : bool
        False for a sensor that does not look through the mirror.
    predict : bool
        Learn to predict the phase across the delay, and do so whenever that helps. With
        tomography it needs one direction, or `average=True`.
    vibration : bool
        Find the narrow lines in tip, tilt and focus, and cancel them across the delay.
    optical_gain : float or "auto"
        The slopes are divided by it. "auto" follows it while the loop is closed, by a small
        dither, as a pyramid or a quad cell needs. The attribute has the one in use.
    offload : array_like, optional
        A time constant in frames for each mirror or each command, or 0 for a fast one. A slow one
        only takes over the mean of what it can make, which the fast ones give up in the same move.
    max_slope : float, optional
        A slope past this many radians is missing, unless the whole pupil tilts with it. By
        default, ten times the RMS that the turbulence and the noise give, and at least 20.
    guard : bool
        Keep the commands within a few times what the sky needs, whatever fails, and warn.

    Attributes
    ----------
    commands : (A,) ndarray
    phase : (ny + 1, nx + 1) ndarray
        The estimate of the uncorrected phase. A fit over a field is quicker until this is read.
    open_loop_slopes : (2M,) ndarray
        What it was made from, with NaN for a missing slope. Each `step` overwrites these three.
        Both lack any vibration that has been cancelled.
    registration : Registration or None
        What `from_interaction` found.
    """

    noise_tuner: NoiseTuner | None = None  # `build_loop` gives it one.
    _mirrors: Sequence[Mirror] = ()
    _watched: Sequence[tuple[Mirror, Array]] = ()  # Each mirror, and its live actuators so far.
    _pending: bool  # Whether the last frame is still to be prepared for.

    gain = _setting("gain", lambda self: self.supervisor.gain)
    delay = _setting("delay", lambda self: self.supervisor.delay)
    closed = _setting("closed", lambda self: self.supervisor.settings.closed and not self.probing)
    leak, stroke, max_change = map(_setting, ("leak", "stroke", "max_change"))
    commands = property(attrgetter("law.results.commands"))
    open_loop_slopes = property(attrgetter("law.results.pol_slopes"))
    optical_gain = property(attrgetter("supervisor.optical_gain"))
    phase = property(lambda self: self.law.phase())

    def __init__(
        self,
        reconstructor: Estimator,
        mirror: Mirror | Sequence[Mirror] | ArrayLike | None = None,
        *,
        interaction: ArrayLike | None = None,
        gain: float | Auto = 0.5,
        leak: float = 0.0,
        delay: float | Auto = 1,
        stroke: float = math.inf,
        feedback: bool = True,
        predict: bool = False,
        max_change: float = math.inf,
        max_slope: float | None = None,
        guard: bool = True,
        vibration: bool = False,
        offload: ArrayLike | None = None,
        optical_gain: float | Auto = 1.0,
    ) -> None:
        settings = Settings(gain, leak, delay, stroke, max_change, optical_gain)
        model = reconstructor.measurement
        self._mirrors = mirror_model.mirrors_in(mirror)
        mirrors = mirror_model.described(model, mirror, interaction, bool(feedback), offload)
        if self._mirrors:
            self._described = copy.deepcopy((interaction, bool(feedback), offload))
        self._start(reconstructor, mirrors, settings, predict, max_slope, guard, vibration)

    @classmethod
    def from_interaction(
        cls,
        reconstructor: Estimator,
        matrix: ArrayLike,
        gain: float | Auto = 0.7,
        delay: float | Auto = 2,
        *,
        dense: bool = False,
        truncation: float | None = None,
        leak: float = 0.0,
        stroke: float = math.inf,
        max_change: float = math.inf,
        feedback: bool = True,
        offload: ArrayLike | None = None,
        optical_gain: float | Auto = 1.0,
        **options: Any,
    ) -> Self:
        """Build a controller from a measured interaction matrix alone, and stable on that matrix.

        If the commands are local actuators, it finds where they are, and a large loop is O(N).
        Otherwise it fits the phase by a dense matrix, and a large loop warns. See `registration`.

        Parameters
        ----------
        reconstructor : Reconstructor or Tomography
            With the latter it finds each mirror's height too, and warns of a misplaced sensor.
        matrix : (2M, A) matrix
            The slopes in radians that a unit of each command *takes away*, which is the opposite
            sign to that of `serve`. The commands, and `stroke`, are in that unit and order.
        gain, delay, leak, stroke, max_change, feedback, offload, optical_gain, **options
            As for the constructor.
        dense : bool
            Take the dense fit in any case, with no warning.
        truncation : float, optional
            The least singular value that the dense fit keeps, over the largest, once the columns
            are in one unit. By default each mode fades out as it sinks into the matrix's noise.
        """
        if wrong := options.keys() & {"mirror", "interaction"}:
            raise TypeError(f"from_interaction finds the {wrong.pop()} by itself")
        settings = Settings(gain, leak, delay, stroke, max_change, optical_gain)
        dense = checks.flag("dense", dense)
        truncation = None if truncation is None else checks.number("truncation", truncation, 0, 1)
        model = reconstructor.measurement
        mirrors = mirror_model.measured(model, matrix, dense, truncation, bool(feedback), offload)
        loop = cls.__new__(cls)
        loop._start(reconstructor, mirrors, settings, **options)
        assert loop.registration
        assert mirrors.measured
        if not (loop.registration.local or dense or mirrors.measured.is_small):
            warnings.warn(f"{loop.registration}; dense=True says that you expect it", stacklevel=2)
        return loop

    def step(self, slopes: Any, *, weights: ArrayLike | None = None) -> Array:
        """Take (2M,) residual slopes in radians, and return `commands`.

        On the CUDA back end, slopes on the GPU give CuPy commands, and the host does not wait.
        """
        if self._pending:
            self.prepare()
        supervisor = self.supervisor
        for mirror, alive in self._watched:
            if mirror.alive is not alive:
                self._drop_dead_actuators()
                break
        if self.reconstructor.measurement is not supervisor.model:
            supervisor.follow(self.reconstructor.measurement)
        self.reconstructor.run_law(supervisor.law, slopes, weights)
        self._pending = True
        return supervisor.law.results.commands

    def prepare(self) -> None:
        """Do the work for the next frame that needs no slopes. Call it once the commands are out.

        That is optional, and shortens the latency: otherwise the next `step` does it first.
        """
        if self._pending:
            self._pending = False
            self.supervisor.learn()
            with self.reconstructor.lock:  # The law borrows the solver's threads.
                self.supervisor.law.prepare()
            self.supervisor.tick()
            if self.noise_tuner:
                gains = self.supervisor.smoothing, self.optical_gain
                self.noise_tuner.tick(self.reconstructor, self.law, *gains)

    def skip(self, frames: int) -> None:
        """Record that the commands stood for this many frames, which `step` was not given."""
        if frames > 0:
            self.prepare()
            law = self.law
            for _ in range(min(frames, law.configuration.depth)):
                self.supervisor.learn()
                law.skip()
                self.supervisor.tick()

    def update(
        self,
        *,
        gain: float | Auto | None = None,
        leak: float | None = None,
        delay: float | Auto | None = None,
        stroke: float | None = None,
        closed: bool | None = None,
        max_change: float | None = None,
    ) -> None:
        """Change settings between two frames. A refused value changes nothing.

        Parameters
        ----------
        gain : float or "auto"
            The fraction of the way to the new estimate that a frame moves, from 0 to 2. "auto"
            follows the flux and the wind. A fit to tomography's layers stops it where the fit
            would ring. The attribute has the gain in use.
        leak : float
            The fraction of the commands that a frame forgets, from 0 to 1.
        delay : float or "auto"
            Frames from a measurement to the first one that sees its command: from 1 to 100, but
            it can grow only to 16. "auto" probes the mirror before the loop closes, for at most
            300 frames, and finds the `scale` too.
        stroke : float
            The largest size of a command, in its own unit. It may be infinite.
        closed : bool
            False opens the loop: the commands stand, and the phase is still estimated.
        max_change : float
            The most that a command moves in one frame, in its own unit. It may be infinite.
        """
        given = {
            "gain": gain,
            "leak": leak,
            "delay": delay,
            "stroke": stroke,
            "closed": closed,
            "max_change": max_change,
        }
        self._adopt({name: value for name, value in given.items() if value is not None})

    def reset(self, commands: ArrayLike = 0.0) -> None:
        """Start again, from a mirror that holds `commands`. An open loop stays open."""
        values = checks.finite_array("commands", commands, "rad")
        bound = self.supervisor.settings.bound
        origin = self.supervisor.origin
        values = np.broadcast_to(values, self.commands.shape).clip(-bound - origin, bound - origin)
        with self.reconstructor.lock:
            self.supervisor.reset(values)
        self._pending = False
        self.reconstructor.reset()
        if self.noise_tuner:
            self.noise_tuner.restart(self.reconstructor, self.supervisor.smoothing)

    @property
    def held(self) -> bool:
        """Whether the last frame left the commands alone, since it had no usable slope."""
        return self.law.held or bool(self.supervisor.blindness)

    @property
    def predicting(self) -> bool:
        """Whether the predictor has learned enough, and is now doing better than the plain law."""
        return bool(self.supervisor.learner and self.supervisor.learner.active)

    @property
    def vibrations(self) -> list[tuple[str, float, float]]:
        """Each line that is being cancelled: its mode, cycles a frame, and radians RMS."""
        tuner = self.supervisor.vibration_tuner
        return tuner.cancelled() if tuner else []

    @property
    def probing(self) -> bool:
        """Whether `delay="auto"` is at work. The loop closes when it is done."""
        return self.supervisor.probe is not None

    @property
    def scale(self) -> float:
        """The true mirror over its matrix, with the sign, as `delay="auto"` found it. Else 1."""
        return self.supervisor.scale

    @property
    def fault(self) -> str | None:
        """Why the loop has opened by itself, until `update(closed=True)`."""
        return self.supervisor.fault

    @property
    def notice(self) -> str | None:
        """A fault in spite of which the loop stays closed: what it leaves out, or why it holds."""
        return self.supervisor.notice

    @property
    def knows_delay(self) -> bool:
        """Whether `delay` was given, or has been measured. For `serve`."""
        return self.supervisor.knows_delay

    @property
    def is_under_test(self) -> bool:
        """Whether the guard has taken the mirror, to find the cause of an alarm. For `serve`."""
        return self.supervisor.is_checking

    @property
    def law(self) -> Law:
        """The back end's frame, with its state and its results. It is not public."""
        return self.supervisor.law

    def report_to(self, listener: Callable[[int, str], object]) -> None:
        """Hand over each message and its logging level, in place of a warning. For `serve`."""
        self.supervisor.report = listener

    def rebuild(self, reconstructor: Estimator, conversion: Conversion) -> None:
        """Start again on a twin, and in other units. For `serve`."""
        self.reconstructor = reconstructor
        self._attach(replace(self.law.configuration, conversion=conversion))
        self.reset()

    def displace(self, origin: Array, reference: Array, offset: Array, strokes: Array) -> None:
        """Add an `origin` to the output, within these strokes, and take another raw `reference`.

        The `offset` has the radians that the origin makes, which follow the optical gain. The loop
        goes on about them as it did before. For `serve`.
        """
        self.prepare()
        self.supervisor.origin = origin
        self.supervisor.strokes = strokes
        self.supervisor.limit()
        self.supervisor.slope_scale.refer(self.law, reference, offset)

    def inherit(self, other: "PseudoOpenLoop") -> None:
        """Go on with what another loop of the same sensors and mirrors has found. For `serve`."""
        self.supervisor.inherit(other.supervisor)
        self.reconstructor.resume_from(other.reconstructor)

    def __getstate__(self) -> dict[str, Any]:
        saved = self.law.configuration, self._saved()
        return vars(self) | {"_saved_law": saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach(*vars(self).pop("_saved_law"))

    def __copy__(self) -> "PseudoOpenLoop":
        """A copy goes on from the same state, with a reconstructor and a mirror of its own."""
        return copy.deepcopy(self)

    def _start(
        self,
        reconstructor: Estimator,
        mirrors: MirrorModel,
        settings: Settings,
        predict: bool = False,
        max_slope: float | None = None,
        guard: bool = True,
        vibration: bool = False,
    ) -> None:
        vibration = checks.flag("vibration", vibration)
        predict = checks.flag("predict", predict)
        guard = checks.flag("guard", guard)
        max_slope = None if max_slope is None else min(limit("max_slope", max_slope), MAX_SLOPE)
        model = reconstructor.measurement
        operators, registration = design_law(reconstructor, mirrors, settings, vibration)
        count = operators.fitting.fit.shape[0]
        alive = self._watch_mirrors() if self._mirrors else np.ones(count, bool)
        self.reconstructor = reconstructor
        self.registration: Registration | None = registration
        self.supervisor = Supervisor(model, settings, mirrors.feedback, guard, alive, max_slope)
        delay = 1.0 if settings.delay == "auto" else settings.delay
        configuration = configure(model, operators, delay, predict)
        if settings.optical_gain != 1:  # It acts through the conversion's factor.
            ones = np.ones(len(model.noise))
            unit = Conversion(reference=np.zeros_like(ones), factor=ones)
            configuration = replace(configuration, conversion=unit)
        self._attach(configuration)
        self._check(settings)
        self.supervisor.reset(np.zeros(count))
        self._pending = False

    def _adopt(self, changes: dict[str, Any]) -> None:
        self._check(replace(self.supervisor.settings, **changes))
        self.prepare()  # The guard may open the loop here, so the settings are read again.
        self.supervisor.adopt(replace(self.supervisor.settings, **changes))

    def _check(self, settings: Settings) -> None:
        for name in ("delay", "optical_gain"):
            if getattr(settings, name) == "auto" and not self.supervisor.feedback:
                raise ValueError(f'{name}="auto" needs feedback: a sensor that sees the mirror')
        depth = self.law.configuration.depth
        if settings.delay != "auto" and settings.delay >= depth:
            raise ValueError(f"delay must stay under {depth} in this loop, got {settings.delay:g}")

    def _attach(self, configuration: Configuration, saved: Saved | None = None) -> None:
        """Build the law, and go on from what another one `saved`."""
        self.supervisor.attach(self.reconstructor.build_law(configuration))
        if saved:
            self.law.load(saved)

    def _saved(self) -> Saved:
        self.prepare()
        return self.law.save()

    def _watch_mirrors(self) -> Array:
        self._watched = [(mirror, mirror.alive) for mirror in self._mirrors]
        return np.concatenate([mirror.alive for mirror in self._mirrors])

    def _drop_dead_actuators(self) -> None:
        """Design the law again, and go on from the same state."""
        if any(len(mirror.alive) != len(alive) for mirror, alive in self._watched):
            raise ValueError("the mirror has gained an actuator, so build the controller again")
        supervisor = self.supervisor
        alive = self._watch_mirrors()
        if not np.array_equal(alive, supervisor.alive):
            old = self.law.configuration
            mirrors = mirror_model.described(supervisor.model, self._mirrors, *self._described)
            operators, _ = design_law(self.reconstructor, mirrors, supervisor.settings, old.cancels)
            predicts = supervisor.learner is not None
            new = configure(supervisor.model, operators, old.depth - 1, predicts)
            self._attach(replace(new, conversion=old.conversion), self._saved())
            supervisor.alive = alive
            self._adopt({})
