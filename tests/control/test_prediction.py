import tracemalloc

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.control import PseudoOpenLoop
from frim_gpu.simulation import Config
from frim_gpu.simulation.boiling import boil
from frim_gpu.simulation.controllers import build_controller
from frim_gpu.simulation.telescope import build_plant
from tests.control import benches

SENSOR = fg.ShackHartmann.annular(12, 0.0, 0.2)
FAINT = Config().replace(
    {
        "telescope.diameter": 3.2,
        "sensor": {"subapertures": 16, "photons": 75.0},
        "atmosphere.outer_scale": 12.0,
        "rate": 500.0,
        "frames": 2200,
    }
)


def pair(**options):
    rec = benches.reconstructor
    return [PseudoOpenLoop(rec(SENSOR), gain=0.7, predict=p, **options) for p in (False, True)]


@pytest.mark.parametrize("delay", [1, 3])
def test_it_learns_a_wind_and_then_its_reverse(delay):
    slopes = benches.blown(SENSOR, 0.1 * abs(np.arange(-800, 800)))
    plain, ours = (benches.close(c, SENSOR.matrix, slopes, delay) ** 2 for c in pair(delay=delay))
    assert np.array_equal(plain[:100], ours[:100])  # Until it has learned, it is the plain law.
    assert (ours.mean(axis=1) < 1.1 * plain.mean(axis=1))[:500].all()  # It starts with no kick.
    assert ours[500:800].mean() < 0.4 * plain[500:800].mean()
    assert ours[860:1100].mean() < 1.05 * plain[860:1100].mean()
    assert ours[1300:].mean() < 0.4 * plain[1300:].mean()


def test_it_goes_on_learning_when_one_frame_in_ten_is_skipped():
    slopes, errors = benches.blown(SENSOR, 0.1 * abs(np.arange(-600, 900))), []
    for controller in pair(delay=2):
        mirror, left = benches.Delay(controller.commands, 2), []
        for t, frame in enumerate(slopes):
            left.append(frame - SENSOR.matrix @ mirror.shown())
            controller.skip(1) if t % 10 == 0 else controller.step(left[-1])
            mirror.send(controller.commands)
        errors.append(np.var(left[1200:]))
    assert errors[1] < 0.5 * errors[0]


@pytest.mark.slow
def test_lost_frames_and_glitches_do_not_spoil_it_and_its_memory_is_bounded():
    slopes, random = benches.blown(SENSOR, 0.1 * np.arange(1500)), np.random.default_rng(1)
    spoilt = slopes.copy()
    spoilt[random.integers(1400, size=25)] = np.nan
    spoilt[[300, 700]] = random.normal(0, 15, (2, SENSOR.n_slopes))
    controllers = pair(delay=2)
    plain, ours = (benches.close(c, SENSOR.matrix, spoilt)[1420:] ** 2 for c in controllers)
    assert ours.mean() < 0.4 * plain.mean()
    tracemalloc.start()
    benches.close(controllers[1], SENSOR.matrix, slopes)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert controllers[1].closed
    assert kept < 20_000


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "delay"), [(1.5, 2), (0.5, 2), (0.5, 1)])
def test_a_wrong_model_of_the_bench_does_not_make_it_unstable(scale, delay):
    slopes = benches.blown(SENSOR, 0.05 * np.arange(3000))
    slopes += np.random.default_rng(0).normal(0, 0.3, slopes.shape)
    plain, ours = (benches.close(c, scale * SENSOR.matrix, slopes, delay) for c in pair(delay=2))
    assert ours.var(axis=1).max() < 10 * plain.var(axis=1).max()
    assert ours[1500:].var() < 1.1 * plain[1500:].var()  # It tries again ever less often.


def test_boiling_has_the_turbulences_statistics_and_its_lifetime():
    turbulence = fg.VonKarman(0.15, 2.0)
    air = boil(turbulence, (24, 24), 0.1, lifetime=5, seed=0)
    rises = np.diff([next(air) for _ in range(600)])
    assert rises.var() == pytest.approx(turbulence.structure(0.1), rel=0.05)
    assert np.mean(rises[5:] * rises[:-5]) / rises.var() == pytest.approx(np.exp(-1), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("air", "gains", "most"),
    [({}, (0.7, 1.0, 1.3), 0.9), ({"boiling": 1.0, "lifetime": 0.3}, (0.5, 0.75, 1.0), 1.0)],
    ids=["frozen", "boiling"],
)
def test_against_the_best_plain_gain(air, gains, most):
    plant = build_plant(FAINT.replace({"atmosphere": air}))
    frames = list(plant.exposures())

    def rms(name, gain):
        controller = build_controller(name, plant, plant.config.replace({"control.gain": gain}))
        return np.sqrt(benches.variances(plant, frames, controller)[1500:].mean())

    plain = [rms("frim", gain) for gain in gains]
    assert np.argmin(plain) == 1
    assert rms("predictive", 0.75) <= most * min(plain)
