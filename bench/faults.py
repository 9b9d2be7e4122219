"""`frim-gpu serve` and a telescope in two processes, each of which is killed and stalled at random.

After each fault, frames must flow again, and the residual must come back. With `--stars` there are
three sensors, of which one is killed and stalled, and the loop must go on all the while.
"""

import argparse
import ctypes
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pyshmem

from bench.plant import SENSOR, SUBAPERTURES, Replay
from frim_gpu.rtc.streams import attach

STROKE, RECOVERY = 25.0, 400
FAULTS = ["kill serve", "stall serve", "kill camera", "kill camera in a write", "stall camera"]
FAULTS += ["make the slopes' stream again"]
ONE_OF_SEVERAL = ["kill one sensor", "kill one sensor in a write", "stall one sensor"]


class Shared(ctypes.Structure):
    _fields_ = (
        ("frames", ctypes.c_long),
        ("unsafe", ctypes.c_long),
        ("squares", ctypes.c_double),
        ("die", ctypes.c_bool),
    )


def open_camera(name):
    while not (camera := attach(name)):
        with suppress(FileExistsError):  # Then `serve` has yet to mend it.
            pyshmem.create(name, shape=(SENSOR.n_slopes,), notify=True).close()
    return camera


def follower(plant, slopes, leader, shared):
    """A further sensor, which sends what the first does under the same id."""
    camera, first = open_camera(slopes), attach(leader)
    while True:
        first.wait_for_count(after=first.count)
        frame = first.read_publication()
        with camera.write_view(frame_id=frame.frame_id) as view:
            view[:] = frame.payload + plant.noise()
            if shared.die:
                os.kill(os.getpid(), signal.SIGKILL)


def telescope(plant, slopes, output, shared, second=None):
    """Write a frame, and wait a while for its answer."""
    plant.random = np.random.default_rng(shared.frames)
    camera, second = open_camera(slopes), second and open_camera(second)
    mirror = attach(output)
    commands = np.zeros(plant.matrix.shape[1], "f4")
    while True:
        residual = plant.residual(shared.frames, commands)
        before = mirror.count
        with camera.write_view(frame_id=camera.count + 1) as view:
            view[:] = residual + plant.noise()
            if shared.die and not second:
                os.kill(os.getpid(), signal.SIGKILL)
        if second:
            second.write(residual + plant.noise(), frame_id=camera.count)
        with suppress(TimeoutError, pyshmem.InconsistentStreamError):
            commands = mirror.read_after(before, timeout=0.02)
            shared.unsafe += not abs(commands).max() <= STROKE
            shared.squares += 0.01 * (np.mean(residual**2) - shared.squares)
            shared.frames += 1


class Rig:
    def __init__(self, stack, stars):
        self.context = multiprocessing.get_context("forkserver")
        self.context.set_forkserver_preload(["bench.plant"])
        self.plant = Replay(0)
        self.shared = self.context.RawValue(Shared)
        self.names = [f"frim-faults-{os.getpid()}-{end}" for end in ("in", "out", "2", "3")]
        streams = f"slopes = '{self.names[0]}', "
        listed = ", ".join(f"{{stream = '{self.names[k]}'}}" for k in (0, 2, 3))
        self.path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "serve.toml")
        self.path.write_text(
            f"sensor.subapertures = {SUBAPERTURES}\noutput.stroke = {STROKE}\nloop.stall = 0.1\n"
            f"streams = {{{streams * (not stars)}output = '{self.names[1]}'}}\n"
            + f"stars = [{listed}]\nloop.join = 0.005\nloop.spin = 0.0\n"
            * stars
        )
        for name in self.names:
            stack.callback(pyshmem.unlink_quiet, name)
        pyshmem.create(self.names[1], shape=(self.plant.matrix.shape[1],), notify=True)
        self.start_serve()
        self.task = telescope, (self.plant, *self.names[:2], self.shared)
        if stars:  # The camera that suffers is then the third.
            open_camera(self.names[0])
            first = self.context.Process(target=telescope, args=(*self.task[1], self.names[2]))
            first.start()
            stack.callback(first.kill)
            self.task = follower, (self.plant, self.names[3], self.names[0], self.shared)
        self.start_camera()
        stack.callback(lambda: (self.camera.kill(), self.serve.kill(), self.serve.wait()))

    def start_serve(self):
        command = [sys.executable, "-m", "frim_gpu", "serve", self.path]
        self.serve = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)

    def start_camera(self):
        self.shared.die = False
        self.camera = self.context.Process(target=self.task[0], args=self.task[1])
        self.camera.start()

    def inflict(self, fault, seconds):
        """Return the residual while one sensor of several is down, or else 0."""
        during = 0.0
        if fault.startswith("stall"):
            pid = self.serve.pid if fault == "stall serve" else self.camera.pid
            os.kill(pid, signal.SIGSTOP)
            during = self.go_on(RECOVERY) if fault in ONE_OF_SEVERAL else time.sleep(seconds) or 0
            os.kill(pid, signal.SIGCONT)
        elif fault == "kill serve":
            self.serve.kill()
            self.serve.communicate()
            self.start_serve()
        else:
            self.shared.die = fault.endswith("in a write")
            self.camera.join(None if self.shared.die else 0)
            self.camera.kill()
            self.camera.join()
            if fault == "make the slopes' stream again":
                pyshmem.unlink(self.names[0])
            during = self.go_on(RECOVERY) if fault in ONE_OF_SEVERAL else 0
            self.start_camera()
        return during

    def go_on(self, frames):
        """Wait for so many more answers, and return the recent RMS residual."""
        goal, deadline = self.shared.frames + frames, time.monotonic() + 180
        while self.shared.frames < goal:
            assert self.serve.poll() is None, "serve has exited"
            assert time.monotonic() < deadline, "the loop has not resumed"
            time.sleep(0.005)
        return np.sqrt(self.shared.squares)


def run(frames, seed=0, stars=False):
    """Return each fault's worst residual over a clean one's, their counts, and the totals."""
    random = np.random.default_rng(seed)
    worst = Counter()
    tried = Counter()
    with ExitStack() as stack:
        rig = Rig(stack, stars)
        clean = rig.go_on(2 * RECOVERY)
        while rig.shared.frames < frames:
            for fault in random.permutation(ONE_OF_SEVERAL if stars else FAULTS).tolist():
                rig.go_on(random.integers(1000))
                during = rig.inflict(fault, random.uniform(0.01, 0.5))
                worst[fault] = max(worst[fault], during / clean, rig.go_on(RECOVERY) / clean)
                tried[fault] += 1
        rig.serve.terminate()
        summary = json.loads(rig.serve.communicate(timeout=60)[0])
        assert (rig.serve.returncode, summary["unusable"]) == (0, 0)
        if stars:  # The third missed its own faults, and was taken back after each.
            missed = summary["missing_frames"][rig.names[3]]
            assert 0.9 * RECOVERY * tried.total() < missed < summary["frames"] - 2 * RECOVERY
    return worst, tried, rig.shared


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--stars", action="store_true")
    worst, tried, shared = run(**vars(parser.parse_args()))
    print(f"{shared.frames} frames answered, of which {shared.unsafe} NaN or past the stroke")
    for fault, ratio in worst.most_common():
        print(f"{fault:32}{tried[fault]:4} times; then at worst {ratio:.2f} of the clean residual")
