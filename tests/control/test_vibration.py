"""Narrow lines are found and cancelled, on a bench that owes nothing to the loop's models."""

import copy
from functools import cache

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.control import PseudoOpenLoop
from frim_gpu.simulation import Config
from frim_gpu.simulation.telescope import build_plant
from tests.conftest import choose
from tests.control import benches
from tests.emulator import standin
from tests.oracles import relative
from tests.tomography import field, sky

SENSOR = fg.ShackHartmann.annular(8, 0, 0.5)
MIRROR = field.disc_mirror(SENSOR, 0.5, 0)
FRAMES = 3400
SHAPES = {"tip": lambda z: z.real, "tilt": lambda z: z.imag, "focus": lambda z: abs(z) ** 2}
THREE = [("tip", 20, 1.2, 0), ("tip", 123, 0.6, 0), ("tilt", 200, 0.3, 0)]
slow = pytest.mark.slow


@cache
def bench():
    return field.Bench(field.five_stars(SENSOR, 0)[:1], [MIRROR], [(0, 0)])


@cache
def wind():
    return bench().turbulence(FRAMES, waves=300)


def shaken(bench, lines, frames):
    """Return the slopes and the phases of lines: a mode, Hz at 1 kHz, rad RMS, and Hz a second."""
    t = np.arange(frames) / 1e3
    slopes = phases = 0
    for mode, hertz, size, drift in lines:
        own, shape = (a[:, 0] for a in bench.see({0: lambda z, m=mode: SHAPES[m](z)[:, None]}))
        series = size * 2**0.5 / shape.std() * np.sin(2 * np.pi * t * (hertz + drift * t / 2))
        slopes = slopes + np.outer(series, own)
        phases = phases + np.outer(series, shape)
    return slopes, phases


def loop_of(backend="numba", **options):
    rec = fg.Reconstructor(SENSOR, sky.TURBULENCE, 0.7, backend=backend, iterations=3)
    options = {"gain": 0.7, "delay": 2, "vibration": True} | options
    return PseudoOpenLoop.from_interaction(rec, bench().matrix, **options)


def run(loop, lines, **options):
    """Return the variance after 3,000 frames, each line's share that is left, and the commands."""
    slopes, phases = (a + b for a, b in zip(wind(), shaken(bench(), lines, FRAMES), strict=True))
    variances, commands = bench().run(loop.step, slopes, phases, **options)
    residual = (phases - commands @ bench().shapes.T)[3000:]
    t = np.arange(3000, FRAMES) / 1e3
    left = []
    for mode, hertz, size, drift in lines:
        shape = bench().see({0: lambda z, m=mode: SHAPES[m](z)[:, None]})[1][:, 0]
        series = residual @ shape / len(shape) / shape.std()
        wave = np.exp(2j * np.pi * t * (hertz + drift * t / 2))
        left.append(2**0.5 * abs(np.mean(series * wave)) / size)
    return variances[3000:].mean(), np.array(left), commands


@cache
def calm(**options):
    return run(loop_of(vibration=False, **options), [])[0]


def test_three_lines_are_cut_to_a_quarter():
    loop = loop_of()
    variance, left, _ = run(loop, THREE)
    assert left.max() < 0.25
    assert variance < 1.05 * calm()
    for mode, hertz, size, _ in THREE:
        near = pytest.approx(hertz / 1e3, abs=5e-4), pytest.approx(size, rel=0.15)
        assert (mode, *near) in loop.vibrations


@slow
@pytest.mark.parametrize("hertz", [25, 70, 190])
def test_a_drifting_line_is_cut_to_a_half(hertz):
    assert run(loop_of(), [("focus", hertz, 0.5, 1), ("tip", hertz, 1, -1)])[1].max() < 0.5


@slow
def test_with_no_line_it_costs_nothing():
    assert run(loop_of(), [])[0] < 1.02**2 * calm()


@slow
@pytest.mark.parametrize("option", [{"gain": "auto"}, {"predict": True}], ids=str)
def test_the_gain_and_the_predictor_answer_to_the_turbulence_alone(option):
    still = loop_of(vibration=False, **option)
    loop = loop_of(**option)
    assert run(loop, THREE)[0] < 1.1 * run(still, [])[0]
    assert (loop.gain, loop.predicting) == (pytest.approx(still.gain, rel=0.25), still.predicting)


@slow
def test_lost_frames_and_a_closed_shutter_do_no_harm():
    def sense(t, frame):
        return frame * np.nan if t % 97 == 0 or 1500 < t < 1900 else frame

    loop = loop_of()
    assert run(loop, THREE, sense=sense)[1].max() < 0.25
    assert loop.closed


@slow
def test_it_stands_aside_where_it_does_harm_and_then_finds_the_phase():
    """With a frame more delay than it is told, the phase at 330 Hz is a third of a turn out."""
    lines = [("tip", 330, 1.0, 0)]
    loop = loop_of(gain=0.3)
    _, left, commands = run(loop, lines, delay=3)
    without = run(loop_of(gain=0.3, vibration=False), lines, delay=3)[2]
    assert abs(commands).max() < 2 * abs(without).max()
    (line,) = loop.supervisor.vibration_tuner.lines[0]
    assert line.failures == 1
    assert left.max() < 0.25


@slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("share", [0, -1], ids=["a dead mirror", "a reversed one"])
def test_the_guards_promise_holds(share):
    lines = [("tip", 60, 6.0, 0)]
    healthy = abs(run(loop_of(), lines)[2]).max()
    loop = loop_of()
    mirror = benches.Delay(loop.commands, 2)
    largest = 0
    for t, frame in enumerate(wind()[0] + shaken(bench(), lines, FRAMES)[0]):
        assert t != 2000 or (loop.vibrations and loop.closed)
        mirror.send(loop.step(frame - (1 if t < 2000 else share) * bench().matrix @ mirror.shown()))
        largest = max(largest, abs(loop.commands).max())
    assert largest < 5 * healthy
    assert loop.fault


def tuned(backend, **options):
    """Return a loop whose resonators are at work from its first frame."""
    loop = loop_of(backend, delay=1.5, guard=False, **options)
    loop.law.tuning[:, 1] = np.cos(0.4), np.sin(0.4), 0.05, -0.1, 0.2
    return loop


@pytest.mark.parametrize("backend", ["numba", pytest.param("emulated-tile", marks=slow)])
def test_each_back_end_runs_the_same_frame(backend, monkeypatch):
    offload = np.where(np.arange(len(MIRROR.alive)) == 40, 5, 0)
    ours, plain = (tuned(name, offload=offload) for name in (choose(backend, monkeypatch), "numpy"))
    for t, frame in enumerate(wind()[0][:14] + shaken(bench(), THREE, 14)[0]):
        for loop in (ours, plain):
            loop.step(frame * np.nan if t == 4 else frame)
            loop.skip(int(t == 7))
            loop.closed = t != 10
        assert relative(ours.commands, plain.commands) < 1e-3
        ours = copy.copy(ours) if t == 8 else ours
    assert np.allclose(ours.law.history, plain.law.history, atol=1e-3, equal_nan=True)
    assert np.nanmax(abs(plain.law.history[:, 0])) > 0.1


@slow
@pytest.mark.emulated
def test_a_gpus_frame_gains_no_wait(monkeypatch):
    machine = standin.install(monkeypatch)
    frame = standin.asarray(wind()[0][0].astype(np.float32))
    counts = []
    for vibration in (False, True):
        loop = loop_of("cuda", vibration=vibration, guard=False)
        loop.law.history[:] = np.random.default_rng(0).normal(size=loop.law.history.shape)
        loop.law.clock = 570
        machine.counts.clear()
        for _ in range(20):
            loop.step(frame)
        counts.append(dict(machine.counts))
    assert counts[0] == counts[1]


def test_the_simulated_plant_has_the_lines_that_it_is_given():
    lines = [{"mode": "focus", "frequency": 125.0, "rms": 100e-9}]
    small = {"frames": 8, "sensor.subapertures": 6, "telescope.diameter": 1.2}
    plants = [
        build_plant(Config().replace(small | {"telescope.vibrations": v})) for v in (lines, [])
    ]
    added = np.subtract(*([e.phase for e in plant.exposures()] for plant in plants))
    assert np.mean(added**2 @ plants[0].area) ** 0.5 == pytest.approx(2 * np.pi / 5, rel=1e-3)
    assert np.allclose(added[:4], -added[4:], atol=1e-3)
