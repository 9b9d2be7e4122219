"""The open-loop slopes of an AOT file: its measurements, without each closed loop's mirror."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from frim_gpu.formats.aot import AotSensor, Clock
from frim_gpu.formats.disk import CHUNK
from frim_gpu.formats.frames import Frames
from frim_gpu.support.checks import Array

SIGNS = {"minus": -1, "plus": 1}
"""How the mirror's term enters the open-loop slopes. The standard's wording gives "minus"."""

Term = Callable[[int, int], Array]


def open_loop(sensor: AotSensor, frames: Frames, delay: float | None, sign: str) -> Frames:
    """Return `frames` ∓ matrix × (commands − reference), with the commands of `delay` before."""
    terms = []
    first = 0
    stop = frames.count
    for loop in (loop for loop in sensor.loops if loop["STATUS"] == "Closed"):
        lag = loop["DELAY"] if delay is None else delay
        known = {
            "commands": loop["COMMANDS"],
            "interaction matrix": loop["INTERACTION_MATRIX"] or _modal(loop),
            "delay (give --delay)": lag >= 0,
        }
        if absent := [name for name, present in known.items() if not present]:
            fault = f"loop {loop['UID']!r} is closed but has no {absent[0]}"
            warnings.warn(f"{fault}: the slopes are residuals of it", stacklevel=1)
            frames = replace(frames, is_residual=True)
        elif frames.count:
            try:
                term, covered = _mirror_term(sensor, loop, float(lag))
            except ValueError as error:
                advice = "--residual reads the slopes without the mirror"
                raise ValueError(f"loop {loop['UID']!r}: {error}; {advice}") from error
            terms.append(term)
            first = max(first, covered.start)
            stop = min(stop, covered.stop)

    def mirror(start: int, stop: int) -> Array:
        return SIGNS[sign] * np.sum([term(start, stop) for term in terms], axis=0)

    if not terms:
        return frames
    if first >= stop:
        raise ValueError("its loops' commands share no frame; --residual reads the slopes alone")
    if left_out := frames.count - (stop - first):
        warnings.warn(
            f"{left_out} of the {frames.count} frames are left out, {first} of them at the start, "
            "since the commands that they saw are not in the file",
            stacklevel=1,
        )
    count = min(stop - first, 500, max(8, CHUNK // (2 * sensor.slopes.shape[2])))
    start = (first + stop - count) // 2
    if _looks_reversed(frames.read(start, start + count), mirror(start, start + count)):
        other = next(name for name in SIGNS if name != sign)
        message = f"the slopes would look far more like turbulence with --mirror-sign {other}"
        warnings.warn(message, stacklevel=1)

    def read(start: int, stop: int) -> Array:
        return frames.read(first + start, first + stop) + mirror(first + start, first + stop)

    times, numbers = (
        None if series is None else series[first:stop]
        for series in (frames.times(), frames.numbers())
    )
    timed = replace(frames, times=lambda: times, numbers=lambda: numbers)
    return replace(timed, read=read, count=stop - first, first=first)


def _modal(loop: dict[str, Any]) -> bool:
    return bool(
        loop["MODES_TO_MEASUREMENTS"] and (loop["COMMANDS_TO_MODES"] or loop["MODES_TO_COMMANDS"])
    )


def _mirror_term(sensor: AotSensor, loop: dict[str, Any], delay: float) -> tuple[Term, range]:
    """Return the slopes of a loop's mirror, and the frames for which they are known."""
    commands = sensor.image(loop["COMMANDS"])
    count, _, n_valid = sensor.slopes.shape
    if len(commands.shape) != 2 or not commands.shape[0]:
        raise ValueError(f"commands must have shape (T, A), got {commands.shape}")
    actuators = commands.shape[1]
    sent = sensor.clock_of(loop["COMMANDS"], [loop])
    place, covered = _align(sensor.clock, sent, count, commands.shape[0], delay, loop["FRAMERATE"])

    def changing(column: str, shape: tuple[int | None, ...]) -> "_Changing":
        return _Changing(sensor, loop, column, shape)

    # The factors of the response, in the order in which they apply to the commands.
    if loop["INTERACTION_MATRIX"]:
        factors = [changing("INTERACTION_MATRIX", (n_valid, 2, actuators))]
    else:
        last = changing("MODES_TO_MEASUREMENTS", (n_valid, 2, None))
        if loop["COMMANDS_TO_MODES"]:
            factors = [changing("COMMANDS_TO_MODES", (last.shape[-1], actuators)), last]
        else:
            factors = [changing("MODES_TO_COMMANDS", (actuators, last.shape[-1])), last]
    reference = changing("REF_COMMANDS", (actuators,)) if loop["REF_COMMANDS"] else None

    def term(start: int, stop: int) -> Array:
        part = place[start:stop]
        first = int(part[0])
        below = np.floor(part).astype(int)
        above = np.ceil(part).astype(int)
        near = commands.read(0, first, above[-1] + 1)
        fraction = (part - below)[:, None]
        values = (1 - fraction) * near[below - first] + fraction * near[above - first]
        if reference is not None:
            values = reference.apply(np.subtract, values, start)
        for factor in factors:
            values = factor.apply(np.matmul, values, start)
        return values

    return term, covered


class _Changing:
    """A matrix or a vector of a loop, whose first axis may be the times at which it changed."""

    def __init__(
        self, sensor: AotSensor, loop: dict[str, Any], column: str, shape: tuple[int | None, ...]
    ) -> None:
        self._stored = sensor.image(loop[column])
        self._column = column
        name = column.lower().replace("_", " ")
        stored_shape = self._stored.shape
        self.shape = stored_shape[-len(shape) :]
        count = sensor.slopes.shape[0]
        fits = all(want in (None, have) for want, have in zip(shape, self.shape, strict=False))
        if not fits or len(stored_shape) - len(shape) not in (0, 1):
            raise ValueError(
                f"the {name} must have shape {shape}, got {stored_shape}".replace("None", "m")
            )
        self._timed = len(stored_shape) > len(shape)
        self._versions = np.zeros(count, int)
        if self._timed and stored_shape[0] > 1:
            changes = sensor.clock_of(loop[column], [loop])
            pairs = zip(changes, sensor.clock, strict=True)
            both = [(a, b) for a, b in pairs if a is not None and b is not None]
            if both:
                self._versions = (np.searchsorted(both[0][0], both[0][1], "right") - 1).clip(0)
            elif stored_shape[0] == count:
                self._versions = np.arange(count)
            else:
                raise ValueError(f"the {name} changes, and the file does not say at which frames")
        self._version = lru_cache(1)(self._load)

    def apply(self, operation: Callable[[Array, Array], Array], rows: Array, start: int) -> Array:
        """Combine the rows, which are frames from `start` on, with the version of each."""
        versions = self._versions[start : start + len(rows)]
        starts = np.flatnonzero(np.diff(versions, prepend=-1))
        runs = zip(np.split(rows, starts[1:]), versions[starts].tolist(), strict=True)
        return np.vstack([operation(run, self._version(version)) for run, version in runs])

    def _load(self, version: int) -> Array:
        """Return a version as it multiplies a row from the right."""
        values = (
            self._stored.read(0, version, version + 1)[0] if self._timed else self._stored.read()
        )
        values = values.astype(np.float64)
        if self._column == "MODES_TO_COMMANDS":
            values = np.linalg.pinv(values)
        return values.T.reshape(values.shape[-1], -1) if values.ndim > 1 else values


def _align(
    seen: Clock, sent: Clock, frames: int, commands: int, delay: float, rate: float
) -> tuple[Array, range]:
    """Return the fractional row of the commands that each frame saw, and the frames that have one.

    If both start together, the first command stands in for those just before it.
    """
    scales = []  # Each is the frames' and the commands' places on one scale, in frames.
    if seen.numbers is not None and sent.numbers is not None:
        scales.append((seen.numbers, sent.numbers))
    if seen.times is not None and sent.times is not None and frames > 1:
        rate = rate if rate > 0 else 1 / np.median(np.diff(seen.times))
        scales.append(((seen.times - seen.times[0]) * rate, (sent.times - seen.times[0]) * rate))
    slack = 2 * max(math.ceil(delay), 1)
    if not scales and frames == commands:  # Row for row, so either's clock shows the gaps in both.
        ticks = next((part for part in (seen.numbers, sent.numbers) if part is not None), None)
        times = next((part for part in (seen.times, sent.times) if part is not None), None)
        if ticks is None and times is not None and frames > 1:
            ticks = (times - times[0]) * (rate if rate > 0 else 1 / np.median(np.diff(times)))
        scales.append((np.arange(frames) if ticks is None else ticks,) * 2)
    elif not scales and abs(frames - commands) <= slack:
        scales.append((np.arange(frames), np.arange(commands)))
    for ours, theirs in scales:
        step = np.median(np.diff(theirs)) if commands > 1 else 1
        is_late = theirs[0] - ours[0] > 0.99 * step
        first, stop = np.searchsorted(ours - delay, [theirs[0] - 0.01, theirs[-1] + 1.01 * step])
        if covered := range(first if is_late else 0, stop):
            return np.interp(ours - delay, theirs, np.arange(commands)), covered
    raise ValueError(f"the {commands} commands cannot be matched to the {frames} measurements")


def _looks_reversed(measured: Array, mirror: Array) -> bool:
    """Whether `measured - mirror` is far more like turbulence than `measured + mirror`.

    Turbulence knows nothing of the mirror. With the wrong sign the mirror's shape is doubled, and
    not removed. And the loop would then seem to push its residuals up, and not down.
    """
    if len(measured) < 8:
        return False
    measured, mirror = (np.nan_to_num(a, posinf=0, neginf=0) for a in (measured, mirror))
    measured = measured - measured.mean(axis=0)
    mirror = mirror - mirror.mean(axis=0)
    if np.sum((measured - mirror) ** 2) < 0.25 * np.sum((measured + mirror) ** 2):
        return True
    moves = np.diff(mirror, axis=0)
    size = np.linalg.norm(moves) * np.linalg.norm(measured)
    echoes = [np.sum(moves[lag:] * measured[: len(moves) - lag]) for lag in range(5)]
    return bool(max(echoes, key=abs) < -0.3 * size)
