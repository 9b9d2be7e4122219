"""A bench that runs in a thread, in lock step with `frim-gpu serve` in another process."""

import os
import secrets
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress

import numpy as np
import pyshmem

from frim_gpu.rtc import connect, streams
from frim_gpu.rtc.calibrations import DARK, INTERACTION, REFERENCE
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.hardware import SimulatedBench
from frim_gpu.rtc.pipeline import Pipeline

DELAY = 2
LIGHTS = {"sky": None, "dark": DARK, "fibre": REFERENCE, "lamp": INTERACTION}


def stream_name():
    return f"frim-live-{os.getpid()}-{secrets.token_hex(3)}"


class PlantOptics:
    """The plant of `--simulate`. A call gives its frames, and the RMS residual in radians."""

    def __init__(self, path):
        pipeline = Pipeline(ServeConfig.load(path), path.parent)
        self.bench = SimulatedBench.of(pipeline)
        self.plant = self.bench.plant
        self.exposures = self.plant.exposures()
        self.sizes = pipeline.mirror.sizes

    def __call__(self, light, commands):
        exposure = next(self.exposures)
        error = self.plant.residual(exposure, commands).std()
        return self.bench.frames(exposure, commands, LIGHTS[light]), error


class LiveBench:
    """Owns the streams of a file, and notes the worst of the commands.

    `light` is "sky", "lamp", "dark", a "fibre" after the mirror, or None for a camera that is off.
    """

    def __init__(self, path, optics):
        self.path = path
        self.log = path.with_suffix(".log")
        self.optics = optics
        self.light = "lamp"
        self.commands = np.zeros(sum(optics.sizes))
        self.errors = []
        self.largest = 0.0
        self.largest_change = 0.0
        self.serve = None
        self._is_done = False
        self._stack = ExitStack()

    def __enter__(self):
        config = ServeConfig.load(self.path)
        frames, _ = self.optics(self.light, self.commands)
        shapes = [np.zeros(size, np.float32) for size in self.optics.sizes]
        self._cameras = list(map(self._own, config.inputs, frames))
        self.mirrors = list(map(self._own, config.outputs, shapes))
        thread = threading.Thread(target=self._run)
        thread.start()
        self._stack.callback(thread.join)
        self._stack.callback(self.kill)
        return self

    def __exit__(self, *_):
        self._is_done = True
        self._stack.close()

    def start(self):
        """Start `serve`, and return a client once frames flow."""
        with self.log.open("a") as log:
            command = [sys.executable, "-m", "frim_gpu", "serve", self.path]
            self.serve = subprocess.Popen(command, stdout=log, stderr=log)
        client = connect(self.path, 60)
        self.wait(5)
        return client

    def kill(self):
        if self.serve:
            self.serve.kill()
            self.serve.wait()

    def wait(self, frames):
        """Return the RMS residual of the next frames."""
        first = len(self.errors)
        deadline = time.monotonic() + 120
        while len(self.errors) < first + frames:
            assert time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.002)
        return np.sqrt(np.mean(np.square(self.errors[first : first + frames])))

    def _own(self, name, like):
        self._stack.callback(pyshmem.unlink_quiet, name)
        stream = pyshmem.create(name, shape=like.shape, dtype=like.dtype, notify=True)
        stream.write(like)
        return self._stack.enter_context(stream)

    def _run(self):
        sent = deque([self.commands] * DELAY, DELAY)
        count = self.mirrors[0].count
        number = 0
        while not self._is_done:
            if (light := self.light) is None:
                time.sleep(0.01)
                continue
            number += 1
            frames, error = self.optics(light, sent[0])
            counts = [mirror.count for mirror in self.mirrors]
            for camera, frame in zip(self._cameras, frames, strict=True):
                camera.write(frame, frame_id=number)
            with suppress(*streams.UNREADABLE):
                pairs = zip(self.mirrors, counts, strict=True)
                commands = np.concatenate([m.read_after(c, timeout=0.5) for m, c in pairs])
                writes = self.mirrors[0].count - count
                count = counts[0] + 1
                change = abs(commands - self.commands).max() / writes
                self.largest = np.maximum(self.largest, abs(commands).max())
                self.largest_change = np.maximum(self.largest_change, change)
                self.commands = commands.astype(float)
                self.errors.append(error)
            sent.append(self.commands)
