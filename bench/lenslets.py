"""A hexagonal array: its error beside the exact estimate's, and its speed beside a dense product.

python -m bench.lenslets [accuracy] [speed]
"""

import sys

import numpy as np

import frim_gpu as fg
from frim_gpu.benchmark.timing import Contender, alternating, race
from tests.centroiding.frames import lattice
from tests.test_lenslet_array import Optics, error_ratio, xy


def accuracy():
    """Print our error variance over the exact one, for 180 hexagons as wide as r0."""
    for name, prior in {"ASAP": fg.ASAP(), "FRiM": fg.FRiM()}.items():
        ratios = {noise: error_ratio(Optics(7), prior, noise) for noise in (0.1, 0.3, 1.0)}
        print(name, *(f"{ratio:.2f} at {noise} rad;" for noise, ratio in ratios.items()))


def speed():
    """A dense product may give every node, or only a value for each lenslet."""
    sensor = fg.LensletArray(xy(lattice("hexagon", 37.2, 7)))
    turbulence = fg.Kolmogorov(1.0)
    frames = sensor.slopes(fg.ASAP().sample(sensor, turbulence, 2, seed=0)).astype(np.float32)
    frames[1] = 0.99 * frames[0] + 0.1 * frames[1]
    dense = np.full((len(sensor.points), sensor.n_slopes), 1e-6, np.float32)
    field = [
        Contender(name, alternating(dense[:rows].dot, frames), 0, settle=0.2)
        for name, rows in [("dense, every node", None), ("dense, lenslets", len(sensor.centres))]
    ]
    for name, prior in {"ASAP": fg.ASAP(), "FRiM": fg.FRiM()}.items():
        for threads in (1, 2):
            rec = fg.Reconstructor(
                sensor, turbulence, 1.0, prior, "numba", iterations=1, threads=threads
            )
            call = alternating(rec.step, frames, rec.step(frames[0]))
            field.append(Contender(f"{name}, threads={threads}", call, 0))
    rows = race(field, 1.5, rounds=5)
    print(sensor)
    for row in rows:
        ratio = rows[0]["median_us"] / row["median_us"]
        print(f"  {row['name']:20}{row['median_us']:8.0f} us {ratio:5.1f}x")


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "speed": speed}
    for name in sys.argv[1:] or parts:
        parts[name]()
