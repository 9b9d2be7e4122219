"""A slow mirror takes over the mean of what it can make, and the sensor sees nothing of it."""

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop
from tests.control import benches
from tests.tomography import field, sky

TIME = 100  # Frames.


class Stage:
    """A tip-tilt stage, in a unit of its own, before a turned mirror."""

    def __init__(self, n, unit=0.02):
        self.sensor = fg.ShackHartmann.annular(n, 0.14, 0.2)
        self.tilts = unit * np.repeat(np.eye(2), self.sensor.n_slopes // 2, axis=0)
        self.fast = benches.interaction(self.sensor, benches.actuators(self.sensor, 5), 0.2)
        self.matrix = np.hstack([self.tilts, self.fast])
        self.offload = np.append([TIME, TIME], np.zeros(self.fast.shape[1]))

    def loop(self, **options):
        rec = benches.reconstructor(self.sensor)
        return PseudoOpenLoop.from_interaction(rec, self.matrix, offload=self.offload, **options)

    def alone(self):
        return PseudoOpenLoop.from_interaction(benches.reconstructor(self.sensor), self.fast)

    def frames(self, count, tilt=(150, -50)):
        return benches.blown(self.sensor, 0.01 * np.arange(count)) + self.tilts @ tilt


def history(loop, matrix, frames, change=lambda t: None):
    mirror = benches.Delay(loop.commands, 2)
    commands = []
    residuals = []
    for t, frame in enumerate(frames):
        change(t)
        residuals.append(frame - matrix @ mirror.shown())
        mirror.send(loop.step(residuals[-1]))
        commands.append(loop.commands.copy())
    return np.array(commands), np.array(residuals)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n", [8, pytest.param(22, marks=pytest.mark.slow)])
def test_the_stage_takes_the_tilt_in_its_time_and_unseen(n):
    bench = Stage(n)
    frames = bench.frames(600)
    loop = bench.loop()
    commands, residuals = history(loop, bench.matrix, frames)
    untilted = bench.frames(600, (0, 0))
    level, level_residuals = history(bench.loop(), bench.matrix, untilted)
    theirs, usual = history(bench.alone(), bench.fast, frames)
    level_usual = history(bench.alone(), bench.fast, untilted)[1]
    lacking = 150 - (commands - level)[[TIME, 2 * TIME], 0]
    assert lacking[1] / lacking[0] == pytest.approx(1 / np.e, rel=0.15)
    assert (commands - level)[-1, :2] == pytest.approx([150, -50], abs=3)
    assert abs(commands[-1, 2:]).max() < 0.6 * abs(theirs[-1]).max()
    # The stage makes a tilt better than the mirror does, so what is seen of the tilt only falls.
    seen = np.linalg.norm(residuals - level_residuals, axis=1)[20:]
    assert (seen < np.linalg.norm(usual - level_usual, axis=1)[20:]).all()
    assert seen[-1] < 0.5 * seen[0]
    assert "2 modal" in str(loop.registration)


def test_a_change_of_gain_an_opening_and_its_stroke_do_not_jolt_the_stage():
    bench = Stage(8)
    loop = bench.loop(stroke=100.0)

    def change(t):
        loop.update(gain=0.2 if t >= 250 else 0.7, closed=not 300 <= t < 320)

    commands, residuals = history(loop, bench.matrix, bench.frames(400), change)
    assert abs(np.diff(commands[200:, :2], axis=0)).max() < 0.6
    assert commands[-1, 0] == pytest.approx(100)
    assert residuals[-1].std() < 0.3 * bench.frames(1, (0, 0)).std()


@pytest.mark.slow
def test_a_stage_that_does_not_move_is_named_and_is_not_wound_up():
    bench = Stage(8)
    loop = bench.loop()
    with pytest.warns(UserWarning, match="actuator|ran away"):
        commands, _ = history(loop, np.hstack([0 * bench.tilts, bench.fast]), bench.frames(4000))
    healthy, _ = history(bench.loop(), bench.matrix, bench.frames(4000))
    assert abs(commands).max() < 5 * abs(healthy).max()


@pytest.mark.slow
@pytest.mark.parametrize("is_measured", [False, True])
@pytest.mark.parametrize("has_stars", [False, True])
def test_a_woofer_relieves_a_tweeter(has_stars, is_measured):
    sensor = fg.ShackHartmann.annular(10, 0, 0.5)
    mirrors = [field.disc_mirror(sensor, 1.5, 0), field.disc_mirror(sensor, 0.5, 0)]
    stars = field.lasers_and_tip_tilt(sensor) if has_stars else field.five_stars(sensor, 0)[:1]
    bench = field.Bench(stars, mirrors, field.square(12) if has_stars else [(0, 0)])
    few = len(mirrors[0].alive)
    static = bench.see({0: lambda z: (4 * abs(z) ** 2 + 5 * z.real)[:, None]})
    air = [0.2 * a + b.T for a, b in zip(bench.turbulence(900, waves=300), static, strict=True)]

    def solver():
        return (
            bench.tomography("numba")
            if has_stars
            else fg.Reconstructor(sensor, sky.TURBULENCE, 0.7, iterations=3)
        )

    if is_measured:
        offload = TIME * (np.arange(bench.matrix.shape[1]) < few)
        loop = PseudoOpenLoop.from_interaction(solver(), bench.matrix, offload=offload)
        alone = PseudoOpenLoop.from_interaction(solver(), bench.matrix[:, few:])
    else:
        loop = PseudoOpenLoop(solver(), mirrors, gain=0.7, delay=2, offload=[TIME, 0])
        alone = PseudoOpenLoop(solver(), mirrors[1], gain=0.7, delay=2)
    ours, commands = bench.run(loop.step, *air)
    theirs, whole = bench.run(lambda s: np.append(np.zeros(few), alone.step(s)), *air)
    assert ours[-200:].mean() < 1.1 * theirs[-200:].mean()
    means = [bench.shapes[:, few:] @ c[-300:, few:].mean(axis=0) for c in (commands, whole)]
    assert means[0].std() < 0.3 * means[1].std()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offload": [0, 0, 5]}, "each of the"),
        ({"offload": [5]}, "0 for the fast"),
        ({"offload": [0.5, 0]}, "each of the"),
        ({"vibration": True, "feedback": False}, "need feedback"),
    ],
)
def test_what_cannot_be_is_named(options, message):
    sensor = fg.ShackHartmann.annular(4)
    with pytest.raises(ValueError, match=message):
        PseudoOpenLoop(benches.reconstructor(sensor, "numpy"), Mirror.for_sensor(sensor), **options)
