"""The tables of docs/gpu.md: `python -m bench.kernels`. It needs the `test` extra, and no GPU.

Registers come from NVRTC, and barriers from the emulator. The latency is an estimate from
published A100 costs (RRZE-HPC/gpu-benches), and nothing here measures a GPU.
"""

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.backends.cuda.device import TEAMS
from frim_gpu.benchmark.entrants import variant
from frim_gpu.priors import PRIORS
from tests import nvrtc
from tests.emulator import standin

LAUNCH, GRID_BARRIER, BLOCK_BARRIER, L2_LATENCY = 2.8, 1.55, 0.07, 0.146  # Microseconds.
SM_BANDWIDTH = 5.4e6 / 108  # Bytes per microsecond: one SM's share of the L2's.
BYTES = {"frim": 130, "asap": 270}  # For each grid node and pass, counted from the kernels.


def main():
    for team in TEAMS:
        found = [nvrtc.resources(team, architecture) for architecture in nvrtc.ARCHITECTURES]
        for instance in found[0]:
            print(*instance, "registers and spills:", [each[instance][:2] for each in found])

    machine = standin.install(pytest.MonkeyPatch(), sharedMemPerBlockOptin=163 * 1024)
    print("prior, n: threads, shared KB; block and grid barriers a frame (an iteration); estimate")
    for name, prior in PRIORS.items():
        for n in (40, 80, 128, 256):
            sensor = fg.ShackHartmann.annular(n, 1 / 3)
            rec = fg.Reconstructor(sensor, fg.Kolmogorov(1), 1, prior, "numpy", iterations=1)
            slopes, counts = np.random.default_rng(0).normal(size=sensor.n_slopes), []
            for iterations in (9, 10):
                variant(rec, "cuda", iterations).reconstruct(slopes)
                launch = machine.launches[-1]
                counts.append(np.array([launch.block_barriers, launch.grid_barriers]))
            (block, grid), each = counts[1], counts[1] - counts[0]
            # Every stage waits for two dependent loads, and then for its share of the traffic.
            waits = block * BLOCK_BARRIER + grid * GRID_BARRIER + (block + grid) * 2 * L2_LATENCY
            traffic = 11.5 * BYTES[name] * sensor.nodes.size / SM_BANDWIDTH / (108 if grid else 1)
            print(
                f"{name}, {n}: {launch.threads}, {launch.shared / 1024:.0f}; {block} ({each[0]}), "
                f"{grid} ({each[1]}); {LAUNCH + waits + traffic:.0f} us"
            )


if __name__ == "__main__":
    main()
