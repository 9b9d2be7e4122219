"""The delay of a mirror with no matrix yet, from one shape that changes its sign at random."""

from typing import NamedTuple

import numpy as np

from frim_gpu.control.supervision.response import LONGEST, find_response
from frim_gpu.support.checks import Array

MOST_DELAY = LONGEST
"""The longest that can be found, in frames."""


class StepResponse(NamedTuple):
    """How the slopes follow the shape."""

    delay: float  # The mean, in frames.
    settling: int  # The frames until the whole of it shows.
    slopes: Array  # (K,): what it then adds.


def find_step_response(signs: Array, slopes: Array) -> StepResponse | None:
    """Return the response, unless chance could explain it.

    `signs` has the (T,) amounts of the shape that answered (T, K) slopes. Those may be NaN.
    """
    changes = np.diff(slopes, axis=0, prepend=np.nan)
    moves = np.diff(signs, prepend=signs[0])
    # The first half guesses what the shape does to the slopes, and the second tests that. The
    # guess may have either sign, since a move is often undone in the next frame.
    half = len(signs) // 2
    lagged = np.array([np.pad(moves, (lag, 0))[:half] for lag in range(1, LONGEST + 1)])
    guesses = lagged @ np.nan_to_num(changes[:half], posinf=0, neginf=0) / half
    guess = guesses[np.linalg.norm(guesses, axis=1).argmax()]
    unused = np.where(np.arange(len(signs))[:, None] < half, np.nan, changes)
    response = find_response(unused, -signs[:, None] * guess)
    if not (response and response.is_in_range):
        return None
    shown = response.of(moves)[:, None] / response.scale * np.isfinite(changes)
    products = np.sum(shown * np.nan_to_num(changes, posinf=0, neginf=0), axis=0)
    added = products / np.sum(shown**2, axis=0).clip(1e-9)
    return StepResponse(min(response.delay, LONGEST), len(response.taps), added)
