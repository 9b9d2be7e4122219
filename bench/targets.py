"""The speed targets, each as a ratio within one run.

The last needs the ELT's pupil, from the folder that FRIM_GPU_DATA names.
"""

import os
from pathlib import Path

from astropy.io import fits

import frim_gpu as fg
from frim_gpu.benchmark.entrants import entrants
from frim_gpu.benchmark.peers import DENSE, DIRECT, peers
from frim_gpu.benchmark.timing import race
from frim_gpu.benchmark.workload import Workload

COLD, STEP, BATCH = (f"frim numba, {mode}" for mode in ("10 from zero", "step of 2", "batch"))


def main():
    field, nodes = {}, {}
    for n in (40, 64, 128, 512):
        work = Workload(n)
        found = [
            *entrants(work, "frim", ["numba"]),
            *(peers(work, ["numba"]) if n in (40, 128) else ()),
        ]
        field |= {(n, contender.name): contender for contender in found}
        nodes[n] = work.sensor.nodes.sum()
    cases = [
        ("n = 128, 10 iterations, over dense", (128, DENSE), (128, COLD), "at least 150"),
        ("n = 128, step, over dense", (128, DENSE), (128, STEP), "at least 500"),
        ("n = 40, step, over dense", (40, DENSE), (40, STEP), "at least 3"),
        (
            "n = 128, to 5%, over direct",
            (128, DIRECT),
            (128, "frim numba, to within 5%"),
            "at least 12",
        ),
        ("n = 64, batch over single", (64, COLD), (64, BATCH), "at least 2"),
        ("time per node, 512 over 128", (512, COLD), (128, COLD), "at most 1.5"),
    ]
    for label, slow, fast, target in cases:
        first, second = (
            row["median_us"] for row in race([field[slow], field[fast]], 5.0, rounds=10)
        )
        ratio = first / nodes[slow[0]] / (second / nodes[fast[0]])
        print(f"{label:38}{ratio:8.2f}  ({target}; {first:.0f} and {second:.0f} us)")

    if folder := os.environ.get("FRIM_GPU_DATA"):
        pupil = fits.getdata(Path(folder, "pupils/EELT480pp0.0813spider.fits"))
        work = Workload(fg.ShackHartmann.from_pupil(pupil, 80, 0.75), noise=0.3, frames=64)
        problem = work.sensor, work.turbulence, work.noise
        converged = work.error(fg.Reconstructor(*problem).reconstruct)
        for backend in ("numba", "numpy"):
            error = work.error(
                fg.Reconstructor(*problem, backend=backend, iterations=10).reconstruct
            )
            label = f"ELT error over converged, {backend}"
            print(f"{label:38}{error / converged:8.2f}  (at most 1.5)")


if __name__ == "__main__":
    main()
