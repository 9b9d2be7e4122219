"""Threads that share the loops of one frame.

A loop is cut into bands, by its length alone, and the bands' sums are added in order. So no bit
of a result depends on how many threads there are, or on which of them ran a band.

The calling thread deals the bands out, and runs any that nobody else has taken. It never waits
for a helper to arrive, so helpers that sleep, lack a core, or were lost in a fork cost only speed.
"""

import threading
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numba
import numpy as np

from frim_gpu.backends.numba import primitives as sync
from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.pinning import Pinned
from frim_gpu.backends.numba.simd import LANES, inline, kernel
from frim_gpu.support.checks import Array
from frim_gpu.support.machine import after_fork

MAX_BANDS = 64
"""The most bands of a loop, and so the most threads that can help."""

# A waiting thread polls, then offers its core between polls, and after about 2 ms it sleeps.
_POLLS, _YIELDS = 2000, 4000

# The control words. Those that different threads write lie on different cache lines.
_LINE = 16
_TASK, _ARGUMENTS, _LENGTH, _BANDS, _DISMISSED = range(5)
_DONE, _WORKERS = _LINE, 2 * _LINE
_QUEUE, _ASLEEP, _LOCK = range(3)  # Of each worker. A queue is (last band << 32) + next band.

Sums = tuple[float, float]


class Team(NamedTuple):
    """The memory through which threads share a loop. The calling thread is worker 0."""

    control_words: Array
    sums: Array  # Two for each band.


class WorkerPool:
    """The helper threads of a team. They start when it is first used, and end with this object."""

    def __init__(self, threads: int = 1) -> None:
        self._threads = min(threads, MAX_BANDS)
        if threads > 1:
            # Compiled here, since a forked process may find the compiler's lock taken for good.
            kind = numba.typeof(self._new_team())
            self._assist = _assist.compile((kind, numba.int64))
            self._dismiss = _dismiss.compile((kind,))
            after_fork(self._forget)

    @cached_property
    def team(self) -> Pinned:
        """The team, for a compiled function to unpin."""
        team = self._new_team()
        if self._threads > 1:
            self._dismissal = weakref.finalize(self, self._dismiss, team)
        for worker_index in range(1, self._threads):
            helper = threading.Thread(
                None, self._assist, "frim-gpu", (team, worker_index), daemon=True
            )
            helper.start()
        return Pinned(team)

    def _new_team(self) -> Team:
        control_words = simd.zeros(_WORKERS + self._threads * _LINE, np.dtype(np.int64))
        return Team(control_words, simd.zeros(2 * MAX_BANDS, np.dtype(np.float64)))

    def _forget(self) -> None:
        """No thread survives a fork, so the next frame must start a new team."""
        if vars(self).pop("team", None):
            self._dismissal.detach()


@inline
def alone(team: Team) -> Team:
    """Return a team that shares nothing out, for the summing loops within a band."""
    return Team(team.control_words[:0], team.sums)


def banded(body: Callable[..., Any], largest: bool = False) -> Callable[..., Sums]:
    """Turn `body(start, stop, *args)` into `loop(team, length, grain, *args)`.

    The bands start at multiples of `LANES`, and are about `grain` long. The body returns nothing,
    one number or two. The loop returns two: their sums over the bands, or else their `largest`.
    """
    return sync.as_task(_largest if largest else _total, inline(body))


@kernel
def _total(team: Team, length: int, grain: int, task: int, arguments: int) -> Sums:
    if length < 2 * grain or not len(team.control_words):
        return sync.run_task(task, arguments, 0, length)
    first = second = 0.0
    for band in range(_share(team, length, grain, task, arguments)):
        first += team.sums[2 * band]
        second += team.sums[2 * band + 1]
    return first, second


@kernel
def _largest(team: Team, length: int, grain: int, task: int, arguments: int) -> Sums:
    first = second = -np.inf
    for band in range(_share(team, length, grain, task, arguments)):
        first = max(first, team.sums[2 * band])
        second = max(second, team.sums[2 * band + 1])
    return first, second


@kernel
def _share(team: Team, length: int, grain: int, task: int, arguments: int) -> int:
    """Run a loop, and return its number of bands.

    A thread is dealt the same part of every loop, which its cache therefore holds.
    """
    control_words = team.control_words
    workers = _count_workers(team)
    bands = min(max(length // grain, 1), MAX_BANDS)
    control_words[_TASK] = task
    control_words[_ARGUMENTS] = arguments
    control_words[_LENGTH] = length
    control_words[_BANDS] = bands
    if workers == 1:
        for band in range(bands):
            _run(team, band)
        return bands
    sync.publish(control_words, _DONE, 0)
    for worker_index in range(workers - 1, -1, -1):
        first = -(-bands * worker_index // workers)
        last = -(-bands * (worker_index + 1) // workers)
        if first < last:
            sync.publish(control_words, _word(worker_index, _QUEUE), (last << 32) + first)
            _wake(control_words, worker_index)
    _take_bands(team, 0)
    waited = 0
    while sync.read(control_words, _DONE) < bands:
        waited += 1
        if not _linger(waited):
            sync.nap(1)  # A helper of lower priority may be waiting for this very core.
    return bands


@kernel
def _take_bands(team: Team, worker_index: int) -> None:
    """Run this worker's bands, and then whatever the others have not begun."""
    control_words = team.control_words
    workers = _count_workers(team)
    finished = 0
    for offset in range(workers):
        queue = _word((worker_index + offset) % workers, _QUEUE)
        # A loop cannot end while we hold one of its bands, so the words then stand still.
        while _next_band(sync.read(control_words, queue)) >= 0:
            band = _next_band(sync.add(control_words, queue, 1))
            if band >= 0:
                _run(team, band)
                finished += 1
    if finished:
        sync.add(control_words, _DONE, finished)


@inline
def _run(team: Team, band: int) -> None:
    control_words = team.control_words
    length = control_words[_LENGTH]
    bands = control_words[_BANDS]
    start = length * band // bands & -LANES
    stop = length * (band + 1) // bands & -LANES if band + 1 < bands else length
    sums = sync.run_task(control_words[_TASK], control_words[_ARGUMENTS], start, stop)
    team.sums[2 * band], team.sums[2 * band + 1] = sums


@simd.cached
def _assist(team: Team, worker_index: int) -> None:
    """The life of a helper."""
    control_words = team.control_words
    asleep = _word(worker_index, _ASLEEP)
    waited = 0
    lock = control_words[_word(worker_index, _LOCK)] = sync.new_lock()
    sync.acquire(lock, 1)
    while not sync.read(control_words, _DISMISSED):
        waited += 1
        if _next_band(sync.read(control_words, _word(worker_index, _QUEUE))) >= 0:
            _take_bands(team, worker_index)
            waited = 0
        elif not _linger(waited):
            # Whoever else clears this flag releases the lock.
            sync.swap(control_words, asleep, 1)
            if not (sync.read(control_words, _DISMISSED) and sync.swap(control_words, asleep, 0)):
                sync.acquire(lock, 1)
            waited = 0
    sync.release(lock)
    sync.free_lock(lock)


@simd.cached
def _dismiss(team: Team) -> None:
    sync.swap(team.control_words, _DISMISSED, 1)
    for worker_index in range(_count_workers(team)):
        _wake(team.control_words, worker_index)


@inline
def _wake(control_words: Array, worker_index: int) -> None:
    asleep = _word(worker_index, _ASLEEP)
    if sync.read(control_words, asleep) and sync.swap(control_words, asleep, 0):
        sync.release(control_words[_word(worker_index, _LOCK)])


@inline
def _linger(waited: int) -> bool:
    """Pass a moment, and return whether it is still too early to sleep."""
    if waited > _POLLS:
        sync.yield_core()
    return waited < _POLLS + _YIELDS


@inline
def _next_band(queue: int) -> int:
    """Return the first band that a queue still holds, or -1."""
    band = queue & 0xFFFFFFFF
    return band if band < queue >> 32 else -1


@inline
def _word(worker_index: int, field: int) -> int:
    return _WORKERS + worker_index * _LINE + field


@inline
def _count_workers(team: Team) -> int:
    return (len(team.control_words) - _WORKERS) // _LINE
