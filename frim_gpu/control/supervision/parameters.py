"""The gain, the delay and whatever is learned, as a law now has them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frim_gpu.control.fit.aliasing import dealiasing_gain
from frim_gpu.control.noise import FIRST_GAIN
from frim_gpu.control.settings import Settings
from frim_gpu.control.supervision.gain import GainOptimiser
from frim_gpu.control.supervision.optical_gain import OpticalGainTracker, SlopeScale
from frim_gpu.control.supervision.predictor import Learner
from frim_gpu.control.supervision.response import Response
from frim_gpu.control.supervision.stencil import TAPS
from frim_gpu.control.supervision.vibration import VibrationTuner
from frim_gpu.law.operators import margin, warm_start_at
from frim_gpu.law.plain import Law
from frim_gpu.law.state import BATCH
from frim_gpu.system.measurement import MeasurementModel

_BIAS_GAIN = 1.6  # The bias integrator's fastest rate, times the lag of the loop.
_LARGEST_OFFSET = 2.0  # The most radians of one slope that it takes in a frame.
_TOP_PREDICTING = 0.7  # The highest automatic gain where a predictor supplies the lead.
_TOP_SATURATING = 0.75  # And where the sensor may cease to answer. A higher one would then ring.
_LEAD = 0.5  # Frames.
_AVERAGING = 0.25  # A predictor lets as little noise through as this share of the gain would.


@dataclass(eq=False)
class Parameters:
    """Keeps a `law` in step with the `gain`, `delay` and `scale` in use, and with their tuners."""

    model: MeasurementModel
    settings: Settings
    feedback: bool
    guard: bool

    gain: float = field(default=FIRST_GAIN, init=False)
    delay: float = field(default=1.0, init=False)
    scale: float = field(default=1.0, init=False)
    learner: Learner | None = field(default=None, init=False)
    vibration_tuner: VibrationTuner | None = field(default=None, init=False)
    law: Law = field(init=False)
    slope_scale: SlopeScale = field(init=False)
    _optimiser: GainOptimiser | None = field(default=None, init=False)
    _tracker: OpticalGainTracker | None = field(default=None, init=False)
    _features: Any = field(default=None, init=False)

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

    def _take_model(self, model: MeasurementModel) -> None:
        self.model = model
        self._noise = float(np.median(model.noise))
        self._ignores_focus = any(beam.ignored > 2 for beam in model.beams)
        self._dealiasing_gain = dealiasing_gain(model)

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

    def _retreat(self, optimiser: GainOptimiser, ceiling: float, for_good: bool = False) -> None:
        optimiser.retreat(ceiling, for_good)
        self.gain = optimiser.gain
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
        if self.learner and not predicting:
            self.law.put(self.law.state.correction, 0)
