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

# The board's words. Those that different threads write lie on different cache lines.
_LINE = 16
_TASK, _ARGUMENTS, _LENGTH, _BANDS, _DISMISSED = range(5)
_DONE, _SEATS = _LINE, 2 * _LINE
_QUEUE, _ASLEEP, _LOCK = range(3)  # Of each seat. A queue is (last band << 32) + next band.

Sums = tuple[float, float]


class Team(NamedTuple):
    """The memory through which threads share a loop. The calling thread has seat 0."""

    board: Array
    sums: Array  # Two for each band.


class Crew:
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
        for seat in range(1, self._threads):
            helper = threading.Thread(None, self._assist, "frim-gpu", (team, seat), daemon=True)
            helper.start()
        return Pinned(team)

    def _new_team(self) -> Team:
        board = simd.zeros(_SEATS + self._threads * _LINE, np.dtype(np.int64))
        return Team(board, simd.zeros(2 * MAX_BANDS, np.dtype(np.float64)))

    def _forget(self) -> None:
        """No thread survives a fork, so the next frame must start a new team."""
        if vars(self).pop("team", None):
            self._dismissal.detach()


@inline
def alone(team: Team) -> Team:
    """Return a team that shares nothing out, for the summing loops within a band."""
    return Team(team.board[:0], team.sums)


def banded(body: Callable[..., Any], largest: bool = False) -> Callable[..., Sums]:
    """Turn `body(start, stop, *args)` into `loop(team, length, grain, *args)`.

    The bands start at multiples of `LANES`, and are about `grain` long. The body returns nothing,
    one number or two. The loop returns two: their sums over the bands, or else their `largest`.
    """
    return sync.as_task(_largest if largest else _total, inline(body))


@kernel
def _total(team: Team, length: int, grain: int, task: int, arguments: int) -> Sums:
    if length < 2 * grain or not len(team.board):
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
    board = team.board
    seats = _count_seats(team)
    bands = min(max(length // grain, 1), MAX_BANDS)
    board[_TASK], board[_ARGUMENTS], board[_LENGTH], board[_BANDS] = task, arguments, length, bands
    if seats == 1:
        for band in range(bands):
            _run(team, band)
        return bands
    sync.publish(board, _DONE, 0)
    for seat in range(seats - 1, -1, -1):
        first = -(-bands * seat // seats)
        last = -(-bands * (seat + 1) // seats)
        if first < last:
            sync.publish(board, _word(seat, _QUEUE), (last << 32) + first)
            _wake(board, seat)
    _take_bands(team, 0)
    waited = 0
    while sync.read(board, _DONE) < bands:
        waited += 1
        if not _linger(waited):
            sync.nap(1)  # A helper of lower priority may be waiting for this very core.
    return bands


@kernel
def _take_bands(team: Team, own: int) -> None:
    """Run this seat's bands, and then whatever the others have not begun."""
    board = team.board
    seats = _count_seats(team)
    finished = 0
    for offset in range(seats):
        queue = _word((own + offset) % seats, _QUEUE)
        # A loop cannot end while we hold one of its bands, so the board then stands still.
        while _next_band(sync.read(board, queue)) >= 0:
            band = _next_band(sync.add(board, queue, 1))
            if band >= 0:
                _run(team, band)
                finished += 1
    if finished:
        sync.add(board, _DONE, finished)


@inline
def _run(team: Team, band: int) -> None:
    board = team.board
    length, bands = board[_LENGTH], board[_BANDS]
    start = length * band // bands & -LANES
    stop = length * (band + 1) // bands & -LANES if band + 1 < bands else length
    sums = sync.run_task(board[_TASK], board[_ARGUMENTS], start, stop)
    team.sums[2 * band], team.sums[2 * band + 1] = sums


@simd.cached
def _assist(team: Team, seat: int) -> None:
    """The life of a helper."""
    board, waited = team.board, 0
    lock = board[_word(seat, _LOCK)] = sync.new_lock()
    sync.acquire(lock, 1)
    while not sync.read(board, _DISMISSED):
        waited += 1
        if _next_band(sync.read(board, _word(seat, _QUEUE))) >= 0:
            _take_bands(team, seat)
            waited = 0
        elif not _linger(waited):
            # Whoever else clears this flag releases the lock.
            sync.swap(board, _word(seat, _ASLEEP), 1)
            if not (sync.read(board, _DISMISSED) and sync.swap(board, _word(seat, _ASLEEP), 0)):
                sync.acquire(lock, 1)
            waited = 0
    sync.release(lock)
    sync.free_lock(lock)


@simd.cached
def _dismiss(team: Team) -> None:
    sync.swap(team.board, _DISMISSED, 1)
    for seat in range(_count_seats(team)):
        _wake(team.board, seat)


@inline
def _wake(board: Array, seat: int) -> None:
    if sync.read(board, _word(seat, _ASLEEP)) and sync.swap(board, _word(seat, _ASLEEP), 0):
        sync.release(board[_word(seat, _LOCK)])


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
def _word(seat: int, field: int) -> int:
    return _SEATS + seat * _LINE + field


@inline
def _count_seats(team: Team) -> int:
    return (len(team.board) - _SEATS) // _LINE
