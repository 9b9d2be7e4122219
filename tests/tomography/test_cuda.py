"""What only the emulator can show of tomography. The numerical tests are in test_tomography.py."""

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.backends.cuda import plan, stars
from frim_gpu.backends.cuda.device import NOTHING, VALUES, VECTORS, kernel_source
from frim_gpu.control import Mirror, PseudoOpenLoop
from tests.emulator import compiler, standin
from tests.oracles import relative
from tests.tomography import sky
from tests.tomography.test_tomography import SENSOR, SLOPES, build

pytestmark = [pytest.mark.emulated, pytest.mark.slow]

# The processors and shared bytes of a GPU, the most nodes in a tile, and what is in shared memory.
GPUS = {
    "large": (12, 99_000, 2400, VECTORS),
    "few": (2, 16_000, 400, VALUES),
    "tiny": (1, 3_500, 2400, NOTHING),
}
FIELD = {"directions": [(0, 0), (7, 3), (-4, 1), (2, 2), (0, 9)]}


def become(gpu, monkeypatch, **settings):
    processors, room, nodes, level = GPUS[gpu]
    monkeypatch.setattr(plan, "LAYER_TILES", (128, nodes))
    properties = {"multiProcessorCount": processors, "sharedMemPerBlockOptin": room}
    return standin.install(monkeypatch, **properties, **settings), level


@pytest.mark.parametrize(
    ("gpu", "dtype"), [*((gpu, "float32") for gpu in GPUS), ("large", "float64")]
)
def test_the_order_of_threads_and_blocks_changes_no_bit(gpu, dtype, monkeypatch):
    machine, level = become(gpu, monkeypatch)
    ours, plain = (build(name, 3, dtype=dtype, **FIELD) for name in ("cuda", "numpy"))
    assert ours._backend.plan.instance.in_shared == level

    def exercise(solver):
        solver.reset()
        return np.array(
            [solver.step(SLOPES[0]), solver.step(SLOPES[0]), *solver.reconstruct(SLOPES[1:])]
        )

    results = []
    for machine.order in standin.ORDERS:
        results.append(exercise(ours))
    assert np.array_equal(results[0], results[1])
    assert np.array_equal(results[0], results[2])
    assert relative(results[0], exercise(plain)) < {"float32": 1e-4, "float64": 1e-9}[dtype]


@pytest.mark.parametrize(
    "prior", [fg.FRiM(), fg.ASAP(5, "lexicographic")], ids=["frim", "whole closures"]
)
def test_two_processors_with_64_kb_take_large_layers(prior, monkeypatch):
    standin.install(monkeypatch, multiProcessorCount=2, sharedMemPerBlockOptin=64 * 1024)
    lasers = sky.lasers(fg.ShackHartmann.annular(30, 0.3, 0.5), 10, 0.5, count=3)
    ours, plain = (build(name, 2, lasers, prior=prior) for name in ("cuda", "numpy"))
    slopes = np.random.default_rng(0).normal(size=ours.n_slopes)
    assert ours._backend.plan.patches.tiles_each > 1
    assert relative(ours.step(slopes), plain.step(slopes)) < 1e-3


def test_a_frame_and_a_loop_stay_on_the_gpu_that_was_asked_for(monkeypatch):
    machine = standin.install(monkeypatch)
    ours, plain = build("auto", 2, device=1), build("numpy", 2)
    loops = [PseudoOpenLoop(solver, Mirror.for_sensor(SENSOR), delay=2) for solver in (ours, plain)]
    with standin.Device(1):
        slopes, out = (
            standin.asarray(SLOPES, np.float32),
            standin.empty(SENSOR.nodes.shape, np.float32),
        )
    for loop, frame in zip(loops, (slopes[0], SLOPES[0]), strict=True):
        loop.step(frame)
        loop.prepare()  # The guard waits for the first frame.
    machine.counts.clear()
    machine.launches.clear()
    ours.step(slopes[0], out)
    for frame in slopes:
        commands = loops[0].step(frame)
    assert not machine.counts
    kernels = [launch.name.partition("<")[0] for launch in machine.launches if launch.device == 1]
    assert kernels == ["solve", *["control", "prepare"] * 2, "control"]
    assert relative(out.get(), plain.step(SLOPES[0])) < 1e-4
    assert relative(commands.get(), [loops[1].step(frame) for frame in SLOPES][-1]) < 1e-3


def test_what_does_not_fit_is_refused_before_anything_is_allocated(monkeypatch):
    machine = standin.install(monkeypatch)
    build("cuda", 2)
    machine.memory, machine.allocated = 0.9 * machine.allocated, 0
    with pytest.raises(fg.BackendUnavailableError, match="MB of GPU memory"):
        build("cuda", 2)
    assert "MB of GPU memory" in build("auto", 2).skipped_backends["cuda"]
    assert not machine.allocated
    machine.memory /= 0.9
    assert build("auto", 2).backend == "cuda"


@pytest.mark.parametrize(("dtype", "gpu"), [("float32", "large"), ("float64", "tiny")])
def test_structs_and_records_match_their_c_namesakes(dtype, gpu, monkeypatch):
    become(gpu, monkeypatch)
    backend = build("cuda", 2, dtype=dtype)._backend
    real, index, *_ = backend.plan.instance.name.removeprefix("solve<").split(", ")
    model, tables = backend._step.arguments[0].dtype, backend._model.tables
    structs = {
        f"Stars<{real}>": model,
        f"Rays<{real}>": model["rays"],
        f"Slopes<{real}>": model["slopes"],
        f"Gradients<{real}>": model["gradients"],
        f"Spots<{real}>": model["spots"],
        f"Shift<{real}>": tables["forward"].dtype,
        f"Entry<{real}>": tables["gradients_entries"].dtype,
        f"Crossing<{index}>": backend.plan.tiles.records.dtype["cells"].base,
    }
    rows = {"Batch": "gradients_batches", "Star": "stars", "Grid": "grids", "Strip": "strips"}
    sizes = {f"sizeof({kind})": tables[name][0].nbytes for kind, name in rows.items()}
    sizes[f"sizeof(Stars<{real}>::Fit)"] = stars.FIT * np.dtype(dtype).itemsize
    compiler.check_layouts(kernel_source(), structs, sizes)
