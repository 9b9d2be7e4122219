from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

import frim_gpu as fg
from frim_gpu.grid import numbering
from frim_gpu.simulation import Atmosphere, Config, Layer, simulate
from frim_gpu.tomography import GuideStar, Tomography, elongated_noise
from tests.tomography import sky
from tests.tomography.sky import FRACTIONS, HEIGHTS, TURBULENCE, Sky, lasers

pytestmark = pytest.mark.slow
SENSOR = fg.ShackHartmann.annular(14, 0.2, 0.5)


def solve(stars, slopes, iterations, **options):
    tomography = Tomography(stars, TURBULENCE, HEIGHTS, FRACTIONS, iterations, **options)
    return tomography.reconstruct(slopes)


@pytest.mark.parametrize(("radius", "noise"), [(7.6, 0.5), (17.5, 1.0)])
def test_four_lasers_against_the_exact_estimate(radius, noise):
    truth = Sky(stars := lasers(SENSOR, radius, noise))
    slopes, phase = truth.draw(256)
    exact = truth.error(truth.estimate(slopes), phase)
    assert exact < truth.error(solve(stars, slopes, None), phase) < 1.06 * exact
    assert truth.error(solve(stars, slopes, 10), phase) < 1.1 * exact


def test_a_low_order_natural_star_supplies_tip_and_tilt():
    low = GuideStar(fg.ShackHartmann(np.ones((7, 7)), 1.0), (10, -5), noise=0.5)
    truth = Sky(stars := [*lasers(SENSOR, 10, 0.5, count=3), low])
    slopes, phase = truth.draw(32)
    exact = truth.error(truth.estimate(slopes), phase)
    assert truth.error(solve(stars, slopes, 40), phase) < 1.15 * exact
    assert truth.error(solve(stars[:3], slopes[:, :-98], 40), phase) > 3 * exact


def test_weighting_elongated_spots_beats_ignoring_them():
    noise = elongated_noise(SENSOR, 0.5, launch=(3.5, 0), thickness=20e3, spot=0.5)
    truth = Sky(stars := lasers(SENSOR, 7.6, noise))
    slopes, phase = truth.draw(48)
    variances = noise[:, [0, 1], [0, 1]].T.ravel()
    weighted, *ignored = (
        truth.error(solve([replace(star, noise=told) for star in stars], slopes, 40), phase)
        for told in (noise, np.sqrt(variances), np.sqrt(variances.mean()), 0.5, 1.0)
    )
    assert weighted < 0.97 * min(ignored)
    assert weighted < 1.15 * truth.error(truth.estimate(slopes), phase)


def test_it_agrees_with_pytomoao_on_kapa():
    from pyTomoAO import example_config, tomographicReconstructor

    theirs = tomographicReconstructor(example_config("kapa"), force_cpu=True)
    theirs.build_reconstructor(alpha=0.01)
    sensor = fg.ShackHartmann(theirs.lgsWfsParams.validLLMapSupport, 0.5)
    air, noise = theirs.atmParams, np.sqrt(theirs.CnZ[0, 0])
    turbulence, heights = fg.VonKarman(air.r0, air.L0), air.altitude
    height = theirs.lgsAsterismParams.LGSheight
    stars = [replace(star, height=height) for star in lasers(sensor, 7.6, noise)]
    ours = Tomography(stars, turbulence, heights, air.fractionnalR0)

    # Its own covariances give the frames. It numbers them down the columns, at half the pitch.
    sense, ahead = (
        theirs.Gamma @ theirs.Cxx @ theirs.Gamma.T + theirs.CnZ,
        theirs.Cox @ theirs.Gamma.T,
    )
    slopes = np.random.default_rng(0).standard_normal((24, len(sense))) @ linalg.cholesky(sense)
    rows, columns = np.nonzero(sensor.mask)
    reordered = slopes.reshape(24, 8, -1)[..., np.argsort(np.lexsort([rows, columns]))]
    found = ours.reconstruct(reordered.reshape(24, -1))[:, sensor.nodes]
    at_nodes = numbering(theirs.gridMask)[::2, ::2][sensor.nodes]
    planes = linalg.orth(np.column_stack([np.ones(len(at_nodes)), sensor.points]))

    def variance(phase):
        return np.mean((phase - phase @ planes @ planes.T) ** 2)

    # Its matrix takes a laser's tilt as a measurement. So we also take that out of its algebra.
    tilts = np.kron(np.eye(8), np.ones((len(rows), len(rows))))
    as_shipped = slopes @ theirs.RecStatSA[at_nodes].T
    blind = linalg.solve(sense + 1e4 * tilts, slopes.T).T @ ahead[at_nodes].T
    for name, phase in {"as shipped": as_shipped, "blind to tilt": blind}.items():
        print(f"{name}: {variance(found - phase) / variance(blind):.2%}")
    assert variance(found - blind) < 0.002 * variance(blind)
    assert variance(found - as_shipped) < 0.01 * variance(blind)


def test_the_simulated_air_is_seen_along_each_ray():
    shape, pixel, layer = (41, 41), 0.1, Layer(height=9000.0, speed=5.0, direction=30.0)
    air = Atmosphere(TURBULENCE, shape, pixel, [layer])
    arcseconds = pixel / (layer.height * sky.ARCSECOND)
    on_axis = air.phase(0.3)
    moved = air.phase(0.3, (3 * arcseconds, -2 * arcseconds))
    assert np.allclose(moved[2:, :-3], on_axis[:-2, 3:], atol=1e-3)
    assert np.allclose(air.phase(0.3, height=18e3)[::2, ::2], on_axis[10:31, 10:31], atol=1e-3)
    assert np.allclose(air.phase(0.3, height=36e3)[::4, ::4], on_axis[5:36:3, 5:36:3], atol=1e-3)


def test_the_loop_is_near_the_exact_estimate_and_beats_the_average(cli, tmp_path):
    small = {"telescope.diameter": 6.0, "sensor.subapertures": 12, "frames": 100}
    config = Config.preset("kapa").replace(small)
    stars = [star.model_dump() | {"thickness": 1e4, "launch_x": 3.0} for star in config.stars]
    result = simulate(config.replace({"stars": stars, "sensor.dropout": 0.02}))
    ours, average, exact = result.controllers.values()
    assert ours.residual_nm < 1.1 * exact.residual_nm < 0.9 * average.residual_nm
    assert ours.field_strehl[0] == pytest.approx(ours.strehl, abs=0.01)
    assert (np.diff(ours.field_strehl) < 0).all()
    (tmp_path / "a.toml").write_text("frames = 10\nsensor.subapertures = 8\nfield = 5.0")
    assert "Strehl at arcsec" in cli("simulate a.toml --preset kapa --plot a.png")
