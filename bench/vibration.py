"""Vibrations: what the canceller leaves of them, and what it costs.

python -m bench.vibration [lines] [speed]
"""

import sys
import time
from itertools import product

import numpy as np

from frim_gpu.simulation import Config, simulate
from frim_gpu.simulation.controllers import build_controller
from frim_gpu.simulation.plant.mirror import DelayLine
from frim_gpu.simulation.telescope import build_plant

_BATCH = 288  # Frames, which hold a look at each mode.
CASES = {
    "no line": [],
    "100 nm at 50 Hz": [("tip", 50, 0)],
    "20, 120 and 200 Hz": [("tip", 20, 0), ("tilt", 120, 0), ("focus", 200, 0)],
    "70 Hz, and 1 Hz more each second": [("tip", 70, 1)],
}


def lines():
    """Print the error without and with it, over frames 3,000 to 4,000. Each line has 100 nm."""
    for name, case in CASES.items():
        config = system(16, case).replace({"frames": 4000, "control.gain": "auto"})
        results = [simulate(config.replace({"control.vibration": on})) for on in (False, True)]
        errors = [np.mean(r.controllers["frim"].history_nm[3000:] ** 2) ** 0.5 for r in results]
        print(name, *(f"{error:.1f} nm" for error in errors), sep="; ")


def speed():
    """Print the mean time of a frame with its learning, as two loops replay their runs in turn."""
    for n, iterations, case in product((16, 40, 80), (1, 3), ([], CASES["20, 120 and 200 Hz"])):
        config = system(n, case).replace({"frames": 2880, "control.iterations": iterations})
        runs = [recorded(config.replace({"control.vibration": on})) for on in (False, True)]
        times = np.zeros((5, 2, config.frames // _BATCH))
        for replay, k in product(times, range(config.frames // _BATCH)):
            for row, (loop, frames) in zip(replay, runs, strict=True):
                if k == 0:
                    loop.reset()
                start = time.perf_counter()
                for frame in frames[k * _BATCH :][:_BATCH]:
                    loop.step(frame)
                row[k] = time.perf_counter() - start
        plain, cancelling = 1e6 / _BATCH * np.median(times, axis=0)[:, 3:].mean(axis=1)
        name = f"{n} x {n}, {iterations} iterations, {len(case)} lines"
        print(f"{name}: {plain:.1f} us, and {cancelling / plain:.3f} times that", flush=True)


def system(n, case):
    shaking = [{"mode": m, "frequency": f, "drift": d, "rms": 100e-9} for m, f, d in case]
    changes = {"telescope.diameter": n / 5, "sensor.subapertures": n}
    changes |= {"control.controllers": ["frim"], "telescope.vibrations": shaking}
    return Config().replace(changes)


def recorded(config):
    """Return a controller, and the slopes that it was given in closed loop."""
    plant = build_plant(config)
    loop = build_controller("frim", plant)
    mirror = DelayLine(loop.commands, config.sensor.delay)
    frames = []
    for exposure in plant.exposures():
        frames.append(plant.slopes(exposure, mirror.shown()).astype(np.float32))
        mirror.send(loop.step(frames[-1]))
    return loop, frames


if __name__ == "__main__":
    for part in sys.argv[1:] or ("lines", "speed"):
        {"lines": lines, "speed": speed}[part]()
