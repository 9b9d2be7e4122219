"""What a trial shows: which parts of the bench answer the commands as the matrix says.

A part is a sensor, a spot, an actuator, or a pattern of commands.
"""

from functools import cached_property
from itertools import compress

import numpy as np
from scipy import ndimage

from frim_gpu.control.supervision.answer import LEAST_FRAMES, WEAK, Answer
from frim_gpu.control.supervision.localisation import actuator_answers
from frim_gpu.control.supervision.response import Response, find_response
from frim_gpu.control.supervision.spots import are_noisy, are_on_bump
from frim_gpu.control.supervision.trial import LOOKS, Record
from frim_gpu.law.operators import Configuration
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

_SATURATED = 0.03  # The least answer with an optical gain, which falls while the mirror is held.
_FEEBLE = 0.28  # Below it, they would not fit in the envelope.
_STRONG = 2.0  # Above it, they need no more room than they have.
_UNEVEN = 0.4  # The least answer of any other part, over that of the whole.
_FAIR = 0.6  # That of a pattern.
_SOUND = 0.8  # What a part that is called wrong must surely be under, on the same scale.
_EARLY = 11  # Changes before the dither first grows.
_SUSPECTS = 256
_NEEDED = 0.3  # The most of a pattern that the sky may ask to have taken back.
_PLATEAU, _CROWDED = 0.7, 0.2  # Of the largest slope; and the share above that when they saturate.
_LEAST_SLOPES, _LEAST_SAMPLES = 32, 100
_FROZEN = 1e-3  # The mean square of a slope's changes, over that of the changes due to the dither.
_GLITCH, _AROUND = 100.0, 11  # A factor on the energy of a change, over that of so many around it.
_CENTRAL = 0.95  # An actuator's signal on a bump, over the most, if it is to be named.
_MEDIAN = 0.674  # Of the size of a normal variable, over its RMS.
_STILL = "have stopped changing"


class Diagnosis:
    """Of a trial's record, for a loop that has `assumed` a response, and may have an optical gain.

    Attributes
    ----------
    response : Response or None
        Of the whole bench, if it has one.
    sensors : Answer
    seen, answers : (S,) bool
        Whether each sensor gave any slopes, and whether they surely answer enough.
    saturates : bool
        Whether some were passed over, since they crowd at the end of a sensor's range, or whether
        an optical gain has fallen far.
    """

    def __init__(
        self,
        record: Record,
        assumed: Response,
        model: MeasurementModel,
        configuration: Configuration,
        has_optical_gain: bool,
        steepest: float,
    ) -> None:
        self._steepest = steepest
        self._has_optical_gain = has_optical_gain
        self._weak = _SATURATED if has_optical_gain else WEAK
        record = record._replace(
            slopes=_less_glitches(record.slopes, model),
            patterns=_less_jitter(record.patterns, model),
        )
        self._record = record
        self._model = model
        self._configuration = configuration
        slopes = _less_jitter(record.slopes, model)
        mirror = _less_jitter(np.where(np.isfinite(slopes), record.mirror, np.nan), model)
        changes = np.diff(slopes, axis=0, prepend=np.nan)
        changes[: len(assumed.taps) + 1] = np.nan  # The move to the start is still arriving.
        is_saturated = _is_saturated(record.slopes, model)
        self.saturates = bool(is_saturated.any())
        changes[1:][is_saturated[:-1]] = np.nan
        watched = configuration.watched[0]
        mirror = np.where(np.isfinite(mirror), mirror, record.mirror)
        self.response = find_response(changes[:, watched], mirror[:, watched])

        true = self.response or assumed
        self._timing = Response(true.taps * assumed.scale / true.scale, 0.0)
        self._assumed = assumed
        self._first = max(len(true.taps), len(assumed.taps)) + 1
        self._slopes = slopes
        self._answered = self._timing.of(mirror)
        is_usable = np.isfinite(changes[self._first :])
        weights = np.sqrt(model.trust, dtype=np.float32)
        moves = np.diff(self._answered, axis=0, prepend=0)
        self._actual = weights * np.where(is_usable, -changes[self._first :], 0)
        self._expected = weights * np.where(is_usable, moves[self._first :], 0)

        firsts = [part.start for part in model.slices]
        products = self._actual * self._expected, self._expected**2
        self.sensors = Answer.of(*(np.add.reduceat(p, firsts, axis=1) for p in products))
        self.seen = np.logical_or.reduceat(np.isfinite(slopes).any(axis=0), firsts)
        actual, expected = (x @ record.patterns.T for x in (self._actual, self._expected))
        self._patterns = Answer.of(actual * expected, expected**2)
        self.answers = self.sensors.is_right(self._weak)
        right = self.sensors.ratio[self.answers]
        self._usual = float(np.median(right)) if len(right) else 1.0
        self.saturates |= has_optical_gain and bool(len(right)) and self._usual < _FAIR

    @property
    def wrong_sensors(self) -> Array:
        """(S,): whether each sensor surely does not answer as it should."""
        return self.sensors.is_wrong(self._weak, 2 * self._weak)

    @property
    def frozen_sensors(self) -> Array:
        """(S,): whether each sensor's slopes now stand still."""
        silent = np.diag(self.seen & ~self.answers)
        return np.array([one.any() and self.blindness(one) == _STILL for one in silent])

    @property
    def fidelity(self) -> float:
        """1 if a sensor's usual answer is about right, and less as that is weaker or stronger.

        Slopes in a far larger unit overstate the sky by any amount, and so get 0.
        """
        if self._usual > _STRONG and not self._has_optical_gain:
            return 0.0
        return min(min(self._usual, 1 / self._usual) / _SOUND, 1)

    def is_clear(self) -> bool:
        """Whether every sensor answers, no spot stands out, and no pattern is in doubt."""
        if self._stuck_slopes().any() or self.noisy_slopes.any() or self.bump.any():
            return False
        patterns = self._record.patterns
        # A pattern so steep that its slopes are outliers has not been tried.
        present = np.isfinite(self._slopes).mean(axis=0)
        is_lit = self._model.for_each_slope(self.seen)
        is_tried = 2 * patterns**2 @ present >= patterns**2 @ is_lit
        is_doubtful = self._patterns.is_wrong(_FAIR * self._usual, _SOUND * self._usual)
        return bool(self.answers[self.seen].all() and (is_tried & ~is_doubtful).all())

    def is_convincing(self) -> bool:
        """Whether the mirror surely follows the patterns, as one at its stroke would not.

        One that is out of place follows a smooth pattern, but not the dither.
        """
        patterns = self._patterns
        is_fair = patterns.is_right() & (patterns.ratio > _FAIR * self._usual)
        is_usual = self._usual > _FEEBLE and self.fidelity > 0
        smooth = np.max(patterns.ratio, initial=0)
        is_misplaced = self._to_dither(whole=True).is_wrong(smooth / 2, _FAIR * smooth)
        return bool(is_usual and is_fair.all() and not is_misplaced.any())

    def is_needed(self) -> bool:
        """Whether in some frame the sky asked for the patterns at which the guard tripped."""
        factor = max(self._usual, 1)
        left = self._slopes + factor * (self._answered - self._assumed.scale * self._record.tripped)
        left = _less_jitter(left[self._first :], self._model)
        for pattern in factor * self._assumed.scale * self._record.patterns:
            asked = np.nan_to_num(left) @ pattern
            whole = np.isfinite(left) @ pattern**2
            if pattern.any() and not (asked < _NEEDED * whole)[whole > 0].any():
                return False
        return True

    def blindness(self, sensors: Array) -> str | None:
        """Say if the slopes of some sensors, given as (S,) bool, are now frozen, or mere noise."""
        chosen = self._model.for_each_slope(sensors)
        slopes = self._slopes[self._first :, chosen]
        slopes = slopes[:, np.isfinite(slopes).sum(axis=0) >= LEAST_FRAMES]
        changes = np.diff(slopes, axis=0)
        if not np.isfinite(changes).any():
            return None
        change = np.nanmean(changes**2) / 2
        latest = changes[np.isfinite(changes).any(axis=1)][-LEAST_FRAMES:]
        dithered = np.mean(self._expected[:, chosen] ** 2) / 2
        # A strong mirror's dither may dwarf the sky, which has not stopped for that.
        if np.nanmean(latest**2) / 2 < _FROZEN * dithered / max(self._assumed.scale**2, 1):
            return _STILL
        # A wrong answer to the dither is white too, but it grows as the dither does.
        early, late = (np.nansum(part**2) for part in (changes[:_EARLY], changes[-_EARLY:]))
        if late > 1.6 * early and change < 4 * max(self._usual, 1) ** 2 * dithered:
            return None
        wander = np.mean(np.nanvar(slopes, axis=0))
        is_noise = 0.7 * wander < change < 1.3 * wander and change > 0.5 * np.nanmean(slopes**2)
        return "are only noise" if is_noise else None

    def is_reversed(self) -> bool:
        """Whether nearly every slope answers with the opposite sign."""
        is_negative = self.response is not None and self.response.scale * self._assumed.scale < 0
        if not is_negative or self.answers.any():
            return False
        # The few slopes that are in range may be following the end of a knock.
        if self.saturates and len(self._slopes) < LOOKS[2]:
            return False
        # A smooth pattern, such as a tilt, is also reversed by a mirror that is turned round.
        whole = self._to_dither(whole=True)
        slopes = self._to_dither(whole=False)
        sure = slopes.ratio[abs(slopes.ratio) > 2 * slopes.error]
        is_opposite = Answer(-whole.ratio, whole.error).is_right(self._weak).all()
        is_even = self._has_optical_gain or (len(sure) and np.mean(sure < 0) > 0.95)
        return bool(is_opposite and is_even)

    def wrong_parts(self) -> tuple[Array, Array]:
        """Return (A,) and (Σ 2M,) masks of the actuators, or else the slopes, to blame."""
        actuators = np.zeros(self._record.dither.shape[1], bool)
        if (stuck := self._stuck_slopes()).any():  # No fault of the mirror takes their noise away.
            return actuators, stuck
        suspects = self._suspects()
        answer = self._fit_actuators(suspects)
        actuators[suspects] = answer.is_wrong(_UNEVEN, _SOUND)
        slopes = self._spots.is_wrong(_UNEVEN * self._usual, _SOUND * self._usual)
        return actuators, slopes & ~actuators.any()

    @cached_property
    def noisy_slopes(self) -> Array:
        """(Σ 2M,): which are only noise, in a sensor whose others answer."""
        is_noisy = np.zeros(self._actual.shape[1], bool)
        if self.saturates:
            return is_noisy
        spots = self._spots
        left = np.ma.masked_where(self._expected == 0, self._actual - spots.ratio * self._expected)
        for part in self._working_parts():
            is_noisy[part] = are_noisy(left[:, part], np.median(self._model.noise[part]))
        return is_noisy & np.isfinite(spots.error) & ~spots.is_right()

    @cached_property
    def bump(self) -> Array:
        """(Σ 2M,): which slopes see a new bump, such as an actuator at its rail makes."""
        is_on_bump = np.zeros(self._actual.shape[1], bool)
        sky = self._sky * np.sqrt(self._model.trust)
        for part in self._working_parts():
            is_on_bump[part] = are_on_bump(sky[:, part], self._steepest)
        return is_on_bump

    def actuators_under_bump(self) -> Array:
        """Return (A,): those that show mostly in its steepest part, whose slopes may be lost."""
        lost = self.bump & ~np.isfinite(self._spots.error)
        steepest = lost if lost.any() else self.bump
        near = np.argsort(-abs(self._configuration.transposed(1.0 * steepest)))[:_SUSPECTS]
        covered = self._columns(near) ** 2 @ steepest
        actuators = np.zeros(self._record.dither.shape[1], bool)
        actuators[near] = covered > _CENTRAL * covered.max()
        return actuators

    def _columns(self, actuators: Array) -> Array:
        """Return the (S, Σ 2M) columns of D for some indices."""
        units = np.zeros((self._record.commands.shape[1], len(actuators)))
        units[actuators, np.arange(len(actuators))] = 1
        return self._configuration.slopes_of(units).T

    @property
    def sky_slope(self) -> float:
        """The RMS slope of the turbulence, from the median, which a bump hardly moves."""
        return float(np.ma.filled(np.ma.median(abs(self._sky)), 0)) / _MEDIAN

    @cached_property
    def _sky(self) -> Array:
        standing = _less_jitter(self._assumed.scale * self._record.origin[None], self._model)
        return np.ma.masked_invalid((self._slopes + self._answered + standing)[self._first :])

    @cached_property
    def _spots(self) -> Answer:
        return Answer.of(self._actual * self._expected, self._expected**2)

    def _working_parts(self) -> list[slice]:
        """Return the slopes of each sensor that answers, and has many spots of its own range."""
        is_known = np.isfinite(self._spots.error) & (not self._has_optical_gain)
        parts = compress(self._model.slices, self.answers)
        return [part for part in parts if is_known[part].sum() >= _LEAST_SLOPES]

    def _stuck_slopes(self) -> Array:
        """Return those that stand still. The loop would take a few of them for the sky."""
        if self.saturates or self._has_optical_gain:
            return np.zeros(self._actual.shape[1], bool)
        is_known = np.count_nonzero(self._expected, axis=0) >= LEAST_FRAMES
        # Less their laser's mean, they would seem to move.
        changes = np.diff(self._record.slopes[self._first - 1 :], axis=0)
        moved = self._model.trust * np.nansum(changes**2, axis=0)
        is_still = moved < _FROZEN * np.sum(self._expected**2, axis=0)
        return is_known & is_still

    def _to_dither(self, whole: bool) -> Answer:
        """Return the answer to the dither alone: of all the slopes together, or of each."""
        made = self._configuration.slopes_of(self._changes_of(self._record.dither).T).T
        products = [self._actual * made, self._expected * made]
        if whole:
            products = [product.sum(axis=1, keepdims=True) for product in products]
        return Answer.of(*products)

    def _suspects(self) -> Array:
        """Return the indices of the actuators that seem to answer least, each taken alone."""
        mismatch = self._usual * self._expected - self._actual
        missing = self._configuration.transposed(mismatch.T).T
        products = self._changes_of(self._record.commands) * missing
        scatter = np.linalg.norm(products, axis=0)
        known = np.flatnonzero(scatter > 0)
        shortfall = products.sum(axis=0)[known] / scatter[known]
        return known[np.argsort(-shortfall)[:_SUSPECTS]]

    def _fit_actuators(self, suspects: Array) -> Answer:
        """Return their answers, over the usual one."""
        moves = self._changes_of(self._record.commands[:, suspects]).astype(float)
        is_usable = self._expected.any(axis=0)
        columns = np.where(is_usable, self._columns(suspects), np.nan)
        columns = np.nan_to_num(_less_jitter(columns, self._model)) * np.sqrt(self._model.trust)
        return actuator_answers(self._actual / self._usual, self._expected, moves, columns)

    def _changes_of(self, commands: Array) -> Array:
        """Return how (T, ...) commands changed, when the mirror should have shown it."""
        return np.diff(self._timing.of(commands), axis=0, prepend=0)[self._first :]


def _less_glitches(slopes: Array, model: MeasurementModel) -> Array:
    """Put NaN in (T, Σ 2M) slopes where a sensor's frame is far from those on both sides."""
    result = slopes.copy()
    for part in model.slices:
        lit = np.flatnonzero(np.isfinite(slopes[:, part]).any(axis=1))
        leaps = np.nansum(np.diff(slopes[lit, part].astype(float), axis=0) ** 2, axis=1)
        is_far = leaps > _GLITCH * ndimage.median_filter(leaps, _AROUND, mode="mirror")
        is_far = np.pad(is_far, 1, constant_values=True)
        if len(lit) > _AROUND:
            result[lit[is_far[:-1] & is_far[1:]], part] = np.nan
    return result


def _less_jitter(slopes: Array, model: MeasurementModel) -> Array:
    """Take each laser's mean out of (T, Σ 2M) slopes."""
    result = slopes.copy()
    for beam, part in zip(model.beams, model.slices, strict=True):
        for axis in np.split(result[:, part], 2, axis=1) if beam.ignored else ():
            axis -= (np.nansum(axis, axis=1) / np.isfinite(axis).sum(axis=1).clip(1))[:, None]
    return result


def _is_saturated(slopes: Array, model: MeasurementModel) -> Array:
    """Return which of (T, Σ 2M) slopes crowd at the end of their sensor's range.

    They cannot answer, and that is no fault.
    """
    result = np.zeros(slopes.shape, bool)
    for part in model.slices:
        sizes = abs(slopes[:, part])
        present = np.isfinite(sizes)
        if sizes.shape[1] >= _LEAST_SLOPES and present.any():
            is_high = sizes > _PLATEAU * np.percentile(sizes[present], 99)
            others = present.sum() - is_high.sum()
            if is_high.sum() > _CROWDED * present.sum() and others >= _LEAST_SAMPLES:
                result[:, part] = is_high
    return result
