"""The other ends of a controller's streams."""

import secrets
import subprocess
import sys
import threading
import time

import numpy as np
import pyshmem

import frim_gpu as fg
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.server import Server
from tests import oracles

SENSOR = fg.ShackHartmann.annular(8, 0.14, 0.2)
SLOPES = SENSOR.slopes(oracles.fourier_screens(SENSOR, 0.15, 1)[0]).astype(np.float32)


def until(condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


class Bench:
    """The other ends of a controller's streams, in lock step with it."""

    def __init__(self, folder, stack):
        self.path, self.log, self.stack = folder / "serve.toml", folder / "log", stack
        self.slopes, self.output = (f"frim-test-{secrets.token_hex(4)}" for _ in range(2))
        for name in (self.slopes, self.output):
            stack.callback(pyshmem.unlink_quiet, name)

    def configure(self, *lines):
        streams = f"streams = {{slopes = '{self.slopes}', output = '{self.output}'}}"
        self.path.write_text("\n".join(["sensor.subapertures = 8", streams, *lines]))
        return self

    def camera(self, size=SENSOR.n_slopes):
        pyshmem.unlink_quiet(self.slopes)
        self.producer = pyshmem.create(self.slopes, shape=(size,), notify=True)

    def thread(self):
        self.server = Server(Pipeline(ServeConfig.load(self.path), self.path.parent), self.path)
        thread = threading.Thread(target=self.server.run)
        thread.start()
        self.stack.callback(thread.join)
        self.stack.callback(self.server.stop)
        return thread

    def launch(self, stderr, stdout=subprocess.PIPE):
        command = [sys.executable, "-m", "frim_gpu", "serve", self.path]
        process = subprocess.Popen(command, stdout=stdout, stderr=stderr, text=True)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def process(self):
        with self.log.open("w") as log:
            process = self.launch(log)
        until(lambda: "ready" in self.log.read_text() or process.poll() is not None)
        return process

    def exchange(self, slopes=SLOPES, frame_id=None):
        until(lambda: self.output in pyshmem.list_streams())
        with pyshmem.open(self.output) as reply:
            before = reply.count
            while True:  # A frame that is written before the controller attaches is too old for it.
                self.producer.write(slopes, frame_id=frame_id)
                try:
                    return reply.read_after(before, timeout=2)
                except TimeoutError:
                    assert self.producer.count < 500
