"""The 9 × 9 sensor of ESO's GRAVITY/CIAO, from Casey Deen's commissioning tools (MIT)."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import map_coordinates

import frim_gpu as fg


@pytest.fixture
def run(cli, data):
    def run(name, *flags):
        mask = data / "ciao/LoopDisplaySrv.SUBAP_MAP.fits"
        output = cli("reconstruct -o out.fits --mask", mask, data / "ciao" / name, *flags)
        return float(output.split("slope misfit:")[1]), fits.getdata("out.fits", memmap=False)

    return run


@pytest.fixture
def sensor(data):
    return fg.ShackHartmann(fits.getdata(data / "ciao/LoopDisplaySrv.SUBAP_MAP.fits") > 0)


@pytest.mark.parametrize(
    ("name", "expected"), [("IM_0_.fits", 0.092), ("HORecnCalibrat.RESULT_IM.fits", 0.172)]
)
def test_interaction_matrices(run, cli, name, expected):
    misfit, phase = run(name, "--layout interleaved --noise 0.1")
    assert (misfit, phase.shape, cli.err) == (expected, (60, 10, 10), "")
    assert run(name, "--noise 0.1")[0] > 0.45
    assert cli.err.strip().endswith("--layout interleaved")


def test_with_nothing_given_the_estimates_fit_as_well(run, cli):
    assert run("IM_0_.fits", "--layout interleaved")[0] == pytest.approx(0.092, abs=0.003)
    assert "rad: estimated" in cli.out


def test_pokes_look_like_the_influence_functions(run, data, sensor):
    _, phase = run("IM_0_.fits", "--layout interleaved --noise 0.1")
    cells = (phase[:, 1:, 1:] + phase[:, :-1, 1:] + phase[:, 1:, :-1] + phase[:, :-1, :-1]) / 4
    centres = (np.argwhere(sensor.mask).T + 0.5) * 64 / 9 - 0.5
    correlations = []
    for found, plane in zip(cells, fits.getdata(data / "ciao/IF_cube.fits"), strict=True):
        expected = map_coordinates(plane[:, ::-1].astype(float), centres, order=1)
        lit = np.isfinite(expected)
        correlations.append(np.corrcoef(found[sensor.mask][lit], expected[lit])[0, 1])
    assert np.median(correlations) == pytest.approx(-0.94, abs=0.02)


@pytest.mark.parametrize("noise", ["", "--noise 0.1"])
def test_zernike_slopes_give_zernikes(run, sensor, noise):
    _, phase = run("Z2S_136s_119z.fits", "--layout interleaved", noise)
    x, y = (sensor.points - 4.5).T
    for found, mode in zip(phase, [x, y, x * x + y * y, x * y, x * x - y * y], strict=False):
        assert abs(np.corrcoef(found[sensor.nodes], mode)[0, 1]) > 0.999


def test_a_static_offset_does_not_mislead_the_advice(run, cli, data):
    run("gradientX.csv", "--y-slopes", data / "ciao/gradientY.csv")
    assert not cli.err
