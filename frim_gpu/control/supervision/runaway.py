"""After the guard has tripped: whether the sky made the commands large, or a fault did.

Commands that have reached their envelope are first tried where they are. That hardly disturbs a
healthy loop, which passes. Otherwise, and when the slopes have run away, the mirror goes back to
good commands for a longer trial. There the estimate is the sky's, whatever is wrong with the bench.
"""

import numpy as np

from frim_gpu.control.supervision.diagnosis import Diagnosis
from frim_gpu.control.supervision.envelope import Envelope, Sizes, largest, smallest
from frim_gpu.control.supervision.parts import Parts
from frim_gpu.control.supervision.response import Response
from frim_gpu.control.supervision.spots import bulk_of
from frim_gpu.control.supervision.trial import LOOKS, Trial
from frim_gpu.control.supervision.verdict import Finding, Verdict, listed
from frim_gpu.law.plain import Law
from frim_gpu.law.state import TRACE
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

_WRONG_SIGN = "the interaction matrix has the wrong sign"
_NO_ANSWER = "the slopes do not answer the mirror, so that has stopped or the sensor is saturated"
_RECENT, _RETRY = 8, 128  # Frames.
_UNUSUAL = 2.0  # How much more than the usual a sky may need, for the same slopes.
_MOSTLY = 0.5  # With more of its slopes blind, the mirror holds.
_NEW = 1.5  # A bump that is less steep, over the level, may have been there at closing.
_ALIKE = 0.15  # A squared correlation between frames.
_SHORT = 0.8, 0.95  # A sensor's answer seems to be under the first, and surely under the second.
_CHANGED = 3.0  # The factor on the slopes' changes after which a blind sensor is tried again.


class RunawayCheck:
    """Follows the frames after a trip, with the law's loop open. `strokes` are (2, A)."""

    def __init__(
        self,
        law: Law,
        model: MeasurementModel,
        envelope: Envelope,
        strokes: Array,
        has_optical_gain: bool,
        has_bump: bool,
    ) -> None:
        self._has_bump = has_bump
        self._has_optical_gain = has_optical_gain
        self.began = law.clock
        self._model = model
        self._envelope = envelope
        self._strokes = strokes
        self._tripped = law.get(law.state.commands).astype(float)
        # Commands that fight a bump are answered and needed, and must not pass for that.
        self.is_in_place = bool(law.status().closed) and not has_bump
        self._is_far = not envelope.is_good(measure(law, envelope, self._tripped, strokes))
        self.good = envelope.good.copy()
        if not self.is_in_place:
            safe = law.get(law.state.safe_commands).astype(float)
            if envelope.is_good(measure(law, envelope, safe, strokes)):
                self.good = safe
        # A pyramid can lock on a phase that wraps many times, and there even a reversed mirror
        # seems to answer rightly.
        if has_optical_gain and envelope.has_leapt(self._tripped):
            self.is_in_place = False
        self._was_noise = is_noise_burst(law)
        self._blind_change: float | None = None
        self._if_saturated: Verdict | None = None
        self._demands: list[Sizes] = []
        self._frozen = np.zeros(len(model.beams), bool)
        self._start(law)

    def advance(self, law: Law, assumed: Response) -> Verdict | None:
        """Take in the last frame, and return the verdict once there is one."""
        if self._blind_change is not None:
            # A saturated sensor's slopes look the same when it could answer again.
            is_due = self._has_optical_gain and law.clock % _RETRY == 0
            if is_due or (law.clock % _RECENT == 0 and self._has_changed(law, self._blind_change)):
                self._blind_change = None
                self._start(law)
            return None
        if self.is_in_place and self._is_far and law.clock - self.began > LOOKS[-1]:
            self.is_in_place = False  # Its frames are dark, which these commands may have caused.
            self._start(law)
            return None
        is_due = self._trial.advance(law, assumed)
        if self._trial.frames > LOOKS[0] / 2 and law.clock % 2 and not law.held:
            self._demands.append(measure(law, self._envelope, law.demand(), self._strokes))
        if not is_due:
            return None
        record = self._trial.record()
        assert self._envelope.level
        steepest = _NEW * self._envelope.level.slope
        diagnosis = Diagnosis(
            record, assumed, self._model, law.configuration, self._has_optical_gain, steepest
        )
        if self._has_thawed(diagnosis):
            self._start(law)
            return None
        if self.is_in_place:
            verdict = self._judge_in_place(law, diagnosis)
        else:
            verdict = self._judge(diagnosis)
        if verdict:
            law.put(law.state.safe_commands, self.good)
            if verdict.finding is Finding.BLIND:
                self._blind_change = _change(law)
        return verdict

    def _needed(self, diagnosis: Diagnosis) -> Sizes:
        """Return what the estimates have asked for, as far as the bulk of the slopes bears it out.

        An estimate may still hold garbage in the modes that no sensor sees, or an actuator's bump.
        """
        asked = Sizes(*np.median(self._demands or [Sizes(0, 0, 0, 0)], axis=0).tolist())
        bulk = bulk_of(diagnosis.sky) * (1 if self._has_bump else _UNUSUAL)
        return smallest(asked, self._envelope.sizes_for(bulk)._replace(saturated=1))

    def _has_changed(self, law: Law, former: float) -> bool:
        return not former / _CHANGED <= _change(law) <= former * _CHANGED

    def _has_thawed(self, diagnosis: Diagnosis) -> bool:
        """Whether a frozen sensor has come back within the trial, and so seems to answer weakly."""
        earlier = self._frozen
        self._frozen = diagnosis.frozen_sensors
        return bool((earlier & ~self._frozen).any())

    def _start(self, law: Law) -> None:
        configuration = law.configuration
        excess = self._envelope.excess(
            configuration, self._tripped, configuration.slopes_of(self._tripped)
        )
        self._stands_out = abs(excess) > abs(excess).max() / 2
        patterns = np.array([self.good - self._tripped, -excess])
        patterns = patterns[patterns.any(axis=1)]
        start = self._tripped if self.is_in_place else self.good
        noise = float(np.median(self._model.noise))
        self._trial = Trial(law, start, self._tripped, patterns, self._envelope.spread, noise)
        self._demands.clear()
        self._frozen.fill(False)

    def _judge_in_place(self, law: Law, diagnosis: Diagnosis) -> Verdict | None:
        if diagnosis.is_reversed():
            return Verdict(Finding.BENCH, _WRONG_SIGN)
        is_needed = diagnosis.is_needed()
        if is_needed and diagnosis.is_clear() and diagnosis.is_convincing():
            reached = measure(law, self._envelope, self._tripped, self._strokes)
            needed = largest(self._needed(diagnosis), reached)
            verdict = _sound(Finding.SKY, needed, diagnosis)
            if not diagnosis.saturates:
                return verdict
            # Spots that are stuck seem to saturate too, so the envelope widens only a little.
            cautious = verdict.needed and self._envelope.step_toward(verdict.needed)
            self._if_saturated = verdict._replace(needed=cautious)
        elif is_needed and self._trial.frames < LOOKS[1] and not diagnosis.wrong_sensors.any():
            return None
        self.is_in_place = False
        self._start(law)
        return None

    def _judge(self, diagnosis: Diagnosis) -> Verdict | None:
        if diagnosis.is_reversed():
            return Verdict(Finding.BENCH, _WRONG_SIGN)
        if self._if_saturated and diagnosis.saturates:  # It is not the commands' own doing.
            return self._if_saturated
        frames = self._trial.frames
        if not diagnosis.fidelity and frames >= LOOKS[1]:  # Most slopes may be outliers by now.
            return _sound(Finding.UNEXPLAINED, None, diagnosis)
        wrong = diagnosis.wrong_sensors
        is_right = diagnosis.answers
        enough = LOOKS[2] if diagnosis.saturates else LOOKS[1]  # For a wrong sign to be sure.
        if wrong.any() and wrong[diagnosis.seen].all() and frames >= enough:
            return self._blame_sensors(wrong, diagnosis)
        # Beside spots that are past their range, others that do not answer may be so too.
        is_clipped = diagnosis.saturates and not self._has_optical_gain
        is_clear = diagnosis.is_clear() or (is_clipped and is_right[diagnosis.seen].all())
        if not is_clear and frames < LOOKS[-1]:
            return None
        if wrong.any():
            return self._blame_sensors(wrong, diagnosis)
        silent = diagnosis.seen & ~is_right
        if silent.any() and diagnosis.blindness(silent):
            return self._blame_sensors(silent, diagnosis)
        if not (is_clear or is_clipped) and (verdict := self._blame_parts(diagnosis.parts)):
            return verdict
        if not is_right.any():
            return Verdict(Finding.UNEXPLAINED)
        # A cloud's noise is in no two frames the same, so it need not ask for the same again.
        if diagnosis.is_needed() or diagnosis.blindness(diagnosis.seen):
            finding = Finding.UNEXPLAINED if self._has_bump else Finding.SKY
            return _sound(finding, self._needed(diagnosis), diagnosis)
        return _sound(Finding.SKY if self._was_noise else Finding.UNEXPLAINED, None, diagnosis)

    def _blame_parts(self, parts: Parts) -> Verdict | None:
        if parts.stuck.any():  # No fault of the mirror takes their noise away.
            return _blame_slopes(parts.stuck)
        actuators = parts.wrong_actuators()
        if self._has_optical_gain:  # Any patch may be saturated, so one must have wound up too.
            actuators &= self._stands_out
        # A bump's slopes are left out, or the actuators around would fight it with all they have.
        has_bump = bool(parts.bump.any())
        if actuators.any():
            cause = f"the slopes do not answer {listed('actuator', actuators)} as the matrix says"
            verdict = Verdict(Finding.PART, cause, actuators=actuators, slopes=parts.bump)
            return verdict._replace(has_bump=has_bump)
        slopes = parts.wrong_slopes()
        if has_bump and not slopes.any():
            place = listed("actuator", parts.actuators_under_bump())
            cause = f"the wavefront has a bump that no turbulence makes, around {place}"
            return Verdict(Finding.PART, cause, slopes=parts.bump, has_bump=True)
        if parts.noisy.mean() > _MOSTLY:
            return Verdict(Finding.BLIND, "most of the slopes are only noise")
        if parts.noisy.any():
            return _blame_slopes(parts.noisy)._replace(may_return=True)
        return _blame_slopes(slopes) if slopes.any() and not self._has_optical_gain else None

    def _blame_sensors(self, sensors: Array, diagnosis: Diagnosis) -> Verdict:
        blindness = diagnosis.blindness(sensors)
        if diagnosis.saturates and not blindness:  # A sky that is past their range will pass.
            return _sound(Finding.UNEXPLAINED, None, diagnosis)
        symptom = blindness or "do not answer the mirror as its matrix says"
        slopes = self._model.for_each_slope(sensors)
        if sensors[diagnosis.seen].all() and self._has_optical_gain and not blindness:
            return Verdict(Finding.BLIND, _NO_ANSWER)
        if sensors[diagnosis.seen].all() or (blindness and slopes.mean() > _MOSTLY):
            return Verdict(Finding.BLIND if blindness else Finding.BENCH, f"the slopes {symptom}")
        cause = f"the slopes of {listed('star', sensors)} {symptom}"
        return Verdict(Finding.PART, cause, slopes=slopes, may_return=bool(blindness))


def _blame_slopes(slopes: Array) -> Verdict:
    cause = f"the mirror does not move {listed('slope', slopes)} as its matrix says"
    return Verdict(Finding.PART, cause, slopes=slopes)


def _sound(finding: Finding, needed: Sizes | None, diagnosis: Diagnosis) -> Verdict:
    if diagnosis.blindness(diagnosis.seen):  # A cloud's noise will pass, and is not needed.
        needed = None
    elif needed:  # A weak mirror asks for more than the sky needs, and so does a strong sensor.
        share = diagnosis.fidelity
        needed = needed._replace(relative=share * needed.relative, command=share * needed.command)
    sensors = diagnosis.sensors
    weakest = np.min(sensors.ratio[sensors.is_wrong(*_SHORT)], initial=1)
    return Verdict(finding, "", needed, diagnosis.response, float(weakest))


def measure(law: Law, envelope: Envelope, commands: Array, strokes: Array) -> Sizes:
    """Return the sizes of any commands, once they are within their strokes."""
    commands = np.nan_to_num(commands, posinf=0, neginf=0).clip(*strokes)
    return envelope.sizes(commands, law.configuration.slopes_of(commands), strokes)


def is_noise_burst(law: Law) -> bool:
    """Whether each of the last frames had a new pattern. A loop drives one for many frames."""
    trace = law.recent_trace(TRACE)
    recent = np.nan_to_num(trace[np.isfinite(trace[:, 0]).any(axis=1), 1][-3:])
    if len(recent) < 2:
        return False
    overlaps = recent @ recent[-1]
    return all(overlaps[:-1] ** 2 < _ALIKE * overlaps[-1] * np.sum(recent[:-1] ** 2, axis=1))


def _change(law: Law) -> float:
    """Return the mean square by which the watched slopes changed, in the last few frames."""
    changes = np.diff(law.recent_trace(_RECENT)[:, 0], axis=0)
    return float(np.nansum(changes**2) / max(np.isfinite(changes).sum(), 1))
