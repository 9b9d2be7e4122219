"""frim-gpu's own contenders: each back end and prior, from zero, by steps and in batches."""

import copy
import time
import tracemalloc
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from frim_gpu.backends.protocol import BackendUnavailableError
from frim_gpu.benchmark.timing import Contender, alternating, gpu_clock
from frim_gpu.benchmark.workload import Workload
from frim_gpu.priors import PRIORS
from frim_gpu.reconstructor import Reconstructor

_BATCH_NODES = 2**21


def set_up(work: Workload, prior: str) -> tuple[Reconstructor, dict[str, float]]:
    """Build a reconstructor on NumPy, and return it with its set-up time and peak memory."""
    tracemalloc.start()
    start = time.perf_counter()
    rec = Reconstructor(
        work.sensor, work.turbulence, work.noise, PRIORS[prior], "numpy", iterations=10
    )
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return rec, {"set_up_s": seconds, "memory_mb": peak / 1e6}


def variant(rec: Reconstructor, backend: str, iterations: int) -> Reconstructor:
    """Return `rec` on another back end and with other iterations, sharing its set-up."""
    other = copy.copy(rec)
    other._problem = replace(rec._problem, iterations=iterations)
    other._attach(backend, None)
    return other


def available(rec: Reconstructor, names: Sequence[str]) -> list[str]:
    """Return those of the back ends that work here. This also compiles them."""
    found = []
    for name in names:
        try:
            found.append(variant(rec, name, 1).backend)
        except BackendUnavailableError:
            if len(names) == 1:
                raise
    return found


def entrants(work: Workload, prior: str, backends: Sequence[str]) -> Iterator[Contender]:
    """Yield a prior's contenders."""
    base, shared = set_up(work, prior)
    pair = work.slopes[0], work.slopes[0] + np.float32(0.3) * np.roll(work.slopes[1], 7)
    for backend in available(base, backends):
        start = time.perf_counter()
        cold = variant(base, backend, 10)
        facts = {**shared, "set_up_s": shared["set_up_s"] + time.perf_counter() - start}
        warm, name = variant(base, backend, 2), f"{prior} {backend}"
        error, tracking = work.error(cold.reconstruct), work.tracking_error(warm.step)
        size = (
            2
            if backend == "numpy"
            else int(np.clip(_BATCH_NODES // base.sensor.nodes.size, 8, 1024))
        )
        batch = np.resize(work.slopes, (size, base.sensor.n_slopes))
        out = warm.step(pair[0])
        yield Contender(
            f"{name}, 10 from zero", alternating(cold.reconstruct, pair), error, facts=facts
        )
        yield Contender(
            f"{name}, step of 2", alternating(partial(warm.step, out=out), pair), tracking
        )
        yield Contender(f"{name}, batch", partial(cold.reconstruct, batch), error, size)
        if cold._gpu is not None:  # The rows above include the transfers.
            cupy = cold._gpu.xp
            clock, frames = gpu_clock(cupy), [cupy.asarray(frame) for frame in pair]
            calls: dict[str, tuple[Any, float, int]] = {
                "10 from zero": (alternating(cold.reconstruct, frames), error, 1),
                "step of 2": (
                    alternating(partial(warm.step, out=cupy.asarray(out)), frames),
                    tracking,
                    1,
                ),
                "batch": (partial(cold.reconstruct, cupy.asarray(batch)), error, size),
            }
            for mode, arguments in calls.items():
                yield Contender(f"{name}, {mode}, no transfer", *arguments, clock)
