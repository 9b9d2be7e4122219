"""The host's share of the CUDA set-up at 1024 × 1024: `python -m bench.tiles`. It needs no GPU."""

import resource
import time

import pytest

import frim_gpu as fg
from frim_gpu.backends.cuda.backend import CudaBackend
from frim_gpu.backends.cuda.device import Device
from tests.emulator import standin


def build(n):
    """Return the seconds that the back end takes to lay a problem out, for a V100."""
    sensor = fg.ShackHartmann.annular(n, 1 / 3)
    rec = fg.Reconstructor(sensor, fg.Kolmogorov(1), 1, backend="numpy", iterations=1)
    with pytest.MonkeyPatch.context() as patch:
        standin.install(patch, multiProcessorCount=80, sharedMemPerBlockOptin=96 * 1024)
        start = time.perf_counter()
        CudaBackend(rec._problem, rec._tuning, Device(None))
        return time.perf_counter() - start


if __name__ == "__main__":
    build(256)  # So that the emulator's kernel is compiled.
    seconds = build(1024)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{seconds:.0f} s; the whole process peaks at {peak:.1f} GB")
