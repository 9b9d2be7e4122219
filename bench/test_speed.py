"""The contenders of `frim-gpu bench` through pytest-benchmark, all in one run: `make bench`."""

import functools

import pytest

from frim_gpu.benchmark.cases import BATCH, COLD, STEP, TRACKING, set_up
from frim_gpu.benchmark.peers import DENSE, DENSE_BATCH, DIRECT, MULTIGRID
from frim_gpu.benchmark.survey import contenders
from frim_gpu.benchmark.workload import Workload

OURS = [
    f"{prior} {backend}, {mode}"
    for prior in ("frim", "asap")
    for backend in ("numba", "numpy")
    for mode in (COLD, STEP, TRACKING, BATCH)
]
PEERS = [DENSE, DENSE_BATCH, DIRECT, "FFT", MULTIGRID]


@functools.lru_cache(maxsize=1)
def field(n):
    return {c.name: c for c in contenders(Workload(n), ["numba", "numpy"])}


@pytest.mark.parametrize(("n", "name"), [(n, name) for n in (40, 128) for name in OURS + PEERS])
def test_latency(benchmark, n, name):
    contender = field(n)[name]
    benchmark.group = f"n = {n}" + ", whole batches" * (contender.frames > 1)
    benchmark.extra_info.update(error=contender.error, frames=contender.frames)
    assert benchmark(contender.call).any()


@pytest.mark.parametrize(("prior", "n", "most_mb"), [("frim", 256, 500), ("asap", 512, 2000)])
def test_set_up(benchmark, prior, n, most_mb):
    benchmark.group = "set-up"
    _, facts = benchmark.pedantic(set_up, (Workload(n, frames=1), prior), rounds=1)
    benchmark.extra_info.update(facts)
    assert facts["memory_mb"] < most_mb
