"""The host's share of a loop: its settings, and the slow decisions between frames."""

import logging
import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from frim_gpu.control.fit.aliasing import dealiasing_gain
from frim_gpu.control.noise import FIRST_GAIN
from frim_gpu.control.settings import Settings
from frim_gpu.control.supervision import gain, offload, vibration
from frim_gpu.control.supervision.command_guard import CommandGuard
from frim_gpu.control.supervision.gain import ROBUST, GainOptimiser
from frim_gpu.control.supervision.optical_gain import HALF_PERIOD, OpticalGainTracker, SlopeScale
from frim_gpu.control.supervision.predictor import Learner
from frim_gpu.control.supervision.probe import MOST_FRAMES, Probe
from frim_gpu.control.supervision.response import LONGEST, Response, growth, is_stable
from frim_gpu.control.supervision.stencil import TAPS
from frim_gpu.control.supervision.verdict import Finding, Verdict, model_errors, outcome
from frim_gpu.control.supervision.vibration import VibrationTuner
from frim_gpu.law.operators import margin, warm_start_at
from frim_gpu.law.plain import ALARM, Law
from frim_gpu.law.state import BATCH, STATUS, record
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

_BIAS_GAIN = 1.6  # The bias integrator's fastest rate, times the lag of the loop.
_LARGEST_OFFSET = 2.0  # The most radians of one slope that it takes in a frame.
_TOP_PREDICTING = 0.7  # The highest automatic gain where a predictor supplies the lead.
_TOP_SATURATING = 0.75  # And where the sensor may cease to answer. A higher one would then ring.
_LEAD = 0.5  # Frames.
_AVERAGING = 0.25  # A predictor lets as little noise through as this share of the gain would.
# A knock can end just as the mirror goes back. An instability comes again soon after each closing.
_SOON, _AT_ONCE = 300, 32  # Frames.
_TIRESOME = 5  # Such trips in a row, before a warning.
_HOPELESS = 1.1  # A growth in each frame that needs no second try.
_PASSING = 100  # Frames of blindness that need no warning, since a cloud may be the cause.
_ABOUT_RIGHT = 0.8, 1.25  # Scales that need no warning.
_WORKING = 0.25  # An optical gain. A mirror that is weaker must not widen the envelope.
_BETWEEN = 5  # A frame of their period on which the gain and the bias have nothing to do.
_RINGING = "the gain is too high, or the mirror is not as its matrix says"

logger = logging.getLogger(__name__)


def announce(level: int, message: str) -> None:
    """Warn of a fault, and log the rest. The level is critical if the loop has opened."""
    if level >= logging.ERROR:
        warnings.warn(message, stacklevel=1)
    else:
        logger.log(level, message)


@dataclass(eq=False)
class Supervisor:
    """Opens and closes a `law`, probes its mirror, and tunes its gain and its predictor.

    `gain`, `delay` and `scale` are those in use.
    """

    model: MeasurementModel
    settings: Settings
    feedback: bool
    guard: bool
    alive: Array
    max_slope: float | None
    report: Callable[[int, str], object] = announce
    strokes: Array | float = math.inf  # Each command's own, beside that of the settings.
    origin: Array | float = 0.0  # What the mirror has beside the commands. It counts toward those.

    gain: float = FIRST_GAIN
    delay: float = 1.0
    scale: float = 1.0
    fault: str | None = None
    blindness: str | None = None  # Why the mirror of a closed loop holds.
    probe: Probe | None = None
    learner: Learner | None = None
    vibration_tuner: VibrationTuner | None = None
    _known: bool = False  # Whether a probe has found the delay.
    _optimiser: GainOptimiser | None = None
    _tracker: OpticalGainTracker | None = None
    _unexplained_trips: int = 0
    _last_trip: int = 0  # The clock at the end of the last of those.
    _blind_since: int = 0
    _features: Any = None
    law: Law = field(init=False)
    slope_scale: SlopeScale = field(init=False)
    _commands: CommandGuard = field(init=False)

    def __post_init__(self) -> None:
        self.slope_scale = SlopeScale(self.settings.optical_gain)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "law"}

    @property
    def optical_gain(self) -> float:
        """The one in use."""
        return self.slope_scale.optical_gain

    @property
    def smoothing(self) -> float:
        """The gain of a plain loop that lets as much noise through, for `loop_noise`."""
        return _AVERAGING * self.gain if self.learner and self._optimiser else self.gain

    @property
    def _law_delay(self) -> float:
        """Adding the mirror back early gives the lead that a saturating sensor's low gain lacks."""
        has_lead = self._tracker and not self.law.state.features.size
        return max(self.delay - _LEAD, 1.0) if has_lead else self.delay

    @property
    def notice(self) -> str | None:
        """Why a closed loop's mirror holds, or else what the loop goes without."""
        causes = [verdict.cause for verdict in self._commands.exclusions]
        return self.blindness or "; ".join(causes) or None

    @property
    def knows_delay(self) -> bool:
        """Whether it was given, or has been found."""
        return self.settings.delay != "auto" or self._known

    @property
    def is_checking(self) -> bool:
        """Whether the guard is looking for the cause of an alarm."""
        return self._commands.check is not None

    def attach(self, law: Law) -> None:
        """Take up a law. A later one is for the same commands."""
        self.law = law
        if not hasattr(self, "_commands"):
            self._commands = CommandGuard(law, self.model, self.settings.optical_gain != 1)
        if self.settings.optical_gain == "auto" and not self._tracker:
            self._tracker = OpticalGainTracker(law, self.model.grid.nodes)
        self._take_optical_gain(self.optical_gain)

    def reset(self, commands: Array) -> None:
        """Start again from these commands. What a probe has found still holds."""
        law = self.law
        s = self.law.state
        for array in s:
            law.put(array, 0)
        law.put(s.commands, commands)
        scale = law.configuration.conversion.scale
        law.put(s.output, (commands + self.origin)[: len(scale)] * scale)
        law.put(s.sizes, law.configuration.sizes)
        self._clear_bias()
        law.flags.fill(0)
        law.history.fill(np.nan)
        law.clock = 0
        self._last_trip = 0
        self.probe = None
        self._commands.check = None
        self.follow(self.model)
        law.prepare()
        trace = law.get(s.trace[0]).copy()
        trace[:2] = np.nan
        law.put(s.trace, trace)
        self._take_delay(self.delay if self.settings.delay == "auto" else self.settings.delay)
        law.clock = 0
        self._switch()
        law.publish()

    def follow(self, model: MeasurementModel) -> None:
        """Take up a solver's r0 and noise, which say what is an outlier and what to trust."""
        self.model = model
        self._noise = float(np.median(model.noise))
        self._ignores_focus = any(beam.ignored > 2 for beam in model.beams)
        self._dealiasing_gain = dealiasing_gain(model)
        self._commands.follow(self.law, model, self.max_slope)
        self.adopt(self.settings)

    def adopt(self, settings: Settings) -> None:
        """Take up new settings."""
        old = self.settings
        self.settings = settings
        if settings.gain != "auto":
            self.gain = min(settings.gain, self.law.configuration.top_gain)
            self._optimiser = None
        elif not self._optimiser:
            self._optimiser = self._new_optimiser()
        if settings.delay != old.delay:
            self._known = False
            self._take_delay(self.delay if settings.delay == "auto" else settings.delay)
        if settings.closed:
            self.fault = None
        if (settings.closed, settings.delay) != (old.closed, old.delay):
            self._switch()
        self.limit()
        self._write()

    def limit(self) -> None:
        """Take up the `strokes` and the `origin`."""
        bounds = np.minimum(self.settings.bound, self.strokes)
        origin = np.clip(self.origin, -bounds, bounds) * np.ones(len(self.alive))
        strokes = np.where(self.alive, [-bounds - origin, bounds - origin], 0)
        self.law.put(self.law.state.origin, origin)
        self._commands.set_strokes(self.law, strokes)

    def inherit(self, other: "Supervisor") -> None:
        """Take over the bias and the probe's findings of a loop on the same bench."""
        self.law.put(self.law.state.bias, other.law.get(other.law.state.bias))
        if other.knows_delay:
            self._known = other._known
            self.scale = other.scale
            self._take_delay(other.delay)
            self._switch()
        self._take_optical_gain(other.optical_gain)

    def learn(self) -> None:
        """Teach any predictor the oldest features. A GPU hands them over a batch at a time.

        It comes before the law prepares, which works out part of the next frame's correction.
        """
        law = self.law
        if not self.learner:
            return
        if law.clock % BATCH == 0:
            self._features = law.get(law.state.features)
        if self.learner.learn(self._features[law.clock % BATCH], self.gain):
            law.put(law.state.taps, self.learner.taps)
            self._write()

    def tick(self) -> None:
        """Look at the frame that has just passed."""
        law = self.law
        if self.probe:
            if self.probe.advance(law, np.ptp(self._commands.strokes, axis=0) / 2):
                self._conclude_probe(self.probe.response)
        elif self.settings.closed:
            if law.clock >= self._commands.due or law.flags[ALARM]:
                self._guard_commands()
            elif self._optimiser and law.clock % gain.PERIOD == 0:
                self._optimise(self._optimiser)
            if self._tracker and law.clock % HALF_PERIOD == 2 and not self.is_checking:
                self._track(self._tracker)
            if self.vibration_tuner and law.clock % vibration.PERIOD == _BETWEEN:
                self.vibration_tuner.look(law)
            if (slow := law.configuration.offload) and law.clock % offload.period_of(slow) == 0:
                offload.plan_move(law, slow, self._commands.strokes)

    def _track(self, tracker: OpticalGainTracker) -> None:
        answer = tracker.advance(self.law, self.gain, self.scale, self.delay)
        if answer is not None:
            self._commands.confirm(self.law, answer * self.optical_gain > _WORKING)
            self._take_optical_gain(tracker.step_for(answer) * self.optical_gain)

    def _guard_commands(self) -> None:
        law = self.law
        if not (self.guard and self.feedback):
            self._commands.due = sys.maxsize
        elif verdict := self._commands.tick(law, self._assumed):
            self._conclude_check(verdict)
        if self.blindness and law.clock == self._blind_since + _PASSING:
            self.report(logging.ERROR, f"{self.blindness}. The mirror holds until that ends")

    def _switch(self) -> None:
        """Open, close or start to probe, from where the mirror now is."""
        law = self.law
        s = self.law.state
        if self.probe:
            law.put(s.safe_commands, self.probe.start)
        elif check := self._commands.check:
            law.put(s.safe_commands, check.good)
        else:
            law.put(s.safe_commands, law.get(s.commands))
        law.put(s.candidate, law.get(s.safe_commands))
        is_probing = self.settings.closed and not self.knows_delay
        self.probe = Probe(law, self.model.grid.nodes) if is_probing else None
        self._restart(closed=self.settings.closed and not is_probing)

    def _restart(self, closed: bool) -> None:
        self.law.put(self.law.state.status, record(STATUS, {"closed": closed}))
        self.law.flags[ALARM] = 0
        self._commands.restart(self.law)
        self._unexplained_trips = 0
        self.blindness = None
        if self._tracker:
            self._tracker.stop(self.law)
        self._take_optical_gain(1.0)  # As in the calibration, which is the safe side.

    def _take_optical_gain(self, found: float) -> None:
        former = self.optical_gain
        self.slope_scale.take(self.law, found)
        if self.learner:
            self.learner.rescale(former / self.optical_gain)

    def _clear_bias(self) -> None:
        self.law.put(self.law.state.bias, 0)
        if self._tracker:
            self._tracker.restart()

    def _take_delay(self, delay: float) -> None:
        """The ring of the mirror's slopes changes its length, and what was learned is void."""
        law = self.law
        s = self.law.state
        law.put(s.mirror, law.last_mirror_slopes().copy())
        self.delay = delay
        self._assumed = Response.assumed(self.scale, self._law_delay)
        if self._optimiser:
            self._optimiser = self._new_optimiser()
            self.gain = FIRST_GAIN
        if s.features.size:
            self.learner = Learner(s.features.shape[1] // TAPS, delay)
            self._features = law.get(s.features)
        if law.configuration.cancels:
            self.vibration_tuner = VibrationTuner(delay)
            law.tuning.fill(0)
        self._write()

    def _new_optimiser(self) -> GainOptimiser:
        s = self.law.state
        top = _TOP_PREDICTING if s.features.size else self.law.configuration.top_gain
        if self.settings.optical_gain != 1:
            top = min(top, _TOP_SATURATING if self._law_delay > 1 else 1.0)
        return GainOptimiser(s.samples.shape[1], s.trace.shape[2], self.delay, top)

    def _optimise(self, optimiser: GainOptimiser) -> None:
        law = self.law
        best = optimiser.update(law.get(law.state.samples), law.get(law.state.trace), law.clock)
        if best != self.gain:
            self.gain = best
            self._write()

    def _conclude_probe(self, response: Response | None) -> None:
        if not (response and response.is_in_range):
            self._open(
                f"the mirror did not answer a probe of {MOST_FRAMES} frames, with a delay of up "
                f"to {LONGEST}"
            )
            return
        self._known = True
        self.scale = response.scale
        if self._tracker:  # The open loop may have saturated the sensor, and that will pass.
            self.scale = math.copysign(max(abs(self.scale), 1), self.scale)
        self._take_delay(min(response.delay, LONGEST))
        self._switch()
        is_right = _ABOUT_RIGHT[0] < self.scale < _ABOUT_RIGHT[1]
        self.report(
            logging.INFO if is_right else logging.WARNING,
            f"the probe found a delay of {self.delay:.2f} frames, a scale of {abs(self.scale):.3g} "
            f"times the matrix's, and the {'same' if self.scale > 0 else 'opposite'} sign; the "
            "loop is closed with these",
        )

    def _conclude_check(self, verdict: Verdict) -> None:
        if not self.blindness:
            self._blind_since = self.law.clock
        self.blindness = verdict.cause if verdict.finding is Finding.BLIND else None
        if verdict.finding is Finding.BLIND:
            return
        is_part = verdict.finding is Finding.PART
        is_vital = is_part and not self._commands.can_do_without(verdict)
        if verdict.finding is Finding.BENCH or is_vital:
            self._open_after_runaway(verdict.cause)
        elif is_part:
            self._clear_bias()
            self._commands.resume(self.law, verdict)
            part = "actuators at zero" if np.any(verdict.actuators) else "slopes left out"
            self.report(logging.ERROR, f"{verdict.cause}. The loop goes on, with those {part}")
        else:
            self._conclude_sound_check(verdict)

    def _conclude_sound_check(self, verdict: Verdict) -> None:
        """Every part answers. If the sky was not the cause, then the gain or the delay may be."""
        response = verdict.response
        errors = self._errors_in(response) if response else ""
        is_unstable = bool(
            response and errors and not is_stable(self.gain, self._assumed, response)
        )
        assert self._commands.check
        is_at_once = self._commands.check.began - self._last_trip < _AT_ONCE
        is_soon = self.law.clock - self._last_trip < _SOON
        if not (is_unstable or (is_soon and self._unexplained_trips)):
            self.report(*outcome(verdict, errors))
        if verdict.finding is Finding.SKY and not is_unstable:
            self._commands.resume(self.law, verdict)
            return
        self._unexplained_trips = self._unexplained_trips + 1 if is_soon else 1
        self._last_trip = self.law.clock
        is_again = self._unexplained_trips > 1
        if is_again:
            self._clear_bias()
        if response and is_unstable:
            verdict = verdict._replace(needed=None)
            is_hopeless = growth(self.gain, self._assumed, response) > _HOPELESS
            is_certain = is_hopeless or is_again or verdict.finding is Finding.UNEXPLAINED
            if not self._mend(response) and is_certain:
                self._open_after_runaway(errors)
                return
        elif self._optimiser and self.gain > (ROBUST if is_again else 1):
            self._retreat(self._optimiser, 1.0 if self.gain > 1 else ROBUST)
        elif self.gain > 1 and is_again and is_at_once:
            self._open_after_runaway(_RINGING)
            return
        elif self._unexplained_trips == _TIRESOME:
            message = "the commands keep growing past what the sky needs, and being taken back"
            self.report(logging.ERROR, message)
        self._commands.resume(self.law, verdict)

    def _errors_in(self, response: Response) -> str:
        return model_errors(response, Response.assumed(self.scale, self.delay))

    def _mend(self, response: Response) -> bool:
        """Make the loop stable with whatever is on "auto", and return whether that can be done."""
        errors = self._errors_in(response)
        if self._tracker and (ratio := response.scale / self.scale) > 1:
            self._take_optical_gain(ratio * self.optical_gain)
            response = response._replace(taps=response.taps / ratio)
            if not (errors := self._errors_in(response)):
                return True
        if self.settings.delay == "auto" and response.is_in_range:
            self.scale *= max(response.scale / self.scale, 1)
            self._take_delay(min(response.delay, LONGEST))
            self.report(logging.WARNING, f"{errors}; the loop goes on with what it has found")
            return True
        if self._optimiser and is_stable(ROBUST, self._assumed, response):
            self._retreat(self._optimiser, ROBUST, for_good=True)
            self.report(logging.WARNING, f"{errors}; the gain now stops at {ROBUST}")
            return True
        return False

    def _retreat(self, optimiser: GainOptimiser, ceiling: float, for_good: bool = False) -> None:
        optimiser.retreat(ceiling, for_good)
        self.gain = optimiser.gain
        self._write()

    def _open_after_runaway(self, cause: str) -> None:
        self._open(f"the loop ran away, and is back at its last good commands; likely, {cause}")

    def _open(self, reason: str) -> None:
        """Stay open until the user closes the loop, and then trust nothing that was learned."""
        self.settings = replace(self.settings, closed=False)
        self.fault = reason
        self.probe = None
        self._known = False
        self._clear_bias()
        self._restart(closed=False)
        self.report(logging.CRITICAL, f"{reason}. The loop is open")

    def _write(self) -> None:
        settings = self.settings
        configuration = self.law.configuration
        predicting = self.learner and self.learner.active
        warm_start = configuration.fit_warm_start
        values = {
            "gain": self.gain,
            "leak": settings.leak,
            "max_change": settings.max_change,
            "delay": self._law_delay,
            "scale": self.scale,
            "fit_warm_start": warm_start_at(self.gain, warm_start, configuration.has_reading),
            "dealiasing_gain": margin(self.gain) * self._dealiasing_gain,
            "bias_gain": 0.0 if configuration.bias_leak is None else _BIAS_GAIN,
            "bias_leak": configuration.bias_leak or 0.0,
            "max_prediction": self.learner.limit if self.learner and predicting else 0.0,
            "floor": self._noise**2 if self.feedback and self.guard else math.inf,
            # The bias can leave out a laser's focus only if that is not clipped.
            "largest_offset": 1e30 if self._ignores_focus else _LARGEST_OFFSET,
        }
        self.law.change(**values)
        if configuration.offload:
            offload.plan_move(self.law, configuration.offload, self._commands.strokes)
        if self.learner and not predicting:
            self.law.put(self.law.state.correction, 0)
