"""What only the emulator can show. The numerical tests are in test_backends.py."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.backends.cuda import backend as cuda
from frim_gpu.backends.cuda.device import kernel_source
from tests import oracles
from tests.emulator import compiler, standin

pytestmark = pytest.mark.emulated

SENSOR = fg.ShackHartmann(oracles.spider(25)[2:])
SLOPES = np.random.default_rng(0).normal(size=(3, SENSOR.n_slopes)).astype(np.float32)
PRIORS = [pytest.param(fg.FRiM(), id="frim"), pytest.param(fg.ASAP(), id="asap")]


def build(sensor=SENSOR, **options):
    options = {"backend": "cuda", "iterations": 2, **options}
    return fg.Reconstructor(sensor, fg.Kolmogorov(1.0), **options)


@pytest.fixture
def machine(monkeypatch):
    return standin.install(monkeypatch)


@pytest.fixture(params=["block", "grid"])
def team(request, monkeypatch):
    if request.param == "grid":
        monkeypatch.setattr(cuda, "BLOCK_NODES", 0)
    return request.param


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("prior", PRIORS)
def test_the_order_of_threads_changes_no_bit(machine, team, prior, dtype):
    rec = build(prior=prior, dtype=dtype)
    results = []
    for machine.order in standin.ORDERS:
        rec.reset()
        results.append([*rec.reconstruct(SLOPES), rec.step(SLOPES[0]), rec.step(SLOPES[0])])
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])
    expected = build(prior=prior, backend="numpy", dtype="float64").reconstruct(SLOPES)
    assert oracles.relative(results[0][:3], expected) < 1e-4
    assert (machine.launches[-1].grid_barriers > 0) == (team == "grid")


@pytest.mark.parametrize("room", [256, 6_000, 14_000, 99_000])
def test_shared_memory_is_used_where_it_fits(machine, room):
    machine.properties["sharedMemPerBlockOptin"] = room
    found = build().reconstruct(SLOPES)
    assert oracles.relative(found, build(backend="numpy").reconstruct(SLOPES)) < 1e-4
    assert min(room / 2, 15_000) < machine.launches[-1].shared <= room


def test_a_frame_is_one_launch_on_the_callers_stream(machine, team):
    rec = build(iterations=None, tolerance=0.1, device=1)
    with standin.Device(1):
        slopes, out = standin.asarray(SLOPES), standin.empty(SENSOR.nodes.shape, np.float32)
    machine.counts.clear()
    machine.launches.clear()
    machine.stream = standin.Stream(7)
    rec.step(slopes[0], out=out)
    assert not machine.counts  # No allocation, transfer or wait.
    assert machine.waits == [(7, 0)]
    rec.reconstruct(slopes)
    assert [(launch.stream, launch.device) for launch in machine.launches] == [(7, 1)] * 2
    machine.counts.clear()
    rec.step(SLOPES[0])
    assert machine.counts == {"to device": 1, "to host": 2}
    with pytest.raises(ValueError, match="must be on GPU 1"):
        rec.step(standin.asarray(SLOPES[0]))
    with pytest.raises(fg.BackendUnavailableError, match="no CUDA device 5"):
        build(device=5)


def test_a_long_host_batch_crosses_in_chunks(machine, monkeypatch):
    rec = build()
    expected, residual = rec.reconstruct(SLOPES, weights=abs(SLOPES)), rec.report.residual
    monkeypatch.setattr(cuda, "_TRANSFER", 2 * SENSOR.n_slopes)
    assert np.array_equal(rec.reconstruct(SLOPES, weights=abs(SLOPES)), expected)
    assert np.array_equal(rec.report.residual, residual)


@pytest.mark.parametrize(("n", "most"), [(128, 0), (256, 16)])
def test_grid_barriers_per_iteration(machine, n, most):
    sensor = fg.ShackHartmann.annular(n, 1 / 3)
    build(sensor, preconditioner="jacobi", iterations=1).step(np.ones(sensor.n_slopes))
    two, one = machine.launches[-3].grid_barriers, machine.launches[-1].grid_barriers
    assert one * (not most) == 0
    assert (most > 0) <= two - one <= most


@pytest.mark.parametrize(
    ("barrier", "grid"),
    [
        ("team.sync();  // The phase of p is whole.", False),
        ("if (k > 0) sync();\n            stage(k, range", False),
        ("else if (k > 0) sync();", True),
    ],
)
def test_a_missing_barrier_is_caught(machine, monkeypatch, barrier, grid):
    if grid:
        monkeypatch.setattr(cuda, "BLOCK_NODES", 0)
    assert kernel_source(grid).count(barrier) == 1
    without = barrier.replace("team.sync()", "").replace("sync()", "")
    machine.edit = lambda code: code.replace(barrier, without)
    with pytest.raises(fg.BackendUnavailableError, match="differs from NumPy"):
        build()
    with pytest.warns(RuntimeWarning, match="differs from NumPy"):
        rec = build(backend="auto")
    assert rec.backend == "numba"
    assert "differs from NumPy" in rec.skipped_backends["cuda"]


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_structs_match_their_c_namesakes(machine, prior, dtype):
    build(prior=prior, dtype=dtype)
    launch = machine.launches[-1]
    real, _, kind = launch.name.removeprefix("solve<").removesuffix(">").split(", ")
    names = [f"Sensor<{real}>", kind, f"Solver<{real}>", "Memory"]
    structs = {name: a.dtype for name, a in zip(names, launch.args, strict=False)}
    if "lower" in structs[kind].names:
        structs[f"Sliced<{real}>"] = structs[kind]["lower"]
    compiler.check_layouts(kernel_source(False), structs)


def test_the_standin_refuses_what_a_device_would(machine, monkeypatch):
    monkeypatch.setattr(cuda, "BLOCK_NODES", 0)
    kernel = build()._backend._kernel
    args = machine.launches[-1].args
    for message, (blocks, threads, arguments, shared) in {
        "arguments": (1, 32, (*args[:-1], 1), 256),
        "block size": (1, 2048, args, 256),
        "shared memory": (1, 32, args, 200_000),
        "cooperative launch too large": (99, 32, args, 256),
    }.items():
        with pytest.raises(RuntimeError, match=message):
            kernel((blocks,), (threads,), arguments, shared_mem=shared)


@pytest.mark.slow
def test_doctor_compares_every_kernel(machine, cli):
    report = cli("doctor").split("cuda: emulator, sm_80")[1].splitlines()[1:]
    assert len(report) == 12
    assert all(line.endswith(": ok") for line in report)
    assert len({launch.name for launch in machine.launches}) == 8


SANITISED = """
import pytest
from tests.backends.test_cuda_emulated import *
machine = standin.install(pytest.MonkeyPatch(), sanitise=True)
sensor = fg.ShackHartmann(np.ones((9, 14), bool))
for cuda.BLOCK_NODES, prior, unknowns in [(0, fg.ASAP(), "u"), (0, None, "w"), (999, None, "u")]:
    for room in (256, 99_000):
        machine.properties["sharedMemPerBlockOptin"] = room
        rec = build(sensor, prior=prior, unknowns=unknowns)
print("clean", flush=True)
rec._backend._sensor["ny"] += 1
rec.step(np.ones(sensor.n_slopes))
"""


@pytest.mark.slow
def test_address_sanitizer_finds_nothing_but_a_planted_overrun():
    library = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    cxx = subprocess.check_output(["g++", "-print-file-name=libstdc++.so"], text=True).strip()
    environment = {"LD_PRELOAD": f"{library} {cxx}", "ASAN_OPTIONS": "detect_leaks=0"}
    result = subprocess.run(
        [sys.executable, "-c", SANITISED],
        env=os.environ | environment,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert result.stdout == "clean\n", result.stderr
    assert "ERROR: AddressSanitizer" in result.stderr
