"""A client drives `serve` in another process, on a bench with a stream of slopes."""

import json
import socket
import stat
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

import frim_gpu as fg
from bench.live import DELAY, LiveBench, PlantOptics, stream_name
from frim_gpu.rtc import connect
from frim_gpu.rtc.remote import protocol
from frim_gpu.telemetry import read_recording
from tests.rtc.rig import until

pytestmark = pytest.mark.slow

COMMANDS, STROKE = 69, 40.0
SHAPE = np.linspace(-3, 3, COMMANDS)


@pytest.fixture
def bare(tmp_path):
    path = tmp_path / "my.toml"
    path.write_text(
        "sensor = {subapertures = 8, layout = 'interleaved', scale = 2.0}\nloop.spin = 0.0\n"
        f"output = {{commands = {COMMANDS}, stroke = {STROKE}}}\ncontrol.closed = false\n"
        f"streams = {{slopes = '{stream_name()}', output = '{stream_name()}'}}\n"
    )
    with LiveBench(path, PlantOptics(path)) as bench:
        bench.rtc = bench.start()
        yield bench


@pytest.fixture
def bench(bare):
    bare.matrix = bare.rtc.measure_interaction()
    return bare


def test_an_open_mirror_is_the_users_and_a_refused_call_changes_nothing(bare):
    rtc = bare.rtc
    rtc.write(SHAPE)
    before = rtc.status()
    assert before["needs"] == ["an interaction matrix"]
    for saying, call, arguments in [
        ("needs an interaction matrix", rtc.close_loop, {}),
        ("needs an interaction matrix", rtc.update, {"gain": 0.1, "closed": True}),
        ("past the stroke", rtc.write, {"commands": 20 * SHAPE}),
        ("must have shape", rtc.write, {"commands": SHAPE[1:]}),
        ("finite", rtc.write, {"commands": np.nan * SHAPE}),
        ("past the stroke", rtc.measure_interaction, {"amplitude": 2 * STROKE}),
        ("do not answer", rtc.measure_interaction, {"amplitude": 1e-9}),
        ("only a camera", rtc.take_dark, {}),
        ("leak", rtc.update, {"gain": 0.1, "leak": 7}),
        ("is not one of", rtc.update, {"gian": 0.1}),
        ("cannot change", rtc.update, {"sensor.pitch": 0.1}),
        ("values", rtc.update, {"gain": 0.1, "reference": np.zeros(3)}),
    ]:
        with pytest.raises(ValueError, match=saying):
            call(**arguments)
    bare.wait(3)
    np.testing.assert_allclose(bare.commands, SHAPE, rtol=1e-6)
    assert rtc.status()["settings"] == before["settings"]
    assert not list(bare.path.parent.rglob("*.fits"))

    rtc.take_flat()
    bare.light = None
    rtc.write(-SHAPE)
    np.testing.assert_allclose(bare.mirrors[0].read(), -SHAPE, rtol=1e-6)
    rtc.flatten()
    np.testing.assert_allclose(bare.mirrors[0].read(), SHAPE, rtol=1e-6)
    with pytest.raises(ValueError, match="no frame"):
        rtc.take_reference()


def test_the_matrix_is_the_benchs_own_and_a_restart_takes_up_the_newest_sound_one(bench):
    rtc = bench.rtc

    def mean_frame(commands):
        return np.mean([bench.optics("lamp", commands)[0][0] for _ in range(400)], axis=0)

    second = rtc.measure_interaction(amplitude=0.5, frames=16)
    bench.light = None
    time.sleep(0.6)
    shape = np.sin(np.arange(COMMANDS))
    added = mean_frame(shape) - mean_frame(0 * shape)
    for matrix in (bench.matrix, second):
        assert np.linalg.norm(matrix @ shape - added) < 0.15 * np.linalg.norm(added)
    bench.light = "sky"
    assert rtc.status()["delay"] == pytest.approx(DELAY, abs=0.1)
    assert rtc.status()["calibration"]["interaction"]["file"] == "interaction-0002.fits"

    bench.kill()
    newest = bench.path.parent / "my-calibration/interaction-0002.fits"
    newest.write_bytes(newest.read_bytes()[:9000])
    rtc = bench.start()
    assert rtc.status()["calibration"]["interaction"]["file"] == "interaction-0001.fits"
    assert "interaction-0002.fits is passed over" in bench.log.read_text()
    uncorrected = bench.wait(50)
    rtc.close_loop()
    bench.wait(20)
    assert bench.wait(50) < 0.4 * uncorrected


def test_the_loop_reaches_a_whole_offset_within_100_frames(bench):
    rtc = bench.rtc
    rtc.update(closed=True, noise=2.0)  # Such a prior would take much of a reference away.
    alive = np.setdiff1d(np.arange(COMMANDS), rtc.status()["dead"])
    rough = np.zeros(COMMANDS)
    rough[alive] = np.random.default_rng(0).normal(0, 0.5, len(alive))
    sensor = fg.ShackHartmann.annular(8, 0.14, 0.2)

    def slopes():
        bench.wait(40)
        return rtc.record(100).frames["slopes"].mean(axis=0)

    rest = slopes()
    wanted = 2.0 * (bench.matrix @ rough).reshape(-1, 2).T.ravel()
    for offset in ({"commands": rough}, {"slopes": bench.matrix @ rough}):
        first = len(bench.errors)
        rtc.set_offset(**offset)
        assert len(bench.errors) - first < 100 or "slopes" in offset  # That solves first.
        shown = rtc.record(50).frames["output"].mean(axis=0)
        made = 2.0 * (bench.matrix @ shown).reshape(-1, 2).T.ravel()
        assert made @ wanted / (wanted @ wanted) == pytest.approx(1, abs=0.03)
        rtc.set_offset()
    np.testing.assert_allclose(slopes(), rest, atol=0.2)

    commands = rtc.set_offset(zernikes=[0, 0, 0, 1.0])
    made = 2.0 * (bench.matrix @ commands).reshape(-1, 2).T.ravel()
    phase = fg.Reconstructor(sensor, fg.VonKarman(0.02), 0.01, iterations=50).reconstruct(made)
    modes = fg.zernike_matrix(sensor, 6) @ phase.ravel()
    np.testing.assert_allclose(modes, [0, 0, 0, 1, 0, 0], atol=0.1)
    with pytest.raises(ValueError, match="past the stroke"):
        rtc.set_offset(zernikes=[500.0])


def test_live_settings_take_effect_with_no_jump(bench):
    rtc = bench.rtc
    bench.light = "sky"
    rtc.close_loop()
    bench.wait(30)
    settled = bench.wait(100)
    first = len(bench.errors)
    rtc.update(predict=True)
    until(lambda: rtc.status()["predicting"])
    rtc.update(predict=False, gain=0.6)
    assert max(bench.errors[first:]) < 2 * settled
    assert rtc.status()["gain"] == pytest.approx(0.6)

    rtc.update(stroke=1.0, max_change=0.01)
    commands = rtc.record(50).frames["output"]
    assert 0.99 < abs(commands).max() <= 1
    assert 0.009 < abs(np.diff(commands, axis=0)).max() <= 0.010001
    with pytest.raises(ValueError, match="closed"):
        rtc.flatten()

    rtc.update(closed=False, stroke=STROKE, max_change=np.inf)
    bench.light = "fibre"
    rtc.update(reference=np.ones(len(bench.matrix)))
    assert rtc.record(20).frames["slopes"].mean() == pytest.approx(-2, abs=0.05)
    rtc.take_reference()
    assert rtc.record(20).frames["slopes"].mean() == pytest.approx(0, abs=0.05)


def test_a_standing_recording_goes_on_in_a_new_file_with_each_calibration(bare):
    bare.kill()
    bare.path.write_text(bare.path.read_text() + "loop.record = 'night.rec'\n")
    rtc = bare.start()
    matrix = rtc.measure_interaction()
    rtc.update(closed=True, gain=0.4)
    bare.wait(20)
    bare.serve.terminate()
    bare.serve.wait()
    first, second = (read_recording(bare.path.with_name(f"night{k}.rec")) for k in ("", "-1"))
    assert set(first.frames["state"]) == {b"open", b"measuring"}
    assert "interaction" not in first.arrays
    assert (second.frames[-1]["state"], second.frames[-1]["gain"]) == (b"closed", np.float32(0.4))
    assert second.calibrations["interaction"].endswith(".fits")
    sizes = np.linalg.norm(second.arrays["interaction"]), 2 * np.linalg.norm(matrix)
    assert sizes[0] == pytest.approx(sizes[1], rel=0.05)


def test_stuck_garbled_and_second_clients_harm_nobody(bare):
    address = protocol.address_of(bare.path)
    assert stat.S_IMODE(address.stat().st_mode) == 0o600
    with ExitStack() as stack:
        for message in (b"", b"FRIM", b"not a message at all"):
            connection = stack.enter_context(socket.socket(socket.AF_UNIX))
            connection.connect(str(address))
            connection.sendall(message)
        assert "not one of" in protocol.receive(connection, protocol.MAX_REPLY)["error"]
        bare.rtc.write(SHAPE)

        first = stack.enter_context(ThreadPoolExecutor())
        stack.callback(bare.kill)
        measuring = first.submit(bare.rtc.measure_interaction, frames=10**5)
        until(lambda: bare.rtc.status()["busy"] and not np.allclose(bare.commands, SHAPE))
        with pytest.raises(ValueError, match="busy with measure_interaction"):
            bare.rtc.flatten()
        assert len(bare.rtc.record(5).frames["slopes"]) == 5
        bare.serve.terminate()
        assert bare.serve.wait() == 0
        assert measuring.exception()
    np.testing.assert_allclose(bare.mirrors[0].read(), SHAPE, rtol=1e-6)
    with pytest.raises(ConnectionError, match="no serve"):
        connect(bare.path, timeout=0)


def test_each_verb_of_ctl_and_a_picture(bare, cli):
    np.save("shape.npy", SHAPE)
    cli("watch my.toml --save bare.png")
    cli.refuses("ctl my.toml close-loop", saying="needs an interaction matrix")
    cli("ctl my.toml measure-interaction --amplitude 0.5")
    assert "delay 2.0" in cli.err
    for words in ("write shape.npy", "take-flat", "take-reference --frames 5", "flatten"):
        cli("ctl my.toml", words)
    cli("ctl my.toml frame -o frame.npz")
    np.testing.assert_allclose(np.load("frame.npz")["commands"], SHAPE, rtol=1e-6)
    for words in ("update gain=.3 delay=2", "close-loop", "set-offset --zernikes -0.5 0 0.2"):
        cli("ctl my.toml", words)
    cli("ctl my.toml record --frames 7 -o seven.rec")
    cli.refuses("ctl my.toml record --frames 7 -o seven.rec", saying="exists")
    cli("watch my.toml --save closed.png")
    cli("ctl my.toml open-loop")
    status = json.loads(cli("ctl my.toml status"))
    assert (status["loop"], status["settings"]["control.gain"]) == ("open", 0.3)
    assert status["offset"] > 0
    assert (bare.path.parent / "closed.png").stat().st_size > 20_000
