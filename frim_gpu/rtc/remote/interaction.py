"""Measuring a bench's interaction matrix: first each mirror's delay, and then the patterns."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from frim_gpu.control.calibration.delay import MOST_DELAY, StepResponse, find_step_response
from frim_gpu.control.calibration.hadamard import HadamardPatterns
from frim_gpu.formats.calibration import SavedCalibration
from frim_gpu.rtc.calibrations import INTERACTION, centres_of
from frim_gpu.rtc.loop import RealTimeLoop
from frim_gpu.rtc.remote import measuring
from frim_gpu.rtc.remote.listener import Caller
from frim_gpu.rtc.tasks import Steps
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

MAX_ENTRIES = 2**29
"""The most patterns times slopes."""

_SLOPE = 1.0  # The RMS radians that a pattern makes, unless its amplitude is given.
_PYRAMID_SLOPE = 0.2  # A pyramid would answer that with about half its gain.
_SHARES = 1 / 512, 1 / 128, 1 / 32, 1 / 8, 1 / 2  # Of the stroke, to look for that amplitude with.
_BRIEF, _LONG = 96, 512  # Frames in which to find a delay.
_WATCHED = 512  # Slopes, for that.


def measure(loop: RealTimeLoop, caller: Caller, amplitude: Any, frames: int) -> SavedCalibration:
    """Return the matrix in the streams' own order and units. The mirror ends where it began."""
    pipeline = loop.pipeline
    mirror = pipeline.mirror
    given = _amplitudes(amplitude, mirror.sizes, mirror.strokes)
    count = len(HadamardPatterns(np.ones(len(mirror.values))))
    if count * len(pipeline.slopes) > MAX_ENTRIES:
        raise ValueError(f"{count} patterns of slopes are past the size limit of {MAX_ENTRIES}")
    with _borrowing(loop) as home:
        amplitudes = np.zeros(len(home))
        responses = []
        for k, part in enumerate(np.split(np.arange(len(home)), np.cumsum(mirror.sizes)[:-1])):
            caller.announce(f"finding the delay of {pipeline.config.outputs[k]!r}")
            amplitudes[part], response = _probe(loop, caller, part, given)
            if response is None:
                raise ValueError(
                    f"the slopes do not answer {pipeline.config.outputs[k]!r} within {MOST_DELAY} "
                    "frames. Is the mirror on, is there light, and is the amplitude large enough?"
                )
            responses.append(response)
        patterns = HadamardPatterns(amplitudes)
        settling = max(response.settling for response in responses)
        steps = _poke(loop, caller, patterns, _centre(loop, amplitudes), settling, frames)
        answers = loop.tasks.run(steps, caller.look)
    matrix, noise = patterns.decode(answers)
    matrix *= pipeline.controller.optical_gain  # A stated one divides the open loop's slopes too.
    raw = np.empty_like(matrix)
    raw[pipeline.conversion.source] = matrix / pipeline.conversion.factor[:, None]
    arrays = {"MATRIX": raw, "AMPLITUDES": amplitudes, "SIZES": np.array(mirror.sizes, np.int32)}
    arrays["CENTRES"] = centres_of(pipeline.feeds)
    units = {"MATRIX": "raw slope / command", "AMPLITUDES": "command", "CENTRES": "pixel"}
    # The law has one delay, which should be that of the mirror with the most commands.
    figures = {"DELAY": round(responses[np.argmax(mirror.sizes)].delay, 2), "NOISE": noise}
    return SavedCalibration(INTERACTION, arrays, units, figures)


def _amplitudes(amplitude: Any, sizes: list[int], strokes: Array) -> Array | None:
    """Return one for each command, or None if they are to be found."""
    if amplitude is None:
        if np.isinf(strokes).any():
            raise ValueError("with no stroke set, give the amplitude")
        return None
    values = checks.finite_array("amplitude", amplitude).ravel()
    if len(values) not in (1, len(sizes), len(strokes)):
        raise ValueError(
            f"amplitude must have 1, {len(sizes)} or {len(strokes)} values, got {len(values)}"
        )
    values = (
        np.repeat(values, sizes) if len(values) == len(sizes) else np.resize(values, sum(sizes))
    )
    checks.number("amplitude", checks.positive("amplitude", values.min()), 1e-30)
    if (is_past := values > np.minimum(strokes, 1e30)).any():
        k = is_past.argmax()
        raise ValueError(f"an amplitude of {values[k]:g} is past the stroke of {strokes[k]:g}")
    return values


@contextmanager
def _borrowing(loop: RealTimeLoop) -> Iterator[Array]:
    """Yield the mirror's shape, to which it goes back whatever happens."""
    pipeline = loop.pipeline
    mirror = pipeline.mirror

    def begin() -> Array:
        mirror.home = (pipeline.output if mirror.goal is None else mirror.goal).copy()
        return mirror.home

    def end(home: Array) -> Steps[None]:
        yield from measuring.move(pipeline, home)
        mirror.home = None

    home = loop.tasks.call(begin)
    try:
        yield home
    finally:
        loop.tasks.run(end(home), must_run=True)


def _centre(loop: RealTimeLoop, amplitudes: Array) -> Array:
    """Return the nearest shape to the mirror's own that has room for these pokes."""
    mirror = loop.pipeline.mirror
    assert mirror.home is not None
    room = mirror.strokes - amplitudes
    return mirror.home.clip(-room, room)


def _probe(
    loop: RealTimeLoop, caller: Caller, part: Array, given: Array | None
) -> tuple[Array, StepResponse | None]:
    """Return the amplitudes of one mirror's commands, and its response if it has one."""
    pipeline = loop.pipeline
    slices = pipeline.controller.reconstructor.measurement.slices
    random = np.random.default_rng(0)
    share = max(_WATCHED // len(slices), 64)
    groups = [random.permutation(np.arange(p.start, p.stop))[:share] for p in slices]
    watched = np.concatenate(groups)
    strokes = pipeline.mirror.strokes[part]
    trials = [share * strokes for share in _SHARES] if given is None else [given[part]]
    shape = np.zeros(len(pipeline.output))
    wanted = _PYRAMID_SLOPE if pipeline.feeds[0].is_pyramid else _SLOPE
    for amplitudes, frames in [*((trial, _BRIEF) for trial in trials), (trials[-1], _LONG)]:
        shape[part] = amplitudes * random.choice([-1, 1], len(part))
        steps = measuring.toggle(pipeline, _centre(loop, abs(shape)), shape, watched, frames)
        if not (response := find_step_response(*loop.tasks.run(steps, caller.look))):
            continue
        each = np.split(response.slopes, np.cumsum([len(group) for group in groups])[:-1])
        factor = wanted / max(np.sqrt(np.mean(slopes**2)) for slopes in each)
        if given is not None:
            return amplitudes, response
        if factor < 2 or amplitudes is trials[-1]:  # A faint answer would give a poor delay.
            return np.minimum(factor * amplitudes, trials[-1]), response
    return trials[-1], None


def _poke(
    loop: RealTimeLoop,
    caller: Caller,
    patterns: HadamardPatterns,
    centre: Array,
    settling: int,
    frames: int,
) -> Steps[Array]:
    """Return the (P, Σ 2M) slopes that each pattern adds."""
    pipeline = loop.pipeline
    answers = np.empty((len(patterns), len(pipeline.slopes)), np.float32)
    for k in range(len(patterns)):
        caller.progress = "patterns", k, len(patterns)
        shape = patterns.pattern(k)
        answers[k] = yield from measuring.push_and_pull(pipeline, centre, shape, settling, frames)
        if not np.nan_to_num(answers[k]).any():
            raise ValueError("the slopes have stopped changing; is the camera repeating a frame?")
    return answers
