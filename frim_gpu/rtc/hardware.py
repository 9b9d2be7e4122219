"""A simulated sensor and mirror in a second process, on the other ends of the two streams."""

import multiprocessing
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from frim_gpu import simulation
from frim_gpu.rtc import streams
from frim_gpu.rtc.config import OutputTable, SensorTable, ServeConfig
from frim_gpu.sensor import ShackHartmann
from frim_gpu.simulation.optics import Optics

RATE = 200.0
"""Frames per second of the clock. Each frame is a millisecond of simulated time."""

_ANY_OUTPUT = {"stroke", "max_change", "profile", "coupling", "truncation"}


@contextmanager
def simulated_hardware(
    config: ServeConfig, sensor: ShackHartmann
) -> Iterator[Callable[[], float | None]]:
    """Run the process for the block. Yield a function that gives its recent Strehl ratio."""
    plain = ServeConfig(
        sensor=SensorTable(
            **config.sensor.model_dump(include={"mask", "subapertures", "obscuration", "pitch"})
        ),
        output=OutputTable(**config.output.model_dump(include=_ANY_OUTPUT)),
    )
    for key in config.changes(plain):
        if key.startswith(("sensor.", "output.", "stars.", "mirrors.")):
            raise ValueError(f"--simulate needs {key} at its default")
    if streams.has_live_owner(config.streams.slopes):
        raise ValueError(f"stream {config.streams.slopes!r} is in use; --simulate needs its own")
    system = simulation.Config().replace(
        {
            "frames": 10**7,
            "sensor.subapertures": max(sensor.mask.shape),
            "telescope.diameter": max(sensor.mask.shape) * sensor.pitch,
            "atmosphere": config.reconstructor.model_dump(include={"r0", "outer_scale"}),
            "mirror": config.output.model_dump(include={"profile", "coupling"}),
            "control.controllers": ["frim"],
        }
    )
    context = multiprocessing.get_context("spawn")
    strehl = context.RawValue("d", -1.0)
    arguments = system, sensor, config.streams.slopes, config.streams.output, strehl
    process = context.Process(target=_run, args=arguments, daemon=True)
    process.start()
    try:
        yield lambda: strehl.value if strehl.value >= 0 else None
    finally:
        process.terminate()
        process.join(2.0)
        process.kill()


def _run(
    config: simulation.Config, sensor: ShackHartmann, slopes: str, output: str, strehl: Any
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The controller decides when to stop.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    threadpool_limits(1)
    optics = Optics(config, sensor)
    parent = multiprocessing.parent_process()
    commands = np.zeros(len(optics.mirror.centres), np.float32)
    mirror = None
    streams.pyshmem.unlink_quiet(slopes)
    shape = (sensor.n_slopes,)
    with streams.pyshmem.create(slopes, shape=shape, notify=True, auto_unlink=True) as camera:
        due, recent = time.monotonic(), 0.0
        for phase, errors in optics.frames():
            if not (parent and parent.is_alive()):
                return
            time.sleep(max(0.0, due - time.monotonic()))
            due = max(due, time.monotonic() - 1 / RATE) + 1 / RATE
            if mirror := mirror or streams.attach(output):
                with suppress(TimeoutError, streams.pyshmem.InconsistentStreamError):
                    commands = mirror.read(timeout=streams.TIMEOUT)
            residual = optics.correct(phase, commands)
            camera.write(optics.slopes(residual) + errors)
            time.sleep(0.4 / RATE)  # Leave a shared core to the controller while it answers.
            strehl.value = recent = 0.95 * recent + 0.05 * abs(optics.field(residual).sum()) ** 2
