"""The real-time controller's recordings: a line of JSON, some arrays, and then a record a frame.

Nothing is written at the end, so a recording that is cut short opens up to its last whole frame.
"""

import json
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from frim_gpu.formats.disk import CHUNK, DiskArray
from frim_gpu.formats.frames import Frames
from frim_gpu.formats.opening import naming
from frim_gpu.grid import MAX_SUBAPERTURES
from frim_gpu.lenslet_array import Lenslets, sensor_from
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike

FORMAT_VERSION = 3
"""Version 2 lists several sensors. Version 3 adds the log, the weights and the set-up."""

SIGNATURE = b'{"frim_gpu_recording":'

STATES = "closed", "open", "held", "probing", "testing", "measuring"
"""The last three move the mirror on purpose: for the delay, for the guard, and for a client."""

NOTICE_BYTES = 200

_NUMBERS = "gain", "leak", "delay", "scale", "stroke", "max_change", "r0", "saturated"
_FLOAT = np.dtype("<f4")
_PAGE = 4096  # Bytes.


@dataclass(frozen=True, eq=False)
class Recording:
    """A recording of `frim-gpu serve`. An older one has only the first five fields, and no set-up.

    Attributes
    ----------
    sensor, sensors : ShackHartmann or LensletArray
        The first, and all of them.
    frames : (T,) structured ndarray
        Read-only, and mapped from the file. Its fields are:

        - "frame": the slope stream's counter or, with several, their `frame_id`.
        - "time": Unix seconds.
        - "slopes", "open_loop_slopes": (Σ 2M,), in radians.
        - "output": flattened, as it was written.
        - "weights": (Σ 2M,).
        - "state": b"closed", b"open", b"held", b"probing", b"testing" (by the guard) or
          b"measuring" (by a client). "notice": any fault, in UTF-8.
        - "gain", "leak", "delay", "scale", "stroke", "max_change", "r0", "predicting", and each
          sensor's "noise": the settings in use.
        - "saturated": the share of the commands that are at their stroke.
        - "flux": the mean counts of a spot for each sensor, or NaN if it gives no pixels.
    settings : dict
        Those of `serve` at the start, by their dotted keys.
    calibrations : dict
        The file name of each kind that was in use.
    arrays : dict
        The "reference" slopes in radians and the "flat" shape. Up to 2²⁴ entries, also the
        (Σ 2M, A) "interaction": the radians that a unit of output takes away, as the law has them.
    """

    sensor: Lenslets
    frames: Array
    sensors: tuple[Lenslets, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    calibrations: dict[str, str] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Header:
    """All that comes before the frames, as `Recording` describes it."""

    sensors: tuple[Lenslets, ...]
    output_shape: tuple[int, ...]
    settings: dict[str, Any] = field(default_factory=dict)
    calibrations: dict[str, str] = field(default_factory=dict)
    arrays: dict[str, Any] = field(default_factory=dict)  # In memory to write, and else on disk.
    version: int = FORMAT_VERSION

    @property
    def record(self) -> np.dtype:
        """The layout of one frame. Its log comes first, so that it can be read alone."""
        slopes = (sum(sensor.n_slopes for sensor in self.sensors),)
        log: list[Any] = [("frame", "<u8"), ("time", "<f8")]
        rest = [(name, _FLOAT, slopes) for name in ("slopes", "open_loop_slopes")]
        rest.append(("output", _FLOAT, (math.prod(self.output_shape),)))
        if self.version >= 3:
            log += [(name, _FLOAT) for name in _NUMBERS]
            log += [(name, _FLOAT, (len(self.sensors),)) for name in ("noise", "flux")]
            log += [("predicting", "?"), ("state", "S11"), ("notice", f"S{NOTICE_BYTES}")]
            rest.append(("weights", _FLOAT, slopes))
        return np.dtype(log + rest)

    def pieces(self) -> Iterator[Array]:
        """Yield the bytes of the file, up to its first frame."""
        fields = {
            "frim_gpu_recording": FORMAT_VERSION,
            "output_shape": self.output_shape,
            "sensors": [sensor.describe() for sensor in self.sensors],
            "settings": self.settings,
            "calibrations": self.calibrations,
            "arrays": {name: values.shape for name, values in self.arrays.items()},
        }
        yield np.frombuffer(json.dumps(fields).encode() + b"\n", np.uint8)
        for values in self.arrays.values():
            yield values.astype(_FLOAT).ravel().view(np.uint8)


class RecordingFile:
    """An open recording, which is read a bounded number of frames at a time."""

    def __init__(self, file: IO[bytes]) -> None:
        self.header, offset = _read_header(file)
        self.record = self.header.record
        self.count = (file.seek(0, os.SEEK_END) - offset) // self.record.itemsize
        self.rows = DiskArray(file, offset, np.dtype(np.uint8), (self.count, self.record.itemsize))
        names = list(self.record.names or ())
        self._log = np.dtype([(n, self.record[n]) for n in names[: names.index("slopes")]])

    def log(self, start: int, stop: int) -> Array:
        """Return some frames' fields, but for the long ones."""
        size = self._log.itemsize
        if self.record.itemsize > _PAGE:
            first = self.rows.offset + start * self.record.itemsize
            shape = len(range(self.count)[start:stop]), self.record.itemsize
            raw = DiskArray(self.rows.file, first, self.rows.dtype, shape).read(1, 0, size)
        else:
            raw = self.rows.read(0, start, stop)[:, :size].copy()
        return raw.view(self._log)[:, 0]

    def column(self, name: str) -> Array:
        """Return one field of the log, for every frame."""
        step = CHUNK // _PAGE
        starts = range(0, max(self.count, 1), step)
        return np.concatenate([self.log(t, t + step)[name].copy() for t in starts])

    def sensor_number(self, which: str | None) -> int:
        """Return the number of the sensor that a user has named."""
        numbers = [str(k) for k in range(len(self.header.sensors))]
        if len(numbers) > 1 and which not in numbers:
            last = numbers[-1]
            raise ValueError(f"it has several sensors; choose one of 0 to {last} with --sensor")
        return numbers.index(which) if which in numbers else 0

    def frames(self, sensor: int, open_loop: bool) -> Frames:
        """Return one sensor's slopes. Those that had no weight are missing."""
        sizes = [each.n_slopes for each in self.header.sensors]
        part = slice(sum(sizes[:sensor]), sum(sizes[: sensor + 1]))

        def slopes(start: int, stop: int) -> Array:
            records = self.rows.read(0, start, stop).view(self.record)[:, 0]
            values = records["open_loop_slopes" if open_loop else "slopes"][:, part]
            if self.header.version < 3:
                return values.copy()
            return np.where(records["weights"][:, part] > 0, values, np.nan)

        def numbers() -> Array | None:
            counts = self.column("frame").astype(float)
            return counts if (np.diff(counts) > 0).all() else None  # A camera can start again.

        return Frames(
            slopes, self.count, split=True, times=lambda: self.column("time"), numbers=numbers
        )


def read_recording(path: PathLike) -> Recording:
    """Open a recording of `frim-gpu serve`."""
    with open(path, "rb") as file, naming(path):
        opened = RecordingFile(file)
        header = opened.header
        frames: Array = np.empty(0, opened.record)
        if opened.count:
            frames = np.memmap(file, opened.record, "r", opened.rows.offset, (opened.count,))
        arrays = {name: stored.read() for name, stored in header.arrays.items()}
        setup = header.settings, header.calibrations, arrays
        return Recording(header.sensors[0], frames, header.sensors, *setup)


def is_laser(settings: dict[str, Any], sensor: int) -> bool:
    """Whether a recording's settings give that sensor a star at a finite height."""
    return math.isfinite(settings.get(f"stars.{sensor}.height", math.inf))


def _read_header(file: IO[bytes]) -> tuple[Header, int]:
    """Return it, and where the frames start."""
    line = file.readline(4 * MAX_SUBAPERTURES**2)
    if not (line.startswith(SIGNATURE) and line.endswith(b"\n")):
        raise ValueError("it is not a frim-gpu recording, or its header is truncated")
    fields = json.loads(line)
    if (version := fields["frim_gpu_recording"]) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"it has format version {version}; update frim-gpu")
    sensors = tuple(map(sensor_from, [fields] if version == 1 else fields["sensors"]))
    checks.integer("the number of sensors", len(sensors))
    checks.integer("the output's size", math.prod(fields["output_shape"]))
    offset = len(line)
    arrays = {}
    for name, sides in fields.get("arrays", {}).items():
        shape = tuple(checks.integer(f"a side of its {name}", side) for side in sides)
        arrays[name] = DiskArray(file, offset, _FLOAT, shape)
        offset += math.prod(shape) * _FLOAT.itemsize
    setup = dict(fields.get("settings", {})), dict(fields.get("calibrations", {})), arrays
    return Header(sensors, tuple(fields["output_shape"]), *setup, version), offset
