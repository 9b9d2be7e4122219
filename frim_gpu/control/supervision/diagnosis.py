"""What a trial shows: whether each sensor and each pattern of commands answers as it should."""

import numpy as np

from frim_gpu.control.supervision.answer import FROZEN, LEAST_FRAMES, SOUND, WEAK, Answer
from frim_gpu.control.supervision.cleaning import are_saturated, less_glitches, less_jitter
from frim_gpu.control.supervision.parts import Changes, Parts
from frim_gpu.control.supervision.response import Response, find_response
from frim_gpu.control.supervision.trial import LOOKS, Record
from frim_gpu.law.operators import Configuration
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

_SATURATED = 0.03  # The least answer with an optical gain, which falls while the mirror is held.
_FEEBLE = 0.28  # Below it, they would not fit in the envelope.
_STRONG = 2.0  # Above it, they need no more room than they have.
_FAIR = 0.6  # The least answer of a pattern, over that of the whole.
_EARLY = 11  # Changes before the dither first grows.
_NEEDED = 0.3  # The most of a pattern that the sky may ask to have taken back.
_STILL = "have stopped changing"


class Diagnosis:
    """Of a trial's record, for a loop that has `assumed` a response, and may have an optical gain.

    A bump counts only if some of its slopes are past `steepest`.

    Attributes
    ----------
    response : Response or None
        Of the whole bench, if it has one.
    sensors : Answer
    parts : Parts
    sky : (T, Σ 2M) float
        The pseudo-open-loop slopes.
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
        self._has_optical_gain = has_optical_gain
        self._weak = _SATURATED if has_optical_gain else WEAK
        record = record._replace(
            slopes=less_glitches(record.slopes, model),
            patterns=less_jitter(record.patterns, model),
        )
        self._record = record
        self._model = model
        self._configuration = configuration
        slopes = less_jitter(record.slopes, model)
        mirror = less_jitter(np.where(np.isfinite(slopes), record.mirror, np.nan), model)
        changes = np.diff(slopes, axis=0, prepend=np.nan)
        changes[: len(assumed.taps) + 1] = np.nan  # The move to the start is still arriving.
        is_saturated = are_saturated(record.slopes, model)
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

        standing = less_jitter(assumed.scale * record.origin[None], model)
        self.sky = (slopes + self._answered + standing)[self._first :]
        raw = np.diff(record.slopes[self._first - 1 :], axis=0)
        evidence = Changes(self._actual, self._expected, raw, self._changes_of(record.commands))
        self.parts = Parts(evidence, self._usual, model, configuration)
        if not has_optical_gain:  # With one, any patch may be saturated.
            self.parts.find_bump(self.sky[-LOOKS[0] :], self.answers, steepest)
            if not self.saturates:
                self.parts.find_odd_spots(self.answers)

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
        return min(min(self._usual, 1 / self._usual) / SOUND, 1)

    def is_clear(self) -> bool:
        """Whether every sensor answers, no spot stands out, and no pattern is in doubt."""
        if (self.parts.stuck | self.parts.noisy | self.parts.bump).any():
            return False
        patterns = self._record.patterns
        # A pattern so steep that its slopes are outliers has not been tried.
        present = np.isfinite(self._slopes).mean(axis=0)
        is_lit = self._model.for_each_slope(self.seen)
        is_tried = 2 * patterns**2 @ present >= patterns**2 @ is_lit
        is_doubtful = self._patterns.is_wrong(_FAIR * self._usual, SOUND * self._usual)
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
        left = less_jitter(left[self._first :], self._model)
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
        if np.nanmean(latest**2) / 2 < FROZEN * dithered / max(self._assumed.scale**2, 1):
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

    def _to_dither(self, whole: bool) -> Answer:
        """Return the answer to the dither alone: of all the slopes together, or of each."""
        made = self._configuration.slopes_of(self._changes_of(self._record.dither).T).T
        products = [self._actual * made, self._expected * made]
        if whole:
            products = [product.sum(axis=1, keepdims=True) for product in products]
        return Answer.of(*products)

    def _changes_of(self, commands: Array) -> Array:
        """Return how (T, ...) commands changed, when the mirror should have shown it."""
        return np.diff(self._timing.of(commands), axis=0, prepend=0)[self._first :]
