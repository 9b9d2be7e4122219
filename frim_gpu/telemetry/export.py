"""A recording as a file of the AOT standard, written by aotpy."""

import warnings
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.conventions import Convention, numbering
from frim_gpu.formats.opening import naming
from frim_gpu.formats.recording import Recording, is_laser, read_recording
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike, atomic_write
from frim_gpu.telemetry.dataset import Source

MAX_VALUES = 2**28
"""The most slopes and commands in all, since aotpy holds them in memory."""

_FORMAT_VERSION = 1  # Of the cards on the mask.
_CHECKED = 200  # Frames.


def export_aot(path: PathLike, target: PathLike) -> None:
    """Write a recording of square sensors as an AOT file. It needs aotpy.

    It has the measured slopes, the output, and the law's interaction matrix and delay. There is a
    warning if those do not give the recorded open-loop slopes. A recording that lacks the matrix
    gives its open-loop slopes, in a loop that is marked as open.
    """
    try:
        import aotpy
    except ImportError as error:
        raise ImportError("an AOT file needs aotpy: install frim-gpu's 'aot' extra") from error
    if Path(path).resolve() == Path(target).resolve():
        raise ValueError(f"{target} is the recording, and would be overwritten")
    recording = read_recording(path)
    with naming(path):
        _check(recording)
    with atomic_write(target) as file:
        system = _system(aotpy, recording)
        aotpy.AOTFITSWriter(system).write(file)
    if "interaction" in recording.arrays:
        _compare(path, target, len(recording.sensors))
    elif recording.settings.get("control.feedback") is not False:
        message = f"{path} has no interaction matrix, so {target} has its open-loop slopes"
        warnings.warn(message, stacklevel=2)


def _check(recording: Recording) -> None:
    frames = recording.frames
    if not all(isinstance(sensor, ShackHartmann) for sensor in recording.sensors):
        raise ValueError("an AOT file's lenslets lie on a square grid, and these do not")
    if not len(frames):
        raise ValueError("it holds no frames")
    if (size := frames["slopes"].size + frames["output"].size) > MAX_VALUES:
        raise ValueError(f"its {size} slopes and commands are past the size limit of {MAX_VALUES}")


def _system(aotpy: Any, recording: Recording) -> Any:
    frames = recording.frames
    is_closed = "interaction" in recording.arrays
    numbers = frames["frame"].astype(np.int64)
    if (np.diff(numbers) <= 0).any():  # The camera started again.
        numbers = np.append(0, np.maximum(np.diff(numbers), 1).cumsum())
    clock = aotpy.Time("frames", timestamps=frames["time"].tolist(), frame_numbers=numbers.tolist())
    span = frames["time"][-1] - frames["time"][0]
    telescope = aotpy.MainTelescope("telescope")
    count = frames["output"].shape[1]
    mirror = aotpy.DeformableMirror("output", telescope=telescope, n_valid_actuators=count)
    start, end = (datetime.fromtimestamp(t, UTC) for t in frames["time"][[0, -1]])
    system = aotpy.AOSystem(
        ao_mode="SCAO" if len(recording.sensors) == 1 else "LTAO",
        date_beginning=start.replace(tzinfo=None),
        date_end=end.replace(tzinfo=None),
        main_telescope=telescope,
        wavefront_correctors=[mirror],
    )
    commands = aotpy.Image("COMMANDS", np.array(frames["output"]), time=clock)
    flat = aotpy.Image("FLAT", recording.arrays["flat"]) if is_closed else None
    first = 0
    for k, sensor in enumerate(recording.sensors):
        assert isinstance(sensor, ShackHartmann)
        part = slice(first, first + sensor.n_slopes)
        first = part.stop
        star = aotpy.NaturalGuideStar(f"star {k}")
        if is_laser(recording.settings, k):
            star = aotpy.SodiumLaserGuideStar(star.uid)
        cards = {"FRIMVERS": _FORMAT_VERSION, "PITCH": sensor.pitch}
        metadata = [aotpy.Metadatum(*card) for card in cards.items()]
        index = numbering(sensor.mask).astype(np.int32)
        slopes = _slopes(frames, "slopes" if is_closed else "open_loop_slopes", part)
        exported = aotpy.ShackHartmann(
            str(k),
            source=star,
            n_valid_subapertures=sensor.n_slopes // 2,
            measurements=aotpy.Image(f"SLOPES {k}", slopes, unit="rad", time=clock),
            subaperture_mask=aotpy.Image(f"MASK {k}", index, metadata=metadata),
            wavelength=recording.settings.get("sensor.wavelength"),
        )
        loop = aotpy.ControlLoop(
            f"loop {k}",
            input_sensor=exported,
            commanded_corrector=mirror,
            time=clock,
            closed=is_closed,
            commands=commands,
            ref_commands=flat,
            framerate=float(np.ptp(numbers) / span) if span > 0 else None,
        )
        if is_closed:
            loop.delay = float(np.median(frames["delay"]))
            added = -np.median(frames["scale"]) * recording.arrays["interaction"][part]
            matrix = added.reshape(2, -1, count).transpose(1, 0, 2)
            loop.interaction_matrix = aotpy.Image(f"INTERACTION {k}", matrix.copy())
        system.sources.append(star)
        system.wavefront_sensors.append(exported)
        system.loops.append(loop)
    return system


def _slopes(frames: Array, name: str, part: slice) -> Array:
    """Return (T, 2, M) slopes, with NaN for those that the loop left out."""
    slopes = np.array(frames[name][:, part])
    slopes[np.isnan(frames["open_loop_slopes"][:, part])] = np.nan
    if "weights" in (frames.dtype.names or ()):
        slopes[frames["weights"][:, part] == 0] = np.nan
    return slopes.reshape(len(slopes), 2, -1)


def _compare(path: PathLike, target: PathLike, sensors: int) -> None:
    """Warn if the export's open-loop slopes are not the recording's."""
    for k in range(sensors):
        with ExitStack() as stack:
            ours, theirs = (
                Source(name, Convention(), sensor=str(k)).open(stack) for name in (path, target)
            )
            count = theirs.frames.count
            times = np.unique(np.linspace(min(20, count - 1), count - 1, _CHECKED).astype(int))
            a, b = (np.vstack([d.read(t, t + 1) for t in times]) for d in (ours, theirs))
        differ = np.nansum((a - b) ** 2, axis=1) > 1e-4 * np.nansum(a**2, axis=1)
        if differ.any():
            warnings.warn(
                f"in about {differ.mean():.0%} of the frames, {target} gives other open-loop "
                "slopes than the recording. AOT has one delay, and no offset or client's shape",
                stacklevel=3,
            )
            return
