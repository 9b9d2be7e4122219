"""Magnitudes, spots, the error budget, PSFs and sweeps, as a design study uses them."""

import csv
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import optimize, special

import frim_gpu as fg
from frim_gpu.simulation import Atmosphere, Config, simulate, sweep
from frim_gpu.simulation.plant.readout import Readout
from frim_gpu.simulation.psf import RadialProfile
from frim_gpu.simulation.telescope import build_plant

SMALL = {"telescope.diameter": 3.0, "sensor.subapertures": 12, "control.controllers": ["frim"]}
LAYERS = [
    {"fraction": 0.7, "speed": 8.0},
    {"fraction": 0.3, "speed": 20.0, "direction": 110.0, "height": 9e3},
]
LASERS = [{"x": x, "y": y, "height": 9e4} for x, y in ((10.0, 0.0), (-5.0, 9.0), (-5.0, -9.0))]
STARS = {
    "atmosphere.layers": LAYERS,
    "stars": [*LASERS, {"subapertures": 2, "x": 15.0, "magnitude": 12.0}],
}
TOML = "frames = 30\ntelescope.diameter = 1.6\nsensor.subapertures = 8\n"
TOML += "control.controllers = ['frim']\n"


def system(*changes):
    config = Config().replace(SMALL)
    for change in changes:
        config = config.replace(change)
    return config


def light_in(*changes, star=0):
    return build_plant(system(*changes)).sensors[star].spots.light


def test_a_magnitude_gives_the_photons_that_astronomers_expect():
    # The rule of thumb for V = 0 is 1000 photons a second, a square centimetre and an ångström.
    light = light_in({"sensor": {"magnitude": 10.0, "band": "V", "throughput": 0.5, "sky": 15.0}})
    assert light.photons == pytest.approx(1000 * 880 * 25**2 * 0.5e-3 * 1e-4, rel=0.02)
    assert light.background == pytest.approx(light.photons / 100 * (light.spot / 2) ** 2)
    natural = light_in(STARS, {"sensor.magnitude": 12.0}, star=3)
    assert natural.photons == pytest.approx(36 * light_in({"sensor.magnitude": 12.0}).photons)


def test_one_of_two_keys_replaces_the_other_and_both_are_refused():
    faint = Config.preset("elt").replace({"sensor.magnitude": 9.0, "atmosphere.seeing": 0.674})
    assert (faint.sensor.photons, faint.r0) == (None, pytest.approx(0.15, rel=0.002))
    assert Config.parse(faint.model_dump()) == faint
    assert faint.replace({"sensor.photons": 500.0, "atmosphere.r0": 0.15}) == Config.preset("elt")
    for both in (
        {"sensor.photons": 100.0, "sensor.magnitude": 9.0},
        {"stars": [{"photons": 100.0, "magnitude": 9.0}]},
        {"atmosphere": {"r0": 0.1, "seeing": 1.0}},
    ):
        with pytest.raises(ValueError, match="not both"):
            Config().replace(both)


@pytest.mark.parametrize("ratio", [2, 4])
def test_the_noise_is_that_of_a_diffractive_spots_centre_of_gravity(ratio):
    """Fourier optics, in the four pixels of the window, for a lenslet of `ratio` times r0."""
    light = light_in({"atmosphere.r0": 0.25 / ratio, "sensor.read_noise": 1.0})
    x = (np.arange(24) - 11.5) / 24
    screen = Atmosphere(fg.VonKarman(1 / ratio, 10.0), (240, 240), 1 / 24).phase(0)
    phases = screen.reshape(10, 24, 10, 24).swapaxes(1, 2).reshape(-1, 24, 24)
    tilts = np.array([phases @ x, phases.swapaxes(1, 2) @ x]).mean(axis=2) / (x @ x)
    phases = phases - tilts[0, :, None, None] * x - tilts[1, :, None, None] * x[:, None]
    step = light.pixel / 4  # In radians across the lenslet.
    transform = np.exp(-1j * step * np.outer(np.arange(16) - 7.5, x))
    transform *= np.sqrt(step / (2 * np.pi)) / 24

    def columns(slope):
        fields = transform @ np.exp(1j * (phases + slope * x)) @ transform.T
        return (abs(fields) ** 2).reshape(-1, 16, 4, 4).sum(axis=(1, 3)).mean(axis=0)

    offsets = np.arange(4) - 1.5
    gain = (columns(0.5) - columns(-0.5)) @ offsets
    for photons in (5, 500):
        variance = columns(0) @ offsets**2 / photons + 4 * (offsets @ offsets) / photons**2
        assert light.slope_noise(photons) == pytest.approx(np.sqrt(variance) / gain, rel=0.2)


def test_a_laser_a_sky_an_emccd_and_a_redder_sensor_change_the_noise():
    def noise(*changes):
        return light_in({"sensor.read_noise": 0.0}, *changes).slope_noise(100)

    assert noise({"sensor.excess_noise": 1.41}) == pytest.approx(1.41 * noise())
    assert noise({"sensor.sky": 10.0}) > 1.05 * noise()
    sharp = {"atmosphere.r0": 100.0}
    assert noise(sharp) == pytest.approx(np.pi / np.sqrt(200), rel=1e-4)
    assert noise(sharp, {"sensor.wavelength": 1e-6}) == pytest.approx(2 * noise(sharp), rel=1e-4)
    diffraction = np.degrees(500e-9 / 0.25) * 3600
    wider = np.hypot(1, 1.5 / diffraction)
    laser = {"stars": [{"height": 9e4, "width": 1.5}]}
    assert noise(sharp, laser) == pytest.approx(wider * noise(sharp), rel=1e-4)


def test_a_zenith_angle_is_the_same_as_its_line_of_sight():
    slanted = system(STARS, {"atmosphere.zenith_angle": 60.0, "frames": 5})
    layers = [LAYERS[0], LAYERS[1] | {"height": 18e3}]
    stars = [*(laser | {"height": 18e4} for laser in LASERS), STARS["stars"][-1]]
    seen = {"atmosphere": {"r0": 0.15 * 0.5**0.6, "layers": layers}, "stars": stars, "frames": 5}
    ours, theirs = (next(build_plant(config).exposures()) for config in (slanted, system(seen)))
    assert np.allclose(ours.slopes + ours.noise, theirs.slopes + theirs.noise, atol=1e-3)


def test_a_pupil_and_a_profile_come_from_files_beside_the_toml(cli):
    Path("site").mkdir()
    image = np.zeros((200, 260))
    image[40:160, 50:170] = 7.0
    image[40:100, 50:110] = 0
    fits.writeto("site/pupil.fits", image)
    names = "Altitude [km];Cn2 dh;Wind speed (m/s);Wind direction\n"
    Path("site/air.csv").write_text(names + "0;3e-13;7;10\n4;0;9;0\n9,5;1e-13;21;80\n")
    Path("site/a.toml").write_text(
        TOML + "telescope.pupil = 'pupil.fits'\natmosphere.layers = 'air.csv'\n"
    )
    config = Config.load("site/a.toml")
    expected = [(3e-13, 7, 10, 0), (1e-13, 21, 80, 9500)]
    assert [tuple(layer.model_dump().values()) for layer in config.atmosphere.layers] == expected
    assert np.array_equal(
        build_plant(config).sensor.mask, np.kron([[0, 1], [1, 1]], np.ones((4, 4)))
    )
    assert json.loads(cli("simulate site/a.toml --json"))["strehl"] > 0.8
    for table, cause in [
        ("height,speed\n0.0,5.0\n", "strength"),
        ("fraction,sped\n1.0,5.0\n", "'sped'"),
        ("fraction,speed\n1.0,5.0\n1.0,\n", "empty cell"),
        ("fraction,height (s)\n1.0,5.0\n", "converted"),
        ("1 5\n2 6\n", "need names"),
    ]:
        Path("site/air.csv").write_text(table)
        cli.refuses("simulate site/a.toml", saying=cause)


def test_pixels_give_the_true_slopes_with_about_the_formulas_noise():
    changes = {"images": True, "photons": 200.0, "sky": 9.0, "excess_noise": 1.41, "dead": 0.1}
    plant = build_plant(system({"sensor": changes, "frames": 20}))
    (sensor,) = plant.sensors
    readout = Readout(plant)
    exact = np.where(sensor.dead, np.nan, np.random.default_rng(0).normal(0, 1.5, len(sensor.dead)))
    measured = np.array([readout(exposure, exact)[0] for exposure in plant.exposures()])
    assert np.array_equal(np.isnan(measured).all(axis=0), sensor.dead)
    is_sound = np.isfinite(measured).all(axis=0)
    gain = np.polyfit(exact[is_sound], measured[:, is_sound].mean(axis=0), 1)[0]
    assert gain == pytest.approx(1, abs=0.1)
    noise = np.median(measured[:, is_sound].std(axis=0) / sensor.noise[is_sound])
    assert noise == pytest.approx(1, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"sensor.photons": 30.0},
        {"sensor.magnitude": 13.0, "control.gain": 0.3},
        {"sensor.photons": 30.0, "control.controllers": ["least-squares"]},
        pytest.param({"sensor.images": True}, marks=pytest.mark.slow),
        pytest.param(STARS, marks=pytest.mark.slow),
        pytest.param(STARS | {"sensor.images": True}, marks=pytest.mark.slow),
    ],
)
def test_each_term_of_the_budget_is_what_another_run_without_its_cause_gains(changes):
    config = system(changes)
    result = simulate(config)
    budget = result.summary()["budget_nm"]
    residual = result.summary()["residual_nm"]
    assert np.linalg.norm(list(budget.values())) == pytest.approx(residual, rel=0.1)
    assert budget["fitting"] == pytest.approx(result.textbook_nm["fitting"], rel=0.1)
    assert ("tomography" in budget) == ("anisoplanatism" in budget) == bool(config.stars)
    if config.stars:
        return
    plant = build_plant(config)
    told = config.replace({"control.noise": float(np.median(plant.sensors[0].noise))})
    noisy = simulate(told.replace({"control.model_error": 0.1}))
    quiet = simulate(noisy.config.replace({"sensor.photons": np.inf, "sensor.images": False}))
    gained = noisy.summary()["residual_nm"] ** 2 - quiet.summary()["residual_nm"] ** 2
    assert noisy.budget_nm["noise"] == pytest.approx(np.sqrt(gained), rel=0.15)
    assert quiet.budget_nm["noise"] == 0


def test_the_lag_follows_the_wind_and_an_integrators_aliasing_is_the_textbooks():
    def result(speed):
        changes = {"atmosphere.layers": [{"speed": speed, "direction": 30.0}], "frames": 600}
        return simulate(system(changes, {"control.controllers": ["least-squares"]}))

    still, slow, fast = map(result, (0.0, 8.0, 16.0))
    assert still.budget_nm["lag"] < 0.1 * slow.budget_nm["lag"]
    assert fast.budget_nm["lag"] == pytest.approx(2 * slow.budget_nm["lag"], rel=0.15)
    assert slow.budget_nm["aliasing"] == pytest.approx(slow.textbook_nm["aliasing"], rel=0.2)


def test_the_sizes_of_airys_pattern():
    axis = np.arange(200) - 99.5
    psf = np.fft.fftshift(abs(np.fft.fft2(np.hypot(axis, axis[:, None]) < 100, (400, 400))) ** 2)
    profile = RadialProfile(psf)
    half = optimize.brentq(lambda x: 0.5 - special.j0(x) ** 2 - special.j1(x) ** 2, 1, 3)
    assert profile.fwhm() == pytest.approx(2 * 1.029, rel=0.002)
    assert profile.diameter_of(0.5) == pytest.approx(4 * half / np.pi, rel=0.002)


def test_the_saved_psfs_are_those_of_the_summary(cli):
    layers = "atmosphere.layers = [{speed = 10.0, height = 8e3}]\nfield = 20.0\n"
    Path("a.toml").write_text(TOML + layers)
    summary = json.loads(cli("simulate a.toml --psf psf.fits --json"))
    with fits.open("psf.fits") as hdus:
        assert [hdu.name for hdu in hdus] == ["1650NM", "1250NM", "2200NM", "DIRECTIONS"]
        assert hdus["DIRECTIONS"].data["X"].tolist() == summary["field_arcsec"]
        assert hdus[0].data[:, 32, 32] == pytest.approx(summary["field_strehl"], rel=1e-4)
        scale = np.degrees(2.2e-6 / 3.2) * 3600
        assert hdus["2200NM"].header["PIXSCALE"] == pytest.approx(scale)
        peaks = np.array([hdus[name].data[0].max() for name in ("1250NM", "2200NM")])
    assert np.log(peaks[0]) / np.log(peaks[1]) == pytest.approx((2.2 / 1.25) ** 2, rel=0.05)
    assert summary["fwhm_mas"] == pytest.approx(1.02 * 1.65e-6 / 1.6 * 206265e3, rel=0.02)
    assert "in quadrature" in cli("simulate a.toml")
    cli.refuses("simulate a.toml --psf a.toml", saying="overwritten")


@pytest.mark.slow
def test_the_how_to_runs(cli):
    shutil.copy(Path(__file__).parents[2] / "examples/study.toml", ".")
    cli("simulate study.toml --plot curve.png --table curve.csv")
    with open("curve.csv") as file:
        rows = list(csv.DictReader(file))
    best = {}
    for row in rows:
        magnitude = float(row["sensor.magnitude"])
        best[magnitude] = max(best.get(magnitude, 0), float(row["strehl"] or 0))
    assert list(best.values()) == sorted(best.values(), reverse=True)
    assert best[8] > 0.75 > 0.2 > best[max(best)]
    assert float(rows[-1]["noise_nm"] or np.inf) > 5 * float(rows[0]["noise_nm"])
    cli.refuses("simulate study.toml --psf psf.fits", saying="--no-sweep")
    cli("simulate study.toml --no-sweep --psf psf.fits")


def test_a_resumed_sweep_mixes_neither_noise_models_nor_pupils(tmp_path):
    journal = shutil.copy(Path(__file__).parents[1] / "data/sweep-v1.jsonl", tmp_path)
    before = Path(journal).read_text()
    config = Config.parse(json.loads(before.splitlines()[1])["config"])
    with ThreadPoolExecutor(1) as executor:
        with pytest.warns(UserWarning, match="1 of the journal's runs had an older model"):
            results = sweep(config, {"seed": [3, 4]}, executor, journal)
        assert [result["noise_model"] for result in results] == [2, 2]
        assert Path(journal).read_text().startswith(before)

        np.save(tmp_path / "pupil.npy", np.ones((16, 16)))
        config = config.replace({"telescope.pupil": str(tmp_path / "pupil.npy")})
        (square,) = sweep(config, {"seed": [3]}, executor, journal)
        np.save(tmp_path / "pupil.npy", np.tri(16))
        with pytest.warns(UserWarning, match="another image of the pupil"):
            (triangle,) = sweep(config, {"seed": [3]}, executor, journal)
    assert square["uncorrected_nm"] != triangle["uncorrected_nm"]
