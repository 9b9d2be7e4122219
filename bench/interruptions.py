"""Kills a client, or `serve`, at a random point of each operation, and checks what is left."""

import argparse
import multiprocessing
import os
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from bench.live import LiveBench, PlantOptics, stream_name
from frim_gpu.formats.calibration import read_calibration
from frim_gpu.rtc import connect

COMMANDS, STROKE, MAX_CHANGE = 45, 30.0, 6.0
SHAPE = np.linspace(-25, 25, COMMANDS)
VICTIMS = "kill the client", "interrupt the client", "kill serve"

# Each has its light, whether the loop is closed, and its arguments.
OPERATIONS = {
    "take_dark": ("dark", False, {}),
    "take_reference": ("fibre", False, {}),
    "measure_interaction": ("lamp", False, {}),
    "take_flat": ("lamp", True, {}),
    "write": ("lamp", False, {"commands": SHAPE}),
    "flatten": ("lamp", False, {}),
    "close_loop": ("sky", False, {}),
    "open_loop": ("sky", True, {}),
    "set_offset": ("sky", True, {"zernikes": [0, 0, 0.5]}),
    "update": ("sky", True, {"predict": True, "gain": 0.4}),
    "record": ("sky", True, {"frames": 100}),
    "frame": ("sky", True, {}),
}
MEASUREMENTS = "take_dark", "take_reference", "measure_interaction"


def call(path, operation, began):
    sys.stderr = sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115
    with suppress(KeyboardInterrupt, ConnectionError):
        client = connect(path)
        began.send(True)
        getattr(client, operation)(**OPERATIONS[operation][2])


class Trial:
    def __init__(self, bench):
        self.bench = bench
        self.client = bench.start()
        self.context = multiprocessing.get_context("forkserver")
        self.context.set_forkserver_preload(["bench.live"])
        self.files = {}

    def begin(self, operation):
        """Return a process that is just making the call."""
        light, closed, _ = OPERATIONS[operation]
        self.bench.light = light
        self.client.update(closed=closed)
        if not closed:
            self.client.write(SHAPE / 20)
        self.bench.wait(3)
        ours, theirs = self.context.Pipe()
        process = self.context.Process(target=call, args=(self.bench.path, operation, theirs))
        process.start()
        ours.recv()
        return process

    def duration(self, operation):
        process = self.begin(operation)
        start = time.monotonic()
        process.join()
        assert process.exitcode == 0, operation
        return time.monotonic() - start

    def cut_short(self, operation, victim, seconds):
        process = self.begin(operation)
        time.sleep(seconds)
        if victim == "kill serve":
            self.bench.kill()
            self.client = self.bench.start()
        else:
            with suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGKILL if victim.startswith("kill") else signal.SIGINT)
        process.join()
        self.bench.wait(5)
        while self.client.status()["busy"]:
            time.sleep(0.02)
        self.bench.wait(3)
        if operation in MEASUREMENTS and victim != "kill serve":
            assert np.allclose(self.bench.commands, SHAPE / 20, atol=1e-5), "the mirror is not back"

    def check_files(self):
        """All are whole, none has changed, and the newest of each kind is in use."""
        paths = sorted(self.bench.path.parent.glob("saved/*.fits"))
        assert self.files.keys() <= set(paths)
        for path in paths:
            assert self.files.setdefault(path, path.read_bytes()) == path.read_bytes()
        newest = {read_calibration(path).kind: path.name for path in paths}
        in_use = self.client.status()["calibration"]
        assert {kind: saved["file"] for kind, saved in in_use.items()} == newest

    def residual(self):
        self.bench.light = "sky"
        self.client.update(predict=False, gain=0.5, closed=False)
        self.client.flatten()  # SHAPE throws the spots into their neighbours' windows.
        self.bench.wait(3)
        self.client.close_loop()
        self.client.set_offset()
        self.bench.wait(20)
        return self.bench.wait(100)


def run(rounds, seed=0, victims=VICTIMS, operations=tuple(OPERATIONS)):
    """Return the counts, the worst residual afterward over a clean one, and the bench."""
    random = np.random.default_rng(seed)
    tried = Counter()
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "serve.toml")
        path.write_text(
            "calibration = 'saved'\ncontrol.closed = false\nloop.spin = 0.0\n"
            "sensor = {subapertures = 6, scale = 3.0, camera = {}}\n"
            f"output = {{commands = {COMMANDS}, stroke = {STROKE}, max_change = {MAX_CHANGE}}}\n"
            f"streams = {{slopes = '{stream_name()}', output = '{stream_name()}'}}\n"
        )
        with LiveBench(path, PlantOptics(path)) as bench:
            trial = Trial(bench)
            seconds = {name: trial.duration(name) for name in OPERATIONS}
            clean = trial.residual()
            for _ in range(rounds):
                for operation in operations:
                    for victim in victims:
                        trial.cut_short(operation, victim, random.uniform(0, seconds[operation]))
                        trial.check_files()
                        worst = max(worst, trial.residual() / clean)
                        tried[victim] += 1
    return tried, worst, bench


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    tried, worst, bench = run(**vars(parser.parse_args()))
    print(f"{dict(tried)}; every calibration is whole, and the newest are in use")
    print(f"{len(bench.errors)} frames; afterward, at worst {worst:.2f} of the clean residual")
    print(f"the largest command is {bench.largest:.6g}, of {STROKE} allowed")
    print(f"the largest change is {bench.largest_change:.6g}, of {MAX_CHANGE} allowed")
