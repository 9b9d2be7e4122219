"""What a control law remembers between frames, as arrays that lie wherever the law runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from frim_gpu.system.operators import Configuration

TRACE = 64
"""The frames of telemetry that a law keeps for the guard, the probe and the automatic gain."""

BATCH = 8
"""The frames of features that it keeps for the predictor's learner."""

STENCIL, RATES = 5, (1.0, 0.4, 0.14)
"""The side of the predictor's stencil, and the rates of its running means over the loop's gain."""

PLANES = 1 + len(RATES)


def _record(names: str) -> np.dtype:
    return np.dtype((np.record, [(name, np.float64) for name in names.split()]))


SETTINGS = _record(
    "gain leak max_change delay scale reuse least_limit damping bias_leak reach floor"
)
"""What the host tells a law.

`scale` is the true mirror over its model. `least_limit` is the least of the outlier limits.
`damping` sets the bias integrator's rate, `reach` is the predictor's largest correction, and 0
turns either off. `floor` is the least baseline of the guard, and infinity turns it off.
"""

STATUS = _record("closed held age keep calm excess level residual open_loop sky baseline usual")
"""What a frame tells the next. `age` counts the frames since closing, and the rest after it
belong to `guard`."""


class State(NamedTuple):
    """The arrays of a law. Those that are rings have a row for each frame, by its clock."""

    settings: Any
    status: Any
    limits: Any  # Of outliers.
    trust: Any
    bounds: Any
    sizes: Any  # Of a unit of each command, so that commands in different units can be summed.
    taps: Any

    commands: Any
    rest: Any  # Where an open loop holds the commands: after a runaway, the last good ones.
    candidate: Any  # The commands that will be the last good ones, if they go on doing well.
    bias: Any
    push_mean: Any
    push_size: Any
    total: Any  # The sum of the slopes since the bias last moved.
    phase: Any
    surface: Any
    opened: Any  # The pseudo-open-loop slopes.
    mirror: Any  # A ring of D c. Only as many rows as the delay needs are in use.
    trace: Any  # A ring of the watched slopes: the residual, the pseudo-open-loop, and D c.
    samples: Any  # A ring of the phase that the mirror can correct.

    planes: Any  # The predictor's: this frame's phase with a margin, and its running means.
    carried: Any  # What the means add to its next correction.
    correction: Any
    features: Any  # A ring of what it learns from.

    target: Any  # These two are scratch.
    fitted: Any


def allocate(configuration: Configuration, zeros: Callable[..., Any], dtype: np.dtype) -> State:
    """Return a state of zeros, given `zeros(shape, dtype)`."""
    c = configuration
    (count, nodes), slopes = c.fit.matrix.shape, c.distant.shape[1]
    shapes: dict[str, tuple[int, ...]] = {
        "mirror": (c.depth, slopes),
        "trace": (TRACE, 3, c.watched.shape[1]),
        "samples": (TRACE, c.sampling.matrix.shape[0]),
        "planes": (PLANES, c.extension.matrix.shape[0]),
        "features": (BATCH, c.features.matrix.shape[0]),
        "taps": (PLANES * STENCIL**2,),
    }
    for length, names in (
        (count, "bounds sizes commands rest candidate bias push_mean push_size fitted"),
        (slopes, "limits trust total opened"),
        (nodes, "phase surface target carried correction"),
    ):
        shapes |= dict.fromkeys(names.split(), (length,))
    records = (zeros((kind.itemsize // 8,), np.dtype(np.float64)) for kind in (SETTINGS, STATUS))
    return State(*records, **{name: zeros(shape, dtype) for name, shape in shapes.items()})
