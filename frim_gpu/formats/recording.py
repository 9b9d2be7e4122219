"""The real-time controller's recordings: a line of JSON, then one fixed-size record a frame.

Nothing is written at the end, so a recording that is cut short opens up to its last whole frame.
"""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np

from frim_gpu.formats.disk import CHUNK, DiskArray
from frim_gpu.formats.frames import Frames
from frim_gpu.formats.opening import naming
from frim_gpu.grid import MAX_SUBAPERTURES
from frim_gpu.lenslet_array import LensletArray, Lenslets, sensor_from
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike

FORMAT_VERSION = 3
"""Version 2 lists several sensors, and in 3 they may be a `LensletArray`. A recording is written in
the oldest that can hold it."""

SIGNATURE = b'{"frim_gpu_recording":'


@dataclass(frozen=True, eq=False)
class Recording:
    """The first `sensor`, all the `sensors`, and `frames`: a read-only array, mapped from the file.

    Its fields are "frame" (the slope stream's counter or, with several, their `frame_id`), "time"
    (Unix seconds), "slopes" and "open_loop_slopes" (both (Σ 2M,), in radians), and "output"
    (flattened, as it was written).
    """

    sensor: Lenslets
    frames: Array
    sensors: tuple[Lenslets, ...] = ()


def read_recording(path: PathLike) -> Recording:
    """Open a recording of `frim-gpu serve`."""
    with open(path, "rb") as file, naming(path):
        sensors, record, rows = _parse(file)
        frames: Array = np.empty(0, record)
        if rows.shape[0]:
            frames = np.memmap(file, record, "r", rows.offset, rows.shape[:1])
        return Recording(sensors[0], frames, sensors)


def open_recording(file: IO[bytes], open_loop: bool, which: str | None) -> tuple[Lenslets, Frames]:
    """Open the slopes of a recording for streaming. `which` is the number of one of its sensors."""
    sensors, record, rows = _parse(file)
    count = rows.shape[0]
    numbers = [str(k) for k in range(len(sensors))]
    step = max(1, CHUNK // record.itemsize)
    if len(sensors) > 1 and which not in numbers:
        raise ValueError(f"it has several sensors; choose one of 0 to {numbers[-1]} with --sensor")
    k = numbers.index(which) if which in numbers else 0
    first = sum(sensor.n_slopes for sensor in sensors[:k])

    def field(name: str, start: int, stop: int) -> Array:
        return rows.read(0, start, stop).view(record)[name][:, 0].copy()

    def times() -> Array:
        return np.concatenate([field("time", t, t + step) for t in range(0, count, step)])

    def slopes(start: int, stop: int) -> Array:
        whole = field("open_loop_slopes" if open_loop else "slopes", start, stop)
        return whole[:, first : first + sensors[k].n_slopes]

    return sensors[k], Frames(slopes, count, split=True, times=times)


def record_type(n_slopes: int, n_outputs: int) -> np.dtype:
    """Return the layout of one frame."""
    slopes = [(name, "<f4", (n_slopes,)) for name in ("slopes", "open_loop_slopes")]
    return np.dtype([("frame", "<u8"), ("time", "<f8"), *slopes, ("output", "<f4", (n_outputs,))])


def header(sensors: Sequence[Lenslets], output_shape: tuple[int, ...]) -> bytes:
    """Return a recording's first line."""
    each = [sensor.describe() for sensor in sensors]
    version = min(len(each), 2)
    if any(isinstance(sensor, LensletArray) for sensor in sensors):
        version = 3
    listed = each[0] if version == 1 else {"sensors": each}
    fields = {"frim_gpu_recording": version, "output_shape": output_shape, **listed}
    return json.dumps(fields).encode() + b"\n"


def _parse(file: IO[bytes]) -> tuple[tuple[Lenslets, ...], np.dtype, DiskArray]:
    line = file.readline(4 * MAX_SUBAPERTURES**2)
    if not (line.startswith(SIGNATURE) and line.endswith(b"\n")):
        raise ValueError("it is not a frim-gpu recording, or its header is truncated")
    fields = json.loads(line)
    if (version := fields["frim_gpu_recording"]) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"it has format version {version}; update frim-gpu")
    sensors = tuple(
        sensor_from(entry) for entry in ([fields] if version == 1 else fields["sensors"])
    )
    checks.integer("the number of sensors", len(sensors))
    outputs = checks.integer("the output's size", math.prod(fields["output_shape"]))
    record = record_type(sum(sensor.n_slopes for sensor in sensors), outputs)
    count = (file.seek(0, os.SEEK_END) - len(line)) // record.itemsize
    return sensors, record, DiskArray(file, len(line), np.dtype(np.uint8), (count, record.itemsize))
