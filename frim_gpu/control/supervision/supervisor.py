"""The host's share of a loop: opening, closing, and the slow decisions between frames."""

import logging
import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from frim_gpu.control.settings import Settings
from frim_gpu.control.supervision import gain, offload, vibration
from frim_gpu.control.supervision.command_guard import CommandGuard
from frim_gpu.control.supervision.gain import ROBUST
from frim_gpu.control.supervision.optical_gain import HALF_PERIOD, OpticalGainTracker
from frim_gpu.control.supervision.parameters import Parameters
from frim_gpu.control.supervision.probe import MOST_FRAMES, Probe
from frim_gpu.control.supervision.response import LONGEST, Response, growth, is_stable
from frim_gpu.control.supervision.verdict import Finding, Verdict, model_errors, outcome
from frim_gpu.law.plain import ALARM, Law
from frim_gpu.law.state import STATUS, record
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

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
class Supervisor(Parameters):
    """Opens and closes a `law`, probes its mirror, and acts on the guard's verdicts."""

    alive: Array
    max_slope: float | None
    report: Callable[[int, str], object] = announce
    strokes: Array | float = math.inf  # Each command's own, beside that of the settings.
    origin: Array | float = 0.0  # What the mirror has beside the commands. It counts toward those.

    fault: str | None = None
    blindness: str | None = None  # Why the mirror of a closed loop holds.
    probe: Probe | None = None
    _known: bool = False  # Whether a probe has found the delay.
    _unexplained_trips: int = 0
    _last_trip: int = 0  # The clock at the end of the last of those.
    _blind_since: int = 0
    _commands: CommandGuard = field(init=False)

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
        self._take_model(model)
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
        super()._write()
        if slow := self.law.configuration.offload:
            offload.plan_move(self.law, slow, self._commands.strokes)
