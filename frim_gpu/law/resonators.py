"""The vibration canceller's share of a frame: a few resonators for each of tip, tilt and focus.

It is a loop around the law, which is not told of its commands. So the pseudo-open-loop slopes are
those of the sky less what has been cancelled, and the solver, the predictor and the automatic gain
see the turbulence alone. A resonator integrates what the estimate still has at its own frequency,
turned by the phase that the delay takes. This is adaptive feedforward cancellation, as in Bodson,
Sacks and Khosla (IEEE Trans. Autom. Control 39, 1939).

`control/supervision/vibration.py` tunes them.
"""

import math
from typing import NamedTuple

import numpy as np

from frim_gpu.support.checks import Array

NAMES = "tip", "tilt", "focus"
"""The modes, which are Noll's Z2 to Z4 in radians RMS."""

MODES, LINES = len(NAMES), 4
"""How many there are, and the resonators of each."""

HISTORY = 1024
"""The frames that are kept for the host."""

FIELDS = 5
"""Of a resonator's tuning: its pole and its gain, both complex, and the limit on its size."""


class LowModes(NamedTuple):
    """How a law reads those modes, and makes them. They have no rows if it cancels nothing."""

    rows: Array = np.empty(0, np.intp)  # (K,): some entries of the estimate,
    weights: Array = np.empty((0, 0))  # (MODES, K): and what each adds to a mode.
    commands: Array = np.empty((0, 0))  # (MODES, A)


def resonate(
    estimate: Array,
    modes: LowModes,
    is_closed: bool,
    has_moved: bool,
    tuning: Array,
    oscillators: Array,
    cancelled: Array,
    cancelling: Array,
    row: Array,
) -> None:
    """Take a frame's estimate, and set what the next commands are `cancelling`.

    `cancelled` has what the present ones are, and then the last estimate of each mode. The `row` of
    the history gets the same.
    """
    tip = tilt = focus = 0.0
    for k in range(len(modes.rows)):
        value = estimate[modes.rows[k]]
        tip += modes.weights[0, k] * value
        tilt += modes.weights[1, k] * value
        focus += modes.weights[2, k] * value
    for m, amount in enumerate((tip, tilt, focus)):
        measured = math.nan
        if not is_closed:
            cancelled[0, m] = 0
        elif has_moved:
            cancelled[0, m] = cancelling[m]
            measured = amount
        change = measured - cancelled[1, m]  # The turbulence is nearly all slow.
        if not abs(change) < math.inf:
            change = 0.0
        cancelled[1, m] = measured
        row[0, m] = cancelled[0, m]
        row[1, m] = measured
        total = 0.0
        for line in range(LINES):
            own = tuning[m, line]
            z = oscillators[m, line]
            x = own[0] * z[0] - own[1] * z[1] + own[2] * change
            y = own[0] * z[1] + own[1] * z[0] + own[3] * change
            size = math.sqrt(x * x + y * y)
            limit = own[4] if is_closed else 0.0
            share = limit / size if size > limit else 1.0
            z[0] = share * x
            z[1] = share * y
            total += share * x
        cancelling[m] = total
