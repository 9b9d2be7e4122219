"""The optical gain, on a bench whose slopes are plainly scaled, or saturate."""

import copy

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.control import PseudoOpenLoop
from tests.control import benches

pytestmark = pytest.mark.filterwarnings("error")

SENSOR = fg.ShackHartmann.annular(12, 0, 0.2)
MATRIX = benches.interaction(SENSOR, benches.actuators(SENSOR, 3), 0.2)
SKY = 0.6 * benches.blown(SENSOR, 0.03 * np.arange(2400))


def loop_of(backend="numba", **options):
    solver = benches.reconstructor(SENSOR, backend)
    return PseudoOpenLoop.from_interaction(solver, MATRIX, **{"optical_gain": "auto"} | options)


def run(loop, sense, frames, mirror=None, delay=2):
    """Return each frame's residual, given the sensor's answer to one."""
    mirror = mirror or benches.Delay(loop.commands, delay)
    random = np.random.default_rng(0)
    residuals = []
    for frame in frames:
        residuals.append(SKY[frame] - MATRIX @ mirror.shown())
        slopes = sense(residuals[-1]) + random.normal(0, 0.1, len(MATRIX))
        mirror.send(loop.step(slopes))
    return np.array(residuals)


def blurred(residual):
    """A sensor whose gain falls with the whole residual, as a pyramid's does."""
    return residual / (1 + 2 * np.std(residual))


@pytest.mark.slow
def test_a_stated_one_divides_the_slopes(backend):
    weak, whole = loop_of(backend, optical_gain=0.4), loop_of(backend, optical_gain=1)
    for slopes in SKY[:3]:
        assert np.allclose(weak.step(0.4 * slopes), whole.step(slopes), atol=1e-4)
    assert weak.optical_gain == 0.4


@pytest.mark.slow
@pytest.mark.parametrize(("delay", "predict"), [(2, False), (1.5, True), (4, False)])
def test_it_is_followed_down_and_up_at_little_cost(delay, predict):
    loop = loop_of(delay=delay, predict=predict, gain=0.5)
    mirror = benches.Delay(loop.commands, delay)
    for start, true in [(0, 0.7), (800, 0.35), (1600, 0.6)]:
        frames = range(start, start + 800)
        left = run(loop, lambda residual, true=true: true * residual, frames, mirror)
        assert loop.optical_gain == pytest.approx(true, rel=0.15)
        assert loop.predicting == predict
    known = loop_of(delay=delay, predict=predict, gain=0.5, optical_gain=0.6)
    best = run(known, lambda residual: 0.6 * residual, frames, delay=delay)
    assert left[-200:].std() < 1.04 * best[-200:].std()


@pytest.mark.slow
def test_every_back_end_follows_it(backend):
    loop = loop_of(backend)
    run(loop, lambda residual: 0.5 * residual, range(100))
    assert loop.optical_gain == 0.75  # The most that one look may change it.


def test_nothing_is_learned_in_the_dark_and_an_open_loop_has_none():
    loop = loop_of()
    mirror = benches.Delay(loop.commands, 2)
    run(loop, lambda residual: 0.5 * residual, range(600), mirror)
    twin = copy.copy(loop)
    assert np.array_equal(twin.step(SKY[0] / 9), loop.step(SKY[0] / 9))
    run(loop, lambda residual: np.nan * residual, range(600, 664), mirror)
    found, held = loop.optical_gain, loop.commands.copy()
    run(loop, lambda residual: np.nan * residual, range(664, 1000), mirror)
    assert loop.optical_gain == found == pytest.approx(0.5, rel=0.15)
    assert np.array_equal(loop.commands, held)
    loop.closed = False
    assert loop.optical_gain == 1


@pytest.mark.slow
def test_a_vibration_at_the_dithers_own_frequency_is_cancelled_beside_it():
    loop = loop_of(vibration=True, gain="auto")
    mirror = benches.Delay(loop.commands, 2)
    tip = np.repeat([0.5, 0], len(MATRIX) // 2)
    left = []
    for frame in range(len(SKY)):
        left.append(SKY[frame] + np.sin(np.pi * frame / 4) * tip - MATRIX @ mirror.shown())
        mirror.send(loop.step(0.6 * left[-1]))
    assert np.std(np.array(left[-200:]) @ tip / (tip @ tip)) < 0.15
    assert loop.optical_gain == pytest.approx(0.6, rel=0.15)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_probe_finds_the_delay_through_a_saturated_sensor(sign, caplog):
    loop = loop_of(delay="auto")
    left = run(loop, lambda residual: sign * blurred(residual), range(1000), delay=3)
    assert loop.delay == pytest.approx(3, abs=0.2)
    assert loop.scale == sign
    assert left[-200:].std() < 0.25 * SKY.std()
    assert loop.optical_gain == pytest.approx(1 / (1 + 2 * left[-200:].std()), rel=0.15)


def test_a_sensor_that_recovers_at_once_does_not_open_the_loop():
    loop = loop_of()
    mirror = benches.Delay(loop.commands, 2)
    run(loop, lambda residual: 0.22 * residual, range(1000), mirror)
    assert loop.optical_gain < 0.3
    left = run(loop, lambda residual: residual, range(1000, 1800), mirror)
    assert loop.closed
    assert left[-200:].std() < 0.2 * SKY.std()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"optical_gain": 0}, "optical_gain"), ({"feedback": False}, "needs feedback")],
)
def test_what_is_impossible_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        loop_of("numpy", **options)
