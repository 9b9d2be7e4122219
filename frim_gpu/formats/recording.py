"""The real-time controller's recordings: a line of JSON, then one fixed-size record a frame.

Nothing is written at the end, so a recording that is cut short opens up to its last whole frame.
"""

import json
import math
import os
from dataclasses import dataclass
from typing import IO

import numpy as np

from frim_gpu.formats.disk import CHUNK, DiskArray
from frim_gpu.formats.frames import Frames
from frim_gpu.formats.opening import naming
from frim_gpu.sensor import MAX_SUBAPERTURES, ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike

FORMAT_VERSION = 1
SIGNATURE = b'{"frim_gpu_recording":'


@dataclass(frozen=True, eq=False)
class Recording:
    """A `sensor`, and its `frames`: a read-only structured array, mapped from the file.

    Its fields are "frame" (the slope stream's counter), "time" (Unix seconds), "slopes" and
    "open_loop_slopes" (both (2M,), in radians), and "output" (flattened, as it was written).
    """

    sensor: ShackHartmann
    frames: Array


def read_recording(path: PathLike) -> Recording:
    """Open a recording of `frim-gpu serve`."""
    with open(path, "rb") as file, naming(path):
        sensor, record, rows = _parse(file)
        if not rows.shape[0]:
            return Recording(sensor, np.empty(0, record))
        return Recording(sensor, np.memmap(file, record, "r", rows.offset, rows.shape[:1]))


def open_recording(file: IO[bytes], open_loop: bool) -> tuple[ShackHartmann, Frames]:
    """Open a recording's slopes for streaming."""
    sensor, record, rows = _parse(file)
    count = rows.shape[0]
    step = max(1, CHUNK // record.itemsize)

    def field(name: str, start: int, stop: int) -> Array:
        return rows.read(0, start, stop).view(record)[name][:, 0].copy()

    def times() -> Array:
        return np.concatenate([field("time", t, t + step) for t in range(0, count, step)])

    name = "open_loop_slopes" if open_loop else "slopes"
    return sensor, Frames(lambda *span: field(name, *span), count, split=True, times=times)


def record_type(n_slopes: int, n_outputs: int) -> np.dtype:
    """Return the layout of one frame."""
    slopes = [(name, "<f4", (n_slopes,)) for name in ("slopes", "open_loop_slopes")]
    return np.dtype([("frame", "<u8"), ("time", "<f8"), *slopes, ("output", "<f4", (n_outputs,))])


def header(sensor: ShackHartmann, output_shape: tuple[int, ...]) -> bytes:
    """Return a recording's first line."""
    fields = {
        "frim_gpu_recording": FORMAT_VERSION,
        "pitch": sensor.pitch,
        "output_shape": output_shape,
        "mask": ["".join(map(str, row)) for row in sensor.mask.astype(int).tolist()],
    }
    return json.dumps(fields).encode() + b"\n"


def _parse(file: IO[bytes]) -> tuple[ShackHartmann, np.dtype, DiskArray]:
    line = file.readline(2 * MAX_SUBAPERTURES**2)
    if not (line.startswith(SIGNATURE) and line.endswith(b"\n")):
        raise ValueError("it is not a frim-gpu recording, or its header is truncated")
    fields = json.loads(line)
    if fields["frim_gpu_recording"] != FORMAT_VERSION:
        raise ValueError(f"it has format version {fields['frim_gpu_recording']}; update frim-gpu")
    sensor = ShackHartmann([list(map(int, row)) for row in fields["mask"]], fields["pitch"])
    outputs = checks.integer("the output's size", math.prod(fields["output_shape"]))
    record = record_type(sensor.n_slopes, outputs)
    count = (file.seek(0, os.SEEK_END) - len(line)) // record.itemsize
    return sensor, record, DiskArray(file, len(line), np.dtype(np.uint8), (count, record.itemsize))
