"""Threads that share one frame, on the Numba back end."""

import gc
import os
import threading
import time

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.benchmark.cases import variant
from tests import oracles
from tests.test_reconstructor import run_python

SENSOR = fg.ShackHartmann(oracles.spider(150)[7:])  # Large enough for many bands.
SLOPES = np.random.default_rng(0).normal(size=(3, SENSOR.n_slopes)).astype(np.float32)
SLOPES[1, ::50] = np.nan


def build(**options):
    options = {"backend": "numba", "iterations": 2, "coarse": False, **options}
    return fg.Reconstructor(SENSOR, fg.Kolmogorov(1.0), **options)


def exercise(rec):
    rec.reset()
    steps = [rec.step(SLOPES[0]), rec.step(SLOPES[1]), rec.step(SLOPES[2], weights=SLOPES[0] ** 2)]
    return np.array([*steps, rec.reconstruct(SLOPES[0]), *rec.reconstruct(SLOPES)])


def helpers():
    return {thread for thread in threading.enumerate() if thread.name == "frim-gpu"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": fg.ASAP()},
        pytest.param({"unknowns": "w"}, marks=pytest.mark.slow),
        pytest.param({"coarse": True, "noise": 0.1}, marks=pytest.mark.slow),
    ],
    ids=["frim", "asap", "w", "learned modes"],
)
def test_no_bit_depends_on_the_threads(options):
    alone = build(**options)
    assert bool(len(alone._problem.modes)) == ("coarse" in options)
    expected = exercise(alone)
    assert oracles.relative(expected, exercise(variant(alone, "numpy", 2))) < 1e-3
    for threads in (2, 3, 40):  # The last is far more than there are cores.
        rec = variant(alone, "numba", 2, threads)
        for _ in range(10):
            assert np.array_equal(exercise(rec), expected)


@pytest.mark.skipif(not hasattr(time, "pthread_getcpuclockid"), reason="no clock for a thread")
def test_helpers_sleep_between_frames_wake_for_the_next_and_end_with_their_owner():
    others = helpers()
    rec = build(threads=3)
    ours = helpers() - others
    assert len(ours) == 2

    def running_time():
        return [time.clock_gettime_ns(time.pthread_getcpuclockid(t.ident)) for t in ours]

    def at_rest():
        before = running_time()
        time.sleep(0.1)
        return running_time() == before

    for _ in range(2):
        assert any(at_rest() for _ in range(100))
        before = running_time()
        rec.step(SLOPES[0])
        assert any(at_rest() for _ in range(100))
        assert all(np.greater(running_time(), before))
    del rec
    gc.collect()
    for thread in ours:
        thread.join(30)
        assert not thread.is_alive()


FORKS = """
import os, signal, threading
import numpy as np
from tests.backends.test_threads import SLOPES, build, helpers

rec = build(threads=3)
expected = rec.reconstruct(SLOPES[0])

def keep_busy():
    while True:
        rec.step(SLOPES[2])

def fork():
    if child := os.fork():
        return os.waitpid(child, 0)[1]
    signal.alarm(60)
    right = np.array_equal(rec.reconstruct(SLOPES[0]), expected) and len(helpers()) == 2
    os._exit(not (right and np.isfinite(rec.step(SLOPES[0])).all()))

assert fork() == 0
if hasattr(os, "sched_setaffinity"):  # All on one core, and forked in the middle of a frame.
    for thread in threading.enumerate():
        os.sched_setaffinity(thread.native_id, [min(os.sched_getaffinity(0))])
threading.Thread(target=keep_busy, daemon=True).start()
assert not any(fork() for _ in range(5))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_or_crowded_process_gets_the_same_answer():
    run_python(FORKS)
