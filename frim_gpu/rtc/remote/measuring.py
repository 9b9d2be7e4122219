"""The steps of a measurement, as tasks of the loop's thread. Slopes are in radians."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.tasks import Steps, Tick
from frim_gpu.support.checks import Array

_PATIENCE = 3.0  # Times `loop.stall`, and at least as many seconds.
_FLIPS = 0.4  # The chance that a shape changes its sign after a frame.
_LONGEST_GAP = 32  # Skipped frames. After so many, the mirror has long stood still.
_DARKEST = 25  # The percent of an image's pixels that show its read noise.

Progress = Callable[[int], None]
"""It is told how many frames are done."""


class Patience:
    """Gives up on the sensors once one of them has long had nothing to give."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._names = pipeline.config.inputs
        self._seconds = _PATIENCE * max(pipeline.config.loop.stall, 1)
        self._last = [time.monotonic()] * len(self._names)

    def note(self, has_given: Sequence[bool], what: str) -> None:
        """Take note of which sensors have just given `what` is wanted."""
        now = time.monotonic()
        for k, name in enumerate(self._names):
            if has_given[k]:
                self._last[k] = now
            elif now - self._last[k] > self._seconds:
                raise ValueError(f"{name!r} has given no {what} for {self._seconds:g} s")


def next_frame(pipeline: Pipeline) -> Steps[Tick]:
    """Wait for a frame."""
    patience = Patience(pipeline)
    while (tick := (yield)) is None:
        patience.note([False] * len(pipeline.feeds), "frame")
    return tick


def move(pipeline: Pipeline, shape: Array) -> Steps[None]:
    """Wait until the mirror has been sent a shape."""
    pipeline.mirror.hold(shape)
    while pipeline.mirror.is_moving:
        yield


def settle(pipeline: Pipeline, frames: int) -> Steps[None]:
    """Let some frames pass, and then one of each sensor, which a slow one began too early."""
    for _ in range(frames - 1):
        yield from next_frame(pipeline)
    patience = Patience(pipeline)
    has_come = np.zeros(len(pipeline.feeds), bool)
    while not has_come.all():
        has_come |= (yield from next_frame(pipeline)).present
        patience.note(has_come.tolist(), "frame")


@dataclass(eq=False)
class ImageSums:
    """Of one camera's frames, less the first, so that no digits are lost."""

    first: Array
    sums: Array
    squares: Array
    count: int = 1

    @classmethod
    def start(cls, image: Array) -> "ImageSums":
        """Return the sums of one image."""
        return cls(image.astype(np.float32), np.zeros(image.shape), np.zeros(image.shape))

    @np.errstate(invalid="ignore", over="ignore")
    def add(self, image: Array) -> None:
        """Take in another."""
        change = image - self.first
        self.sums += change
        self.squares += change**2
        self.count += 1

    def mean(self) -> Array:
        """Return the mean image."""
        return (self.first + self.sums / self.count).astype(np.float32)

    def read_noise(self) -> float | None:
        """Return the standard deviation from frame to frame of the darkest pixels."""
        mean = self.mean()
        if self.count < 2 or not (is_finite := np.isfinite(mean)).any():
            return None
        is_dark = is_finite & (mean <= np.percentile(mean[is_finite], _DARKEST))
        squares = self.squares[is_dark] - self.sums[is_dark] ** 2 / self.count
        return float(np.sqrt(max(squares.mean(), 0) / (self.count - 1)))


def sum_images(pipeline: Pipeline, frames: int, progress: Progress) -> Steps[dict[int, ImageSums]]:
    """Return the sums of so many frames of each camera, by its sensor's number."""
    cameras = [k for k, feed in enumerate(pipeline.feeds) if feed.has_camera]
    sums: dict[int, ImageSums] = {}
    patience = Patience(pipeline)
    while (done := min(sums[k].count if k in sums else 0 for k in cameras)) < frames:
        progress(done)
        present = (yield from next_frame(pipeline)).present
        patience.note([has_come or k not in cameras for k, has_come in enumerate(present)], "frame")
        for k in filter(present.__getitem__, cameras):
            if k in sums:
                sums[k].add(pipeline.feeds[k].image)
            else:
                sums[k] = ImageSums.start(pipeline.feeds[k].image)
    return sums


def mean_slopes(pipeline: Pipeline, frames: int, progress: Progress) -> Steps[Array]:
    """Return the mean of at least so many lit frames of each sensor, with NaN for a lost slope."""
    firsts = [part.start for part in pipeline.controller.reconstructor.measurement.slices]
    sums, counts = np.zeros((2, len(pipeline.slopes)))
    lit_frames = np.zeros(len(firsts), int)
    patience = Patience(pipeline)
    while lit_frames.min() < frames:
        progress(int(lit_frames.min()))
        yield from next_frame(pipeline)
        is_present = np.isfinite(pipeline.slopes)
        is_lit = np.logical_or.reduceat(is_present, firsts)
        patience.note(is_lit.tolist(), "usable slope")
        sums += np.where(is_present, pipeline.slopes, 0)
        counts += is_present
        lit_frames += is_lit
    return sums / np.where(counts, counts, np.nan)


def mean_output(pipeline: Pipeline, frames: int, progress: Progress) -> Steps[Array]:
    """Return the mean of the mirror's next shapes."""
    sums = np.zeros(len(pipeline.output))
    for done in range(frames):
        progress(done)
        yield from next_frame(pipeline)
        sums += pipeline.output
    return sums / frames


def toggle(
    pipeline: Pipeline, centre: Array, shape: Array, watched: Array, frames: int
) -> Steps[tuple[Array, Array]]:
    """Add a shape with a random sign. Return its (T,) amounts, and the (T, K) `watched` slopes."""
    random = np.random.default_rng(frames)
    sign = 1
    amounts = []
    rows = []
    for _ in range(frames):
        sign = -sign if random.random() < _FLIPS else sign
        pipeline.mirror.hold(centre + sign * shape)
        before = (pipeline.output - centre) @ shape / (shape @ shape)
        gap = min((yield from next_frame(pipeline)).skipped, _LONGEST_GAP)
        amounts += [before] * gap + [(pipeline.output - centre) @ shape / (shape @ shape)]
        rows += [np.full(len(watched), np.nan)] * gap + [pipeline.slopes[watched]]
    return np.array(amounts), np.array(rows, float)


def push_and_pull(
    pipeline: Pipeline, centre: Array, shape: Array, settling: int, frames: int
) -> Steps[Array]:
    """Return the slopes that a shape adds."""
    means = []
    for sign in (1, -1):
        yield from move(pipeline, centre + sign * shape)
        yield from settle(pipeline, settling)
        means.append((yield from mean_slopes(pipeline, frames, lambda _: None)))
    return (means[0] - means[1]) / 2
