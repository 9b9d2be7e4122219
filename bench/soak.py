"""Millions of frames through the pipeline of `serve`, with faults and live changes at random.

An episode of 400 frames has a fault in up to its first 100. Clean episodes then follow, until the
residual at the end of one is within 15% of that of a plain loop which met no fault. If the
guard has opened the loop, the file closes it again, as an engineer would.
"""

import argparse
import json
import logging
import os
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from bench.plant import PERIOD, SUBAPERTURES, Replay
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.health import Health
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.watcher import Watcher

STROKE, MAX_CHANGE = 25.0, 2.0
LONGEST_FAULT, JUDGED = 100, 100  # Frames, at the start and at the end of an episode.
RECOVERED, MOST_EPISODES = 1.15, 10
USUAL = {"r0": 0.15, "noise": 0.5, "gain": 0.5, "leak": 0.0, "closed": "true", "weights": ""}
FILE = """\
sensor.subapertures = {n}
output = {{stroke = {stroke}, max_change = {max_change}}}
reconstructor = {{r0 = {r0}, noise = {noise}}}
[control]
delay = 2
predict = {predict}
weights = "{weights}"
closed = {closed}
leak = {leak}
gain = {gain}
"""


def some(value):
    return lambda slopes, random: np.where(random.random(slopes.shape) < 0.1, value, slopes)


def stuck(slopes, random):
    slopes[7] = 1e4
    return slopes


BAD_FRAMES = {
    "all NaN": lambda slopes, random: slopes * np.nan,
    "some NaN": some(np.nan),
    "some infinite": some(-np.inf),
    "some huge": some(3e38),
    "one outlier": stuck,
    "dark": lambda slopes, random: 0 * slopes,
    "tiny": lambda slopes, random: 1e-42 * slopes,
    "static": lambda slopes, random: random.normal(0, 15, slopes.shape),
    "random bits": lambda slopes, random: np.frombuffer(random.bytes(slopes.nbytes), "f4"),
    "tilt": lambda slopes, random: slopes + 300,
    "reversed": lambda slopes, random: -slopes,
}
CHANGES = {
    "gain": lambda random: random.uniform(0, 2),
    "leak": lambda random: random.uniform(0, 1),
    "r0": lambda random: 10 ** random.uniform(-3, 1),
    "noise": lambda random: 10 ** random.uniform(-3, 3),
    "closed": lambda random: "false",
    "weights": lambda random: "weights.npy",
}
FAULTS = [*BAD_FRAMES, *CHANGES, "repeated", "skipped", "stuck mirror", "cut file", "bad value"]


class Soak:
    def __init__(self, folder, seed, predict, gain=0.5):
        self.plant = Replay(seed)
        self.path = Path(folder, "serve.toml")
        self.random = self.plant.random
        self.fixed = {"n": SUBAPERTURES, "stroke": STROKE, "max_change": MAX_CHANGE}
        self.fixed["predict"] = str(predict).lower()
        self.usual = USUAL | {"gain": json.dumps(gain)}
        self.opened = Counter()
        self.path.write_text(self.text())
        self.pipeline = Pipeline(ServeConfig.load(self.path), Path(folder))
        self.health = Health(self.pipeline)
        self.watcher = Watcher(self.pipeline, self.path, self.health.counts)
        self.watcher.reload()
        self.sent = np.zeros((PERIOD + 2, len(self.pipeline.output)), "f4")

    def text(self, **changes):
        return FILE.format(**self.fixed, **self.usual | changes)

    def save(self, text):
        self.path.write_text(text)
        self.watcher.reload()

    def edit(self, fault):
        before = self.pipeline.config
        if fault == "weights":
            shape = self.pipeline.raw.shape
            np.save(self.path.with_name("weights.npy"), self.random.choice([0, 0.1, 1, 30], shape))
        if fault in CHANGES:
            self.save(self.text(**{fault: CHANGES[fault](self.random)}))
        if fault == "cut file":
            self.save(self.text()[: self.random.integers(len(self.text()) - 1)])
        if fault == "bad value":
            self.save(self.text(**{self.random.choice(list(USUAL)[:5]): -1, "gain": "nan"}))
        assert (self.pipeline.config == before) == (fault not in CHANGES), fault

    def episode(self, fault=None):
        """Return the RMS residual slope at its end."""
        pipeline, plant, sent = self.pipeline, self.plant, self.sent
        length = self.random.integers(1, LONGEST_FAULT)
        noise = plant.noise(PERIOD)
        sent[:2], skipped = sent[-2:], 0
        self.edit(fault)
        for frame in range(PERIOD):
            now = fault if frame < length else None
            if frame == length and fault in CHANGES:
                self.save(self.text())
            if now == "skipped":
                sent[frame + 2], skipped = sent[frame + 1], skipped + 1
                continue
            slopes = (
                plant.residual(frame, sent[0 if now == "stuck mirror" else frame]) + noise[frame]
            )
            if now != "repeated":
                pipeline.raw[:] = (
                    BAD_FRAMES[now](slopes, self.random) if now in BAD_FRAMES else slopes
                )
            kind = pipeline.process(skipped)
            pipeline.prepare()
            self.health.count(kind, skipped, 1e-4)
            sent[frame + 2], skipped = pipeline.output, 0
        assert abs(sent).max() <= STROKE, fault  # NaN fails this too.
        assert abs(np.diff(sent, axis=0)).max() <= MAX_CHANGE, fault
        if pipeline.controller.fault:
            self.opened[fault] += 1
            self.save(self.text(closed="false"))
            self.save(self.text())
            return np.inf
        return np.sqrt(np.mean((plant.air - sent[:-2] @ plant.matrix.T)[-JUDGED:] ** 2))


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def soak(frames, seed=0, predict=False, gain=0.5):
    """Return, by fault, the most episodes, tries and openings; the counts; and the memory."""
    worst = Counter()
    tried = Counter()
    memory = []
    with tempfile.TemporaryDirectory() as folder:
        plain = Soak(folder, seed, predict=False)  # Which is what prediction falls back to.
        clean = [plain.episode() for _ in range(2)][-1]
        run = Soak(folder, seed, predict, gain)
        while run.health.counts["frames"] < frames:
            for fault in run.random.permutation(FAULTS).tolist():
                episodes, residual = 1, run.episode(fault)
                while not residual < RECOVERED * clean:
                    assert episodes < MOST_EPISODES, f"no recovery from {fault}"
                    episodes += 1
                    residual = run.episode()
                worst[fault] = max(worst[fault], episodes)
                tried[fault] += 1
            str(run.health.status())
            memory.append(resident_mb())
    return worst, tried, run.opened, run.health.counts, memory


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10**7)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--predict", action="store_true")
    parser.add_argument("--auto", dest="gain", action="store_const", const="auto", default=0.5)
    logging.disable()
    worst, tried, opened, counts, memory = soak(**vars(parser.parse_args()))
    print(counts)
    print(f"resident MB: {memory[len(memory) // 20]:.1f} early, {memory[-1]:.1f} at the end")
    for fault, episodes in worst.most_common():
        print(f"{fault:16}{tried[fault]:6} times; recovered within {episodes * PERIOD} frames")
    print("the guard opened the loop after:", dict(opened))
