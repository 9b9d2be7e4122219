"""Each adapter in its own package."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from bench import stock
from frim_gpu.adapters import from_hcipy, from_oopao
from tests.sampling import sampled

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def run(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}_loop.py"))


def height(controller, matrix):
    """The radians of one Gaussian actuator, from the slopes of a plane that they all make."""
    loop = controller.loop
    x = np.nan_to_num(loop.registration.centres[:, 0]) / loop.reconstructor.sensor.pitch
    signals = (matrix @ (x - x.max() / 2)).reshape(2, -1)
    overlap = np.pi / -np.log(0.3)  # The sum of all the influences at a point.
    return abs(controller.scale * np.median(signals[0])) / overlap


def test_hcipy():
    example = run("hcipy")
    assert example["ours"][0] < 1.05 * example["theirs"][0] < 120
    assert np.std(example["screens"][1] - example["screens"][0]) > 0.05  # There is wind.
    optics, estimator, flat, matrix = map(example.get, ["optics", "estimator", "flat", "matrix"])
    controller = from_hcipy(optics, estimator, flat, matrix, r0=0.2)
    assert height(controller, matrix) == pytest.approx(4 * np.pi / 700e-9, rel=0.05)
    assert controller.loop.reconstructor.r0 == pytest.approx(0.2 * 1.4**1.2)
    assert controller.loop.reconstructor.sensor.pitch == pytest.approx(1 / 3)
    image = optics(flat).power
    image[estimator.mla_index == estimator.estimation_subapertures[5]] = 1e-10
    assert abs(controller.step(image)).max() < 1e-12
    lost = np.flatnonzero(np.isnan(controller.loop.open_loop_slopes))
    assert lost.tolist() == [5, 5 + len(matrix) // 2]
    dark = np.random.default_rng(0).normal(0, image.max() / 50, image.shape)
    assert controller.step(image + dark).any()
    assert np.flatnonzero(np.isnan(controller.loop.open_loop_slopes)).tolist() == lost.tolist()
    controller.step(0 * image + dark)
    assert controller.loop.held
    with pytest.raises(ValueError, match="layout"):
        from_hcipy(optics, estimator, flat, np.roll(matrix, len(matrix) // 2, 0), 0.2, dense=True)


def test_oopao():
    pytest.importorskip("OOPAO")
    example = run("oopao")
    assert example["ours"][0] < 1.05 * example["theirs"][0] < 100
    assert np.std(example["screens"][1].OPD - example["screens"][0].OPD) > 1e-8  # There is wind.
    wfs, star = example["wfs"], example["star"]
    before = wfs.signal.copy(), star.OPD.copy()
    controller = from_oopao(wfs, example["calibration"], example["atm"])
    assert all(map(np.array_equal, before, (wfs.signal, star.OPD)))
    assert wfs.cam.photonNoise
    found = height(controller, example["calibration"].D)
    assert found == pytest.approx(2 * np.pi / star.wavelength, rel=0.05)
    wfs.maps_intensity[3] = 0
    controller.step(wfs)
    assert np.flatnonzero(np.isnan(controller.loop.open_loop_slopes))[0] == 3
    wfs.cam.readoutNoise = 1.0
    wfs.cam.QE = 1e-9  # A closed shutter.
    star ** example["tel"] * wfs
    controller.step(wfs)
    assert controller.loop.held


def test_soapy():
    pytest.importorskip("soapy")
    example = run("soapy")
    assert example["ours"] < 1.05 * example["theirs"][0] < 120

    sim = example["soapy"].Sim(str(Path(example["__file__"]).with_name("soapy.yaml")))
    sim.config.dms[0].nxActuators, sim.config.sim.nDM = 5, 2
    sim.config.dms.append(type(sim.config.dms[0])(None))
    sim.config.dms[1].loadParams({"type": "TT", "iMatValue": 0.05})
    sim.config.atmos.r0 = 0.5
    sim.aoinit()
    sim.makeIMat()
    errors = [sim.loopFrame() or sim.sciCams[0].calc_wavefronterror() for _ in range(30)]
    assert errors[-1] < 0.6 * errors[0]
    # The estimate is of the uncorrected phase, which Soapy keeps in nanometres.
    loop, pad = sim.recon.controller.loop, sim.config.sim.simPad
    truth = sim.wfss[0].uncorrectedPhase[pad::6, pad::6][:13, :13] * 2 * np.pi / 600
    nodes = loop.reconstructor.sensor.nodes
    assert np.std((loop.phase - truth)[nodes]) < 0.3 * truth[nodes].std()
    sim.config.wfss[0].eReadNoise = 1.0
    sim.config.wfss[0].GSMag = 40.0  # A closed shutter.
    for _ in range(2):  # Soapy reconstructs the frame before.
        sim.loopFrame()
    assert loop.held


def test_specula():
    pytest.importorskip("specula")
    example = run("specula")
    assert example["ours"] < 1.05 * example["theirs"][0] < 100
    controller = example["run"](main_override={"total_time": 0.01})["control"].controller
    found = height(controller, example["objects"]["recorder"].intmat.intmat)
    assert found == pytest.approx(2 * np.pi / 600, rel=0.05)
    assert controller.loop.reconstructor.r0 == pytest.approx(0.1438 * 1.2**1.2, rel=0.01)
    example["folder"].cleanup()


@pytest.mark.parametrize(
    "name", sampled(["hcipy", "oopao", "soapy", "soapy_open", "specula"], ["hcipy", "oopao"])
)
def test_each_stock_system_is_within_3_percent_of_its_own_controller(name):
    pytest.importorskip("OOPAO" if name == "oopao" else name.removesuffix("_open"))
    theirs, ours = getattr(stock, name)()
    assert ours < 1.03 * theirs < 300


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["soapy_laser", "soapy_mcao"])
def test_soapys_laser_and_mcao_systems_do_no_worse_than_at_their_best_gain(name):
    pytest.importorskip("soapy")
    (theirs,), ours = getattr(stock, name)([1.7])  # bench/stock.py brackets it.
    assert ours < theirs < 300
