"""Timing on a noisy machine: contenders take turns, so that a slow spell hits them all."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np


def wall_clock(call: Callable[[], object]) -> float:
    """Return the seconds that a call takes."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def gpu_clock(cupy: Any) -> Callable[[Callable[[], object]], float]:
    """Return the same by CUDA events on the current stream."""
    start = cupy.cuda.Event()
    stop = cupy.cuda.Event()

    def clock(call: Callable[[], object]) -> float:
        start.record()
        call()
        stop.record()
        stop.synchronize()
        return float(cupy.cuda.get_elapsed_time(start, stop)) / 1e3

    return clock


@dataclass
class Contender:
    """A way to reconstruct, ready to be timed.

    `call` solves `frames` frames. `error` is in rad², and `facts` holds whatever else is known.
    """

    name: str
    call: Callable[[], object]
    error: float
    frames: int = 1
    clock: Callable[[Callable[[], object]], float] = wall_clock
    facts: dict[str, Any] = field(default_factory=dict)
    settle: float = 0.0  # Seconds that its threads keep spinning, at the next one's expense.


def alternating(
    solve: Callable[..., Any], frames: Iterable[Any], *out: Any
) -> Callable[[], object]:
    """Return a call that solves each of some frames in turn, into `out` if that is given."""
    turns = cycle(list(frames))
    return lambda: solve(next(turns), *out)


def race(contenders: Sequence[Contender], seconds: float, rounds: int = 5) -> list[dict[str, Any]]:
    """Time each for about `seconds` in all, and return a row of results for each."""
    samples: list[list[float]] = [[] for _ in contenders]
    for turn in range(rounds):
        for contender, taken in zip(contenders, samples, strict=True):
            if turn > 1 and taken[-1] > seconds:
                continue
            if not taken or taken[-1] < seconds / rounds:
                contender.call()  # Take the caches back from the last contender.
            stop = time.perf_counter() + seconds / rounds
            taken.append(contender.clock(contender.call))
            while time.perf_counter() < stop:
                taken.append(contender.clock(contender.call))
            time.sleep(contender.settle)
    rows = []
    for contender, taken in zip(contenders, samples, strict=True):
        median, p99 = np.percentile(taken, [50, 99]) / contender.frames
        times = {"median_us": median * 1e6, "p99_us": p99 * 1e6, "frames_per_s": 1 / median}
        facts = {"error_rad2": contender.error, "samples": len(taken), **contender.facts}
        rows.append({"name": contender.name, **times, **facts})
    return rows
