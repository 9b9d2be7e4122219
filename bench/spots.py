"""Saved images: how often a blemished frame is right, and what a large one costs.

python -m bench.spots [draws] [speed]
"""

import contextlib
import io
import re
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from bench.tomography import set_up
from frim_gpu.cli import main
from tests.centroiding.frames import Scene, expose, lattice, light

DRAWS = 500


def draw(seed):
    with tempfile.TemporaryDirectory() as folder:
        return Scene(seed).error(Path(folder))


def draws():
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(draw, range(2000, 2000 + DRAWS)))
    errors = [result for result in results if not isinstance(result, str)]
    print(f"error of the phase: median {np.median(errors):.1%}, largest {max(errors):.1%}")
    causes = Counter(
        re.sub(r"\d+", "N", r.partition(": ")[2]) for r in results if isinstance(r, str)
    )
    print(f"{DRAWS - len(errors)} of {DRAWS} refused:", dict(causes))


def reconstruct(folder, name):
    with contextlib.redirect_stdout(io.StringIO()):
        files = f"{folder}/{name}.npy --reference {folder}/lamp.npy -o {folder}/out.npy"
        assert not main(f"reconstruct {files} --scale 2".split())


def speed():
    """3,000 spots on 2048 × 2048 pixels. The times include the reference and the solver."""
    random = np.random.default_rng(0)
    z = lattice("square", 31)
    with tempfile.TemporaryDirectory() as folder:
        star = expose(light(32 * z + 0.5 * z.conj(), (2048, 2048), sigma=3), random)
        np.save(f"{folder}/lamp.npy", expose(light(32 * z, star.shape, sigma=3), random))
        for count in (1, 10, 40):
            np.save(f"{folder}/{count}.npy", np.broadcast_to(star, (count, *star.shape)))
            set_up(f"{count} frames", reconstruct, folder, count)


if __name__ == "__main__":
    parts = {"draws": draws, "speed": speed}
    for name in sys.argv[1:] or parts:
        parts[name]()
