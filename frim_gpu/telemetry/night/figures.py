"""A night's figures: which frames to study, and what their blocks add up to."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from frim_gpu.formats.opening import naming
from frim_gpu.formats.recording import STATES, is_laser
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.telemetry.dataset import Dataset
from frim_gpu.telemetry.night.blocks import Block, BlockReader, on_clock
from frim_gpu.telemetry.night.log import Fault, Log, read_log
from frim_gpu.telemetry.night.low_modes import ModeSpectra, VibrationLine, spectra_of, vibrations_in
from frim_gpu.telemetry.night.residual import UNSEEN

Opener = Callable[[bool, ExitStack], Dataset]
"""It opens a file's slopes: in open loop if it is given True, and else as they were measured."""

_SHORTEST, _LONGEST = 512, 2560  # Frames in a block.
_MOST_BLOCKS = 100
_STALL = 50  # Times the usual step between frames.


@dataclass(frozen=True, eq=False)
class Night:
    """All that a report shows. Whatever is unknown is NaN."""

    name: str
    times: Array  # (T,), in seconds from the first frame.
    rate: float
    wavelength: float | None
    log: Log
    blocks: dict[str, Array]  # Their "time", "r0", "noise", "tau0" and "residual".
    r0: float
    noise: float
    tau0: float
    seen: float  # The variances of the residual phase.
    unseen: float
    spectra: dict[str, ModeSpectra]
    vibrations: list[VibrationLine]
    settings: dict[str, Any]
    calibrations: dict[str, str]
    notes: list[str]


def study(opener: Opener, sensor: str | None, rate: float | None, progress: bool) -> Night:
    """Read a file, in bounded memory."""
    bar: dict[str, Any] = {"leave": False, "disable": None if progress else True}
    with ExitStack() as stack:
        sky = opener(True, stack)
        measured = opener(False, stack)
        file = sky.recording
        count = sky.frames.count
        number = file.sensor_number(sensor) if file else 0
        settings = file.header.settings if file else {}
        has_jitter = is_laser(settings, number)
        with naming(sky.path):
            times, numbers, rate = _clock(sky, rate)
            has_log = file and file.header.version >= 3
            log = read_log(file, number, bar) if file and has_log else None
        reader = BlockReader(sky, measured, has_jitter)
        blocks = []
        for start, stop in tqdm(_spans(count), "slopes", **bar):
            states = log.states[start:stop] if log else None
            blocks.append(reader.read(start, stop, states, numbers[start:stop]))

    log = log or Log(_states_of(blocks, count), {}, [])
    log = log._replace(faults=sorted(log.faults + _stalls(times, rate)))
    figures = _figures(blocks, times, sky.sensor.pitch, rate)
    spectra = spectra_of(_series(blocks, "sky", numbers), _series(blocks, "left", numbers), rate)
    night = Night(
        name=Path(sky.path).name,
        times=times,
        rate=rate,
        wavelength=sky.wavelength,
        log=log,
        blocks=figures,
        r0=_median(figures["r0"]),
        noise=_median(figures["noise"]),
        tau0=_median(figures["tau0"]),
        seen=max(_median(figures["seen"]), 0.0),
        unseen=_median(figures["unseen"][np.isfinite(figures["seen"])]),
        spectra=spectra,
        vibrations=vibrations_in(spectra),
        settings=settings,
        calibrations=file.header.calibrations if file else {},
        notes=list(sky.notes),
    )
    return replace(night, notes=night.notes + _limits(night, blocks, bool(has_log), has_jitter))


def _clock(dataset: Dataset, rate: float | None) -> tuple[Array, Array, float]:
    """Return each frame's time and number, and the rate. A stated one overrides the file's."""
    count = checks.integer("the number of frames", dataset.frames.count, low=2)
    numbers = dataset.frames.numbers()
    times = dataset.frames.times()
    if times is not None and not (np.isfinite(times).all() and times[-1] > times[0]):
        times = None
    if numbers is None and times is not None:
        usual = np.median(np.diff(times)) or 1
        numbers = np.append(0, np.maximum(np.diff(times) / usual - 0.75, 1).round().cumsum())
    numbers = np.arange(count) if numbers is None else numbers - numbers[0]
    if rate is not None:
        rate = checks.positive("rate", rate, "Hz")
        return numbers / rate, numbers, rate
    if times is None:
        raise ValueError("it has no time stamps; give --rate")
    steps = np.diff(times)
    ticks = np.diff(numbers)
    is_running = abs(steps / ticks) <= _STALL / 5 * np.median(steps / ticks)
    return times - times[0], numbers, float(ticks[is_running].sum() / steps[is_running].sum())


def _spans(count: int) -> list[tuple[int, int]]:
    """Return blocks that cover all the frames or, of very many, that are spread among them."""
    if count > _MOST_BLOCKS * _LONGEST:
        starts = np.linspace(0, count - _LONGEST, _MOST_BLOCKS).astype(int).tolist()
        return [(start, start + _LONGEST) for start in starts]
    edges = np.linspace(0, count, np.clip(count // _SHORTEST, 1, _MOST_BLOCKS) + 1).astype(int)
    return list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))


def _states_of(blocks: list[Block], count: int) -> Array:
    """A frame between two blocks takes the last state before it."""
    states = np.zeros(count, np.uint8)
    for block in blocks:
        states[block.start : block.stop] = block.states
        states[block.stop :] = block.states[-1]
    return states


def _stalls(times: Array, rate: float) -> list[Fault]:
    frames = np.flatnonzero(np.diff(times) > _STALL / rate)[:1000]
    return [Fault(t, t + 2, "no frames came, or none were recorded") for t in frames.tolist()]


def _figures(blocks: list[Block], times: Array, pitch: float, rate: float) -> dict[str, Array]:
    r0, noise, speed, seen = np.transpose([(b.r0, b.noise, b.speed, b.seen) for b in blocks])
    unseen = UNSEEN * (pitch / r0) ** (5 / 3)
    return {
        "time": np.array([times[(block.start + block.stop) // 2] for block in blocks]),
        "r0": r0,
        "noise": noise,
        "tau0": 0.314 * r0 / (speed * pitch * rate),
        "seen": seen,
        "unseen": unseen,
        "residual": np.sqrt(np.maximum(seen, 0) + unseen),
    }


def _series(blocks: list[Block], name: str, numbers: Array) -> Array:
    values = np.concatenate([getattr(block, name) for block in blocks])
    places = np.concatenate([numbers[block.start : block.stop] for block in blocks])
    steps = np.diff(places, prepend=0).clip(1, _LONGEST)
    return on_clock(values, steps.cumsum())


def _median(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else math.nan


def _limits(night: Night, blocks: list[Block], has_log: bool, has_jitter: bool) -> list[str]:
    """Return what the figures rest on, and leave out."""
    count = len(night.times)
    studied = sum(len(block.states) for block in blocks)
    suited = sum(np.isfinite(np.fmax(b.sky, b.left)).any(axis=1).sum() for b in blocks)
    notes = [f"the figures rest on {suited} sound frames, of {studied} studied and {count} in all"]
    if not has_log:
        notes.append("the file has no log, so the loop counts as closed while its mirror moves")
    if (night.log.states == STATES.index("closed")).any():
        notes.append(
            "the residual is what the sensor sees, plus the usual fitting and aliasing for r0. It "
            "leaves out non-common paths, anisoplanatism, the cone effect and scintillation"
        )
    if has_jitter:
        notes.append("a laser's tip and tilt include its jitter, and the residual leaves them out")
    return notes
