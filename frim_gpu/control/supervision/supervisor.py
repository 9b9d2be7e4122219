"""The host's share of a loop: its settings, and the slow decisions between frames."""

import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from frim_gpu.control.fit.aliasing import dealiasing_gain
from frim_gpu.control.noise import FIRST_GAIN
from frim_gpu.control.settings import Settings
from frim_gpu.control.supervision import gain
from frim_gpu.control.supervision.gain import GainOptimiser
from frim_gpu.control.supervision.predictor import Learner
from frim_gpu.control.supervision.probe import MOST_FRAMES, Probe, has_answered
from frim_gpu.control.supervision.response import Response
from frim_gpu.control.supervision.runaway import RunawayCheck, Verdict, likely_cause
from frim_gpu.control.supervision.stencil import TAPS
from frim_gpu.law.operators import margin, warm_start_at
from frim_gpu.law.plain import ALARM, Law
from frim_gpu.law.state import BATCH, SETTINGS, STATUS, record
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

_BIAS_GAIN = 1.6  # The bias integrator's fastest rate, times the lag of the loop.
_TOP_PREDICTING = 0.7  # The highest automatic gain where a predictor supplies the lead.
_AVERAGING = 0.25  # A predictor lets as little noise through as this share of the gain would.
# A glitch can end just as the mirror goes back, so an unexplained runaway must come again: twice
# within 300 frames, or three times within about 1200.
_FADING, _CERTAIN = 1000, 1.75
_ABOUT_RIGHT = 0.8, 1.25  # Scales that need no warning.

logger = logging.getLogger(__name__)


def announce(level: int, message: str) -> None:
    """Warn of a loop that has opened, and log the rest."""
    if level == logging.ERROR:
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

    gain: float = FIRST_GAIN
    delay: float = 1.0
    scale: float = 1.0
    fault: str | None = None
    probe: Probe | None = None
    learner: Learner | None = None
    _known: bool = False  # Whether a probe has found the delay.
    _runaway_check: RunawayCheck | None = None
    _optimiser: GainOptimiser | None = None
    _unexplained_trips: float = 0.0
    _last_trip: int = 0  # The clock of its last rise.
    _features: Any = None
    law: Law = field(init=False)  # Its owner sets this.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "law"}

    @property
    def smoothing(self) -> float:
        """The gain of a plain loop that lets as much noise through, for `loop_noise`."""
        return _AVERAGING * self.gain if self.learner and self._optimiser else self.gain

    def reset(self, commands: Array) -> None:
        """Start again from these commands. What a probe has found still holds."""
        law = self.law
        s = self.law.state
        for array in s:
            law.put(array, 0)
        law.put(s.commands, commands)
        scale = law.configuration.conversion.scale
        law.put(s.output, commands[: len(scale)] * scale)
        law.put(s.sizes, law.configuration.sizes)
        law.flags.fill(0)
        law.clock = 0
        self._unexplained_trips = 0.0
        self._last_trip = 0
        self.probe = None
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
        limits = self.max_slope or model.outlier_limits
        self.model = model
        self._least_limit = float(np.min(limits))
        self._noise = float(np.median(model.noise))
        self._dealiasing_gain = dealiasing_gain(model)
        self.law.put(self.law.state.limits, limits)
        self.law.put(self.law.state.trust, model.trust)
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
            self.scale = 1.0
            self._take_delay(self.delay if settings.delay == "auto" else settings.delay)
        if settings.closed:
            self.fault = None
        if (settings.closed, settings.delay) != (old.closed, old.delay):
            self._switch()
        bounds = np.minimum(settings.bound, self.strokes)
        self.law.put(self.law.state.bounds, np.where(self.alive, bounds, 0))
        self._write()

    def tick(self) -> None:
        """Look at the frame that has just passed."""
        law = self.law
        if self.learner:
            self._learn(self.learner)
        if law.flags[ALARM]:
            law.flags[ALARM] = 0
            self._runaway_check = RunawayCheck(law)
        if self._runaway_check:
            if verdict := self._runaway_check.advance(law, self.delay):
                self._conclude_runaway_check(verdict)
        elif self.probe:
            if response := self.probe.advance(law, self.settings.stroke):
                self._conclude_probe(response)
        elif self._optimiser and law.clock % gain.PERIOD == 0:
            self._optimise(self._optimiser)

    def _switch(self) -> None:
        """Open, close or start to probe, from where the mirror now is."""
        law = self.law
        s = self.law.state
        law.put(s.safe_commands, self.probe.start if self.probe else law.get(s.commands))
        law.put(s.candidate, law.get(s.safe_commands))
        unknown = self.settings.delay == "auto" and not self._known
        self.probe = Probe(law, self.model.grid.nodes) if self.settings.closed and unknown else None
        self._restart(closed=self.settings.closed and not unknown)

    def _restart(self, **fields: float) -> None:
        self.law.put(self.law.state.status, record(STATUS, fields))
        self._runaway_check = None
        self.law.flags[ALARM] = 0

    def _take_delay(self, delay: float) -> None:
        """The ring of the mirror's slopes changes its length, and what was learned is void."""
        law = self.law
        s = self.law.state
        law.put(s.mirror, law.get(s.mirror[(law.clock - 1) % (int(self.delay) + 1)]).copy())
        self.delay = delay
        if self._optimiser:
            self._optimiser = self._new_optimiser()
            self.gain = FIRST_GAIN
        if s.features.size:
            self.learner = Learner(s.features.shape[1] // TAPS, delay)
            self._features = law.get(s.features)
        self._write()

    def _new_optimiser(self) -> GainOptimiser:
        s = self.law.state
        top = _TOP_PREDICTING if s.features.size else self.law.configuration.top_gain
        return GainOptimiser(s.samples.shape[1], s.trace.shape[2], self.delay, top)

    def _optimise(self, optimiser: GainOptimiser) -> None:
        law = self.law
        best = optimiser.update(law.get(law.state.samples), law.get(law.state.trace), law.clock)
        if best != self.gain:
            self.gain = best
            self._write()

    def _conclude_probe(self, response: Response) -> None:
        if not has_answered(response):
            self._open(f"the mirror did not answer a probe of {MOST_FRAMES} frames")
            return
        self._known = True
        self.scale = response.scale
        self._take_delay(response.delay)
        self._switch()
        is_right = _ABOUT_RIGHT[0] < self.scale < _ABOUT_RIGHT[1]
        self.report(
            logging.INFO if is_right else logging.WARNING,
            f"the probe found a delay of {self.delay:.2f} frames, a scale of {abs(self.scale):.3g} "
            f"times the matrix's, and the {'same' if self.scale > 0 else 'opposite'} sign; the "
            "loop is closed with these",
        )

    def _conclude_runaway_check(self, verdict: Verdict) -> None:
        law = self.law
        if verdict.fell:
            self._unexplained_trips = 1 + self._unexplained_trips * math.exp(
                (self._last_trip - law.clock) / _FADING
            )
            self._last_trip = law.clock
        is_reversed = verdict.response and verdict.response.scale * self.scale < 0
        if verdict.fell and self._optimiser and self.gain > 1 and not is_reversed:
            # Our own gain may be to blame.
            self._optimiser.retreat(1.0)
            self.gain = 1.0
            self._write()
        elif verdict.response or (verdict.fell and self._unexplained_trips > _CERTAIN):
            cause = likely_cause(verdict.response, self.scale, self.delay)
            self._open(f"the loop ran away, and is back at its last good commands; likely, {cause}")
            return
        status = law.get(law.state.status).view(STATUS)[0]
        self._restart(closed=True, calm=status.calm)

    def _open(self, reason: str) -> None:
        """Stay open until the user closes the loop, and then trust nothing that was learned."""
        self.settings = replace(self.settings, closed=False)
        self.fault = reason
        self.probe = None
        self._known = False
        self.law.put(self.law.state.bias, 0)
        self._restart()
        self.report(logging.ERROR, f"{reason}. The loop is open")

    def _learn(self, learner: Learner) -> None:
        """Learn from the oldest features. A GPU hands them over a batch at a time."""
        law = self.law
        if law.clock % BATCH == 0:
            self._features = law.get(law.state.features)
        if learner.learn(self._features[law.clock % BATCH], self.gain):
            law.put(law.state.taps, learner.taps)
            self._write()

    def _write(self) -> None:
        settings = self.settings
        configuration = self.law.configuration
        predicting = self.learner and self.learner.active
        warm_start = configuration.fit_warm_start
        values = {
            "gain": self.gain,
            "leak": settings.leak,
            "max_change": settings.max_change,
            "delay": self.delay,
            "scale": self.scale,
            "fit_warm_start": warm_start_at(self.gain, warm_start, configuration.has_reading),
            "dealiasing_gain": margin(self.gain) * self._dealiasing_gain,
            "least_limit": self._least_limit,
            "bias_gain": 0.0 if configuration.bias_leak is None else _BIAS_GAIN,
            "bias_leak": configuration.bias_leak or 0.0,
            "max_prediction": self.learner.limit if self.learner and predicting else 0.0,
            "floor": self._noise**2 if self.feedback and self.guard else math.inf,
        }
        self.law.put(self.law.state.settings, record(SETTINGS, values))
        if self.learner and not predicting:
            self.law.put(self.law.state.correction, 0)
