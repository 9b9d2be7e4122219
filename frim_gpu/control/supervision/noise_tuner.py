"""Keeping the noise that a solver assumes in step with its loop."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from frim_gpu.analysis.seeing import FewSlopesError, estimate_frames
from frim_gpu.control.estimator import Estimator
from frim_gpu.control.noise import FIRST_GAIN, assumed_noise
from frim_gpu.law.plain import Law
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.support.checks import Array

_FIRST_GUESS = 0.5  # Of a noise that is yet to be estimated, in radians.
_USUAL_MODEL_ERROR = 0.1  # An estimate can be nearly zero, so it is never assumed as it is.
_SAMPLED = range(10, 26)  # The frames with slopes that give the noise, once the loop has closed.
_RETUNE = 1.35  # The factor on the gain that is worth a new noise for the solver.


class NoiseTuner:
    """Turns each sensor's noise in one frame into what the solver should assume.

    With no `model_error` that is the noise itself. With one, it is as for `loop_noise`, and
    follows the gain. A noise of "auto" is estimated from the first frames.

    Attributes
    ----------
    noises : list
        Each sensor's in one frame, as given or as estimated so far, at an optical gain of 1.
    """

    def __init__(
        self,
        sensors: Sequence[Lenslets],
        noises: Sequence[Any],
        model_error: float | None,
        pitch: float,
        r0: float,
        gain: float | str,
        has_optical_gain: bool = False,
    ) -> None:
        self._has_optical_gain = has_optical_gain
        self._sensors = sensors
        self._model_error = model_error
        self._pitch = pitch
        self._r0 = r0
        self._gain = FIRST_GAIN if isinstance(gain, str) else gain
        self._optical_gain = 1.0
        self._is_auto = [isinstance(noise, str) for noise in noises]
        self._is_sampling = any(self._is_auto)
        self._sample: list[Any] = []
        self.noises = [_FIRST_GUESS if isinstance(noise, str) else noise for noise in noises]

    def assumed(self) -> list[Any]:
        """Return what the solver should now assume of each sensor."""
        return self._assumed(self.noises, self._is_auto, self._r0)

    def restart(self, estimator: Estimator, gain: float) -> None:
        """Start from a loop's first gain, and drop the frames of an unfinished estimate."""
        self._sample.clear()
        if self._follows_gain and 0 < gain != self._gain:
            self._gain = gain
            _update(estimator, self.assumed())

    def tick(self, estimator: Estimator, law: Law, gain: float, optical_gain: float) -> None:
        """Look at the frame that has just passed, given the gain of a plain loop as noisy."""
        has_moved = gain > 0 and not 1 / _RETUNE <= self._gain / gain <= _RETUNE
        is_due = has_moved and self._follows_gain
        is_due |= not 1 / _RETUNE <= (self._optical_gain / optical_gain) ** 2 <= _RETUNE
        if self._is_sampling and not law.held:
            self._sample.append(optical_gain * law.get(law.state.pol_slopes))
            if len(self._sample) == _SAMPLED.stop:
                self._estimate(estimator)
                is_due = True
        if is_due:
            self._gain = gain
            self._optical_gain = optical_gain
            _update(estimator, self.assumed())

    def change(self, estimator: Estimator, noises: Sequence[Any], r0: float, **more: Any) -> None:
        """Take up other noises and turbulence. What the solver refuses changes nothing."""
        is_auto = [isinstance(noise, str) for noise in noises]
        pairs = zip(noises, self.noises, strict=True)
        values = [old if isinstance(new, str) else new for new, old in pairs]
        _update(estimator, self._assumed(values, is_auto, r0), r0=r0, **more)
        if any(now and not before for now, before in zip(is_auto, self._is_auto, strict=True)):
            self._is_sampling = True
        self.noises = values
        self._is_auto = is_auto
        self._r0 = r0

    @property
    def _follows_gain(self) -> bool:
        return self._model_error is not None or any(self._is_auto)

    def _assumed(self, noises: Sequence[Any], is_auto: Sequence[bool], r0: float) -> list[Any]:
        model_error = self._model_error
        if self._optical_gain != 1:  # A (M, 2, 2) noise has covariances.
            noises = [n / self._optical_gain ** (2 if np.ndim(n) == 3 else 1) for n in noises]
        if model_error is None:
            if not any(is_auto):
                return list(noises)
            model_error = _USUAL_MODEL_ERROR
        floor = model_error * (self._pitch / r0) ** (5 / 3)
        return [assumed_noise(noise, self._gain, floor) for noise in noises]

    def _estimate(self, estimator: Estimator) -> None:
        frames = np.array(self._sample[_SAMPLED.start :])
        self._is_sampling = False
        self._sample.clear()
        for k, part in enumerate(estimator.measurement.slices):
            if self._is_auto[k] and self._has_optical_gain:
                self.noises[k] = _noise_in_time(frames[:, part]) or self.noises[k]
            elif self._is_auto[k]:
                with suppress(FewSlopesError):  # A low-order sensor keeps the first guess.
                    self.noises[k] = estimate_frames(self._sensors[k], frames[:, part])[0]


def _noise_in_time(frames: Array) -> float:
    """A pyramid's filter makes noise that has little curl, but is still white in time."""
    bends = np.diff(frames, 2, axis=0)
    bends = abs(bends[np.isfinite(bends)])
    return float(np.mean(bends) * np.sqrt(np.pi / 12)) if len(bends) else 0.0


def _update(estimator: Estimator, noises: list[Any], **statistics: Any) -> None:
    estimator.update(noise=noises if estimator.measurement.problem else noises[0], **statistics)
