"""`serve` at n = 80, beside the bare computation and a dense product.

A second process writes a frame each millisecond, or as soon after as the last is answered.
It is pinned to one core, and the loop to another.
"""

import argparse
import logging
import multiprocessing
import os
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyshmem

from bench.soak import resident_mb
from frim_gpu import ShackHartmann
from frim_gpu.benchmark import replay
from frim_gpu.benchmark.workload import Workload
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.pipeline import FrameKind, Pipeline
from frim_gpu.rtc.server import Server
from frim_gpu.rtc.streams import attach
from frim_gpu.simulation.plant.detector import Detector

CORES = sorted(os.sched_getaffinity(0))
NAMES = {"slopes": f"frim-bench-{os.getpid()}-in", "output": f"frim-bench-{os.getpid()}-out"}


class DensePipeline(Pipeline):
    """The usual controller: one product by a matrix of the control matrix's size."""

    def __init__(self, config):
        self.matrix = None
        super().__init__(config, Path())

    def process(self, skipped, present=(True,)):
        if self.matrix is None:
            self.matrix = np.full((self.output.size, self.raw.size), 1e-6, np.float32)
        self.matrix.dot(self.raw, out=self.output)
        return FrameKind.SOUND


class Stopwatch:
    """Times the computation inside the loop, so that a slow spell hits both figures."""

    def __init__(self, pipeline, frames):
        self.times = np.full(frames, np.nan)
        self.count = 0
        self.process = pipeline.process
        pipeline.process = self

    def __call__(self, *frame):
        start = time.perf_counter()
        kind = self.process(*frame)
        self.times[self.count] = time.perf_counter() - start
        self.count += 1
        return kind


def produce(names, frames, done):
    os.sched_setaffinity(0, CORES[:1])
    with pyshmem.create(
        names["slopes"], shape=frames[0].shape, dtype=frames[0].dtype, notify=True, auto_unlink=True
    ) as camera:
        while (reply := attach(names["output"], readonly=True)) is None:
            time.sleep(0.01)
        while not done.value:
            before = reply.count
            due = time.monotonic() + 1e-3
            camera.write(frames[before % len(frames)])
            with suppress(TimeoutError):
                reply.wait_for_count(after=before, timeout=1)
            time.sleep(max(0, due - time.monotonic()))


def images(sensor, slopes):
    """Spots of 6 × 6 pixels, with noise, or a reference if there are no slopes."""
    detector = Detector.behind(sensor, 6, np.full(sensor.n_slopes // 2, 300.0), 0.5)
    if slopes is None:
        return detector.reference()
    random = np.random.default_rng(0)
    return [detector.expose(frame / 3, 1.0, random).astype(np.uint16) for frame in slopes]


def run(label, pipeline, count):
    frames = replay.turning(*Workload(pipeline.sensor, frames=2).slopes)
    (feed,) = pipeline.feeds
    frames = images(pipeline.sensor, frames) if feed.slope_computer else frames
    watch, buffer = Stopwatch(pipeline, count), feed.accept(frames[0].shape, frames[0].dtype)
    for k in range(min(count, 2000)):
        buffer[:] = frames[k % len(frames)].ravel()
        pipeline.process(0)
        pipeline.prepare()
    alone = np.nanmedian(watch.times) * 1e6
    watch.count = 0

    context = multiprocessing.get_context("spawn")
    done = context.RawValue("b", 0)
    server = Server(pipeline)
    memory = []
    producer = context.Process(target=produce, args=(NAMES, frames, done), daemon=True)
    producer.start()

    def sample():
        while not done.value:
            time.sleep(0.5)
            if count // 20 < watch.count < count:
                memory.append(resident_mb())

    threading.Thread(target=sample).start()
    try:
        server.run(count)
    finally:
        done.value = 1
        producer.join()
    assert pipeline.controller.closed
    assert not pipeline.controller.notice
    latency = server.summary()["latency_us"]
    inside = np.median(watch.times) * 1e6
    print(f"{label}: {count} frames, latency in us {latency}")
    print(f"  computation: {alone:.0f} us alone, {inside:.0f} us inside the loop")
    print(f"  resident memory: {memory[0]:.1f} MB early, {memory[-1]:.1f} MB at the end")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=15_000)
    logging.disable()
    total = parser.parse_args().frames
    for kind, tracking in (("phase", True), ("commands", False), ("commands", True)):
        settings = {"sensor": {"subapertures": 80}, "streams": NAMES, "output": {"kind": kind}}
        settings["reconstructor"] = {"tracking": tracking}
        config = ServeConfig.parse(
            {**settings, "control": replay.SETTINGS, "loop": {"cpu": CORES[-1]}}
        )
        run(kind + ", tracking" * tracking, Pipeline(config, Path()), total)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "spots.npy"), images(ShackHartmann.annular(80, 0.14), None))
        camera = {"scale": 3.0, "camera": {"reference": "spots.npy", "threshold": 2}}
        from_pixels = ServeConfig.parse(config.model_dump(exclude_unset=True) | {"sensor": camera})
        run("commands from pixels, tracking", Pipeline(from_pixels, Path(folder)), total)
    run("dense product", DensePipeline(config), max(total // 20, 200))
