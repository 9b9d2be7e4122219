"""What only the emulator can show. The numerical tests are in test_backends.py."""

import os
import re
import signal
import subprocess
import sys
import weakref
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.backends.cuda import backend as cuda
from frim_gpu.backends.cuda.device import NOTHING, PATCH, VALUES, VECTORS, kernel_source
from frim_gpu.backends.cuda.tiles.patches import PARTS, SUMS
from frim_gpu.backends.cuda.tiles.stages import TERMS
from frim_gpu.backends.cuda.tiles.tables import GROUP_BITS
from frim_gpu.benchmark.cases import variant
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.law import state
from frim_gpu.law.guard import KEEP
from frim_gpu.law.operators import Conversion, Operator
from frim_gpu.law.plain import ALARM, HELD, PERIOD
from tests import oracles
from tests.emulator import compiler, standin
from tests.sampling import sampled
from tests.tomography import test_cuda as layered
from tests.tomography import test_mcao as mcao
from tests.tomography import test_tomography as tomography
from tests.tomography.test_cuda import FIELD

pytestmark = pytest.mark.emulated

SENSOR = fg.ShackHartmann(oracles.spider(25)[2:])
SLOPES = np.random.default_rng(0).normal(size=(3, SENSOR.n_slopes)).astype(np.float32)
PRIORS = [pytest.param(fg.FRiM(), id="frim"), pytest.param(fg.ASAP(), id="asap")]


def build(sensor=SENSOR, **options):
    options = {"backend": "cuda", "iterations": 2, **options}
    return fg.Reconstructor(sensor, fg.Kolmogorov(1.0), **options)


@pytest.fixture
def machine(monkeypatch):
    return standin.install(monkeypatch, multiProcessorCount=12)


def numpy_twin(rec):
    return variant(rec, "numpy", rec._problem.iterations)


# The processors and shared bytes of a GPU, and what a block then keeps in shared memory.
GPUS = {"large": (12, 99_000, PATCH), "few": (1, 9_000, VALUES), "tiny": (3, 2_400, NOTHING)}


def become(machine, gpu):
    processors, room, level = GPUS[gpu]
    machine.properties |= {"multiProcessorCount": processors, "sharedMemPerBlockOptin": room}
    return level


@pytest.mark.slow
@pytest.mark.parametrize("gpu", GPUS)
@pytest.mark.parametrize("prior", PRIORS)
def test_the_order_of_threads_and_blocks_changes_no_bit(machine, gpu, prior):
    level = become(machine, gpu)
    rec = build(prior=prior, noise=0.1)
    assert rec._backend.plan.instance.in_shared == level
    assert len(rec._problem.modes)

    def exercise(rec):
        rec.reset()
        singles = [rec.step(SLOPES[0]), rec.step(SLOPES[0]), *rec.reconstruct(SLOPES[:2])]
        return np.array([*singles, *rec.reconstruct(SLOPES)])

    results = []
    for machine.order in standin.ORDERS:
        results.append(exercise(rec))
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])
    assert oracles.relative(results[0], exercise(numpy_twin(rec))) < 1e-4


def test_a_short_batch_takes_the_grid_and_a_long_one_a_block_for_each_frame(machine):
    rec = build()
    rec.reconstruct(SLOPES[:2])
    rec.reconstruct(SLOPES)
    short, long = machine.launches[-2:]
    assert (short.blocks, short.grid_barriers) == (11, 2 * 4)
    assert (long.blocks, long.grid_barriers) == (3, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "prior"),
    [
        (24, fg.ASAP(radius=11.0)),  # Rows longer than a warp.
        (70, fg.ASAP(5, "lexicographic")),
        (300, fg.FRiM()),
    ],
    ids=["wide rows", "whole closures", "many tiles"],
)
def test_a_small_gpu_takes_any_factor_and_size(machine, n, prior):
    machine.properties |= {"multiProcessorCount": 2, "sharedMemPerBlockOptin": 64 * 1024}
    sensor = fg.ShackHartmann.annular(n, 0.3)
    rec = build(sensor, prior=prior, preconditioner="jacobi")
    slopes = np.random.default_rng(0).normal(size=sensor.n_slopes)
    assert oracles.relative(rec.step(slopes), numpy_twin(rec).step(slopes)) < 1e-4


def test_it_converges_at_almost_no_noise(machine):
    sensor = fg.ShackHartmann.annular(12, 0.3)
    screen = oracles.fourier_screens(sensor, 1.0, 1)[0]
    phase = build(sensor, noise=1e-8, iterations=2000).reconstruct(sensor.slopes(screen))
    assert oracles.relative(sensor.slopes(phase), sensor.slopes(screen)) < 1e-3
    assert oracles.error(sensor, phase, screen) < 0.01 * np.var(screen)


def test_a_frame_is_one_launch_on_the_callers_stream(machine):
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


def test_a_new_reconstructor_has_no_report(machine):
    assert build().report.iterations.size == 0


def test_a_stream_may_be_destroyed_after_its_frame(machine):
    rec, slopes = build(), standin.asarray(SLOPES[0])
    for address in (7, 7, 0):  # A new stream may have the address of one that is gone.
        machine.stream = standin.Stream(address)
        machine.destroyed.discard(address)
        rec.step(slopes)
        machine.destroyed.add(7)
    assert machine.waits == [(7, 0), (7, 7), (0, 7)]


def test_a_long_host_batch_crosses_in_chunks(machine, monkeypatch):
    rec = build()
    expected, residual = rec.reconstruct(SLOPES, weights=abs(SLOPES)), rec.report.residual
    monkeypatch.setattr(cuda, "_TRANSFER", 2 * SENSOR.n_slopes)
    assert np.array_equal(rec.reconstruct(SLOPES, weights=abs(SLOPES)), expected)
    assert np.array_equal(rec.report.residual, residual)


class Tensor:
    """An array of a library that has a stream of its own, as PyTorch and JAX do."""

    def __init__(self, array, log):
        self._array, self._log = array, log

    def __dlpack_device__(self):
        return 2, 0

    def __dlpack__(self, stream=None, max_version=None):
        if max_version:
            return self._array._values.__dlpack__(max_version=max_version)
        self._log.append(f"stream {stream} waits for theirs")
        return self._array


class LibraryTensor(Tensor):
    def __array_namespace__(self):
        return SimpleNamespace(from_dlpack=lambda _: self._log.append("theirs waits for ours"))


def test_the_arrays_of_other_libraries_are_ordered_both_ways(machine):
    rec, log = build(), machine.launches
    expected = rec.reconstruct(SLOPES[0])
    slopes, phase = standin.asarray(SLOPES[0]), standin.zeros(SENSOR.nodes.shape, np.float32)
    machine.stream, out = standin.Stream(7), LibraryTensor(phase, log)
    log.clear()
    machine.counts.clear()
    assert rec.step(LibraryTensor(slopes, log), out) is out
    assert log[:2] + log[3:] == ["stream 7 waits for theirs"] * 2 + ["theirs waits for ours"] * 2
    assert not machine.counts
    assert np.array_equal(phase.get(), expected)
    # JAX takes back an array that is dropped, so its view is kept until the GPU is done with it.
    dropped = standin.asarray(SLOPES[0])
    rec.step(LibraryTensor(dropped, log), phase)
    dropped = weakref.ref(dropped)
    rec.step(LibraryTensor(slopes, log), phase)
    assert dropped() is not None
    assert rec.report.iterations  # This waits.
    assert dropped() is None
    # With no way to reach the library's stream, the host waits.
    assert np.array_equal(rec.reconstruct(Tensor(slopes, log)).get(), expected)
    assert machine.counts["synchronisations"] == 1
    phase._values.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        rec.step(slopes, out)


@pytest.mark.parametrize("prior", PRIORS)
def test_an_iteration_has_one_grid_barrier(machine, prior):
    rec, counts = build(prior=prior), []
    for iterations in (1, 2, 5):
        rec._backend.limit(iterations)
        rec.reconstruct(SLOPES[0])
        counts.append(machine.launches[-1].grid_barriers)
    assert counts == [3, 4, 7]  # The first residual takes one, and the coarse solve another.


@pytest.mark.parametrize("prior", PRIORS)
def test_a_tracking_step_has_one_grid_barrier(machine, prior):
    rec = build(prior=prior, noise=0.1, tracking=True)
    for weights in (None, None, abs(SLOPES[1]).clip(0, 2)):
        rec.step(SLOPES[0], weights=weights)
    assert [(k.blocks, k.grid_barriers) for k in machine.launches[-3:]] == [
        (11, 4),
        (11, 1),
        (11, 1),
    ]


def control(rec):
    """Build two laws that between them take every branch, which tries them against NumPy's."""
    loop = PseudoOpenLoop(rec, Mirror.for_sensor(SENSOR), predict=True, vibration=True)
    c, random = loop.law.configuration, np.random.default_rng(0)
    (count, nodes), slopes = c.fit.matrix.shape, SENSOR.n_slopes
    fit = Operator.of(c.fit.matrix * (abs(c.fit.matrix) > 0.05))
    mirror = SENSOR.matrix @ c.shapes.matrix
    order = random.permutation(slopes)
    rec.build_law(
        replace(
            c,
            fit=fit.plus(random.normal(0, 0.1, (count, 40)), random.normal(0, 0.1, (40, nodes))),
            bias_projector=Operator.of(mirror.T),
            interaction=Operator.of(mirror),
            on_surface=False,
            through_fit=False,
            extension=Operator.zero(0, nodes),
            features=Operator.zero(0, 0),
            conversion=Conversion(
                order, order[::-1], *random.uniform(1, 2, (2, slopes)), np.ones(count)
            ),
        )
    )
    return loop


BARRIER = r"(?:__syncthreads|grid_barrier)\(\);  //.*"
BARRIERS = re.findall(BARRIER, kernel_source("control"))


def without(barrier):
    assert kernel_source("control").count(barrier) == 1
    return lambda code: code.replace(barrier, ";")


@pytest.mark.slow
@pytest.mark.parametrize(
    "barrier", sampled(BARRIERS, BARRIERS[::10]), ids=lambda line: line.partition("// ")[2]
)
def test_any_missing_barrier_is_caught(barrier):
    """In a process of its own, since a kernel that reads a record too early may crash."""
    result = in_new_process(f"hunt({barrier!r})")
    caught = re.search("differs from NumPy|threads diverged", result.stderr)
    assert caught or result.returncode == -signal.SIGSEGV, result.stderr


def hunt(barrier):
    machine = standin.install(pytest.MonkeyPatch(), multiProcessorCount=12)
    machine.edit = without(barrier)
    source = kernel_source()
    if (
        barrier
        in source[source.index("struct alignas(16) Batch") : source.index("struct Tracking")]
        or "every block's" in barrier
    ):
        tomography.build("cuda", 2, **FIELD)
    elif "a factor's" in barrier:
        mcao.small("cuda")
    elif "predicted estimate" in barrier:
        system = mcao.small("numpy")[0]
        system.directions = [(3, 0)]
        PseudoOpenLoop(system.tomography("cuda"), system.mirrors, predict=True)
    else:
        control(build(noise=0.1, tracking=True))


@pytest.mark.slow
def test_every_barrier_is_named_and_with_all_of_them_nothing_is_caught(machine):
    calls = re.findall(BARRIER.removesuffix("  //.*"), kernel_source("control"))
    assert len(calls) == len(BARRIERS)
    results = []
    for machine.order in standin.ORDERS:
        loop = control(build(noise=0.1, tracking=True))
        results.append([loop.step(slopes).copy() for slopes in SLOPES])
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])


@pytest.mark.slow
def test_a_faulty_kernel_is_refused_and_auto_falls_back(machine):
    machine.edit = without(next(line for line in BARRIERS if "stage before" in line))
    sensor = fg.ShackHartmann.annular(12)
    with pytest.raises(fg.BackendUnavailableError, match="differs from NumPy"):
        build(sensor)
    with pytest.warns(RuntimeWarning, match="differs from NumPy"):
        rec = build(sensor, backend="auto")
    assert rec.backend == "numba"
    assert "differs from NumPy" in rec.skipped_backends["cuda"]


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "gpu"), [("float32", "large"), ("float64", "tiny")])
def test_structs_and_records_match_their_c_namesakes(machine, dtype, gpu):
    become(machine, gpu)
    rec = build(dtype=dtype)
    plan, launch = rec._backend.plan, PseudoOpenLoop(rec).law._step
    real, index, *_ = plan.instance.name.removeprefix("solve<").split(", ")
    sensor, solver, layout, law, frames = (argument.dtype for argument in launch.arguments)
    sizes = [str(argument.itemsize) for argument in launch.arguments]
    assert launch.kernel._library.signature().decode().split() == sizes
    tiles, patches = plan.tiles.records.dtype, plan.patches.records.dtype
    structs = {
        f"Sensor<{real}>": sensor,
        f"Solver<{real}>": solver,
        f"Modes<{real}>": solver["modes"],
        f"Coarse<{real}>": solver["coarse"],
        f"Tracking<{real}>": solver["tracking"],
        f"Frames<{real}>": frames,
        f"Law<{real}>": law,
        f"Conversion<{real}>": law["conversion"],
        f"Operator<{real}>": law["fit"],
        "Guard": law["guard"],
        "Settings": state.SETTINGS,
        "Status": state.STATUS,
        f"Plan<{real}>": layout,
        "TileLayout": layout["tile"],
        "PatchLayout": layout["patch"],
        f"Task<{index}>": plan.tiles.tasks.dtype,
        f"Weights<{real}>": plan.tiles.kinds.dtype,
        f"IndexMap<{real}>": tiles["index_map"].base,
        f"Cell<{index}>": tiles["cells"].base,
        "Node": patches["nodes"].base,
        "Gather": patches["gathers"].base,
    }
    constants = {"TERMS": TERMS, "GROUP_BITS": GROUP_BITS, "PARTS": PARTS, "SUMS": SUMS}
    constants |= {
        "PATCH": PATCH,
        "VECTORS": VECTORS,
        "VALUES": VALUES,
        "ALARM": ALARM,
        "HELD": HELD,
    }
    constants |= {f"Law<{real}>::{name}": getattr(state, name) for name in ("STENCIL", "PLANES")}
    compiler.check_layouts(kernel_source("control"), structs, constants)
    assert all(n.bit_count() == 1 for n in (state.TRACE, state.BATCH, PERIOD, KEEP))


def test_the_standin_refuses_what_a_device_would(machine):
    launch = build()._backend._step
    for message, (blocks, launch.threads, launch.shared) in {
        "block size": (1, 2048, 256),
        "shared memory": (1, 32, 200_000),
        "cooperative launch too large": (99, 32, 256),
    }.items():
        with pytest.raises(RuntimeError, match=message):
            launch(machine.stream, blocks, *[0] * 9)


@pytest.mark.slow
def test_doctor_compares_every_kernel(machine, cli):
    report = cli("doctor").split("cuda: emulator, sm_80")[1].splitlines()[1:]
    assert len(report) == 38
    assert all(line.endswith(": ok") for line in report)
    assert len({launch.name for launch in machine.launches}) == 28


def in_new_process(call, **environment):
    return subprocess.run(
        [sys.executable, "-c", f"from tests.backends.test_cuda_emulated import *; {call}"],
        env=os.environ | environment,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )


def overrun():
    machine = standin.install(pytest.MonkeyPatch(), sanitise=True)
    patch = pytest.MonkeyPatch()
    for gpu in GPUS:
        become(machine, gpu)
        build(unknowns="w")
        build(prior=fg.ASAP(), dtype="float64" if gpu == "large" else "float32")
        control(rec := build(noise=0.1, tracking=True))
    for gpu in layered.GPUS:
        layered.become(gpu, patch, sanitise=True)
        tomography.build("cuda", 2, dtype="float64" if gpu == "tiny" else "float32", **FIELD)
    patch.undo()
    for side in (2, 5, 40):  # The windows reach each edge of the image.
        spots = fg.Centroider((3 * side, side), [[1]] * 3, side, fraction=0.1, backend="cuda")
        spots.measure(np.ones(spots.shape, np.uint8))
    print("clean", flush=True)
    rec._backend._step.arguments[0]["slopes"]["count"] += 16
    rec.step(SLOPES[0])


@pytest.mark.exhaustive
def test_address_sanitizer_finds_nothing_but_a_planted_overrun():
    library = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    cxx = subprocess.check_output(["g++", "-print-file-name=libstdc++.so"], text=True).strip()
    result = in_new_process(
        "overrun()", LD_PRELOAD=f"{library} {cxx}", ASAN_OPTIONS="detect_leaks=0"
    )
    assert result.stdout == "clean\n", result.stderr
    assert "ERROR: AddressSanitizer" in result.stderr
