"""The host code, under the rules of a real driver that the stand-in keeps."""

import threading
import weakref

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop
from tests.backends.test_cuda_emulated import Tensor
from tests.control import benches
from tests.emulator import standin

pytestmark = pytest.mark.emulated

SENSOR = fg.ShackHartmann.annular(7, 0.0, 0.2)
MATRIX = benches.interaction(SENSOR, benches.actuators(SENSOR), 0.2)
SKY = benches.blown(SENSOR, 0.05 * np.arange(90)).astype(np.float32)


@pytest.fixture
def machine(monkeypatch):
    return standin.install(monkeypatch)


def build(backend="cuda", **options):
    return benches.reconstructor(SENSOR, backend, **options)


def in_new_thread(call):
    """Return what it returned or raised."""
    results = []

    def attempt():
        try:
            results.append(call())
        except RuntimeError as error:
            results.append(error)

    thread = threading.Thread(target=attempt)
    thread.start()
    thread.join()
    return results[0]


def test_the_standin_keeps_the_rules(machine):
    launch = build()._backend._step
    refusal = in_new_thread(lambda: launch(machine.stream, 1, *[0] * 9))
    assert "no context" in str(refusal)
    pinned = standin.empty_pinned(3)
    pinned[:] = 1
    array = standin.empty(3)
    array.set(pinned)
    del pinned
    standin.empty_pinned(3)[:] = 2
    assert array.get().tolist() == [2, 2, 2]


@pytest.mark.parametrize("stream", [0, 2], ids=["legacy", "per-thread"])
def test_a_frame_in_a_new_thread_runs_and_follows_the_last(machine, stream):
    machine.stream = standin.Stream(stream)
    rec = build()
    expected = rec.reconstruct(SKY[0])
    slopes = standin.asarray(SKY[0])
    for count in (1, 2):  # The second thread may get the number of the first.
        phase = in_new_thread(lambda: rec.reconstruct(slopes))
        assert np.array_equal(phase.get(), expected)
        assert len(machine.waits) == count


@pytest.mark.slow
def test_a_dropped_loop_spoils_no_upload(machine):
    rec = build()
    loop = PseudoOpenLoop(rec, guard=False)
    loop.step(standin.asarray(SKY[0]))
    del loop
    assert standin.asarray(np.array([10.0, 20.0])).get().tolist() == [10, 20]


@pytest.mark.slow
def test_the_alarm_is_heard_soon_by_a_host_that_never_waits(machine):
    loop = PseudoOpenLoop.from_interaction(build(), MATRIX, dense=True)
    sent = [np.zeros(MATRIX.shape[1])] * 2
    slopes = standin.empty(SENSOR.n_slopes, np.float32)
    ahead = []

    def telescope(sky, commands):
        """It runs on the GPU too, and its mirror has the wrong sign."""
        sent.append(np.zeros_like(sent[0]) if commands is None else commands._memory.copy())
        slopes._memory[:] = sky + MATRIX @ sent[-2]

    commands = None
    with pytest.warns(UserWarning, match="wrong sign"):  # noqa: PT031
        for t, sky in enumerate(SKY[:45]):
            machine.queue.put(lambda sky=sky, commands=commands: telescope(sky, commands))
            commands = loop.step(slopes)
            loop.prepare()
            ahead.append(t + 3 - len(sent))
    assert 4 <= max(ahead) <= 12


def test_a_foreign_array_is_let_go_after_a_refusal(machine):
    rec = build()
    wrong = standin.asarray(SKY[0, 1:])
    with pytest.raises(ValueError, match="shape"):
        rec.step(Tensor(wrong, []))
    reference = weakref.ref(wrong)
    del wrong
    rec.step(SKY[0])
    assert reference() is None


def test_slopes_of_any_small_size_are_no_overflow(machine):
    rec = build(iterations=30)
    phases = rec.reconstruct(np.logspace(-8, -24, 33)[:, None] * SKY[0])
    assert np.isfinite(rec.report.residual).all()
    assert np.allclose(1e8 * phases[0], rec.reconstruct(SKY[0]), atol=1e-2)


@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-5])
def test_the_one_pass_step_is_accepted_with_little_noise(monkeypatch, noise):
    standin.install(monkeypatch, multiProcessorCount=46)
    sensor = fg.ShackHartmann.annular(20, 0.0, 0.2)
    slopes = benches.blown(sensor, 0.05 * np.arange(3))
    phases = []
    for backend in ("cuda", "numpy"):
        rec = fg.Reconstructor(sensor, fg.VonKarman(0.16), noise, backend=backend, tracking=True)
        phases.append([rec.step(frame) for frame in slopes][-1])
    assert (phases[0] - phases[1])[sensor.nodes].std() < 1e-3 * phases[1].std()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["wrong numbers", "an error"])
def test_auto_falls_back_when_only_the_law_fails(machine, monkeypatch, fault):
    launch = standin.RawKernel._launch

    def broken(kernel, *arguments):
        if not kernel._name.startswith("control"):
            launch(kernel, *arguments)
        elif fault == "an error":
            raise RuntimeError("CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES")

    monkeypatch.setattr(standin.RawKernel, "_launch", broken)
    mirror = Mirror.for_sensor(SENSOR)
    stated = build()
    before = stated.reconstruct(SKY[0])
    with pytest.raises(fg.BackendUnavailableError, match="doctor"):
        PseudoOpenLoop(stated, mirror)
    assert np.array_equal(stated.reconstruct(SKY[0]), before)

    rec = build("auto")
    with pytest.warns(RuntimeWarning, match="using the CPU"):
        loop = PseudoOpenLoop(rec, mirror)
    assert rec.backend == "numba"
    assert "doctor" in rec.skipped_backends["cuda"]
    assert np.allclose(loop.step(SKY[0]), PseudoOpenLoop(build("numba"), mirror).step(SKY[0]))
