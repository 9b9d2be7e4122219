"""A file of slopes together with its sensor and its convention."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from frim_gpu.checks import Array
from frim_gpu.conventions import Convention, parse_mask
from frim_gpu.files import PathLike
from frim_gpu.sensor import ShackHartmann
from frim_gpu.telemetry.formats import naming, open_array, read_mask
from frim_gpu.telemetry.frames import CHUNK, Frames, chunks, find_frames, pair_frames
from frim_gpu.telemetry.misfit import better_convention


@dataclass(frozen=True)
class Dataset:
    """Frames on disk, and what it takes to turn them into frim-gpu's slopes."""

    frames: Frames
    mask: Array  # Boolean, or an index map.
    sensor: ShackHartmann
    convention: Convention

    def __iter__(self) -> Iterator[Array]:
        """Yield the slopes in radians, as (T, 2M) chunks."""
        for chunk in chunks(self.frames, 2 * self.sensor.nodes.size):
            yield self.convention.convert(chunk, self.mask)

    def better_convention(self) -> Convention | None:
        """Return a convention that fits far better, judged on frames from all over the file."""
        count = min(self.frames.count, max(1, CHUNK // 16 // self.mask.size), 64)
        times = np.linspace(0, self.frames.count - 1, count).astype(int)
        sample = np.vstack([self.frames.read(t, t + 1) for t in times])
        return better_convention(sample, self.mask, self.sensor.mask, self.convention)


def open_dataset(
    stack: ExitStack,
    path: PathLike,
    mask_path: PathLike,
    convention: Convention,
    pitch: float,
    y_path: PathLike | None = None,
    key: str | None = None,
    along: str | None = None,
) -> Dataset:
    """Open slopes and their mask. The files stay open as long as `stack`."""
    mask = read_mask(mask_path)
    sensor = ShackHartmann(parse_mask(mask)[0], pitch)
    components = 2 if y_path is None else 1

    def open_frames(name: PathLike) -> Frames:
        array = open_array(name, stack, "slopes", key, sensor.n_slopes * components // 2)
        with naming(name):
            return find_frames(array, sensor.mask, along, components)

    frames = open_frames(path)
    if y_path is not None:
        frames = pair_frames(frames, open_frames(y_path))
    if frames.maps:
        mask, convention = sensor.mask, replace(convention, order="row")
    if frames.split:
        layout = "yx" if convention.layout.endswith("yx") else "xy"
        convention = replace(convention, layout=layout)
    return Dataset(frames, mask, sensor, convention)
