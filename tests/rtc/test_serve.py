import gc
import json
import os
import re
import signal
from pathlib import Path

import numpy as np
import pyshmem
import pytest

import frim_gpu as fg
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.latency import Latencies
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.telemetry import read_recording
from tests import oracles
from tests.emulator import standin
from tests.rtc.rig import SENSOR, SLOPES, until


def phase_of(slopes, r0=0.15, noise=0.7, **options):
    return fg.Reconstructor(SENSOR, fg.VonKarman(r0), noise).reconstruct(slopes, **options)


def test_live_changes_lose_no_frame_and_bad_ones_are_refused(bench, caplog):
    base = "output.kind = 'phase'", "reconstructor.iterations = 200"
    bench.configure(*base).camera()
    bench.thread()
    assert np.allclose(bench.exchange(), phase_of(SLOPES), atol=1e-3)
    assert not gc.isenabled()

    def change(counter, *lines):
        before = bench.server.summary()[counter]
        bench.configure(*base, *lines)
        until(lambda: bench.exchange().size and bench.server.summary()[counter] > before)

    weights = np.linspace(0, 2, SLOPES.size)
    np.save(bench.path.parent / "weights.npy", weights)
    live = "reconstructor.r0 = 0.4", "reconstructor.noise = 2.0", "control.weights = 'weights.npy'"
    change("changes", *live)
    expected = phase_of(SLOPES, 0.4, 2.0, weights=weights)
    for bad in ("control.gain = 9", "control.gian = 1", "sensor.pitch = 1.0", "= 1"):
        change("refused", *live, bad)
    assert np.allclose(bench.exchange(), expected, atol=1e-3)
    assert "sensor.pitch cannot change" in caplog.text
    change("changes", *live, "control.gain = 0.5", "control.leak = 0.5")
    assert np.allclose(bench.exchange(), expected / 2, atol=1e-3)
    change("changes", *live, "control.gain = 0.5", "control.leak = 0.5", "control.closed = false")
    assert np.array_equal(bench.exchange(), bench.exchange(-SLOPES))
    until(lambda: bench.server.summary()["frames"] == bench.producer.count)
    assert bench.server.summary()["skipped"] == 0


def test_bad_frames_stalls_and_restarts(bench):
    bench.configure("output = {stroke = 3e-7, scale = -7e-8}", "loop.stall = 0.1").thread()
    bench.camera()  # After the controller, which waits for it.
    good = bench.exchange()
    assert np.array_equal(bench.exchange(SLOPES * np.nan), good)
    for scale in (1e6, 1e30, np.inf):
        assert float(abs(bench.exchange(np.sign(SLOPES + 1e-9) * scale)).max()) <= 3e-7
    until(lambda: bench.server.summary()["stalls"])
    with pytest.raises(KeyError), bench.producer.write_view():
        raise KeyError  # A writer that fails in the middle of a frame.
    bench.camera()
    assert 2.9e-7 < abs(bench.exchange()).max() <= 3e-7
    summary = until(lambda: (s := bench.server.summary())["frames"] >= 6 and s)
    assert (summary["unusable"], summary["restarts"]) == (4, 1)


def test_only_the_newest_frame_is_taken(bench):
    bench.configure().camera()
    bench.thread()
    bench.exchange()
    with bench.server.loop.pipeline._lock:
        for _ in range(10):
            bench.producer.write(SLOPES)
    until(lambda: (s := bench.server.summary())["frames"] + s["skipped"] == 11)
    assert bench.server.summary()["skipped"] >= 8


def test_a_measured_interaction_matrix_is_all_that_modes_need(bench):
    shapes = oracles.on_grid(SENSOR, np.array([*SENSOR.points.T, SENSOR.points.prod(axis=1)]))
    raw = 10 * SENSOR.slopes(shapes).T.reshape(2, -1, 3).swapaxes(0, 1).reshape(-1, 3)
    np.save(bench.path.parent / "im.npy", raw)
    np.save(bench.path.parent / "ref.npy", SLOPES)
    optics = "sensor.layout = 'interleaved'", "sensor.scale = 0.1", "sensor.reference = 'ref.npy'"
    bench.configure(
        *optics, "output = {kind = 'modes', interaction = 'im.npy'}", "reconstructor.noise = 0.05"
    )
    bench.camera()
    theirs = pyshmem.create(bench.output, shape=(3,), dtype=np.float64)
    thread = bench.thread()
    modes, aberration = np.zeros(3), np.array([5.0, -3.0, 2.0])
    for _ in range(40):
        modes = bench.exchange(SLOPES + raw @ (aberration + modes))
    assert modes == pytest.approx(-aberration, abs=0.05)
    bench.server.stop()
    thread.join()
    assert pyshmem.stat(bench.output)["instance_id"] == theirs.instance_id  # Not ours to remove.


def test_a_stream_of_the_wrong_shape_is_named(bench, cli):
    bench.configure().camera(size=7)
    cli.refuses("serve", bench.path, saying=f"needs {SENSOR.n_slopes} real slopes")
    bench.camera()
    pyshmem.create(bench.output, shape=(3,))
    cli.refuses("serve", bench.path, saying="of shape (3,), but the output")
    bench.configure("control.gian = 1")
    cli.refuses("serve", bench.path, saying="did you mean 'control.gain'?")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_kill_then_a_restart_then_a_signal(bench, cli, number):
    bench.configure(
        "loop.record = 'night.rec'", f"loop.cpu = {min(os.sched_getaffinity(0))}"
    ).camera()
    process, night = bench.process(), bench.path.parent / "night.rec"
    sent = [bench.exchange(SLOPES * k) for k in (1, 2, 3)]
    until(lambda: len(read_recording(night).frames) == 3)
    assert len(os.sched_getaffinity(process.pid)) == 1
    segments = [
        line.split()[-1] for line in Path(f"/proc/{process.pid}/maps").read_text().splitlines()
    ]
    assert {os.stat(name).st_mode & 0o777 for name in segments if "/shm/" in name} == {0o600}
    cli.refuses("serve", bench.path, saying="another controller")
    process.kill()
    process.wait()

    os.truncate(night, night.stat().st_size - 5)
    frames = read_recording(night).frames
    assert frames["frame"].tolist() == [1, 2]
    assert np.array_equal(frames["slopes"], [SLOPES, 2 * SLOPES])
    assert np.array_equal(frames["output"], sent[:2])
    cli("reconstruct night.rec --r0 0.15 --outer-scale 25 --noise 0.7 -o out.npy")
    assert np.allclose(np.load("out.npy"), phase_of(frames["open_loop_slopes"]), atol=1e-3)

    process = bench.process()
    assert np.array_equal(bench.exchange(SLOPES * np.nan), sent[-1])  # The mirror has not jumped.
    process.send_signal(number)
    summary = json.loads(process.communicate(timeout=60)[0])
    assert (process.returncode, summary["frames"], summary["recorded"]) == (0, 1, 1)
    assert len(read_recording(night.with_name("night-1.rec")).frames) == 1
    assert bench.output not in pyshmem.list_streams()


@pytest.mark.slow
def test_two_processes_close_the_loop(bench, cli):
    summary = json.loads(cli("serve --simulate --frames 150", bench.configure().path))
    assert summary["strehl"] > 0.8
    assert not {bench.slopes, bench.output} & set(pyshmem.list_streams())


def test_the_example_holds_the_defaults():
    assert ServeConfig.load(Path(__file__).parents[2] / "examples/serve.toml") == ServeConfig()


def test_latency_percentiles():
    latencies, values = Latencies(), np.random.default_rng(0).lognormal(-8, 1, 20_000)
    for value in values.tolist():
        latencies.add(value)
    expected = np.percentile(values, [50, 99, 99.9, 100], method="inverted_cdf") * 1e6
    assert list(latencies.summary().values()) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_pyrtc_feeds_it_and_reads_its_output(bench):
    pytest.importorskip("pyrtc")
    from pyrtc.hardware.synthetic_systems import SyntheticSHWFS, SyntheticWFC
    from pyrtc.slopes_process import SlopesProcess

    names = {key: f"{bench.slopes}-{key}" for key in ("wfs", "wfs_raw", "signal_2d", "wfc_2d")}
    for name in names.values():
        bench.stack.callback(pyshmem.unlink_quiet, name)
    names |= {"signal": bench.slopes, "wfc": bench.output}
    streams = {"input_streams": names, "output_streams": names}
    geometry = {"sub_ap_spacing": 8, "sub_ap_offset_x": 0, "sub_ap_offset_y": 0, **streams}
    corrector = SyntheticWFC({"name": "dm", "num_actuators": 12, "num_modes": 12, **streams})
    camera = SyntheticSHWFS({"name": "wfs", "width": 48, "height": 48, "num_modes": 12, **geometry})
    slopes = SlopesProcess({"type": "SHWFS", "signal_type": "slopes", **geometry})
    slopes.save_valid_sub_aps(str(bench.path.parent / "valid.npz"))
    sensor = fg.ShackHartmann(np.ones((6, 6)), 0.2)
    np.save(bench.path.parent / "modes.npy", matrix := fg.zernike_matrix(sensor, 12))
    bench.configure(
        "sensor.mask = 'valid.npz'\nsensor.convention = 'pyrtc'",
        "output = {kind = 'modes', matrix = 'modes.npy'}",
        "control = {gain = 1.0, feedback = false}\nreconstructor.iterations = 300",
    ).process()

    rec = fg.Reconstructor(sensor, fg.VonKarman(0.15), 0.7)
    with pyshmem.open(bench.output) as wfc:
        for _ in range(5):
            before = wfc.count
            camera.expose()
            slopes.compute_signal()
            wfc.wait_for_count(after=before, timeout=60)
            corrector.send_to_hardware()
            expected = matrix @ rec.reconstruct(slopes.read(block=False)).ravel()
            assert abs(expected).max() > 1e-3
            assert np.allclose(corrector.current_correction, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.emulated
@pytest.mark.parametrize("quicker", ["numba", "cuda"])
def test_auto_takes_the_quicker_back_end_and_either_gives_the_same_output(
    quicker, monkeypatch, tmp_path
):
    machine, warm_up = standin.install(monkeypatch), Pipeline._warm_up

    def timed(self, solver):
        return warm_up(self, solver) * (solver.backend != quicker)

    monkeypatch.setattr(Pipeline, "_warm_up", timed)
    random = np.random.default_rng(0)
    np.save(tmp_path / "reference.npy", random.normal(size=2 * 32))
    optics = {"subapertures": 6, "obscuration": 0, "order": "column", "scale": -2.0}
    optics |= {"convention": "pyrtc", "reference": "reference.npy"}
    tables = {"sensor": optics, "output": {"scale": 3.0}}
    ours, plain = (
        Pipeline(
            ServeConfig.parse(tables | {"reconstructor": {"tracking": True, "backend": name}}),
            tmp_path,
        )
        for name in ("auto", "numpy")
    )
    assert ours.controller.reconstructor.backend == quicker
    assert re.fullmatch(
        rf"back end {quicker}: numba takes \d+ us a frame; cuda .*", ours.messages[0][1]
    )
    for t, frame in enumerate(random.normal(size=(5, 2, 32))):
        frame[:, 7] = frame[0, 9] = 0
        machine.counts.clear()
        for pipeline in (ours, plain):
            pipeline.raw[:] = frame.ravel()
            pipeline.process(0)
            pipeline.prepare()
        if t:  # The guard waits for the first frame.
            assert machine.counts == ({"to device": 1, "to host": 1} if quicker == "cuda" else {})
        assert np.allclose(ours.output, plain.output, atol=1e-3)
        assert np.allclose(ours.slopes, plain.slopes, atol=1e-5, equal_nan=True)
        assert np.isnan(ours.slopes).sum() == 2
