"""Registers and barriers: `python -m bench.kernels`. It needs no GPU. Run `make test` first.

Registers come from NVRTC. Barriers are counted on the emulator, for a GPU with the 80 processors
and 96 KB of shared memory of a V100. Nothing here measures time.
"""

import argparse
import json

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.backends.cuda.backend import CudaBackend
from frim_gpu.backends.cuda.device import Device
from frim_gpu.priors import PRIORS
from tests import nvrtc
from tests.emulator import standin


def registers():
    return [
        {"instance": instance, "sm": sm, "registers": used, "spilled_bytes": spilled}
        for sm in nvrtc.ARCHITECTURES
        for instance, (used, spilled, _) in nvrtc.resources(sm).items()
    ]


def barriers(name, n):
    sensor = fg.ShackHartmann.annular(n, 1 / 3)
    rec = fg.Reconstructor(sensor, fg.Kolmogorov(1), 1, PRIORS[name], "numpy", iterations=1)
    slopes = np.random.default_rng(0).normal(size=(1, sensor.n_slopes)).astype(np.float32)
    with pytest.MonkeyPatch.context() as patch:
        machine = standin.install(patch, multiProcessorCount=80, sharedMemPerBlockOptin=96 * 1024)
        backend = CudaBackend(rec._problem, rec._tuning, Device(None))
        for iterations in (1, 2):
            backend.limit(iterations)
            backend.solve(slopes, None, np.empty((1, *sensor.nodes.shape), np.float32))
    one, two = machine.launches
    return {
        "prior": name,
        "n": n,
        "blocks": two.blocks,
        "threads": two.threads,
        "shared_kb": round(two.shared / 1024),
        "block_per_iteration": two.block_barriers - one.block_barriers,
        "grid_per_iteration": two.grid_barriers - one.grid_barriers,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print JSON in place of the tables")
    as_json = parser.parse_args().json
    counted = [barriers(name, n) for name in PRIORS for n in (40, 80, 128, 256)]
    report = {"barriers": counted, "registers": registers()}
    if as_json:
        print(json.dumps(report, indent=2))
        return
    for rows in report.values():
        for cells in [rows[0], *(row.values() for row in rows)]:
            print(*cells, sep=" | ")


if __name__ == "__main__":
    main()
