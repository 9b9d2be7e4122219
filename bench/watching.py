"""The latency of `serve` at n = 80, with and without a client that polls and `frim-gpu watch`.

It needs a display. The two onlookers are stopped for every other block of frames.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyshmem

from bench.live import stream_name
from frim_gpu import ShackHartmann
from frim_gpu.benchmark import replay
from frim_gpu.benchmark.workload import Workload
from frim_gpu.rtc import connect

CORES = sorted(os.sched_getaffinity(0))
POLL = """
import sys, time
from frim_gpu.rtc import connect
client = connect(sys.argv[1])
while True:
    client.status()
    client.frame()
    time.sleep(0.05)
"""


def launch(stack, *arguments):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = stack.enter_context(subprocess.Popen([sys.executable, *arguments], **quiet))
    stack.callback(process.kill)
    return process


def latencies(camera, mirror, frames, count):
    """Write a frame each millisecond, and return the microseconds to each answer."""
    times = []
    for k in range(count):
        due = time.monotonic() + 1e-3
        before = mirror.count
        camera.write(frames[k % len(frames)])
        mirror.wait_for_count(after=before, timeout=10)
        times.append(1e6 * (mirror.write_time - camera.write_time))
        time.sleep(max(0, due - time.monotonic()))
    return times


def run(blocks):
    frames = replay.turning(*Workload(ShackHartmann.annular(80, 0.14, 0.2), frames=2).slopes)
    names = stream_name(), stream_name()
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "serve.toml")
        control = [f"control.{key} = {value}".lower() for key, value in replay.SETTINGS.items()]
        streams = f"streams = {{slopes = '{names[0]}', output = '{names[1]}'}}"
        lines = ["sensor.subapertures = 80", f"loop.cpu = {CORES[-1]}", streams, *control]
        path.write_text("\n".join(lines))
        for name in names:
            stack.callback(pyshmem.unlink_quiet, name)
        camera = pyshmem.create(names[0], shape=frames[0].shape, notify=True)
        launch(stack, "-m", "frim_gpu", "serve", path)
        client = connect(path, 60)
        mirror = pyshmem.open(names[1])
        os.sched_setaffinity(0, CORES[:1])
        onlookers = launch(stack, "-c", POLL, path), launch(stack, "-m", "frim_gpu", "watch", path)
        latencies(camera, mirror, frames, 6000)
        times = {signal.SIGSTOP: [], signal.SIGCONT: []}
        for _ in range(blocks):
            for number, own in times.items():
                for process in onlookers:
                    process.send_signal(number)
                own += latencies(camera, mirror, frames, 1000)
        assert [process.poll() for process in onlookers] == [None, None], "is there a display?"
        assert client.status()["loop"] == "closed"
    for label, own in zip(("alone", "watched"), times.values(), strict=True):
        median, p99, p999 = np.percentile(own, [50, 99, 99.9])
        print(f"{label:8} median {median:.1f} us, p99 {p99:.0f}, p99.9 {p999:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=10)
    run(parser.parse_args().blocks)
