"""What the loop counts as it goes, and the status that another thread makes of it."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from frim_gpu.analysis.seeing import FewSlopesError, estimate_frames
from frim_gpu.rtc.latency import Latencies, Percentiles
from frim_gpu.rtc.pipeline import FrameKind, Pipeline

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
    needs: list[str]
    gain: float
    delay: float
    optical_gain: float | None  # None unless it is followed.
    rate: float
    latency: Percentiles
    residual: float
    missing: float
    saturated: float
    r0: float
    noise: float
    counts: dict[str, int]
    absent: dict[str, float]  # With several sensors: the share of the frames that each missed.
    flux: dict[str, float]  # With pixels: the mean counts of a spot, in each camera's last frame.

    def rows(self) -> dict[str, str]:
        """Return each figure in words, by its name."""
        counts = self.counts
        times = self.latency
        latency = ", ".join(f"{name} {value:.0f}" for name, value in times.items() if value)
        absent = ", ".join(f"{name} {share:.0%}" for name, share in self.absent.items() if share)
        flux = ", ".join(f"{name} {counts:.4g}" for name, counts in self.flux.items())
        return {
            "loop": self.state,
            **({"needs": " and ".join(self.needs)} if self.needs else {}),
            "gain": f"{self.gain:.2g}" if math.isfinite(self.gain) else "unknown",
            "delay": _quantity(self.delay, "frames"),
            **({"optical gain": f"{self.optical_gain:.2f}"} if self.optical_gain else {}),
            "rate": f"{self.rate:.0f} Hz",
            "latency in us": latency or "unknown",
            "residual slopes": _quantity(self.residual, "rad RMS"),
            **({"counts in a spot": flux} if flux else {}),
            "missing slopes": f"{self.missing:.4g}",
            **({"missing sensors": absent or "none"} if self.absent else {}),
            "saturated actuators": f"{self.saturated:.4g}",
            "r0": _quantity(self.r0, "m"),
            "noise": _quantity(self.noise, "rad"),
            "in all": f"{counts['frames']} frames, {counts['skipped']} skipped, "
            f"{counts['missed_deadlines']} late, {counts['unusable']} unusable, "
            f"{counts['repeated']} repeated",
        }

    def __str__(self) -> str:
        if not self.counts["frames"]:
            return " | needs: ".join([self.state, *self.needs])
        return " | ".join(f"{name}: {value}" for name, value in self.rows().items())


class Health:
    """The loop's thread calls `count`, which allocates no array. Any other may ask for `status`.

    Attributes
    ----------
    trouble : str or None
        Why the mirror holds just now.
    absences : dict
        With several sensors, the frames that each has missed, by its stream's name.
    """

    def __init__(self, pipeline: Pipeline, earlier: "Health | None" = None) -> None:
        """It goes on with the counts of an `earlier` one."""
        self._pipeline = pipeline
        self.counts: dict[str, int] = dict.fromkeys(_OF_FRAMES + _OTHERS, 0)
        self.latencies: Latencies = Latencies()
        self.trouble: str | None = WAITING
        self._deadline = pipeline.config.loop.deadline
        self._lost = np.zeros(len(pipeline.slopes), bool)
        self._fault: str | None = None
        self._sampled = 0
        self._residuals, self._sample = np.zeros((2, _SAMPLE, len(self._lost)), np.float32)
        several = zip(pipeline.config.inputs, pipeline.feeds, strict=True)
        self._feeds = dict(several) if len(pipeline.feeds) > 1 else {}
        self.absences: dict[str, int] = dict.fromkeys(self._feeds, 0)
        if earlier:
            self.counts = earlier.counts
            self.latencies = earlier.latencies
            self.absences = earlier.absences
        self._missed = self.absences.copy()
        self._left = dict[str, float]()
        self._before = self.counts.copy()
        self._since = time.monotonic()
        self._residual = self._r0 = self._noise = math.nan

    def count(self, kind: FrameKind, skipped: int, latency: float) -> None:
        """Take note of the frame that the pipeline has just answered."""
        counts = self.counts
        controller = self._pipeline.controller
        self.latencies.add(latency)
        self.trouble = None if self._pipeline.is_bare else kind.value
        counts["skipped"] += skipped
        counts["missed_deadlines"] += latency > self._deadline
        if self._pipeline.is_bare:  # It has no slopes to miss.
            counts["frames"] += 1
            return
        counts["unusable"] += kind is FrameKind.UNUSABLE
        counts["repeated"] += kind is FrameKind.REPEATED
        np.isnan(controller.open_loop_slopes, out=self._lost)
        counts["missing_slopes"] += int(np.count_nonzero(self._lost))
        counts["saturated"] += self._pipeline.mirror.count_saturated()
        if kind is FrameKind.SOUND and self._sampled < _SAMPLE:
            self._sample[self._sampled] = controller.open_loop_slopes
            self._residuals[self._sampled] = self._pipeline.slopes
            self._sampled += 1
        for name, feed in self._feeds.items():
            if feed.is_new:
                self._left.pop(name, None)
            else:
                self.absences[name] += 1
                self._left.setdefault(name, time.monotonic())
        counts["faults"] += controller.fault not in (None, self._fault)
        self._fault = controller.fault
        counts["frames"] += 1

    def lost_sensors(self) -> set[str]:
        """Return the streams that the loop has gone without for as long as a stall."""
        since = time.monotonic() - self._pipeline.config.loop.stall
        return {name for name, left in self._left.copy().items() if left < since}

    def flux(self) -> dict[str, float]:
        """Return the mean counts of a spot in the last frame, for each stream of pixels."""
        pairs = zip(self._pipeline.config.inputs, self._pipeline.feeds, strict=True)
        return {
            name: float(feed.slope_computer.flux.mean())
            for name, feed in pairs
            if feed.slope_computer
        }

    def gain(self) -> float:
        """Return the gain in use, or NaN."""
        return math.nan if self._pipeline.needs else self._pipeline.controller.gain

    def delay(self) -> float:
        """Return the delay in use, or NaN."""
        controller = self._pipeline.controller
        return controller.delay if controller.knows_delay and not self._pipeline.needs else math.nan

    def status(self) -> Status:
        """Return how the loop has done since the last call."""
        before = self._before
        since = self._since
        self._before = self.counts.copy()
        self._since = time.monotonic()
        new = {name: total - before[name] for name, total in self._before.items()}
        if self._sampled == _SAMPLE:
            self._study_sample()
            self._sampled = 0
        frames = max(new["frames"], 1)
        missed = self._missed
        self._missed = self.absences.copy()
        controller = self._pipeline.controller
        is_followed = self._pipeline.config.optical_gain == "auto"
        return Status(
            state=self.state(),
            needs=self._pipeline.needs,
            gain=self.gain(),
            delay=self.delay(),
            optical_gain=controller.optical_gain if is_followed else None,
            rate=new["frames"] / max(self._since - since, 1e-9),
            latency=self.latencies.recent(),
            residual=math.nan if self.trouble else self._residual,
            missing=new["missing_slopes"] / frames,
            saturated=new["saturated"] / frames,
            r0=self._r0,
            noise=self._noise,
            counts=self._before,
            absent={name: (n - missed[name]) / frames for name, n in self._missed.items()},
            flux=self.flux(),
        )

    def state(self) -> str:
        """Return "closed", "open", or why the mirror holds."""
        controller = self._pipeline.controller
        if self._pipeline.needs and self._pipeline.config.control.closed and not self.trouble:
            return f"open, because it needs {' and '.join(self._pipeline.needs)}"
        if fault := controller.fault:
            return f"open, because {fault}"
        working = "closed" if controller.closed else "open"
        if notice := controller.notice:
            working = f"{notice}; the mirror holds" if controller.held else f"closed, but {notice}"
        return self.trouble or ("probing the mirror" if controller.probing else working)

    def _study_sample(self) -> None:
        present = np.isfinite(self._sample) & np.isfinite(self._residuals)
        self._residual = math.sqrt(np.mean(self._residuals[present].astype(np.float64) ** 2))
        model = self._pipeline.controller.reconstructor.measurement
        best = max(range(len(model.beams)), key=lambda k: present[:, model.slices[k]].sum())
        with suppress(FewSlopesError):
            noise, r0 = estimate_frames(
                self._pipeline.feeds[best].sensor, self._sample[:, model.slices[best]]
            )
            self._noise, self._r0 = _smooth(self._noise, noise), _smooth(self._r0, r0 or math.nan)


def _quantity(value: float, unit: str) -> str:
    return f"{value:.3g} {unit}" if math.isfinite(value) else "unknown"


def _smooth(old: float, new: float) -> float:
    return old + _SMOOTHING * (new - old) if math.isfinite(old) else new
