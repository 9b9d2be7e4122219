"""frim-gpu's own contenders: each back end and prior, from zero, by steps and in batches.

Each runs the fewest iterations that reach an accuracy, so that all are timed at equal error.
"""

import time
import tracemalloc
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from frim_gpu.backends.cuda.driver import find_driver
from frim_gpu.backends.protocol import BackendUnavailableError
from frim_gpu.benchmark.timing import Contender, alternating, gpu_clock, wall_clock
from frim_gpu.benchmark.workload import Workload
from frim_gpu.priors import PRIORS
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.solver import Solver
from frim_gpu.support.machine import usable_cores
from frim_gpu.system.tracking import Tracking

AnySolver = TypeVar("AnySolver", bound=Solver)

COLD, STEP, BATCH = "from zero to 5%", "step to 25%", "batch to 5%"
TRACKING = "tracking step"


def set_up(work: Workload, prior: str) -> tuple[Reconstructor, dict[str, float]]:
    """Build a reconstructor on NumPy, and return it with its set-up time and peak memory."""
    tracemalloc.start()
    start = time.perf_counter()
    rec = Reconstructor(
        work.sensor,
        work.turbulence,
        work.noise,
        PRIORS[prior],
        "numpy",
        iterations=10,
        tracking=True,
    )
    seconds = time.perf_counter() - start
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return rec, {"set_up_s": seconds, "memory_mb": peak / 1e6}


def variant(
    rec: AnySolver, backend: str, iterations: int, threads: int = 1, tracking: bool = False
) -> AnySolver:
    """Return `rec` on another back end and with other iterations, sharing its set-up.

    It tracks only if it is asked to, and was set up to.
    """
    state = rec.__getstate__()
    other = object.__new__(type(rec))
    state["_problem"] = replace(rec._problem, iterations=iterations)
    if not tracking:
        state |= {"_tuning": replace(rec._tuning, tracking=Tracking()), "tracking": False}
    other.__setstate__(state | {"_request": (backend, None, threads), "backend": None})
    return other


def available(rec: Reconstructor, names: Sequence[str]) -> list[str]:
    """Return the back ends that work here. This also compiles them."""
    working = []
    for name in names:
        try:
            working.append(variant(rec, name, 1).backend)
        except BackendUnavailableError as error:
            if len(names) == 1:
                raise
            if name != "cuda" or find_driver():
                warnings.warn(f"no rows for {name}: {error}", stacklevel=1)
    return working


def cases(work: Workload, prior: str, backends: Sequence[str]) -> Iterator[Contender]:
    """Yield a prior's contenders."""
    base, shared = set_up(work, prior)
    working = available(base, backends)
    fastest = partial(variant, base, working[0])
    cold_count = work.fewest_iterations(lambda count: fastest(count).reconstruct)
    warm_count = work.fewest_tracking_iterations(lambda count: fastest(count).step)
    for backend in working:
        for threads in sorted({1, usable_cores()}) if backend == "numba" else [1]:
            start = time.perf_counter()
            cold = variant(base, backend, cold_count, threads)
            facts = {**shared, "set_up_s": shared["set_up_s"] + time.perf_counter() - start}
            warm = variant(base, backend, warm_count, threads)
            tracker = variant(base, backend, cold_count, threads, tracking=True)
            name = f"{prior} {backend}" + (f", {threads} threads" if threads > 1 else "")
            yield from _modes(work, name, cold, warm, tracker, facts)


def _modes(
    work: Workload,
    name: str,
    cold: Reconstructor,
    warm: Reconstructor,
    tracker: Reconstructor,
    facts: dict[str, float],
) -> Iterator[Contender]:
    """Yield one back end's rows. On a GPU each comes twice, with and without the transfers."""
    error = work.error(cold.reconstruct)
    cold_facts, warm_facts = ({"iterations": rec._problem.iterations} for rec in (cold, warm))
    steps = [
        (mode, rec, work.tracking_error(rec.step), known)
        for mode, rec, known in ((STEP, warm, warm_facts), (TRACKING, tracker, {}))
    ]
    batch = work.batch[:2] if cold.backend == "numpy" else work.batch
    threaded = cold._request[2] > 1
    places: list[tuple[str, Any, Any]] = [("", np.asarray, wall_clock)]
    if cold._gpu is not None:
        places.append((", no transfer", cold._gpu.xp.asarray, gpu_clock(cold._gpu.xp)))
    for suffix, place, clock in places:
        pair = [place(frame) for frame in work.successive_frames]
        row = partial(Contender, clock=clock, settle=0.005 * threaded)
        solve = alternating(cold.reconstruct, pair)
        yield row(f"{name}, {COLD}{suffix}", solve, error, facts=cold_facts | facts)
        for mode, rec, in_wind, known in steps:
            step = alternating(rec.step, pair, rec.step(pair[0]))
            yield row(f"{name}, {mode}{suffix}", step, in_wind, facts=known)
        if not threaded:  # A batch takes every core in any case.
            solve = partial(cold.reconstruct, place(batch))
            yield row(f"{name}, {BATCH}{suffix}", solve, error, len(batch), facts=cold_facts)
