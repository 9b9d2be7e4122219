"""What the loop counts as it goes, and the status that another thread makes of it."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from frim_gpu.rtc.latency import Latencies, Percentiles
from frim_gpu.rtc.pipeline import Pipeline, Verdict
from frim_gpu.telemetry.calibration import FewSlopesError, estimate_frames

WAITING = "waiting for slopes"
STALLED = "the slopes have stalled; the mirror holds"
LOCKED = "another process keeps the output locked; the mirror holds"

_OF_FRAMES = "frames", "skipped", "missed_deadlines", "unusable", "repeated"
_OTHERS = "missing_slopes", "saturated", "stalls", "faults", "changes", "refused"
_SAMPLE = 7  # Frames from which r0 and the noise are estimated.
_SMOOTHING = 0.3  # The weight of each new estimate.


@dataclass(frozen=True)
class Status:
    """The loop since the last status. `missing` and `saturated` are means over those frames."""

    state: str
    gain: float
    delay: float
    rate: float
    latency: Percentiles
    residual: float
    missing: float
    saturated: float
    r0: float
    noise: float
    counts: dict[str, int]

    def rows(self) -> dict[str, str]:
        """Return each figure in words, by its name."""
        counts, times = self.counts, self.latency
        latency = ", ".join(f"{name} {value:.0f}" for name, value in times.items() if value)
        return {
            "loop": self.state,
            "gain": f"{self.gain:.2g}",
            "delay": f"{self.delay:.3g} frames",
            "rate": f"{self.rate:.0f} Hz",
            "latency in us": latency or "unknown",
            "residual slopes": _quantity(self.residual, "rad RMS"),
            "missing slopes": f"{self.missing:.4g}",
            "saturated actuators": f"{self.saturated:.4g}",
            "r0": _quantity(self.r0, "m"),
            "noise": _quantity(self.noise, "rad"),
            "in all": f"{counts['frames']} frames, {counts['skipped']} skipped, "
            f"{counts['missed_deadlines']} late, {counts['unusable']} unusable, "
            f"{counts['repeated']} repeated",
        }

    def __str__(self) -> str:
        if not self.counts["frames"]:
            return self.state
        return " | ".join(f"{name}: {value}" for name, value in self.rows().items())


class Health:
    """The loop's thread calls `count`, which allocates no array. Any other may ask for `status`.

    Attributes
    ----------
    trouble : str or None
        Why the mirror holds just now.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, controller = pipeline, pipeline.controller
        self.counts = dict.fromkeys(_OF_FRAMES + _OTHERS, 0)
        self.latencies = Latencies()
        self.trouble: str | None = WAITING
        self._deadline = pipeline.config.loop.deadline
        self._lost = np.zeros(len(pipeline.slopes), bool)
        self._sizes = np.zeros_like(controller.commands)
        self._full = np.zeros(len(self._sizes), bool)
        self._stroke = np.float32(min(0.9999 * controller.stroke, 1e30))
        self._fault: str | None = None
        self._sampled = 0
        self._residuals, self._sample = np.zeros((2, _SAMPLE, len(self._lost)), np.float32)
        self._before = self.counts.copy()
        self._since = time.monotonic()
        self._residual = self._r0 = self._noise = math.nan

    def count(self, verdict: Verdict, skipped: int, latency: float) -> None:
        """Take note of the frame that the pipeline has just answered."""
        counts, controller = self.counts, self._pipeline.controller
        self.latencies.add(latency)
        self.trouble = verdict.value
        counts["skipped"] += skipped
        counts["missed_deadlines"] += latency > self._deadline
        counts["unusable"] += verdict is Verdict.UNUSABLE
        counts["repeated"] += verdict is Verdict.REPEATED
        np.isnan(controller.open_loop_slopes, out=self._lost)
        counts["missing_slopes"] += int(np.count_nonzero(self._lost))
        np.greater(np.abs(controller.commands, out=self._sizes), self._stroke, out=self._full)
        counts["saturated"] += int(np.count_nonzero(self._full))
        if verdict is Verdict.SOUND and self._sampled < _SAMPLE:
            self._sample[self._sampled] = controller.open_loop_slopes
            self._residuals[self._sampled] = self._pipeline.slopes
            self._sampled += 1
        counts["faults"] += controller.fault not in (None, self._fault)
        self._fault = controller.fault
        counts["frames"] += 1

    def status(self) -> Status:
        """Return how the loop has done since the last call."""
        before, since = self._before, self._since
        self._before = self.counts.copy()
        self._since = time.monotonic()
        new = {name: total - before[name] for name, total in self._before.items()}
        if self._sampled == _SAMPLE:
            self._study_sample()
            self._sampled = 0
        frames = max(new["frames"], 1)
        return Status(
            state=self._state(),
            gain=self._pipeline.controller.gain,
            delay=self._pipeline.controller.delay,
            rate=new["frames"] / max(self._since - since, 1e-9),
            latency=self.latencies.recent(),
            residual=math.nan if self.trouble else self._residual,
            missing=new["missing_slopes"] / frames,
            saturated=new["saturated"] / frames,
            r0=self._r0,
            noise=self._noise,
            counts=self._before,
        )

    def _state(self) -> str:
        controller = self._pipeline.controller
        if fault := controller.fault:
            return f"open, because {fault}"
        working = "closed" if controller.closed else "open"
        return self.trouble or ("probing the mirror" if controller.probing else working)

    def _study_sample(self) -> None:
        residuals = self._residuals[np.isfinite(self._sample)].astype(np.float64)
        self._residual = math.sqrt(np.mean(residuals**2))
        with suppress(FewSlopesError):
            noise, r0 = estimate_frames(self._pipeline.sensor, self._sample)
            self._noise, self._r0 = _smooth(self._noise, noise), _smooth(self._r0, r0 or math.nan)


def _quantity(value: float, unit: str) -> str:
    return f"{value:.3g} {unit}" if math.isfinite(value) else "unknown"


def _smooth(old: float, new: float) -> float:
    return old + _SMOOTHING * (new - old) if math.isfinite(old) else new
