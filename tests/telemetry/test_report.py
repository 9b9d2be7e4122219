"""A report gives a known night's figures, also when much of that night went wrong."""

import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import aotpy
import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.formats.recording import Header
from frim_gpu.telemetry import export_aot, read_recording, report
from tests.telemetry import nights

LINES = [
    {"mode": "tip", "frequency": 47.3, "rms": 100e-9},
    {"mode": "focus", "frequency": 83.0, "rms": 40e-9},
    {"mode": "tip", "frequency": 120.0, "rms": 30e-9},
]
SIZE = {"sensor.subapertures": 12}
DATA = Path(__file__).parents[1] / "data"


def check(summary, truth, lines):
    assert summary["r0"] == pytest.approx(truth.r0, rel=0.1)
    assert summary["coherence_time"] == pytest.approx(truth.coherence_time, rel=0.25)
    assert summary["residual"] == pytest.approx(truth.residual, rel=0.15)
    assert len(summary["lines"]) == len(lines)
    for found, line in zip(summary["lines"], lines, strict=True):
        assert found["mode"] == line["mode"]
        assert found["frequency"] == pytest.approx(line["frequency"], abs=1)
        assert found["rms"] * nights.WAVELENGTH / 2 / np.pi == pytest.approx(line["rms"], rel=0.15)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    path = tmp_path_factory.mktemp("night") / "night.rec"
    return path, nights.simulated(path, 1600, {"seed": 11, "telescope.vibrations": LINES}, SIZE)


def test_a_good_night(night):
    path, truth = night
    summary = report(path).summary()
    check(summary, truth, LINES)
    assert summary["rate"] == pytest.approx(nights.RATE, rel=1e-3)
    assert summary["strehl"] == pytest.approx(np.exp(-(summary["residual"] ** 2)))
    # A pseudo-open loop passes g z⁻² / (1 − (1 − g) z⁻¹) of the sky to the mirror.
    hertz = np.arange(1, 500, 0.1)
    lag = np.exp(-2j * np.pi * hertz / nights.RATE)
    rejection = abs(1 - 0.5 * lag**2 / (1 - 0.5 * lag))
    crossing = hertz[np.argmax(rejection > 1)]
    assert list(summary["bandwidth"].values()) == pytest.approx([crossing] * 3, rel=0.15)
    for line in summary["lines"]:
        passed = np.interp(line["frequency"], hertz, rejection)
        assert line["left"] / line["rms"] == pytest.approx(passed, rel=0.1)


@pytest.mark.slow
def test_a_night_from_hcipy(tmp_path):
    lines = [{"mode": "tip", "frequency": f, "rms": s} for f, s in ((62, 8e-8), (155, 2e-8))]
    pairs = [(line["frequency"], line["rms"]) for line in lines]
    truth = nights.from_hcipy(tmp_path / "a.rec", 2500, 0.12, pairs, seed=21)
    check(report(tmp_path / "a.rec").summary(), truth, lines)


@pytest.mark.slow
def test_cancelled_lines_are_still_reported_in_full(tmp_path):
    tables = SIZE | {"control.vibration": True, "control.predict": True, "control.gain": "auto"}
    sky = {"telescope.vibrations": LINES}
    truth = nights.simulated(tmp_path / "a.rec", 7000, sky, tables, settled=2000)
    summary = report(tmp_path / "a.rec").summary()
    check(summary, truth, LINES)
    assert all(line["left"] < 0.4 * line["rms"] for line in summary["lines"])


def as_version_2(path, target):
    recording = read_recording(path)
    header = Header(recording.sensors, recording.frames["output"].shape[1:], version=2)
    frames = np.empty(len(recording.frames), header.record)
    for name in header.record.names:
        frames[name] = recording.frames[name]
    fields = {"frim_gpu_recording": 2, "output_shape": header.output_shape}
    fields["sensors"] = [sensor.describe() for sensor in recording.sensors]
    Path(target).write_bytes(json.dumps(fields).encode() + b"\n" + frames.tobytes())


@pytest.mark.slow
def test_a_night_on_which_things_go_wrong(cli):
    random = np.random.default_rng(0)

    def spoil(t, slopes, pipeline):
        if t in (5000, 5600):
            pipeline.change(pipeline.config, closed=t == 5600)
        if 1500 <= t < 2700:  # The shutter is closed, and centroids of noise come.
            return random.normal(0, 12, len(slopes))
        if 3500 <= t < 3800:
            return np.nan * slopes
        return None if t % 97 == 50 or 4300 <= t < 4500 else slopes

    sky = {"seed": 12, "telescope.vibrations": LINES[:1]}
    nights.simulated("bad.rec", 7000, sky, SIZE | {"control.delay": "auto"}, spoil)
    truth = nights.simulated("good.rec", 2000, sky, SIZE)
    summary = json.loads(cli("report bad.rec --json -o bad.html"))
    check(summary, truth, LINES[:1])
    assert summary["states"]["open"] == pytest.approx(600 / summary["frames"], rel=0.1)
    assert 0 < summary["states"]["probing"] < 0.05
    for time in (2.0, 3.6, 4.4):
        assert any(fault["start"] < time < fault["stop"] for fault in summary["faults"])
    assert json.loads(cli("calibrate bad.rec --json"))["r0"] == pytest.approx(truth.r0, rel=0.15)
    as_version_2("bad.rec", "old.rec")
    check(report("old.rec").summary(), truth, LINES[:1])


@pytest.mark.slow
def test_an_export_opens_in_aotpy_and_gives_the_same_phases_and_figures(cli, night):
    path, truth = night
    cli("report --aot night.fits", path)
    (loop,) = aotpy.AOSystem.read_from_file("night.fits").loops
    frames = read_recording(path).frames
    assert (loop.closed, loop.delay) == (True, 2)
    assert np.array_equal(loop.commands.data, frames["output"])
    assert np.array_equal(loop.input_sensor.measurements.data.reshape(1600, -1), frames["slopes"])
    for name, source in (("a.npy", path), ("b.npy", "night.fits")):
        cli("reconstruct --r0 0.15 --noise 0.3 -o", name, source)
    assert np.allclose(np.load("a.npy")[2:], np.load("b.npy")[2:], atol=0.01)
    check(json.loads(cli("report night.fits --json")), truth, LINES)

    system = aotpy.AOSystem.read_from_file("night.fits")
    system.loops[0].interaction_matrix = None
    system.write_to_file("bare.fits")
    with pytest.warns(UserWarning, match="residuals"):
        bare = report("bare.fits").summary()
    assert (bare["r0"], bare["residual"], bare["lines"][0]["rms"]) == (None, None, None)
    assert bare["lines"][0]["frequency"] == pytest.approx(47.3, abs=1)


def test_an_export_says_what_it_cannot_carry(cli):
    def change(t, slopes, pipeline):
        if t == 40:
            pipeline.change(pipeline.config.replaced({"control.delay": 3.0}))
        return slopes

    nights.simulated("a.rec", 120, {}, spoil=change)
    with pytest.warns(UserWarning, match="other open-loop slopes"):
        export_aot("a.rec", "a.fits")
    as_version_2("a.rec", "old.rec")
    with pytest.warns(UserWarning, match="no interaction matrix"):
        export_aot("old.rec", "old.fits")
    for name in ("old.rec", "old.fits"):
        cli("reconstruct --r0 0.15 --noise 0.3 -o", f"{name}.npy", name)
    assert np.array_equal(np.load("old.rec.npy"), np.load("old.fits.npy"))
    cli.refuses("report --aot b.fits", DATA / "recording-v3.rec", saying="square grid")
    cli.refuses("report a.rec -o a.rec", saying="overwritten")


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = []
        self.text = ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_the_page_stands_alone_and_a_name_stays_text(cli):
    name = "<script>alert(1)<b>&"
    nights.simulated("a.rec", 300, {}, {"streams.slopes": name})
    shutil.move("a.rec", f"{name}.rec")
    assert "r0: 0.1" in cli("report -o a.html", Path(f"{name}.rec"))
    page = Tags(Path("a.html").read_text())
    assert page.text.count(name) == 3
    assert not {"script", "b", "link"} & {tag for tag, _ in page.tags}
    images = [attributes["src"][:22] for tag, attributes in page.tags if tag == "img"]
    assert images == ["data:image/png;base64,"] * 2


@pytest.mark.slow
def test_what_cannot_be_told_is_unknown(cli):
    nights.simulated("dark.rec", 200, {}, spoil=lambda t, slopes, _: np.nan * slopes)
    dark = json.loads(cli("report dark.rec --json -o dark.html"))
    assert (dark["r0"], dark["strehl"], dark["lines"], dark["states"]["held"]) == (
        None,
        None,
        [],
        1,
    )
    assert "no slope is usable" in dark["faults"][0]["cause"]
    assert json.loads(cli("report --json -o a.html", DATA / "recording-v1.rec"))["r0"] is None

    sensor = fg.ShackHartmann.annular(8)
    np.save("mask.npy", sensor.mask)
    np.save("lamp.npy", np.random.default_rng(0).normal(0, 0.2, (700, sensor.n_slopes)))
    cli.refuses("report lamp.npy --mask mask.npy", saying="--rate")
    lamp = json.loads(cli("report lamp.npy --mask mask.npy --rate 500 --json -o lamp.html"))
    assert (lamp["r0"], lamp["lines"], lamp["states"]["open"]) == (None, [], 1)
    assert lamp["noise"] == pytest.approx(0.2, rel=0.05)
