"""What a recording says of each frame: the loop's state, its settings and its faults."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from frim_gpu.formats.recording import STATES, RecordingFile
from frim_gpu.support.checks import Array
from frim_gpu.telemetry.dataset import Dataset

_CHUNK = 4096  # Frames.
_MOST_FAULTS = 1000
_UNKNOWN = len(STATES)


class Fault(NamedTuple):
    """The frames from `start` to `stop` had this `cause`."""

    start: int
    stop: int
    cause: str


class Log(NamedTuple):
    """Each frame's place in `STATES`, some (T,) columns by their names, and the first faults."""

    states: Array
    columns: dict[str, Array]
    faults: list[Fault]


def read_log(file: RecordingFile, sensor: int, bar: dict[str, Any]) -> Log:
    """Read that of a recording that has one. `bar` has the options of a progress bar."""
    states = np.full(file.count, _UNKNOWN, np.uint8)
    columns = {name: np.empty(file.count, np.float32) for name in ("gain", "flux", "saturated")}
    faults: list[Fault] = []
    for start in tqdm(range(0, file.count, _CHUNK), "log", **bar):
        rows = file.log(start, start + _CHUNK)
        here = slice(start, start + len(rows))
        for code, name in enumerate(STATES):
            states[here][rows["state"] == name.encode()] = code
        columns["gain"][here] = rows["gain"]
        columns["flux"][here] = rows["flux"][:, sensor]
        columns["saturated"][here] = rows["saturated"]
        _add_faults(faults, rows["notice"], start)
    if (states == _UNKNOWN).any():
        raise ValueError(f"it is damaged: frame {(states == _UNKNOWN).argmax()} has no state")
    return Log(states, columns, faults)


def without_unsound_frames(dataset: Dataset) -> Dataset:
    """Return a dataset whose frames are missing unless its log, if any, has them closed or open."""
    file = dataset.recording
    if file is None or file.header.version < 3:
        return dataset
    is_sound = np.isin(file.column("state"), [b"closed", b"open"])
    if is_sound.all():
        return dataset

    def read(start: int, stop: int) -> Array:
        return np.where(is_sound[start:stop, None], dataset.frames.read(start, stop), np.nan)

    note = f"left out: {np.sum(~is_sound)} frames in which the loop was neither closed nor open"
    return replace(dataset, frames=replace(dataset.frames, read=read), notes=[*dataset.notes, note])


def _add_faults(faults: list[Fault], notices: Array, first: int) -> None:
    starts = np.append(0, np.flatnonzero(notices[1:] != notices[:-1]) + 1)
    stops = np.append(starts[1:], len(notices))
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        cause = notices[start].decode(errors="replace")
        if faults and (faults[-1].stop, faults[-1].cause) == (first + start, cause):
            faults[-1] = faults[-1]._replace(stop=first + stop)
        elif cause and len(faults) < _MOST_FAULTS:
            faults.append(Fault(first + start, first + stop, cause))
