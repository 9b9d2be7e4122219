"""Files that users keep. tests/data holds one of each released format, never to be rewritten."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import frim_gpu as fg
from frim_gpu.simulation import Config, sweep
from frim_gpu.telemetry import read_recording
from tests import oracles

DATA = Path(__file__).parents[1] / "data"
SENSOR, TURBULENCE = fg.ShackHartmann(np.ones((2, 3)), 0.5), fg.VonKarman(0.2, 10.0)


def test_factor_version_1():
    factor = fg.Factor.load(DATA / "factor-v1.npz")  # Built with all predecessors, so exact.
    assert factor.r0 == 0.2
    assert np.array_equal(factor.points, SENSOR.points)
    expected = oracles.covariance(SENSOR.points, TURBULENCE)
    assert np.allclose(oracles.dense(factor.K @ factor.K.T), expected)


def test_phase_version_1():
    phase, header = fits.getdata(DATA / "phase-v1.fits", header=True)
    assert (header["FRIMVERS"], header["BUNIT"]) == (1, "rad")
    assert np.allclose(phase, [-1, 0, 1], atol=0.01)


def test_phase_csv_version_1():
    text = (DATA / "phase-v1.csv").read_text()
    assert text.startswith("# FRIMVERS = 1 /")
    assert "# BUNIT = rad" in text
    assert np.allclose(np.loadtxt(DATA / "phase-v1.csv", delimiter=","), [-1, 0, 1], atol=0.01)


def test_psf_version_1():
    with fits.open(DATA / "psf-v1.fits") as hdus:
        header = hdus["1650NM"].header
        assert (hdus[0].header["FRIMVERS"], header["WAVELEN"]) == (1, 1.65e-6)
        assert hdus["1650NM"].data.max() == pytest.approx(0.927, abs=0.005)
        assert hdus["DIRECTIONS"].data["X"].tolist() == [0]


def test_aot_export_version_1(cli):
    cli("reconstruct --r0 0.15 --noise 0.3 -o a.npy", DATA / "aot-v1.fits")
    assert np.load("a.npy").shape == (6, 5, 5)
    assert 0.5 < np.load("a.npy")[-1].std() < 20


def test_saved_simulation_version_1(cli):
    folder = DATA / "simulation-v1"
    cli(
        "reconstruct --r0 0.15 --pitch 0.2 -o a.npy --noise 0.3",
        folder / "slopes.fits",
        "--mask",
        folder / "mask.fits",
    )
    truth, header = fits.getdata(folder / "truth.fits", header=True)
    assert (header["FRIMVERS"], header["PITCH"]) == (1, 0.2)
    assert np.std(np.load("a.npy") - truth) < 0.4 * truth.std()


def test_saved_images_version_1(cli):
    images, reference, truth = (
        DATA / f"images-v1/{name}.fits" for name in ("images", "reference", "truth")
    )
    units = f"--plate-scale {fits.getval(images, 'PLATESCL')} --pitch 0.2 --wavelength 5e-7"
    cli("reconstruct --r0 0.15 --noise 0.3 -o a.npy", units, images, "--reference", reference)
    assert fits.getval(images, "FRIMVERS") == 1
    assert np.std(np.load("a.npy") - fits.getdata(truth)) < 0.4 * fits.getdata(truth).std()


def test_recording_version_1():
    recording = read_recording(DATA / "recording-v1.rec")
    assert (recording.sensor.mask.tolist(), recording.sensor.pitch) == ([[True, False, True]], 0.5)
    assert recording.frames["frame"].tolist() == [7, 9]
    frame = recording.frames[1]
    assert (frame["time"], frame["output"].tolist()) == (2.5, [0.25, -0.5])
    assert frame["slopes"].tolist() == [1, 2, 3, 4]
    assert frame["open_loop_slopes"].tolist() == [5, 6, 7, 8]


def test_recording_version_2():
    recording = read_recording(DATA / "recording-v2.rec")
    found = [(sensor.mask.tolist(), sensor.pitch) for sensor in recording.sensors]
    assert found == [([[True, False, True]], 0.5), ([[True]], 1.5)]
    (frame,) = recording.frames
    assert (frame["frame"], frame["time"], frame["output"].tolist()) == (7, 2.5, [0.25, -0.5])
    assert [*frame["slopes"], *frame["open_loop_slopes"]] == list(range(1, 13))


def test_recording_version_3(cli):
    recording = read_recording(DATA / "recording-v3.rec")
    sensor = recording.sensor
    assert (sensor.centres.tolist(), sensor.pitch) == ([[1, 2], [1.5, 2]], 0.5)
    assert sensor.shape == "hexagon"
    assert recording.frames["open_loop_slopes"].tolist() == [[1, 1, 0, 0]]
    (frame,) = recording.frames
    assert frame.item()[:10] == (7, 2.5, 0.5, 0.25, 2, -1, 3, 4, 0.125, 0.5)
    assert (*frame["noise"], *frame["flux"], frame["predicting"]) == (0.75, 900, True)
    assert (frame["state"], frame["notice"]) == (b"closed", b"slope 3 is dead")
    assert [*frame["slopes"], *frame["output"]] == [4, 3, 2, 1, 0.25, -0.5]
    assert frame["weights"].tolist() == [1, 2, 1, 2]
    assert recording.settings == {"control.gain": "auto", "output.stroke": np.inf}
    assert recording.calibrations == {"flat": "flat-1.fits"}
    assert recording.arrays["interaction"].tolist() == [[0, 1], [2, 3], [4, 5], [6, 7]]
    cli("reconstruct --backend numpy -o a.npy", DATA / "recording-v3.rec")
    assert sensor.slopes(np.load("a.npy")[0]) == pytest.approx([1, 1, 0, 0], abs=0.01)


def test_sweep_journal_version_1(tmp_path):
    journal = shutil.copy(DATA / "sweep-v1.jsonl", tmp_path)
    stored = json.loads(Path(journal).read_text().splitlines()[1])
    executor = ThreadPoolExecutor()
    executor.shutdown()  # So nothing can be run again.
    with pytest.warns(UserWarning, match="diffraction-limited"):
        (result,) = sweep(Config.parse(stored["config"]), {"seed": [3]}, executor, journal)
    assert result == {"parameters": {"seed": 3}, **stored["result"]}


def test_a_learned_factor_survives_a_round_trip(tmp_path):
    factor = fg.ASAP(5).from_samples(SENSOR, np.random.default_rng(0).normal(size=(30, 3, 4)))
    factor.save(tmp_path / "learned")
    loaded = fg.Factor.load(tmp_path / "learned")
    assert loaded.r0 is None
    assert np.array_equal(loaded.sample(3, seed=1), factor.sample(3, seed=1))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("frim_gpu_factor", lambda v: v + 1, "format version 2"),
        ("parents", lambda a: a + 1, "out of range"),
        ("parents", lambda a: a - 1, "indices"),
        ("parents", lambda a: a.astype(np.int64) + 2**32, "indices"),
        ("parents", lambda a: a.astype(float), "damaged"),
        ("starts", lambda a: a[::-1], "index pointer"),
        ("starts", lambda a: np.where(a == 3, 999, a), "indptr|index pointer"),
        ("levels", lambda a: a[[0, -1]], "earlier level"),
        ("levels", lambda a: a * 2, "levels must rise"),
        ("order", lambda a: a // 2, "permutation"),
        ("points", lambda a: a[1:], "12 points"),
        ("weights", lambda a: a * np.nan, "finite"),
        ("gains", lambda a: a * 0, "gains"),
        ("gains", lambda a: a.astype(object), "allow_pickle"),
    ],
)
def test_a_doctored_factor_is_refused(tmp_path, name, change, message):
    with np.load(DATA / "factor-v1.npz") as file:
        np.savez(tmp_path / "bad.npz", **{**file, name: change(file[name])})
    with pytest.raises(ValueError, match=message):
        fg.Factor.load(tmp_path / "bad.npz")


def test_damage_is_refused_or_harmless(tmp_path):
    whole, path = (DATA / "factor-v1.npz").read_bytes(), tmp_path / "bad.npz"
    expected = fg.Factor.load(DATA / "factor-v1.npz").sample(seed=0)
    for place in range(0, len(whole), 13):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match=r"bad\.npz"):
            fg.Factor.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :])
        try:
            found = fg.Factor.load(path).sample(seed=0)
        except ValueError:
            continue
        assert np.array_equal(found, expected)
