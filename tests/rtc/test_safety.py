"""What goes wrong in a night, and what the mirror and the engineer see of it."""

import json
import logging
import os
import pty
import select
import subprocess
import sys
import tracemalloc
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyshmem
import pytest

import frim_gpu as fg
from bench import faults, soak
from frim_gpu.control import Mirror
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.health import Health
from frim_gpu.rtc.pipeline import FrameKind, Pipeline
from frim_gpu.rtc.streams import attach
from frim_gpu.rtc.watcher import Watcher
from tests import oracles
from tests.rtc.rig import SENSOR, SLOPES, until

EXAMPLES = Path(__file__).parents[2] / "examples"


def pipeline_of(**tables):
    return Pipeline(ServeConfig.parse({"sensor": {"subapertures": 8}, **tables}), Path())


def feed(pipeline, slopes, health=None):
    pipeline.raw[:] = slopes
    kind = pipeline.process(0)
    pipeline.prepare()
    if health:
        health.count(kind, 0, 1e-4)
    return kind


def test_a_file_that_is_cut_anywhere_changes_nothing(tmp_path):
    text = "sensor.subapertures = 8\n[control]\nclosed = false\ngain = 0.125\n"
    (path := tmp_path / "serve.toml").write_text(text)
    pipeline, counts = Pipeline(ServeConfig.load(path), tmp_path), {"changes": 0, "refused": 0}
    (watcher := Watcher(pipeline, path, counts)).reload()
    for length in range(len(text) - 1):
        path.write_text(text[:length])
        watcher.reload()
    assert counts == {"changes": 0, "refused": len(text) - 1}
    assert (pipeline.controller.closed, pipeline.controller.gain) == (False, 0.125)
    path.write_text(text.replace("125", "1"))
    watcher.reload()
    assert pipeline.controller.gain == 0.1


def test_an_outlier_is_missing_and_a_change_is_limited():
    ours, lost = (pipeline_of(output={"max_change": 2e-8, "scale": -1e-7}) for _ in range(2))
    feed(ours, np.append(1e4, SLOPES[1:]))
    feed(lost, np.append(np.nan, SLOPES[1:]))
    assert np.array_equal(ours.output, lost.output)
    assert 1.99e-8 < abs(ours.output).max() <= 2e-8
    assert feed(pipeline_of(control={"max_slope": 0.1}), SLOPES * 0 + 50) is FrameKind.UNUSABLE


def test_a_repeated_frame_holds_the_mirror_unless_that_is_turned_off():
    held, wound = pipeline_of(), pipeline_of(control={"hold_repeats": False})
    assert feed(held, SLOPES) is FrameKind.SOUND
    first = held.output.copy()
    for _ in range(5):
        assert (feed(held, SLOPES), feed(wound, SLOPES)) == (FrameKind.REPEATED, FrameKind.SOUND)
    assert np.array_equal(held.output, first)
    assert abs(wound.output).max() > 3 * abs(first).max()
    assert feed(held, np.append(SLOPES[:-1], 0)) is FrameKind.SOUND
    assert [feed(held, np.nan) for _ in range(2)] == [FrameKind.UNUSABLE] * 2


def test_the_status_tells_the_truth():
    sensor, random = fg.ShackHartmann.annular(24, 0.14, 0.2), np.random.default_rng(0)
    slopes = sensor.slopes(oracles.fourier_screens(sensor, 0.1, 70))
    slopes += random.normal(0, 1.5, slopes.shape)
    slopes[:, :5] = np.nan
    tables = {"control": {"feedback": False}, "output": {"stroke": 9.0}}
    health = Health(pipeline := pipeline_of(sensor={"subapertures": 24}, **tables))
    for frames in slopes.reshape(10, 7, -1):
        full = []
        for frame in frames:
            feed(pipeline, frame, health)
            full.append(np.sum(abs(pipeline.output) > 8.999))
        status = health.status()
    assert (status.state, status.missing, status.saturated) == ("closed", 5, np.mean(full))
    assert status.saturated > 0
    assert status.residual == pytest.approx(np.sqrt(np.nanmean(frames**2)), rel=1e-5)
    assert (status.r0, status.noise) == pytest.approx((0.1, 1.5), rel=0.15)
    for _ in range(30):
        feed(pipeline, np.nan, health)
    line = str(health.status())
    assert all(
        part in line for part in ("no slope is usable", "30 unusable", f"slopes: {sensor.n_slopes}")
    )


@pytest.mark.parametrize("convention", ["hcipy", "pyrtc", "specula"])
def test_no_kind_of_frame_allocates_an_array(convention):
    health = Health(pipeline := pipeline_of(sensor={"subapertures": 48, "convention": convention}))
    frames = np.random.default_rng(0).normal(size=(90, len(pipeline.raw))).astype(np.float32)
    feed(pipeline, frames[0])  # It gives the guard its level.
    frames /= 30
    frames[20], frames[30, :9], frames[41] = np.nan, 1e4, frames[40]
    tracemalloc.start()
    verdicts = {feed(pipeline, frame, health) for frame in frames}
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert verdicts == set(FrameKind)
    assert peak < pipeline.output.nbytes / 2


def test_with_pyrtcs_convention_a_spot_that_is_zero_on_both_axes_is_missing(tmp_path):
    slopes, half = SLOPES.copy(), len(SLOPES) // 2
    slopes[[3, half + 3, 5]] = 0
    np.save(tmp_path / "zero.npy", 0 * slopes)
    for name, lost in (("pyrtc", [3, half + 3]), ("oopao", [])):
        optics = {"subapertures": 8, "convention": name, "reference": str(tmp_path / "zero.npy")}
        feed(pipeline := pipeline_of(sensor=optics), slopes)
        converted = fg.Convention.named(name).convert(slopes, SENSOR.mask)
        for values in (pipeline.controller.open_loop_slopes, converted):
            assert np.flatnonzero(np.isnan(values)).tolist() == lost


def test_an_edit_lands_whole_between_two_frames_or_not_at_all(monkeypatch):
    tables = {"sensor": {"subapertures": 8}, "reconstructor": {"noise": 0.5}}
    pipeline = pipeline_of(**tables)
    solver, locked = pipeline.controller.reconstructor, []
    update = solver.update
    monkeypatch.setattr(
        solver, "update", lambda **k: locked.append(pipeline._lock.locked()) or update(**k)
    )
    tables["reconstructor"]["noise"] = 2.0
    with pytest.raises(ValueError, match="delay must stay"):
        pipeline.change(ServeConfig.parse(tables | {"control": {"delay": 50, "gain": 0.1}}))
    assert (solver.noise, pipeline.controller.gain) == (0.5, 0.5)
    pipeline.change(ServeConfig.parse(tables | {"control": {"delay": 2, "gain": "auto"}}))
    assert (solver.noise, pipeline.controller.delay) == (2.0, 2.0)
    assert locked == [True] * 3


def test_a_runaway_is_shown_and_an_edit_closes_the_loop_again(bench, caplog):
    caplog.set_level(logging.INFO)
    matrix = oracles.fried(SENSOR) @ Mirror.for_sensor(SENSOR, rings=0).matrix(SENSOR.points)
    np.save(bench.path.parent / "im.npy", matrix)  # In Python's sign, which is not that of serve.
    base = "output.interaction = 'im.npy'", "loop.status = 0.05"
    bench.configure(*base).camera()
    loop, random, commands = bench.thread(), np.random.default_rng(0), np.zeros(matrix.shape[1])

    def left():
        slopes = SLOPES - matrix @ commands
        commands[:] = bench.exchange(slopes + random.normal(0, 0.1, len(slopes)))
        return slopes.std() / SLOPES.std()

    def edit(*lines):
        before = bench.server.summary()["changes"]
        bench.configure(*base, *lines)
        until(lambda: left() and bench.server.summary()["changes"] > before)

    until(lambda: left() and "loop: open, because the loop ran away" in caplog.text)
    until(lambda: "ERROR" in caplog.text)  # The status can be out one look before the message.
    assert "wrong sign. The loop is open. To close it again" in caplog.text
    edit("control = {delay = 'auto', gain = 'auto'}")
    assert [left() for _ in range(20)] == pytest.approx([1] * 20)
    for closed in ("false", "true"):
        edit(f"control = {{delay = 'auto', gain = 'auto', closed = {closed}}}")
    until(lambda: left() < 0.3 and "opposite sign; the loop is closed" in caplog.text)
    assert bench.server.summary()["faults"] == 1
    assert loop.ident not in {record.thread for record in caplog.records}


def test_troubles_and_their_ends_are_reported_but_not_by_the_loop(bench, caplog):
    caplog.set_level(logging.INFO)
    bench.configure("loop.stall = 0.5").camera()
    loop = bench.thread()
    for slopes, message in [(SLOPES, "repeating one frame"), (SLOPES * np.nan, "no slope is")]:
        until(lambda s=slopes, m=message: bench.exchange(s).size and m in caplog.text)
    until(lambda: "stalled" in caplog.text)
    until(lambda: bench.exchange().size and "the stall has ended" in caplog.text)
    assert "output.stroke is not set" in caplog.text
    assert loop.ident not in {record.thread for record in caplog.records}


def test_the_producers_frame_id_is_forwarded_and_else_the_count(bench):
    bench.configure().camera()
    bench.thread()
    bench.exchange()
    with pyshmem.open(bench.output) as output:
        assert output.frame_id == bench.producer.count
        for label in (2**64 - 1, 0, 77):
            bench.exchange(frame_id=label)
            assert output.frame_id == label


KILLED_IN_A_WRITE = """
import os, sys, pyshmem
with pyshmem.open(sys.argv[1]).write_view():
    os.kill(os.getpid(), 9)
"""


@pytest.mark.parametrize("noticed", [True, False])
@pytest.mark.parametrize("end", ["slopes", "output"])
def test_it_resumes_after_a_writer_is_killed_in_a_write(bench, end, noticed):
    bench.configure("loop.stall = 0.1", "control.feedback = false").camera()
    thread = bench.thread()
    before = bench.exchange()
    with subprocess.Popen([sys.executable, "-c", KILLED_IN_A_WRITE, getattr(bench, end)]) as writer:
        # Until it is reaped, its process still seems to be alive.
        os.waitid(os.P_PID, writer.pid, os.WEXITED | (0 if noticed else os.WNOWAIT))
        frames = bench.server.summary()["frames"]
        until(lambda: bench.producer.write(SLOPES) or bench.server.summary()["frames"] > frames)
        assert abs(bench.exchange()).max() > abs(before).max()
    assert thread.is_alive()


def test_a_header_that_a_kill_has_left_half_written(bench, cli):
    def tear(stream):
        stream._metadata.set_lock_owner(os.getpid(), 0)
        assert attach(stream.name) is None

    bench.configure().camera()
    tear(pyshmem.create(bench.output, shape=(3,)))
    cli.refuses("serve", bench.path, saying="is damaged")
    pyshmem.unlink(bench.output)
    bench.thread()
    bench.exchange()
    bench.producer._metadata.set_lock_owner(os.getpid(), 0)
    until(lambda: attach(bench.slopes)).close()  # As a producer that starts again would.
    assert bench.exchange(-SLOPES).any()


def test_an_output_that_is_kept_locked_stops_neither_the_reports_nor_the_shutdown(bench, caplog):
    bench.configure().camera()
    thread = bench.thread()
    bench.exchange()
    with pyshmem.open(bench.output) as output, output.locked():
        bench.producer.write(-SLOPES)
        until(lambda: "keeps the output locked" in caplog.text)
        bench.server.stop()
        thread.join(60)
        assert not thread.is_alive()


@pytest.mark.parametrize(
    ("end", "mirrored"), [("slopes", False), ("output", False), ("output", True)]
)
def test_a_stream_on_a_gpu_is_refused_by_name(bench, cli, monkeypatch, end, mirrored):
    bench.configure("output.kind = 'phase'").camera()
    pyshmem.create(bench.output, shape=SENSOR.nodes.shape)
    name, decode = getattr(bench, end), pyshmem._shared._decode_metadata_header

    def on_a_gpu(segment, expected_name=None):
        gpu = {"gpu_enabled": True, "cpu_mirror": mirrored, "device_index": 0}
        return decode(segment, expected_name=expected_name) | (gpu if expected_name == name else {})

    monkeypatch.setattr("pyshmem._shared._decode_metadata_header", on_a_gpu)
    cli.refuses("serve", bench.path, saying=f"{name!r} is on a GPU")


def test_another_platform_is_refused(cli, monkeypatch):
    cli("serve --simulate --actuators")
    monkeypatch.setattr(sys, "platform", "win32")
    cli.refuses("serve --simulate", saying="runs on Linux and macOS")


def test_the_actuators_order_and_positions(bench, cli):
    table = np.loadtxt(
        cli("serve --actuators", bench.configure().path).splitlines()[1:], delimiter=","
    )
    assert np.allclose(table[:, 1:], Mirror.for_sensor(SENSOR).centres)
    np.save(bench.path.parent / "modes.npy", fg.zernike_matrix(SENSOR, 3))
    bench.configure("output = {kind = 'modes', matrix = 'modes.npy'}")
    cli.refuses("serve --actuators", bench.path, saying="they are modes")


@pytest.mark.slow
def test_a_full_pipe_blocks_neither_the_loop_nor_a_live_change_nor_the_shutdown(bench):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writer, b"x")
    os.set_blocking(writer, True)
    settings = "loop = {stall = 0.01, status = 0.01}", "control.hold_repeats = false"
    bench.configure(*settings).camera()
    process = bench.launch(stderr=writer, stdout=writer)
    assert not np.array_equal(bench.exchange(), bench.exchange())
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(0.5)  # A stall.
    bench.configure(*settings, "control.closed = false")
    until(lambda: np.array_equal(bench.exchange(), bench.exchange()))
    process.terminate()
    assert process.wait(60) == 0
    assert bench.output not in pyshmem.list_streams()
    os.close(reader), os.close(writer)


@pytest.mark.slow
def test_the_examples_and_the_live_view(bench, tmp_path, monkeypatch):
    def start(name, **options):
        source = (EXAMPLES / name).read_text().replace("frim-slopes", bench.slopes)
        command = [sys.executable, "-u", "-c", source.replace("frim-output", bench.output)]
        process = bench.stack.enter_context(subprocess.Popen(command, **options))
        bench.stack.callback(process.kill)
        return process

    monkeypatch.setenv("TERM", "xterm")
    bench.path.write_text(f"streams = {{slopes = '{bench.slopes}', output = '{bench.output}'}}")
    (screen, terminal), shown = pty.openpty(), bytearray()
    server = bench.launch(stderr=terminal)
    start("camera.py")

    def shows(text):
        shown.extend(os.read(screen, 2**16) if select.select([screen], [], [], 0)[0] else b"")
        return text in shown

    until(lambda: shows(b"rad RMS"))
    assert b"\x1b[2K" in shown  # The table is drawn over the last one.
    assert b"largest command" in start("mirror.py", stdout=subprocess.PIPE).stdout.readline()
    server.terminate()
    assert json.loads(server.communicate(timeout=60)[0])["frames"] > 0
    os.close(screen), os.close(terminal)


@pytest.mark.slow
@pytest.mark.parametrize(("predict", "gain"), [(False, 0.5), (True, "auto")])
def test_a_short_soak(predict, gain):
    _, tried, opened, counts, _ = soak.soak(20_000, 1, predict, gain)  # It checks as it goes.
    assert "reversed" in opened
    assert set(tried) == set(soak.FAULTS)
    assert all(counts[name] for name in ("skipped", "unusable", "repeated", "saturated", "refused"))


@pytest.mark.slow
@pytest.mark.parametrize("stars", [False, True])
def test_kills_and_stalls_on_both_sides_or_of_one_sensor_among_several(stars):
    worst, tried, totals = faults.run(2000, stars=stars)
    assert set(tried) == set(faults.ONE_OF_SEVERAL if stars else faults.FAULTS)
    assert not totals.unsafe
    assert max(worst.values()) < 1.5
