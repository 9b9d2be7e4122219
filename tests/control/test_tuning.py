"""`delay="auto"` and `gain="auto"`."""

import copy
import logging

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.simulation import Config, simulate
from frim_gpu.simulation.controllers import build_controller
from frim_gpu.simulation.telescope import build_plant
from tests.control import benches

pytestmark = pytest.mark.filterwarnings("error")

SENSOR = fg.ShackHartmann.annular(9, 0.0, 0.2)
MATRIX = benches.interaction(SENSOR, benches.actuators(SENSOR), 0.2)


def build(**options):
    rec = benches.reconstructor(SENSOR)
    return PseudoOpenLoop.from_interaction(rec, MATRIX, dense=True, **options)


def sky(frames, speed=0.05, noise=0.5):
    clean = benches.blown(SENSOR, np.cumsum(np.broadcast_to(speed, frames)))
    return clean + noise * np.random.default_rng(0).standard_normal(clean.shape)


def probe(loop, response, frames, skip=0):
    """Run until the probe ends, on a mirror with this impulse response. Return what was sent."""
    sent = [loop.commands.copy()] * len(response)
    for t, frame in enumerate(frames):
        if not loop.probing:
            break
        assert not loop.closed
        if skip and t % skip == 0:
            loop.skip(1)
        else:
            loop.step(frame - MATRIX @ (response[::-1] @ sent[-len(response) :]))
            loop.prepare()
        sent.append(loop.commands.copy())
    return np.array(sent[len(response) :])


@pytest.mark.parametrize("skip", [0, 7])
@pytest.mark.parametrize(
    ("response", "delay"),
    [([1], 1), ([0, 0, -0.5, -0.5], 3.5), ([0, 150, 50], 2.25), ([0] * 11 + [0.3], 12)],
)
def test_the_probe_finds_the_delay_the_sign_and_the_scale(response, delay, skip, caplog):
    caplog.set_level(logging.INFO)
    loop, response = build(delay="auto", gain=0.5), np.array(response, float)
    sent = probe(loop, response, sky(400), skip)
    assert loop.closed
    assert len(sent) <= 300 * (1 + 1 / (skip - 1) * bool(skip))
    assert loop.delay == pytest.approx(delay, abs=0.05)
    assert loop.scale == pytest.approx(response.sum(), rel=0.05)
    assert f"delay of {loop.delay:.2f} frames" in caplog.text
    assert ("opposite sign" in caplog.text) == (response.sum() < 0)
    assert (MATRIX @ sent.T).std(axis=0).max() < 1.5  # The sky has 2 rad.
    frames = sky(200, 0.005, 0.0)
    assert benches.close(loop, response.sum() * MATRIX, frames, delay)[100:].std() < 0.3


def test_a_mirror_that_settles_slowly_gets_its_mean_delay():
    loop, response = build(delay="auto"), np.append(0, 0.7 * 0.3 ** np.arange(6))
    probe(loop, response, sky(300))
    assert (loop.delay, loop.scale) == pytest.approx((1 + 1 / 0.7, 1), abs=0.1)


@pytest.mark.parametrize("before_the_end", [6, 20, 60])
def test_the_probe_starts_again_when_the_slopes_grow_under_it(before_the_end):
    frames = sky(900, noise=2.0)
    response = np.array([0.0, 1.0])
    change = len(probe(build(delay="auto"), response, frames)) - before_the_end
    loop = build(delay="auto")
    probe(loop, response, frames[:change])
    probe(loop, 5 * response, 5 * frames[change:])
    assert (loop.delay, loop.scale) == pytest.approx((2, 5), rel=0.1)


def test_a_mirror_that_does_not_answer_is_left_open_where_it_was():
    loop = build(delay="auto", stroke=1.0, max_change=0.2)
    loop.reset(0.9)
    with pytest.warns(UserWarning, match="did not answer"):
        sent = probe(loop, np.zeros(1), sky(400))
    assert len(sent) <= 300
    assert 0.6 < sent.min() < sent.max() <= 1
    assert abs(np.diff(sent, axis=0)).max() <= 0.2001
    for frame in sky(5):
        loop.step(frame)
    assert loop.commands == pytest.approx(0.9)
    assert (loop.closed, loop.probing, "did not answer" in loop.fault) == (False, False, True)
    loop.closed = True
    probe(loop, np.ones(1), sky(300))
    assert loop.closed


def test_an_open_loop_is_not_probed_and_a_copy_goes_on_with_the_probe():
    loop, frames = PseudoOpenLoop(benches.reconstructor(SENSOR), delay="auto"), sky(400)
    loop.closed = False
    assert not any(loop.step(frame).any() for frame in frames[:20])
    loop = build(delay="auto")
    probe(loop, np.ones(1), frames[:20])
    twin = copy.copy(loop)
    assert np.array_equal(*(probe(each, np.ones(1), frames[20:]) for each in (loop, twin)))
    with pytest.raises(ValueError, match="needs feedback"):
        build(delay="auto", feedback=False)
    with pytest.raises(TypeError, match='a number or "auto"'):
        build(gain="best")


def test_a_new_delay_takes_effect_between_two_frames():
    loop, frames = build(delay=1), sky(300, 0.01, 0.0)
    benches.close(loop, MATRIX, frames[:100], 1)
    loop.delay = 4.5
    assert benches.close(loop, MATRIX, frames[100:], 4.5)[50:].std() < 0.15 * frames.std()
    with pytest.raises(ValueError, match="must stay under 17"):
        loop.update(delay=20, gain=0.1)
    assert (loop.delay, loop.gain) == (4.5, 0.7)


@pytest.mark.parametrize("lost", [False, True], ids=["every frame", "one in ten lost"])
def test_the_gain_follows_the_flux_and_the_wind(lost):
    loop, gains = build(gain="auto"), []
    for speed, noise in [(0.05, 0.1), (0.05, 3.0), (0.002, 3.0), (0.05, 0.1)]:
        frames = sky(800, speed, noise)
        frames[:: 10 if lost else len(frames)] = np.nan
        benches.close(loop, MATRIX, frames)
        gains.append(loop.gain)
    assert min(gains[0], gains[3]) > 1 > 0.6 > gains[1] > 0.15 > gains[2]
    loop.gain = 0.3
    benches.close(loop, MATRIX, frames)
    assert loop.gain == 0.3


def test_the_gain_keeps_away_from_ringing():
    # Fried's model of a sensor that averages the gradient rings at this delay from about 1.3 on.
    mirror = Mirror.for_sensor(SENSOR)
    matrix, frames = benches.interaction(SENSOR, mirror.centres, 0.2), sky(2000, 0.1, 0.05)

    def left(gain):
        rec = fg.Reconstructor(SENSOR, benches.TURBULENCE, 0.3, iterations=10)
        loop = PseudoOpenLoop(rec, mirror, gain=gain, delay=1)
        return benches.close(loop, matrix, frames, 1)[300:].std(axis=1)

    with pytest.warns(UserWarning, match="ran away"):
        left(1.7)
    assert left("auto").max() < 1.1 * left(1.0).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "photons", "delay", "gains"),
    [
        ("frim", 1000.0, 3.5, (1.2, 1.55, 1.9)),
        ("frim", 3.0, 1, (0.2, 0.3, 0.45)),
        ("predictive", 30.0, 2, (0.2, 0.45, 1.0)),
        pytest.param("frim", 1000.0, 1, (1.2, 1.55, 1.9), marks=pytest.mark.exhaustive),
        pytest.param("frim", 30.0, 2, (0.7, 1.0, 1.3), marks=pytest.mark.exhaustive),
        pytest.param("frim", 3.0, 3.5, (0.3, 0.45, 0.7), marks=pytest.mark.exhaustive),
        pytest.param("predictive", 3.0, 2.5, (0.05, 0.1, 0.3), marks=pytest.mark.exhaustive),
    ],
)
def test_both_on_auto_come_within_3_percent_of_the_best_fixed_gain(name, photons, delay, gains):
    sensor = {"subapertures": 12, "photons": photons, "delay": delay}
    mirror = {"rotation": 5.0, "calibration_noise": 0.002}
    system = {"telescope.diameter": 2.4, "rate": 500.0, "frames": 2200}
    plant = build_plant(config := Config().replace(system | {"sensor": sensor, "mirror": mirror}))
    frames = list(plant.exposures())

    def rms(**control):
        controller = build_controller(name, plant, config.replace({"control": control}))
        return np.sqrt(benches.variances(plant, frames, controller, delay=delay)[1200:].mean())

    assert rms(gain="auto", delay="auto") < 1.03 * min(rms(gain=gain) for gain in gains)


@pytest.mark.slow
def test_the_simulation_takes_both_and_counts_a_stopped_runaway_as_diverged():
    small = {"telescope.diameter": 1.6, "sensor": {"subapertures": 8, "delay": 2.5}, "frames": 600}
    config = Config().replace(small | {"control.controllers": ["frim"]})
    told = simulate(config).controllers["frim"]
    found = simulate(config.replace({"control": {"gain": "auto", "delay": "auto"}}))
    assert found.controllers["frim"].residual_nm < 1.03 * told.residual_nm
    with pytest.warns(UserWarning, match="ran away"):
        wrong = simulate(config.replace({"control": {"gain": 1.3, "delay": 1}}))
    assert wrong.summary()["diverged"]
    with pytest.raises(ValueError, match="at least 600 frames"):
        config.replace({"control.delay": "auto", "frames": 300})
