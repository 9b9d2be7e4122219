import warnings

import numpy as np
import pytest
from astropy.io import fits
from scipy import sparse
from scipy.signal import lfilter

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop, loop_noise
from frim_gpu.simulation import Config
from frim_gpu.simulation.baselines import Integrator
from frim_gpu.simulation.controllers import build_controller
from frim_gpu.simulation.telescope import build_plant
from tests import oracles
from tests.control import benches

SENSOR = fg.ShackHartmann.annular(16, 0.14, 0.2)
FRIED = oracles.fried(SENSOR)
ALIGNED = benches.interaction(SENSOR, benches.actuators(SENSOR), 0.2)
ASKEW = Config().replace(
    {
        "telescope.diameter": 4.0,
        "sensor.subapertures": 20,
        "atmosphere.outer_scale": 12.0,
        "frames": 500,
        "mirror": {"rotation": 7.0, "shift_x": 0.06, "shift_y": -0.04, "magnification": 1.04},
        "mirror.gain_spread": 0.15,
        "mirror.calibration_noise": 0.005,
    }
)


def build(matrix, sensor=SENSOR, **options):
    return PseudoOpenLoop.from_interaction(benches.reconstructor(sensor), matrix, **options)


@pytest.mark.parametrize(
    ("degrees", "magnification", "flipped", "coupling", "unit"),
    [(0, 1, False, 0.3, 1), (-131, 0.95, True, 0.2, -1e7), (90, 1.5, False, 0.4, 1e-3)],
)
def test_it_finds_the_actuators(degrees, magnification, flipped, coupling, unit):
    random, shift = np.random.default_rng(0), (0.07, -0.11)
    centres = benches.actuators(SENSOR, degrees, shift, magnification, flipped)
    gains, radius = unit * random.lognormal(0, 0.2, len(centres)), np.hypot(*(centres - 1.6).T)
    inside = np.flatnonzero((radius > 0.5) & (radius < 1.35))
    gains[inside[3]], gains[inside[9]] = 0, -gains[inside[9]]
    matrix = benches.interaction(SENSOR, centres, 0.2 * magnification, coupling) * gains
    controller = build(matrix + random.normal(0, 0.005 * abs(unit), matrix.shape))

    found, live = controller.registration, np.delete(inside, 3)
    assert found.local
    assert inside[~found.alive[inside]] == inside[3]
    assert not found.alive[radius > 1.6 + 0.5 * magnification].any()
    assert abs(found.centres - centres)[live].max() < 0.01
    assert found.gains[live] == pytest.approx(gains[live], rel=0.06)
    assert (found.rotation, found.flipped) == (pytest.approx(degrees, abs=0.2), flipped)
    assert found.magnification == pytest.approx(magnification, abs=0.01)
    assert found.shift == pytest.approx(shift, abs=0.003)
    assert found.influence.coupling == pytest.approx(coupling, abs=0.015)
    assert f"{np.sum(~found.alive)} dead or unseen" in str(found)

    aberration = matrix @ (np.sin(2 * centres[:, 0]) * centres[:, 1] / unit)
    residuals = benches.close(controller, matrix, [aberration] * 400)
    assert residuals[-1].std() < 0.05 * aberration.std()
    assert not controller.commands[~found.alive].any()


@pytest.mark.slow
def test_a_centroid_that_jumps_during_calibration_spoils_nothing():
    matrix, clean = ALIGNED.copy(), build(ALIGNED).registration
    for row in (0, 5):  # On the rim, where the actuators are faint.
        matrix[row, abs(matrix[row]) > 1e-3] = 3.0
    found = build(matrix).registration
    assert found.local
    both = found.alive & clean.alive
    assert found.gains[both] == pytest.approx(clean.gains[both], rel=0.3)


def test_a_sparse_matrix_in_any_order():
    order = np.random.default_rng(0).permutation(ALIGNED.shape[1])
    found = build(sparse.csc_array(ALIGNED * (abs(ALIGNED) > 1e-4))[:, order]).registration
    assert np.nanmedian(abs(found.centres - benches.actuators(SENSOR)[order])) < 1e-3
    assert np.isnan(found.rotation)


def test_modes_get_the_dense_fit_which_keeps_a_faint_tilt():
    matrix = SENSOR.matrix @ np.linalg.pinv(fg.zernike_matrix(SENSOR, 30))
    matrix[:, 0] *= 1e-3
    controller = build(matrix)
    assert "dense, because the commands are modes" in str(controller.registration)
    modes = np.append(1e3, np.ones(29))
    benches.close(controller, matrix, [matrix @ modes] * 1500)
    assert controller.commands == pytest.approx(modes, rel=0.05)


@pytest.mark.slow
def test_a_tip_tilt_mirror_beside_the_actuators_is_not_taken_for_dead():
    controller = build(np.column_stack([ALIGNED, np.repeat([0.1, 0], len(ALIGNED) // 2)]))
    assert controller.registration.local
    assert controller.registration.alive[-1]


@pytest.mark.parametrize("name", ["IM_0_.fits", "HORecnCalibrat.RESULT_IM.fits"])
def test_a_real_bimorph_gets_the_dense_fit_and_closes(data, name):
    sensor = fg.ShackHartmann(fits.getdata(data / "ciao/LoopDisplaySrv.SUBAP_MAP.fits") > 0, 0.9)
    stored = fits.getdata(data / "ciao" / name)
    matrix = np.vstack([stored[::2], stored[1::2]])
    controller = build(matrix, sensor)
    assert "influences are not local" in str(controller.registration)
    aberration = matrix @ np.random.default_rng(0).normal(size=60)
    assert benches.close(controller, matrix, [aberration] * 600)[-1].std() < 0.02 * aberration.std()
    with pytest.raises(ValueError, match="layout='interleaved'"):
        build(stored, sensor)


def test_a_real_bimorph_closes_on_its_matrix_of_four_months_before(data):
    sensor = fg.ShackHartmann(fits.getdata(data / "ciao/LoopDisplaySrv.SUBAP_MAP.fits") > 0, 0.9)
    names = "IM_0_.fits", "HORecnCalibrat.RESULT_IM.fits"
    new, old = (
        np.vstack([m[::2], m[1::2]]) for m in (fits.getdata(data / "ciao" / n) for n in names)
    )
    controller, commands = (
        build(old, sensor, delay="auto"),
        np.random.default_rng(0).normal(size=60),
    )
    # The older one is noisy, and the mirror has drifted since.
    assert benches.left_after(16_000, controller, new, commands / (new @ commands).std()) < 0.05
    assert controller.delay == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("kind", ["mirror", "measured", "dense", "phase"])
def test_a_static_aberration_is_removed_in_full(kind):
    mirror, rec = Mirror.for_sensor(SENSOR), benches.reconstructor(SENSOR)
    matrix = FRIED @ mirror.matrix(SENSOR.points).toarray()
    aberration = SENSOR.slopes(oracles.fourier_screens(SENSOR, 0.15, 1)[0])
    if kind in ("mirror", "phase"):
        controller = PseudoOpenLoop(rec, mirror if kind == "mirror" else None, gain=0.7, delay=2)
    else:
        controller = build(matrix, dense=kind == "dense")
    plant = SENSOR.matrix if kind == "phase" else matrix
    left = benches.close(controller, plant, [aberration] * 3000).std(axis=1) / aberration.std()
    assert left[40] > 0.03
    assert left[-1] < 0.003


def test_a_slope_with_no_weight_is_not_taken_for_a_static_aberration():
    slopes, weights = np.zeros((2, SENSOR.n_slopes))
    slopes[100], weights[:100], weights[101:] = 1.5, 1, 1
    by_weight, by_noise = (build(ALIGNED, dense=True, guard=False) for _ in "ab")
    by_noise.reconstructor.update(noise=0.7 / np.maximum(weights, 1e-6))
    for _ in range(300):
        by_weight.step(slopes, weights=weights)
        by_noise.step(slopes)
    assert max(abs(by_weight.commands).max(), abs(by_noise.commands).max()) < 1e-4


@pytest.mark.parametrize(("change", "is_safe"), [(1, True), (0.8, True), (1.2, False), (-1, False)])
@pytest.mark.parametrize("n", [8, 16], ids=["exact fit", "local fit"])
def test_the_constructor_warns_of_a_matrix_that_disagrees_with_its_mirror(n, change, is_safe):
    sensor = fg.ShackHartmann.annular(n, 0.14, 0.2)
    mirror = Mirror.for_sensor(sensor)
    matrix = change * oracles.fried(sensor) @ mirror.matrix(sensor.points)
    with warnings.catch_warnings(record=True, action="always") as caught:
        PseudoOpenLoop(benches.reconstructor(sensor), mirror, interaction=matrix)
    expected = [] if is_safe else ["from_interaction makes them agree"]
    if change < 0:  # The bias integrator would climb.
        expected.append("would not be stable")
    assert len(caught) == len(expected)
    assert all(text in str(w.message) for text, w in zip(expected, caught, strict=True))


def test_the_noise_of_a_loop_is_what_its_filter_lets_through():
    passed = lfilter([0.4], [1, -0.6], np.random.default_rng(0).normal(0, 2, 100_000)).std()
    assert loop_noise(SENSOR, fg.VonKarman(1e3), 2.0, 0.4) == pytest.approx(passed, rel=0.01)
    assert loop_noise(SENSOR, fg.Kolmogorov(0.2), [0, 0], 0.4) ** 2 == pytest.approx([0.3, 0.3])


@pytest.mark.slow
def test_on_a_misregistered_bench_it_is_within_5_percent_of_a_tuned_integrator():
    plant = build_plant(ASKEW)
    frames, ours, theirs = list(plant.exposures()), build_controller("frim", plant), []
    for truncation in (0.03, 0.06, 0.12):
        for gain in (0.4, 0.55, 0.7):
            config = ASKEW.replace({"control": {"truncation": truncation, "integrator_gain": gain}})
            theirs.append(benches.variances(plant, frames, Integrator(plant, config))[100:].mean())
    assert np.argmin(theirs) == 4  # The best settings are within the scan.
    assert ours.registration.local
    assert benches.variances(plant, frames, ours)[100:].mean() < 1.05 * min(theirs)


@pytest.mark.exhaustive
def test_a_slope_scale_that_is_20_percent_off_stays_stable_for_20000_frames():
    plant = build_plant(
        ASKEW.replace({"frames": 2000, "sensor.subapertures": 12, "telescope.diameter": 2.4})
    )
    frames = list(plant.exposures())
    frames = (frames + frames[::-1]) * 5
    for of_slopes, of_matrix in [(1.2, 1), (0.8, 1), (1.2, 1.2), (0.8, 0.8)]:
        controller = build(of_matrix * plant.calibrate(), plant.sensor, predict=of_matrix == 1)
        early, late = benches.variances(plant, frames, controller, of_slopes).reshape(5, -1)[[1, 4]]
        assert late.mean() < 1.03 * early.mean() < 0.9
        assert abs(controller.commands).max() < 100
