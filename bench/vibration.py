"""Vibrations: what the canceller leaves of them, and what it costs.

python -m bench.vibration [lines] [speed]
"""

import sys

import numpy as np

import frim_gpu as fg
from frim_gpu.benchmark.timing import Contender, alternating, race
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.simulation import Config, simulate

_BATCH = 288  # Frames, which hold a look at each mode.
CASES = {
    "no line": [],
    "100 nm at 50 Hz": [("tip", 50, 0)],
    "20, 120 and 200 Hz": [("tip", 20, 0), ("tilt", 120, 0), ("focus", 200, 0)],
    "70 Hz, and 1 Hz more each second": [("tip", 70, 1)],
}


def lines():
    """Print the error without and with it, over frames 3,000 to 4,000. Each line has 100 nm."""
    base = {"frames": 4000, "telescope.diameter": 3.2, "sensor.subapertures": 16}
    base |= {"control.controllers": ["frim"], "control.gain": "auto"}
    for name, case in CASES.items():
        shaking = [{"mode": m, "frequency": f, "drift": d, "rms": 100e-9} for m, f, d in case]
        config = Config().replace(base | {"telescope.vibrations": shaking})
        results = [simulate(config.replace({"control.vibration": on})) for on in (False, True)]
        errors = [np.mean(r.controllers["frim"].history_nm[3000:] ** 2) ** 0.5 for r in results]
        print(name, *(f"{error:.1f} nm" for error in errors), sep="; ")


def speed():
    """Print a whole frame's time, with its learning, with and without the canceller."""
    for n in (16, 40, 80):
        sensor = fg.ShackHartmann.annular(n, pitch=0.2)
        turbulence = fg.VonKarman(0.15)
        frames = np.random.default_rng(0).normal(0, 0.05, (2, sensor.n_slopes)).astype(np.float32)
        frames[1] = -frames[0]
        field = []
        for on in (False, True):
            rec = fg.Reconstructor(sensor, turbulence, 0.5, backend="numba", iterations=1)
            loop = PseudoOpenLoop(rec, Mirror.for_sensor(sensor), guard=False, vibration=on)
            step = alternating(loop.step, frames)
            field.append(Contender(f"{n} x {n}, vibration={on}", batch(step), 0))
        plain, cancelling = (row["median_us"] / _BATCH for row in race(field, 4, rounds=10))
        print(f"{n} x {n}: {plain:.1f} us, and {cancelling / plain:.3f} times that")


def batch(step):
    return lambda: [step() for _ in range(_BATCH)]


if __name__ == "__main__":
    for part in sys.argv[1:] or ("lines", "speed"):
        {"lines": lines, "speed": speed}[part]()
