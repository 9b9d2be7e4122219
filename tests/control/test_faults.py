"""Whatever fails, the commands stay small, and the user is told the truth."""

import importlib
import re

import numpy as np
import pytest

import frim_gpu as fg
from bench.campaign import checks
from bench.campaign.faults import PARTS
from frim_gpu.control import PseudoOpenLoop
from frim_gpu.control.supervision.localisation import actuator_answers
from frim_gpu.control.supervision.response import find_response
from tests.backends.test_law import PLACES
from tests.conftest import choose
from tests.control import benches
from tests.control.test_guard import MATRIX, SENSOR, TILT, T, build, noise, run, sky
from tests.sampling import sampled

pytestmark = pytest.mark.filterwarnings("error")


def frames():
    return sky() + 0.3 * noise()


def largest_healthy():
    return abs(run(build(guard=False), frames())[1]).max()


@pytest.mark.parametrize("seed", sampled(range(3 * len(PARTS)), range(2), pytest.mark.slow))
def test_the_campaign(seed):
    case = checks.draw(seed, "numba", ("described", "measured", "pixels"))
    assert not checks.check(case, "numba")[2], str(case)


@pytest.mark.slow
@pytest.mark.parametrize("seed", sampled(range(3 * len(PARTS)), range(len(PARTS))))
def test_the_campaign_with_several_stars(seed):
    case = checks.draw(seed, "numba", ("lasers", "two mirrors"))
    assert not checks.check(case, "numba")[2], str(case)


@pytest.mark.slow
@pytest.mark.parametrize("seed", sampled(range(len(PARTS)), range(2)))
def test_the_campaign_on_numpy(seed):
    case = checks.draw(seed, "numpy", ("described",))
    assert not checks.check(case, "numpy")[2], str(case)


def test_the_campaign_would_see_a_loop_with_no_guard():
    case = checks.draw(list(PARTS).index("mirror"), "numba", ("described",))
    with np.errstate(all="ignore"):
        assert "times a healthy one" in checks.check(case, "numba", "integrator")[2][0]


@pytest.mark.parametrize("place", ["numpy", *PLACES])
def test_a_mirror_that_is_off_meets_the_envelope_on_each_back_end(place, monkeypatch):
    backend = choose(place, monkeypatch)
    xp = importlib.import_module("cupy") if backend == "cuda" else np
    loop = PseudoOpenLoop.from_interaction(benches.reconstructor(SENSOR, backend), MATRIX)
    largest = 0
    with pytest.warns(UserWarning, match="do not answer the mirror"):  # noqa: PT031
        for frame in frames()[:80]:
            commands = loop.step(xp.asarray(frame))
            largest = max(largest, abs(commands if xp is np else commands.get()).max())
    assert not loop.closed
    assert largest < 5 * largest_healthy()


@pytest.mark.parametrize("factor", [0, -1], ids=["dead", "reversed"])
def test_a_few_actuators_are_named_and_left_at_zero(factor):
    loop = build()
    before = run(loop, frames()[:100])[0]
    faulty = MATRIX.copy()
    faulty[:, [48, 49]] *= factor
    with pytest.warns(UserWarning, match="actuators 48, 49 as.*goes on"):
        left, commands, closed = run(loop, frames()[100:], faulty)
    assert closed.all()
    assert "48, 49" in loop.notice
    assert not commands[-1, [48, 49]].any()
    assert abs(commands).max() < 5 * largest_healthy()
    assert left[-100:].std() < 2 * before[20:].std()


def test_an_actuator_is_told_from_spots_of_uneven_gain():
    random = np.random.default_rng(0)
    moves = random.normal(size=(60, MATRIX.shape[1]))
    answers = np.ones(MATRIX.shape[1])
    answers[[37, 38, 62]] = 0, 0, -1
    gains = random.uniform(0.2, 1.5, len(MATRIX))
    gains[:12] = 0
    actual = gains * ((moves * answers) @ MATRIX.T) + random.normal(0, 0.1, (60, len(MATRIX)))
    found = actuator_answers(actual, moves @ MATRIX.T, moves, MATRIX.T)
    assert np.flatnonzero(found.is_wrong(0.4, 0.8)).tolist() == [37, 38, 62]
    assert found.ratio[[37, 38, 62]] == pytest.approx([0, 0, -1], abs=0.1)


@pytest.mark.parametrize("healthy_frames", [0, 100])
@pytest.mark.parametrize("height", [5, 30])
def test_an_actuator_at_its_rail_is_named_and_is_not_fought(height, healthy_frames):
    loop = build()
    run(loop, frames()[:healthy_frames])
    faulty = MATRIX.copy()
    faulty[:, 48] = 0
    bump = height * largest_healthy() * MATRIX[:, 48]
    with pytest.warns(UserWarning, match="goes on"):
        _, commands, closed = run(loop, frames()[100:] - bump, faulty)
    assert closed.all()
    assert re.search(r"actuators? (\d+, )*48\b", loop.notice)
    assert abs(commands).max() < 5 * largest_healthy()


def test_a_steep_aberration_that_the_mirror_can_make_is_corrected():
    loop = build()
    before = run(loop, frames()[:200])[0]
    bump = MATRIX[:, 48] * 25 / abs(MATRIX[:, 48]).max()
    left = run(loop, frames()[200:] + bump * np.minimum(T[:500] / 20, 1))[0]
    assert loop.notice is None
    assert left[-100:].std() < 1.5 * before[50:].std()


def test_centroids_of_no_light_are_left_out_until_the_light_is_back():
    loop = build()
    run(loop, frames()[:200])
    is_dark = np.tile(np.arange(len(TILT) // 2) < 6, 2)
    random = np.random.default_rng(0)

    def vignetted(slopes):
        return np.where(is_dark, random.uniform(-6, 6, len(slopes)), slopes)

    with pytest.warns(UserWarning, match="slopes 0, 1, 2, 3, 4, 5, "):
        run(loop, frames()[200:500], sensor=vignetted)
    is_left_out = np.isnan(loop.open_loop_slopes)
    assert not is_left_out[~is_dark].any()
    assert is_left_out[is_dark].mean() > 0.8
    run(loop, frames()[500:100:-1])
    assert loop.notice is None


@pytest.mark.parametrize("factor", [10, 30])
def test_slopes_in_far_too_large_a_unit_at_closing_do_not_set_the_level(factor):
    with pytest.warns(UserWarning, match="scale is"):
        commands = run(build(), frames()[:150], sensor=lambda slopes: factor * slopes)[1]
    assert abs(commands).max() < 5 * largest_healthy()


def test_a_sensor_that_is_dead_at_closing_is_found():
    with pytest.warns(UserWarning, match="stopped changing"):
        run(build(), frames()[:300], sensor=lambda slopes: 0 * slopes)


def test_slopes_that_fall_to_a_tenth_are_found():
    loop = build()
    run(loop, frames()[:200])
    with pytest.warns(UserWarning, match="do not answer the mirror"):
        run(loop, frames()[200:], sensor=lambda slopes: slopes / 10)


def test_a_wrong_scale_is_told_though_the_loop_is_stable(caplog):
    loop = build(gain=0.2)
    run(loop, frames()[:200])
    assert run(loop, frames()[200:], sensor=lambda slopes: 3.5 * slopes)[2].all()
    assert "scale is 3.5 times too small" in caplog.text


@pytest.mark.parametrize(
    ("blind", "cause"),
    [(lambda t: 8 * noise(1)[t], "only noise"), (lambda t: 0 * TILT, "stopped changing")],
)
def test_a_blind_sensor_holds_the_mirror_until_it_sees_again(blind, cause):
    loop = build()
    before = run(loop, frames()[:150])[0]
    with pytest.warns(UserWarning, match=f"{cause}. The mirror holds"):
        commands = np.array([loop.step(blind(t)).copy() for t in range(700)])
    assert loop.closed
    assert loop.held
    assert cause in loop.notice
    assert np.array_equal(commands[-100], commands[-1])
    assert abs(commands).max() < 5 * largest_healthy()
    after = run(loop, frames()[:300])[0]
    assert loop.notice is None
    assert after[-100:].std() < 1.1 * before[50:].std()


def until_a_trial(loop, *fault, **sensor):
    run(loop, frames()[:100])
    for t in range(100, len(T)):
        run(loop, frames()[t : t + 1], *fault, **sensor)
        if loop.is_under_test:
            return
    pytest.fail("the guard has not tripped")


@pytest.mark.parametrize("frozen", range(15, 45, 3))
def test_a_camera_that_thaws_during_a_trial_leaves_the_loop_closed(frozen):
    loop = build()
    until_a_trial(loop, sensor=lambda _: TILT)
    run(loop, frames()[:frozen], sensor=lambda _: TILT)
    assert run(loop, frames()[frozen:200])[2].all()


def test_commands_that_have_wound_up_are_not_held_when_the_light_goes():
    loop = build()
    until_a_trial(loop, 0 * MATRIX)
    assert abs(loop.commands).max() > 1.5 * largest_healthy()
    for _ in range(100):
        loop.step(np.nan * TILT)
    assert abs(loop.commands).max() <= largest_healthy()


def test_a_neighbouring_lag_is_not_taken_for_a_reversed_mirror():
    """The mirror follows a dither and not a pattern. In this draw, lag 1 seems surer than lag 2."""
    random = np.random.default_rng(2438)
    dither = random.choice([-1.0, 1.0], (15, 40))
    pattern = random.normal(size=40) * random.integers(2, size=(15, 1))
    dither[0] = pattern[0] = 0
    slopes = random.normal(0, 0.3, dither.shape)
    slopes[2:] -= 0.7 * dither[:-2]
    changes = np.diff(slopes, axis=0, prepend=np.nan)
    changes[:3] = np.nan
    response = find_response(changes, dither + pattern)
    assert response is None or response.scale > 0


RARE = {
    "a strong mirror that stops": 510,
    "stuck spots of a laser": 875,
    "a freeze during a trial": 3178,
    "garbage that stays in the modes of stars that are left out": 2412,
    "glitches that are no blindness": 4052,
    "slopes in a far larger unit": 6334,
    "a reversed laser that moves no command far": 6507,
    "garbage that makes the dither faint": 7100,
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", RARE.values(), ids=RARE)
def test_rare_draws_of_the_campaign(seed):
    case = checks.draw(seed, "numba")
    assert not checks.check(case, "numba")[2], str(case)


def test_nothing_is_learned_in_the_dark():
    loop = build(gain="auto", predict=True)
    run(loop, frames()[:400])
    for _ in range(32):
        loop.step(np.nan * TILT)
    state = loop.law.state
    learned = state.commands, state.bias, state.taps, state.planes[1:]
    before = [array.copy() for array in learned]
    gain = loop.gain
    for _ in range(600):
        loop.step(np.nan * TILT)
    assert state.bias.any()
    assert all(map(np.array_equal, before, learned))
    assert loop.gain == gain


def test_a_shaking_image_is_no_answer_to_a_probe():
    loop = build(delay="auto")
    shaken = frames() + 20 * TILT * np.sin(0.9 * T)
    with pytest.warns(UserWarning, match="did not answer"):
        assert not run(loop, shaken, 0 * MATRIX)[2].any()


def test_a_delay_past_the_probes_range_leaves_the_loop_open():
    with pytest.warns(UserWarning, match="did not answer"):
        assert not run(build(delay="auto"), frames(), delay=21)[2].any()


def test_setting_the_delay_keeps_the_scale_and_the_sign():
    loop = build(delay="auto")
    run(loop, frames()[:300], -2 * MATRIX)
    loop.delay = 2
    assert loop.scale == pytest.approx(-2, rel=0.05)
    assert run(loop, frames(), -2 * MATRIX)[2].all()


@pytest.mark.parametrize("later", [1, 3])
@pytest.mark.parametrize("delay", [2, "auto"])
def test_the_automatic_gain_backs_off_when_the_delay_changes(delay, later):
    errors = []
    for loop in (build(gain="auto", delay=delay), build(gain=0.5)):
        run(loop, frames())
        left, _, closed = run(loop, frames()[::-1], delay=later)
        assert closed.all()
        errors.append(left[-200:].std())
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("n", [16, 24])
def test_an_actuator_behind_the_obstruction_is_not_driven_hard(n):
    sensor = fg.ShackHartmann.annular(n, 0.35, 0.2)
    matrix = benches.interaction(sensor, benches.actuators(sensor), 0.2)
    loop = PseudoOpenLoop.from_interaction(benches.reconstructor(sensor), matrix, guard=False)
    benches.close(loop, matrix, benches.blown(sensor, 0.05 * T[:150, 0]))
    norms = np.linalg.norm(matrix, axis=0)
    sizes = abs(loop.commands)
    assert sizes[norms < 0.1 * norms.max()].max() < 2 * sizes[norms > 0.9 * norms.max()].max()
