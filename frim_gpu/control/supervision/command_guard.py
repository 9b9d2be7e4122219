"""Keeping the commands within their envelope, and leaving out what a trial has found faulty."""

import math

import numpy as np

from frim_gpu.control.supervision.cleaning import MANY_SLOPES
from frim_gpu.control.supervision.envelope import (
    PERIOD,
    PROVEN_MARGIN,
    Envelope,
    Sizes,
    smallest,
    times,
)
from frim_gpu.control.supervision.fluctuation import Fluctuation
from frim_gpu.control.supervision.response import Response
from frim_gpu.control.supervision.runaway import RunawayCheck, is_noise_burst, measure
from frim_gpu.control.supervision.spots import bulk_of, roughness
from frim_gpu.control.supervision.verdict import Verdict
from frim_gpu.law.plain import ALARM, Law
from frim_gpu.law.plain import PERIOD as BIAS_PERIOD
from frim_gpu.law.state import STATUS, record
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

_SPARE_ACTUATORS, _SPARE_SLOPES = 0.1, 0.5  # The shares that a loop can do without.
_LINEAR = 0.25  # Radians, within which a sensor that has an optical gain does not saturate.
_FOLLOWED = 1.5  # Past this many times the prior's slopes, only a trial widens the envelope.
_FIRST_LOOK = PERIOD // 2  # Frames.
_FIRST_RETRY = 1  # Looks until a blind sensor is let in again. It doubles each time.


class CommandGuard:
    """Owns a law's bounds, `envelope`, `limits` and `trust`.

    Attributes
    ----------
    strokes : (2, A) float
        The least and the most of each command, with zeros for one that is dead or left out.
    check : RunawayCheck or None
        While one is under way.
    exclusions : list of Verdict
        What the loop now goes without.
    due : int
        The clock before which it needs a `tick` only for the law's alarm.
    """

    def __init__(self, law: Law, model: MeasurementModel, has_optical_gain: bool) -> None:
        self._has_optical_gain = has_optical_gain
        self._bulk = 0.0
        self.envelope = Envelope(law.configuration, model)
        self._fluctuation = Fluctuation(model, law.configuration.watched[0], law.dtype)
        self.check: RunawayCheck | None = None
        self.exclusions: list[Verdict] = []
        self.strokes = np.zeros((2, len(self.envelope.spread)))
        self._model = model
        self._given = self.strokes.copy()
        self._bounds = self.strokes.copy()
        self._max_slope: float | None = None
        self._retry_after = _FIRST_RETRY
        self._looks_left = 0
        self._age = 0.0
        self.due = 0

    def restart(self, law: Law) -> None:
        """Take the level from the next estimate, and let every part in again."""
        self.check = None
        self.exclusions.clear()
        self._retry_after = _FIRST_RETRY
        self.due = 0
        self._fluctuation.restart()
        self.envelope.restart(law.get(law.state.safe_commands))
        self._write(law)

    def set_strokes(self, law: Law, strokes: Array) -> None:
        """Take up the (2, A) least and most that the user allows."""
        self._given[:] = strokes
        self._write(law)

    def follow(self, law: Law, model: MeasurementModel, max_slope: float | None) -> None:
        """Take up a solver's r0 and noise, which say what is an outlier and what to trust."""
        self._model = model
        self._max_slope = max_slope
        self._write(law)

    def tick(self, law: Law, assumed: Response) -> Verdict | None:
        """Look at a closed loop's last frame, and return the verdict of a check that has ended."""
        if self.check:
            return self.check.advance(law, assumed)
        if self.envelope.level is None:
            if not (law.held or law.was_skipped()):
                self.envelope.widen(self._first_level(law))
                if self._has_optical_gain and _may_saturate(law):
                    self.envelope.allow(self._expected_slope)
                self._write_bounds(law)
                self.due = law.clock + _FIRST_LOOK
        elif law.flags[ALARM]:
            self._trip(law)
        elif law.held:
            self.due = law.clock + _FIRST_LOOK
        else:
            self.due = law.clock + PERIOD
            self._look(law)
        return None

    def confirm(self, law: Law, has_answered: bool) -> None:
        """Take a look of the optical gain's dither, which is a trial that holds no mirror.

        The envelope follows the bulk of commands at which the sensor has answered twice running.
        """
        earlier = self._bulk
        most = _FOLLOWED * self._expected_slope
        commands = law.get(law.state.commands)
        is_sound = has_answered and not self.envelope.has_leapt(commands)
        self._bulk = self.envelope.bulk(commands) if is_sound else 0.0
        if self.envelope.level and self.envelope.allow(min(earlier, self._bulk, most)):
            self._write_bounds(law)

    def can_do_without(self, verdict: Verdict) -> bool:
        """Whether a faulty part is small, together with those that are left out already."""
        parts = [*self.exclusions, verdict]
        actuators = [part.actuators for part in parts if part.actuators is not None]
        slopes = [part.slopes for part in parts if part.slopes is not None]
        lost_actuators = np.mean(np.any(actuators, axis=0))
        lost_slopes = np.mean(np.any(slopes, axis=0))
        return bool(lost_actuators <= _SPARE_ACTUATORS and lost_slopes <= _SPARE_SLOPES)

    def resume(self, law: Law, verdict: Verdict) -> None:
        """Close the loop again after a check, within what it found."""
        if verdict.needed:
            self.envelope.widen(verdict.needed, PROVEN_MARGIN)
        if verdict.has_bump and not self._has_bump:
            # From now on, only worse seeing widens it. A fit over a field needs more than it has.
            self.envelope.widen(self.envelope.step_toward(Sizes(0, math.inf, 0, 0)), PROVEN_MARGIN)
        if verdict.slopes is None:
            self._fluctuation.accept()
        else:
            self.exclusions.append(verdict)
        if verdict.may_return:
            self._looks_left = self._retry_after
            self._retry_after *= 2
        # A mirror that has stayed in place has no new closing for the bias integrator to wait out.
        age = self._age if self.check and self.check.is_in_place else 0
        self.check = None
        self.due = law.clock + PERIOD
        self._write(law)
        _set_closed(law, True, age)

    @property
    def _expected_slope(self) -> float:
        return math.sqrt(max(self._model.variances))

    @property
    def _has_bump(self) -> bool:
        return any(verdict.has_bump for verdict in self.exclusions)

    def _first_level(self, law: Law) -> Sizes:
        """Return what the first estimate asks for, as far as turbulence could explain that.

        The bench may be faulty already. A true aberration gets the rest of its room by a trial.
        """
        needed = measure(law, self.envelope, law.demand(), self.strokes)
        model = self._model
        sky = law.get(law.state.pol_slopes)[None] * np.sqrt(model.trust)
        excess = 1.0
        for part, variance in zip(model.slices, model.variances, strict=True):
            if self._has_optical_gain or part.stop - part.start < MANY_SLOPES:
                continue
            bulk, is_steep = roughness(sky[:, part])
            excess = max(excess, bulk / (_FOLLOWED * math.sqrt(variance)))
            if is_steep:
                needed = smallest(needed, self.envelope.sizes_for(bulk_of(sky)))
        return times(1 / excess, needed)._replace(saturated=needed.saturated)

    def _trip(self, law: Law) -> None:
        is_closed = law.status().closed
        if not is_closed and is_noise_burst(law):
            _set_closed(law, True)
        else:
            self.check = RunawayCheck(
                law,
                self._model,
                self.envelope,
                self.strokes,
                self._has_optical_gain,
                self._has_bump,
            )
            self.due = 0
            self._age = law.status().age // BIAS_PERIOD * BIAS_PERIOD
            _set_closed(law, False)

    def _look(self, law: Law) -> None:
        commands = law.get(law.state.commands)
        slopes = law.last_mirror_slopes()
        if self._has_optical_gain:
            self.envelope.allow_slopes(slopes)
        level = self.envelope.level
        self._looks_left -= 1
        is_within = self.envelope.look(
            commands, self.envelope.sizes(commands, slopes, self.strokes)
        )
        is_usual = self._fluctuation.look(law.get(law.state.trace), law.clock)
        may_be_wrapped = self._has_optical_gain and self.envelope.has_leapt(commands)
        if may_be_wrapped or not (is_within and is_usual):
            self._trip(law)
        elif self._looks_left <= 0 and any(v.may_return for v in self.exclusions):
            self.exclusions = [verdict for verdict in self.exclusions if not verdict.may_return]
            self._write(law)
        elif self.envelope.level != level:
            self._write_bounds(law)

    def _write(self, law: Law) -> None:
        limits = np.full(len(self._model.noise), self._max_slope or self._model.outlier_limits)
        trust = self._model.trust
        self.strokes[:] = self._given
        for verdict in self.exclusions:
            if verdict.actuators is not None:
                self.strokes[:, verdict.actuators] = 0
            limits[verdict.slopes] = -1  # Every value is then an outlier.
            trust[verdict.slopes] = 0
        law.change(least_limit=limits.min())
        law.put(law.state.limits, limits)
        law.put(law.state.trust, trust)
        self._write_bounds(law)

    def _write_bounds(self, law: Law) -> None:
        limits = self.envelope.limits()
        law.put(law.state.envelope, limits)
        lower, upper = self._bounds
        np.maximum(np.negative(limits, out=lower), self.strokes[0], out=lower)
        np.minimum(limits, self.strokes[1], out=upper)
        law.put(law.state.lower, lower)
        law.put(law.state.upper, upper)


def _may_saturate(law: Law) -> bool:
    """Whether the last frame's slopes were so large that the sky's may be any larger."""
    return bool(np.mean(abs(law.last_trace()[0]) > _LINEAR) > 1 / 3)


def _set_closed(law: Law, closed: bool, age: float = 0.0) -> None:
    """Start the slopes' guard afresh, but for how long the loop has been calm."""
    calm = law.status().calm
    law.put(law.state.status, record(STATUS, {"closed": closed, "calm": calm, "age": age}))
    law.flags[ALARM] = 0
