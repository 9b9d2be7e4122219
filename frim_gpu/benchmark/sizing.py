"""Whether a file of `serve` keeps up with its cameras on this machine, and with which settings."""

import logging
import os
import threading
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.backends import BackendUnavailableError
from frim_gpu.backends.cuda.driver import find_driver
from frim_gpu.benchmark import machine, replay
from frim_gpu.benchmark.cameras import frames_for, playing
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.server import Server
from frim_gpu.rtc.start import saved_for
from frim_gpu.support.checks import Array
from frim_gpu.support.machine import usable_cores

MOST_LATE = 0.01
"""The share of its frames that a setting may answer late or not at all, and still keep up."""

LEAST_RATE = 0.8
"""The share of the frames that must have been written, for that to mean anything."""

_WORTH = 0.85  # A median that is worth more cores, or a GPU, over that without.
_STARTING = 0.3  # Seconds before the first frame.


def size(
    config: ServeConfig, path: Path, rate: float, backends: Sequence[str], seconds: float
) -> dict[str, Any]:
    """Serve frames at a rate for about `seconds` with each setting, and choose one."""
    deadline = config.loop.deadline if "loop.deadline" in config.stated else 1 / rate
    pipeline = Pipeline(_for_timing(config, deadline), path.parent, saved_for(config, path))
    if pipeline.needs:
        raise ValueError(f"there is no loop to time without {' and '.join(pipeline.needs)}")
    random = np.random.default_rng(0)
    frames = [frames_for(feed, random) for feed in pipeline.feeds]
    if config.control.predict:
        frames = list(map(replay.for_a_predictor, frames))
    rows = []
    for backend, threads in _settings(backends):
        try:
            pipeline.move_to(backend, threads)
        except BackendUnavailableError as error:
            if len(backends) == 1:
                raise
            if backend != "cuda" or find_driver():
                warnings.warn(f"no row for {backend}: {error}", stacklevel=1)
        else:
            setting = {"backend": backend, "threads": threads}
            rows.append(setting | _serve(pipeline, frames, rate, seconds))
    return {
        "version": 1,
        "machine": {**machine.describe(), "software": machine.environment()},
        "slopes": len(pipeline.raw),
        "outputs": len(pipeline.output),
        "rate_hz": rate,
        "deadline_us": 1e6 * deadline,
        "results": rows,
        "use": _choose(rows),
    }


def _for_timing(config: ServeConfig, deadline: float) -> ServeConfig:
    """Return the same loop on streams of its own, so that no real mirror is ever written to."""
    values = config.model_dump(exclude_unset=True)
    prefix = f"frim-bench-{os.getpid()}"
    streams = {}
    for key, name in (("stars", "slopes"), ("mirrors", "output")):
        for k, table in enumerate(values.get(key, ())):
            table["stream"] = f"{prefix}-{name}-{k}"
        if not values.get(key):
            streams[name] = f"{prefix}-{name}"
    values["streams"] = streams
    settings = replay.UNGUARDED
    if config.gain != "auto":
        settings = settings | {"gain": min(config.gain, replay.MAX_GAIN)}
    values["control"] = values.get("control", {}) | settings | {"closed": True}
    values["loop"] = values.get("loop", {}) | {"deadline": deadline, "record": None}
    if config.reconstructor.backend == "cuda":  # The file may be meant for another machine.
        values["reconstructor"]["backend"] = "auto"
    return ServeConfig.parse(values)


def _settings(backends: Sequence[str]) -> Iterator[tuple[str, int]]:
    """Yield each back end and number of threads, from the one that asks least of the machine."""
    cores = usable_cores()
    for backend in reversed(backends):
        counts = {2**k for k in range(cores.bit_length())} | {cores}
        for threads in sorted(counts) if backend == "numba" else [1]:
            yield backend, threads


def _serve(pipeline: Pipeline, frames: list[Array], rate: float, seconds: float) -> dict[str, Any]:
    config = pipeline.config
    server = Server(pipeline)
    times: dict[str, list[float]] = defaultdict(list)
    timed = (
        (pipeline.frame, "admit", "centroids"),
        (pipeline.frame, "hand_to", "commands"),
        (pipeline, "prepare", "prepare"),
    )
    with ExitStack() as stack:
        for owner, method, part in timed:
            setattr(owner, method, _stopwatch(getattr(owner, method), times[part]))
            stack.callback(delattr, owner, method)
        logger = logging.getLogger("frim_gpu")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)
        named = dict(zip(config.inputs, frames, strict=True))
        stack.enter_context(playing(named, config.outputs[-1], rate))
        timer = threading.Timer(_STARTING + seconds, server.stop)
        stack.callback(timer.cancel)
        timer.start()
        server.run()
    summary = server.summary()
    if trouble := pipeline.controller.fault or pipeline.controller.notice:
        raise ValueError(f"the loop did not stay closed on the test frames: {trouble}")
    if not times["commands"] or summary["unusable"]:
        raise ValueError(f"the loop could not use the test frames in {seconds:g} s")
    parts = {part: 1e6 * float(np.median(times[part])) for part in ("centroids", "commands")}
    parts["streams"] = max(summary["latency_us"]["median"] - sum(parts.values()), 0)
    parts["prepare"] = 1e6 * float(np.mean(times["prepare"]))
    offered = summary["frames"] + summary["skipped"]
    late = (summary["missed_deadlines"] + summary["skipped"]) / offered
    return {
        "keeps_up": late <= MOST_LATE and offered >= LEAST_RATE * rate * seconds,
        "frames": offered,
        "rate_hz": offered / seconds,
        "latency_us": summary["latency_us"],
        "late": late,
        "parts_us": parts,
    }


def _stopwatch(call: Callable[..., Any], times: list[float]) -> Callable[..., Any]:
    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = call(*arguments)
        times.append(time.perf_counter() - start)
        return result

    return timed


def _choose(rows: list[dict[str, Any]]) -> dict[str, Any] | None:
    best = None
    for row in rows:
        is_quicker = not best or row["latency_us"]["median"] < _WORTH * best["latency_us"]["median"]
        if row["keeps_up"] and is_quicker:
            best = row
    return best and {"backend": best["backend"], "threads": best["threads"]}
