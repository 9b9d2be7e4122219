"""Runaways are stopped, and a difficult sky is not taken for one."""

from collections import deque
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.tomography import GuideStar, Tomography
from tests.control import benches

pytestmark = pytest.mark.filterwarnings("error")

SENSOR = fg.ShackHartmann.annular(9, 0.0, 0.2)
MATRIX = benches.interaction(SENSOR, benches.actuators(SENSOR), 0.2)
TILT = np.repeat([1.0, 0.0], SENSOR.n_slopes // 2)
T = np.arange(700)[:, None]


@cache
def sky():
    return benches.blown(SENSOR, 0.05 * T[:, 0])


def noise(seed=0):
    return np.random.default_rng(seed).standard_normal(sky().shape)


def build(**options):
    return PseudoOpenLoop.from_interaction(
        benches.reconstructor(SENSOR), MATRIX, dense=True, **options
    )


def run(loop, frames, plant=MATRIX, delay=2, sensor=lambda slopes: slopes):
    """Return each frame's true residual slopes and commands, and whether the loop was closed."""
    sent, rows = deque([loop.commands.copy()] * delay, delay), []
    for frame in frames:
        residual = frame - plant @ sent[0]
        sent.append(loop.step(sensor(residual)).copy())
        loop.prepare()
        rows.append((residual, sent[-1], loop.closed))
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize(
    "options",
    [{}, {"stroke": 15.0, "max_change": 6.0}, {"gain": "auto", "predict": True}],
    ids=["plain", "limited", "automatic"],
)
@pytest.mark.parametrize(
    ("factor", "told", "true", "cause", "within"),
    [
        (-1, 2, 2, "wrong sign", 25),
        (6.3, 2, 2, "scale is 6.3 times", 25),
        (1e3, 2, 2, "scale is 1e.03 times", 25),
        (1, 1, 4, "delay is about [34]", 90),
        (1, 1, 7, "delay is about [67]", 90),
    ],
)
def test_a_wrong_bench_opens_the_loop_and_is_named(factor, told, true, cause, within, options):
    loop, frames = build(delay=told, **options), (sky() + 0.3 * noise())[:150]
    with pytest.warns(UserWarning, match=f"ran away.*{cause}") as said:
        left, commands, closed = run(loop, frames, factor * MATRIX, true)
    assert len(said) == 1
    assert not closed[within:].any()
    assert loop.fault in str(said[0].message)
    assert np.array_equal(commands[within], commands[-1])
    assert left[within + true :].std() < 1.5 * frames.std()
    assert abs(np.diff(commands, axis=0)).max() <= loop.max_change * 1.0001


def test_a_fault_in_the_night_goes_back_to_good_commands_and_the_user_closes_again():
    loop, frames = build(), np.tile(sky()[0], (400, 1)) + 0.1 * noise()[:400]
    _, commands, _ = run(loop, frames[:300])
    with pytest.warns(UserWarning, match="wrong sign"):
        left, after, _ = run(loop, frames[300:], sensor=np.negative)
    assert abs(after[-1] - commands[-1]).max() < 0.2 * abs(commands[-1]).max()
    assert left[-1].std() < 0.3 * frames.std()
    loop.update(gain=0.5)
    loop.reset()
    assert (loop.closed, bool(loop.fault)) == (False, True)
    loop.closed = True
    left, _, closed = run(loop, frames)
    assert closed.all()
    assert loop.fault is None
    assert left[-1].std() < 0.15 * frames.std()


@pytest.mark.parametrize(
    "options", [{}, {"gain": "auto", "predict": True}], ids=["plain", "automatic"]
)
@pytest.mark.parametrize("skipped", [1, 5])
def test_frames_skipped_before_the_first_do_not_limit_the_commands(skipped, options):
    frames = (sky() + 0.3 * noise())[:100]
    held = run(build(delay=2), frames[:50])[1][-1]
    results = []
    for count in (0, skipped):
        loop = build(delay=2, **options)
        loop.reset(held)
        loop.skip(count)
        results.append(run(loop, frames[50:70])[1])
    np.testing.assert_allclose(*results, atol=1e-4)


def test_a_turned_mirror_is_stopped_too_and_the_guard_can_be_left_out():
    turned = benches.interaction(SENSOR, benches.actuators(SENSOR, 90), 0.2)
    with pytest.warns(UserWarning, match="ran away"):
        assert not run(build(), sky()[:200], turned)[2][-1]
    assert run(build(guard=False), sky()[:50], -MATRIX)[2].all()


def test_a_wrong_sign_is_named_behind_a_sensor_that_saturates():
    loop = build()
    with pytest.warns(UserWarning, match="wrong sign"):
        run(loop, 2 * sky()[:150], -MATRIX, sensor=lambda slopes: 3 * np.tanh(slopes / 3))
    assert not loop.closed


def test_a_high_gain_that_swings_the_mirror_behind_saturated_spots_is_stopped():
    def sensor(slopes):
        return slopes * np.exp(-((slopes / 4) ** 2))  # A spot that leaves its window is lost.

    with pytest.warns(UserWarning, match="ran away.*gain is too high"):
        _, commands, closed = run(build(gain=1.7), sky(), 0.7 * MATRIX, sensor=sensor)
    assert not closed[130:].any()
    assert abs(commands).max() < 20
    loop = build(gain="auto")
    left, commands, closed = run(loop, sky(), 0.5 * MATRIX, sensor=sensor)
    assert closed.all()
    assert left[100:].std(axis=1).max() < 0.4 * sky().std()


def pulse(start, length):
    return np.sin(np.pi * np.clip((T - start) / length, 0, 1)) ** 2


SKIES = {
    "faint star": lambda: sky() + 8 * noise(),
    "cloud": lambda: sky() + (0.3 + 12 * pulse(200, 300)) * noise(),
    "sudden noise": lambda: sky() + np.where(abs(T - 300) < 70, 15, 0.3) * noise(),
    "flickering star": lambda: sky() + np.exp(1.2 * noise(1)[:, :1]) * noise(),
    "gust": lambda: sky() * np.where(abs(T - 300) < 50, 6, 1),
    "swelling gust": lambda: sky() * (1 + 10 * pulse(200, 40) + 20 * pulse(400, 12)),
    "fast wind": lambda: benches.blown(SENSOR, 0.05 * T[:, 0] + 2 * (T[:, 0] - 300).clip(0)),
    "knock": lambda: sky() + 40 * TILT * (pulse(200, 8) + pulse(300, 20) + pulse(400, 60)),
    "vibration": lambda: sky() + 15 * TILT * pulse(200, 400) * np.sin(0.8 * T),
    "tilt at start-up": lambda: sky() + 200 * TILT,
    "slewing": lambda: sky() + 3 * TILT * (T - 300).clip(0, 40),
    "shutter opens": lambda: 3 * sky() * (T > 5),
}


@pytest.mark.slow
@pytest.mark.parametrize("saturation", [np.inf, 6.0], ids=["linear", "saturating"])
@pytest.mark.parametrize("name", SKIES)
def test_a_difficult_sky_leaves_the_loop_closed(name, saturation):
    frames = SKIES[name]() + 0.2 * noise(2)
    for options in ({"gain": 0.2}, {"gain": 1.0}, {"gain": "auto", "stroke": 60.0}):
        _, _, closed = run(
            build(**options), frames, sensor=lambda s: s.clip(-saturation, saturation)
        )
        assert closed.all()


@pytest.mark.parametrize("name", ["faint star", "tilt at start-up"])
def test_the_usual_ones_do_not_even_move_a_command(name):
    with_guard, without = (run(build(guard=guard), SKIES[name]())[1] for guard in (True, False))
    assert np.array_equal(with_guard, without)


@pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.slow)])
def test_with_lasers_a_wrong_sign_is_stopped_and_their_jitter_is_not(backend):
    stars = [GuideStar(SENSOR, d, 90e3, 0.5) for d in [(5, 0), (-5, 0)]] + [GuideStar(SENSOR)]
    mirror = Mirror.for_sensor(SENSOR)
    one = sparse.csr_array(SENSOR.matrix[:, SENSOR.nodes.ravel()] @ mirror.matrix(SENSOR.points))
    matrix, frames = sparse.vstack([one] * 3), np.tile(sky()[:150], 3)
    frames[:, : 2 * len(TILT)] += np.kron(np.exp(T[:150] / 30) * noise()[:150, :2], TILT)

    def loop():
        solver = Tomography(stars, benches.TURBULENCE, [0, 5e3], [2, 1], 2, backend=backend)
        return PseudoOpenLoop(solver, mirror, gain=0.7, delay=2)

    _, commands, closed = run(loop(), frames, matrix)
    assert closed.all()
    assert (abs(np.diff(commands, axis=0)).max(axis=1) > 0).all()
    with pytest.warns(UserWarning, match="wrong sign"):
        assert not run(loop(), frames[:25], -matrix)[2][-1]
