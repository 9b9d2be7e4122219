import json
from pathlib import Path

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.simulation import Config
from frim_gpu.simulation.telescope import build_plant
from frim_gpu.telemetry import calibrate
from tests import oracles
from tests.temporal.test_temporal import red_series

SENSOR = fg.ShackHartmann.annular(20, 0.2, pitch=0.2)


def independent(turbulence, noise, count=40):
    screens = oracles.exact_screens(SENSOR, oracles.covariance(SENSOR.points, turbulence), count)
    return oracles.measure(SENSOR, screens, noise)


def check(found, noise, r0):
    assert found.noise == pytest.approx(noise, rel=0.10)
    assert found.r0 == pytest.approx(r0, rel=0.15)


@pytest.mark.parametrize("noise", [0.02, 0.5, 1.5])
@pytest.mark.parametrize("turbulence", [fg.Kolmogorov(0.08), fg.VonKarman(0.25, 8.0)])
def test_independent_frames(turbulence, noise):
    check(calibrate(SENSOR, independent(turbulence, noise)), noise, turbulence.r0)


@pytest.mark.parametrize(("rate", "noise"), [(1000.0, 0.1), (1000.0, 1.0), (10.0, 0.4)])
def test_averaged_gradients_whose_aliasing_is_not_noise(rate, noise):
    system = {"sensor.subapertures": 20, "telescope.diameter": 4.0, "atmosphere.outer_scale": 10.0}
    plant = build_plant(Config().replace({**system, "frames": 40, "rate": rate}))
    slopes = np.array([exposure.slopes for exposure in plant.exposures()])
    slopes += np.random.default_rng(0).normal(0, noise, slopes.shape).astype(np.float32)
    check(calibrate(plant.sensor, slopes), noise, 0.15)


def test_offsets_glitches_and_gaps_do_not_mislead_it():
    random = np.random.default_rng(0)
    slopes = independent(fg.Kolmogorov(0.2), 0.3, 100) + random.normal(0, 3, SENSOR.n_slopes)
    slopes[random.random(slopes.shape) < 0.02] = np.nan
    slopes[random.random(slopes.shape) < 0.0005] = 1e4
    slopes[7] = np.nan
    check(calibrate(SENSOR, slopes), 0.3, 0.2)


def test_the_commands_print_and_use_the_estimates(cli):
    slopes = independent(fg.Kolmogorov(0.12), 0.4, 5)
    np.save("slopes.npy", slopes)
    np.save("mask.npy", SENSOR.mask)
    found = json.loads(cli("calibrate slopes.npy --mask mask.npy --pitch 0.2 --json"))
    assert (found["noise"], found["r0"]) == pytest.approx((0.4, 0.12), rel=0.1)
    output = cli("reconstruct slopes.npy --mask mask.npy --pitch 0.2 -o out.npy")
    assert f"r0 {found['r0']:.4g} m and noise {found['noise']:.4g} rad: estimated" in output
    rec = fg.Reconstructor(SENSOR, fg.Kolmogorov(found["r0"]), found["noise"])
    assert np.allclose(np.load("out.npy"), rec.reconstruct(slopes), atol=1e-3)


def test_slopes_that_tell_nothing(cli):
    np.save("slopes.npy", np.zeros((3, SENSOR.n_slopes)))
    np.save("mask.npy", SENSOR.mask)
    cli.refuses("calibrate slopes.npy --mask mask.npy", saying="no turbulence")
    assert "assumed, because" in cli("reconstruct slopes.npy --mask mask.npy -o out.npy")
    assert not np.load("out.npy").any()


@pytest.mark.slow
def test_the_spectrum_of_tip(cli):
    sensor = fg.ShackHartmann.annular(8)
    times, tip = red_series(2.5, 40, 3000, seed=2)
    screens = oracles.exact_screens(
        sensor, oracles.covariance(sensor.points, fg.Kolmogorov(1e3)), 3000
    )
    slopes = sensor.slopes(screens) + np.outer(tip, np.repeat([0.5, 0], sensor.n_slopes // 2))
    np.save("slopes.npy", slopes)
    np.save("mask.npy", sensor.mask)
    np.savetxt("times.txt", times)
    run = "calibrate slopes.npy --mask mask.npy --json --plot fit.png"
    cli.refuses(run, saying="--rate or --times")
    fit = json.loads(cli(run, "--times times.txt"))["temporal"]
    assert (fit["index"], fit["noise"]) == pytest.approx((2.5, 0.1), rel=0.1)
    assert Path("fit.png").stat().st_size > 10_000
