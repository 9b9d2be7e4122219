import copy
import tracemalloc

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.control import Mirror, PseudoOpenLoop
from tests import oracles
from tests.control import benches

SENSOR = fg.ShackHartmann.annular(10, 0.2)
SCREEN = oracles.fourier_screens(SENSOR, 1.0, 1)[0]
SLOPES = SENSOR.slopes(SCREEN)


def build(mirror=None, sensor=SENSOR, iterations=None, **options):
    rec = fg.Reconstructor(sensor, fg.Kolmogorov(1.0), backend="numba", iterations=iterations)
    return PseudoOpenLoop(rec, mirror, **options)


@pytest.mark.parametrize("delay", [1, 2, 3.25])
def test_the_loop_is_a_first_order_filter_whatever_the_delay(delay):
    controller = build(gain=0.6, leak=0.1, delay=delay)
    target = controller.reconstructor.reconstruct(SLOPES).ravel()
    sent = [np.zeros(target.size)] * 5
    for t in range(1, 9):
        lag, fraction = int(delay), delay % 1
        shape = (1 - fraction) * sent[-lag] + fraction * sent[-lag - 1]
        sent.append(controller.step(SLOPES - SENSOR.matrix @ shape).copy())
        assert np.allclose(sent[-1], target * 0.6 / 0.7 * (1 - 0.3**t), atol=2e-3)


def test_modes_through_a_matrix():
    modes = oracles.on_grid(SENSOR, SENSOR.points.T).reshape(2, -1).T
    controller = build(np.linalg.pinv(modes))
    for _ in range(20):
        controller.step(SENSOR.matrix @ modes @ ([2.0, -1.0] - controller.commands))
    assert controller.commands == pytest.approx([2, -1], abs=0.01)


def test_no_command_is_nan_or_past_the_stroke():
    controller = build(stroke=0.1, iterations=2)
    before = controller.step(SLOPES).copy()
    assert np.array_equal(controller.step(SLOPES * np.nan), before)
    assert controller.held
    for scale in (1e300, 1e8, -1e8, 1):
        assert 0.099 < float(abs(controller.step(SLOPES * scale)).max()) <= 0.1


def test_an_open_loop_holds_and_a_refused_change_is_void():
    controller = build()
    before = controller.step(SLOPES).copy()
    controller.update(closed=False)
    with pytest.raises(ValueError, match="leak"):
        controller.update(closed=True, gain=0.1, leak=2)
    assert np.array_equal(controller.step(SLOPES), before)
    assert (controller.gain, controller.closed) == (0.5, False)


@pytest.mark.parametrize("law", ["local", "dense"])
def test_a_frame_allocates_no_array(law):
    sensor = fg.ShackHartmann.annular(32)
    corrector = Mirror.for_sensor(sensor) if law == "local" else fg.zernike_matrix(sensor, 500)
    controller = build(corrector, sensor, iterations=2, delay=1.5)
    sky = np.random.default_rng(0).normal(size=(260, sensor.n_slopes))
    matrix = controller.law.configuration.slopes_of(np.eye(len(controller.commands)))
    frames = benches.close(copy.copy(controller), matrix, sky, 1.5).astype(np.float32)
    for frame in frames[:2]:  # The first gives the guard its level.
        controller.step(frame)
    tracemalloc.start()
    peaks = []
    for some in (frames[2:80], frames[80:]):  # The bias moves, and then the guard looks too.
        for frame in some:
            controller.step(frame)
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert peaks[0] < min(controller.commands.nbytes, controller.phase.nbytes, len(frame))
    assert peaks[1] < frame.nbytes


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("stroke", 0.1, 0),
        ("gain", 1, 50),
        ("leak", 0.5, 2),
        ("max_change", 0.01, -1),
        ("closed", False, 3),
    ],
)
def test_an_assignment_does_what_update_does(name, good, bad):
    assigned, updated, plain = (build(iterations=2) for _ in range(3))
    with pytest.raises((ValueError, TypeError), match=name):
        setattr(assigned, name, bad)
    setattr(assigned, name, good)
    updated.update(**{name: good})
    first, second, third = (
        [c.step(SLOPES).copy() for _ in "ab"] for c in (assigned, updated, plain)
    )
    assert getattr(assigned, name) == good
    assert np.array_equal(first, second)
    assert not np.array_equal(first, third)


def test_preparing_between_frames_changes_nothing():
    early, late = (build(Mirror.for_sensor(SENSOR), delay=2, iterations=2) for _ in range(2))
    for frame in np.random.default_rng(0).normal(size=(100, SENSOR.n_slopes)):
        assert np.array_equal(early.step(frame), late.step(frame))
        early.prepare()
        early.prepare()
