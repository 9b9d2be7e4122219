"""The headline speeds, each as a ratio within one run and at equal error.

The last needs the ELT's pupil, from the folder that FRIM_GPU_DATA names.
"""

import os
from pathlib import Path

from astropy.io import fits

import frim_gpu as fg
from frim_gpu.benchmark.cases import BATCH, COLD, STEP, TRACKING, cases
from frim_gpu.benchmark.peers import DENSE, DENSE_BATCH, DIRECT, peers
from frim_gpu.benchmark.timing import race
from frim_gpu.benchmark.workload import Workload
from frim_gpu.support.machine import usable_cores

ONE = "frim numba, "
ALL = f"frim numba, {usable_cores()} threads, "
RACES = {
    **{n: [(DENSE_BATCH, ONE + BATCH), (DENSE, ONE + TRACKING)] for n in (16, 24, 32, 40)},
    64: [(ONE + COLD, ONE + BATCH)],
    128: [
        *((DENSE, ONE + mode) for mode in (COLD, STEP, TRACKING)),
        (ONE + STEP, ONE + TRACKING),
        (DENSE_BATCH, ONE + BATCH),
        (DIRECT, ONE + COLD),
    ],
    256: [(ONE + COLD, ALL + COLD), (ONE + STEP, ALL + STEP)],
    512: [(ONE + COLD, ALL + COLD), (ONE + STEP, ALL + STEP)],
}


def speeds():
    for n, pairs in RACES.items():
        work = Workload(n)
        field = {c.name: c for c in cases(work, "frim", ["numba"])}
        for mode in (COLD, STEP, TRACKING):
            ours, converged = field[ONE + mode], work.converged[mode != COLD]
            count = ours.facts.get("iterations", 1)
            excess = ours.error / converged
            print(f"n = {n}, {mode}: {count} iterations, {excess:.2f} times the converged error")
        if pairs[0][0].startswith(DENSE):
            field |= {c.name: c for c in peers(work, gpu=False)}
        for names in (pair for pair in pairs if field.keys() >= set(pair)):
            rows = race([field[name] for name in names], 2.0, rounds=10)
            slow, fast = (row["median_us"] for row in rows)
            print(f"{slow / fast:10.2f}  {names[0]} ({slow:.0f} us) / {names[1]} ({fast:.0f} us)")


def petals(folder):
    pupil = fits.getdata(Path(folder, "pupils/EELT480pp0.0813spider.fits"))
    work = Workload(fg.ShackHartmann.from_pupil(pupil, 80, 0.75), noise=0.3, frames=64)
    problem = work.sensor, work.turbulence, work.noise
    converged = work.error(fg.Reconstructor(*problem).reconstruct)
    for coarse in (True, False):
        error = work.error(fg.Reconstructor(*problem, iterations=10, coarse=coarse).reconstruct)
        print(f"ELT, 10 from zero, {coarse=}: {error / converged:.2f} times the converged error")


if __name__ == "__main__":
    speeds()
    if "FRIM_GPU_DATA" in os.environ:
        petals(os.environ["FRIM_GPU_DATA"])
