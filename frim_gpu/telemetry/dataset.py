"""A file of slopes together with its sensor and its convention."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from frim_gpu.conventions import Convention, parse_mask
from frim_gpu.formats import recording
from frim_gpu.formats.aot import AotSensor, is_aot
from frim_gpu.formats.arrays import open_array, read_mask
from frim_gpu.formats.frames import CHUNK, Frames, find_frames, pair_frames
from frim_gpu.formats.opening import naming, open_file, starts_with
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike
from frim_gpu.telemetry.misfit import better_convention


@dataclass(frozen=True)
class Dataset:
    """Frames on disk, and what it takes to turn them into frim-gpu's slopes."""

    frames: Frames
    mask: Array  # Boolean, or an index map.
    sensor: ShackHartmann
    convention: Convention

    def __iter__(self) -> Iterator[Array]:
        """Yield all the slopes, a bounded number of frames at a time."""
        step = max(1, CHUNK // (2 * self.sensor.nodes.size))
        for start in range(0, self.frames.count, step):
            yield self.read(start, min(start + step, self.frames.count))

    def read(self, start: int, stop: int) -> Array:
        """Return (T, 2M) slopes in radians."""
        return self.convention.convert(self.frames.read(start, stop), self.mask)

    def better_convention(self) -> Convention | None:
        """Return a convention that fits far better, judged on frames from all over the file."""
        count = min(self.frames.count, max(1, CHUNK // 16 // self.mask.size), 64)
        times = np.linspace(0, self.frames.count - 1, count).astype(int)
        sample = np.vstack([self.frames.read(t, t + 1) for t in times])
        return better_convention(sample, self.mask, self.sensor.mask, self.convention)


@dataclass(frozen=True)
class Source:
    """Where slopes are and how to read them. The fields are the command's flags."""

    path: PathLike
    convention: Convention
    mask: PathLike | None = None
    stacked_mask: bool = False
    pitch: float | None = None
    y_path: PathLike | None = None
    key: str | None = None
    along: str | None = None
    sensor: str | None = None
    open_loop: bool = True

    def open(self, stack: ExitStack) -> Dataset:
        """Open the files, which stay open as long as `stack`."""
        mask = None if self.mask is None else read_mask(self.mask, self.stacked_mask)
        file, pitch = open_file(self.path, stack), 1.0
        if starts_with(file, recording.SIGNATURE):
            with naming(self.path):
                recorded, frames = recording.open_recording(file, self.open_loop)
            mask, pitch = recorded.mask, recorded.pitch
        elif is_aot(file):
            with naming(self.path):
                telemetry = AotSensor(file, stack, self.sensor)
                mask = telemetry.mask() if mask is None else mask
                frames = telemetry.frames(parse_mask(mask)[0].sum(), self.open_loop)
        elif mask is None:
            raise ValueError(f"{self.path} does not hold its own mask; give one with --mask")
        else:
            valid = parse_mask(mask)[0]
            frames = self._plain(self.path, file, stack, valid)
            if self.y_path is not None:
                y = self._plain(self.y_path, open_file(self.y_path, stack), stack, valid)
                frames = pair_frames(frames, y)
        if not frames.count:
            raise ValueError(f"{self.path}: it holds no frames")

        sensor = ShackHartmann(parse_mask(mask)[0], pitch if self.pitch is None else self.pitch)
        convention = self.convention
        if frames.maps:
            mask, convention = sensor.mask, replace(convention, order="row")
        if frames.split:
            convention = replace(
                convention, layout="yx" if convention.layout.endswith("yx") else "xy"
            )
        return Dataset(frames, mask, sensor, convention)

    def _plain(self, path: PathLike, file: IO[bytes], stack: ExitStack, valid: Array) -> Frames:
        components = 2 if self.y_path is None else 1
        array = open_array(path, file, stack, "slopes", self.key, components * int(valid.sum()))
        with naming(path):
            return find_frames(array, valid, self.along, components)
