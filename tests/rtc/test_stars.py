"""Several sensors and several mirrors, each on its own stream."""

import logging
import secrets
from contextlib import closing
from pathlib import Path

import numpy as np
import pyshmem
import pytest

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.rtc.assembly import actuators_of
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.joining import Joined
from frim_gpu.rtc.pipeline import FrameKind, Pipeline
from frim_gpu.rtc.streams import Input
from frim_gpu.telemetry import read_recording
from frim_gpu.tomography import GuideStar, Tomography
from tests.rtc.rig import SENSOR, until
from tests.tomography import field


def stream(bench, size):
    name = f"frim-test-{secrets.token_hex(4)}"
    bench.stack.callback(pyshmem.unlink_quiet, name)
    return pyshmem.create(name, shape=(size,), notify=True)


class Cameras:
    """Three streams, and what joins them."""

    def __init__(self, bench, weights=(10, 10, 10)):
        self.streams, self.buffers = [stream(bench, 1) for _ in range(3)], np.zeros((3, 1), "f4")
        inputs = [
            Input(s.name, lambda *_, b=b: b, 0)
            for s, b in zip(self.streams, self.buffers, strict=True)
        ]
        self.joined = bench.stack.enter_context(closing(Joined(inputs, weights, 0, 0.002)))
        self.joined.connect()

    def send(self, *labels):
        """Write a frame to each stream that has a label, and return what is then taken."""
        for camera, label in zip(self.streams, labels, strict=True):
            if label is not None:
                camera.write(np.float32([label]), frame_id=label)
        if not self.joined.read():
            return None
        present = np.array(self.joined.present)
        assert (self.buffers[present] == self.joined.frame_id).all() or not any(labels)
        return self.joined.frame_id, "".join(np.where(present, "x", "-"))

    def awaited(self, label):
        return [member.is_due(label) for member in self.joined._members]


def test_a_late_or_dead_sensor_is_missing_and_is_not_waited_for_twice(bench):
    cameras = Cameras(bench)
    assert cameras.send(1, 1, 1) == (1, "xxx")
    assert cameras.send(2, 2, None) == (2, "xx-")
    assert cameras.awaited(3) == [True, True, False]
    assert cameras.send(None, None, 2) is None  # Too late, but it shows that it is alive.
    assert cameras.awaited(3) == [True] * 3
    assert cameras.send(3, 3, 3) == (3, "xxx")
    assert cameras.send(None, 4, None) == (4, "-x-")
    assert cameras.send(5, 5, 4) == (5, "xx-")


def test_a_slower_sensor_is_waited_for_only_when_it_is_due(bench):
    cameras = Cameras(bench, (10, 10, 1))
    for label in range(1, 10):
        slow = None if label % 3 else label
        assert cameras.send(label, label, slow) == (label, "xx" + "x-"[slow is None])
    assert [cameras.awaited(label)[2] for label in (10, 11, 12)] == [False, False, True]


def test_one_camera_with_wrong_ids_cannot_lead_the_rest_astray(bench):
    cameras = Cameras(bench)
    for label in range(1, 5):
        assert cameras.send(label + 1000, label, label) == (label, "-xx")
    for label in range(5, 8):
        assert cameras.send(label, label, 1) == (label, "xx-")
    assert cameras.send(1, 1, 1) == (1, "xxx")  # They have all started again.
    cameras.streams[0].write(np.float32([2]), frame_id=2)
    assert cameras.send(3, 3, 3) == (3, "xxx")


def test_streams_with_no_ids_are_joined_as_they_come_and_a_new_stream_is_found(bench):
    cameras = Cameras(bench)
    assert [cameras.send(0, 0, 0) for _ in range(2)] == [(0, "xxx"), (1, "xxx")]
    name = cameras.streams[1].name
    pyshmem.unlink(name)
    cameras.streams[1] = pyshmem.create(name, shape=(1,), notify=True)
    until(lambda: cameras.send(0, 0, 0)[1] == "xxx")
    assert cameras.joined.restarts == 1


def system(names, **tables):
    low = {"subapertures": 1, "obscuration": 0.0, "pitch": 1.6, "wavelength": 1.5e-6}
    stars = [
        {"stream": names[0], "direction": [9.0, 0.0], "height": 9e4, "rotation": 20.0},
        {"stream": names[1], "direction": [-9.0, 0.0], "height": 9e4, "sensor": {"scale": -2.0}},
        {"stream": names[2], "noise": 1.5, "sensor": low},
    ]
    mirrors = [
        {"stream": names[3], "stroke": 0.25},
        {"stream": names[4], "height": 4e3, "pitch": 0.3},
    ]
    layers = {
        "heights": [0.0, 4e3],
        "fractions": [2.0, 1.0],
        "directions": [[0.0, 0.0], [5.0, 0.0]],
    }
    sensor = {"subapertures": 8, "wavelength": 5e-7}
    return {"sensor": sensor, "stars": stars, "mirrors": mirrors, "tomography": layers} | tables


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(own)}" for key, own in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else repr(value)


@pytest.mark.slow
def test_it_serves_what_python_gives_through_a_death_and_a_live_change(bench, cli, caplog):
    caplog.set_level(logging.INFO)
    stars = [
        GuideStar(SENSOR, (9, 0), 9e4, 0.7, rotation=20),
        GuideStar(SENSOR, (-9, 0), 9e4, 0.7),
        GuideStar(fg.ShackHartmann([[1]], 1.6), noise=1.5, pupil=SENSOR.mask),
    ]
    solver = Tomography(stars, fg.VonKarman(0.15), [0, 4e3], [2, 1], 1, directions=[(0, 0), (5, 0)])
    mirrors = [Mirror.for_field(SENSOR, 0, 9), Mirror.for_field(SENSOR, 4e3, 9, 0.3)]
    loop = PseudoOpenLoop(solver, mirrors)
    sizes = [star.sensor.n_slopes for star in stars] + [len(mirror.alive) for mirror in mirrors]
    strokes = np.repeat([0.25, np.inf], sizes[3:])
    loop.displace(0 * loop.commands, np.empty(0), np.empty(0), strokes)
    ends = [stream(bench, size) for size in sizes]
    tables = system(
        [end.name for end in ends], loop={"stall": 0.1, "join": 0.05, "record": "a.rec"}
    )

    def save():
        bench.path.write_text("".join(f"{key} = {as_toml(own)}\n" for key, own in tables.items()))

    save()
    thread = bench.thread()
    until(lambda: "ready" in caplog.text)
    random, sent = np.random.default_rng(0), []

    def exchange(alive):
        frame = [random.normal(size=size).astype("f4") for size in sizes[:3]]
        for k in alive:
            ends[k].write(frame[k] / (1, -2, 3)[k], frame_id=len(sent) + 1)
        sent.append(
            np.concatenate([own if k in alive else own * np.nan for k, own in enumerate(frame)])
        )
        until(lambda: ends[4].frame_id == len(sent))
        found = np.concatenate([end.read() for end in ends[3:]])
        assert np.allclose(found, loop.step(sent[-1]), atol=1e-3)
        return found

    assert abs(exchange([0, 1, 2])[: sizes[3]]).max() == pytest.approx(0.25, rel=1e-5)
    until(lambda: exchange([1, 2]).size and f"{ends[0].name!r} is dead" in caplog.text)
    missed = len(sent) - 1
    tables["tomography"]["fractions"], tables["stars"][2]["noise"] = [1.0, 5.0], 0.2
    save()
    until(lambda: bench.server.summary()["changes"])
    solver.update(fractions=[1, 5], noise=[0.7, 0.7, 0.2])
    until(lambda: exchange([0, 1, 2]).size and "is back in the loop" in caplog.text)
    bench.server.stop()
    thread.join()
    assert list(bench.server.summary()["missing_frames"].values()) == [missed, 0, 0]

    recording = read_recording(bench.path.with_name("a.rec"))
    assert [sensor.n_slopes for sensor in recording.sensors] == sizes[:3]
    assert np.allclose(recording.frames["slopes"], sent, atol=1e-5, equal_nan=True)
    cli.refuses("reconstruct a.rec -o out.npy", saying="choose one of 0 to 2 with --sensor")
    cli("reconstruct a.rec --sensor 1 --r0 0.15 --noise 0.7 -o out.npy")
    assert np.load("out.npy").shape == (len(sent), 9, 9)
    assert cli("serve --actuators", bench.path).splitlines()[-1].endswith(",4000")


def test_one_repeating_camera_is_missing_and_all_of_them_hold_the_mirror():
    pipeline = Pipeline(
        ServeConfig.parse(system("abcde", reconstructor={"backend": "numpy"})), Path()
    )
    verdicts = []
    for fresh in ([0, 1, 2], [1], []):
        for k in fresh:
            pipeline.feeds[k].buffer[:] = np.random.default_rng(len(verdicts)).normal(size=1)
        verdicts.append(pipeline.process(0, [True] * 3))
        pipeline.prepare()
        assert np.isnan(pipeline.raw[0]) == (0 not in fresh)
    assert verdicts == [FrameKind.SOUND, FrameKind.SOUND, FrameKind.REPEATED]


@pytest.mark.slow
def test_a_measured_matrix_is_split_among_the_mirrors_and_a_wrong_sensor_is_named(tmp_path):
    sensor = fg.ShackHartmann.annular(10, 0, 0.5)
    mirrors = [field.disc_mirror(sensor, 0.5, 0), field.disc_mirror(sensor, 0.7, 9e3)]
    own = field.Bench(field.five_stars(sensor), mirrors, [(0, 0)])
    np.save(tmp_path / "im.npy", -own.matrix)
    stars = [
        {
            "stream": f"s{k}",
            "direction": s.direction.tolist(),
            "rotation": s.rotation,
            "shift": s.shift.tolist(),
        }
        for k, s in enumerate(own.stars)
    ]
    stars[2]["rotation"] = 0.0
    tables = {"sensor": {"subapertures": 10, "obscuration": 0.0, "pitch": 0.5}, "stars": stars}
    tables |= {"output": {"interaction": "im.npy"}, "tomography": {"heights": [9e3]}}
    tables["mirrors"] = [{"stream": "low", "commands": 121}, {"stream": "high", "commands": 113}]
    pipeline = Pipeline(ServeConfig.parse(tables), tmp_path)
    assert pipeline.shapes == {"low": (121,), "high": (113,)}
    assert actuators_of(pipeline.assembly)[[0, -1], 2] == pytest.approx([0, 9e3], abs=150)
    assert "star 2 is turned or shifted" in pipeline.messages[-1][1]
    tables["mirrors"][1]["commands"] = 100
    with pytest.raises(ValueError, match="must add up to the matrix's 234"):
        Pipeline(ServeConfig.parse(tables), tmp_path)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (system("abcda"), "'a' is twice"),
        (system("abcde", streams={"slopes": "f"}), "streams.slopes has no use"),
        (system("abcde", output={"kind": "phase"}), "takes no"),
        (system("abcde", output={"interaction": "im.npy"}), "mirrors.1.height has no use"),
        (system("abcde", reconstructor={"tracking": True}), "tracking is for one sensor"),
        (system("abcde", sensor={}), "needs sensor.wavelength"),
        ({"tomography": {"heights": [0.0]}}, r"needs \[\[stars"),
        ({"stars": [{"stream": "a", "rotaton": 1.0}]}, "did you mean 'stars.rotation'"),
    ],
)
def test_what_is_impossible_is_named(tables, message):
    with pytest.raises(ValueError, match=message):
        ServeConfig.parse(tables)
