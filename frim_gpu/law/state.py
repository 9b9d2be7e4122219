"""What a control law remembers between frames, as arrays that lie wherever the law runs.

On a GPU they are CuPy's, and only the law's `get` and `put` may touch their values.
"""

import math
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from frim_gpu.law.operators import Configuration
from frim_gpu.law.resonators import LINES, MODES
from frim_gpu.support.checks import Array

TRACE = 64
"""The frames of telemetry that a law keeps for the guard, the probe and the automatic gain."""

BATCH = 8
"""The frames of features that it keeps for the predictor's learner."""

STENCIL, RATES = 5, (1.0, 0.4, 0.14)
"""The side of the predictor's stencil, and the rates of its running means over the loop's gain."""

PLANES = 1 + len(RATES)

_LINE = 16  # Values in a cache line.


def _record(names: str) -> np.dtype:
    return np.dtype((np.record, [(name, np.float64) for name in names.split()]))


SETTINGS = _record(
    "gain leak max_change delay scale fit_warm_start least_limit bias_gain bias_leak "
    "max_prediction floor dealiasing_gain largest_offset"
)
"""What the host tells a law.

`scale` is the true mirror over its model. `least_limit` is the least of the outlier limits.
`bias_gain` sets the bias integrator's rate, `max_prediction` is the predictor's largest
correction, and 0 turns either off. `floor` is the least baseline of the guard, and infinity turns
it off. `dealiasing_gain` multiplies the `dealiasing` operator. `largest_offset` is the most radians
of one slope that the bias integrator takes.
"""

STATUS = _record("closed age keep calm excess level residual open_loop sky baseline usual")
"""What a frame tells the next. `age` counts the lit frames since closing, and the rest after it
belong to `guard`."""


def record(kind: np.dtype, fields: Mapping[str, float]) -> list[float]:
    """Return `SETTINGS` or `STATUS` as a law keeps it, with 0 for a field that is not given."""
    return [fields.get(name, 0.0) for name in kind.names or ()]


class State(NamedTuple):
    """The arrays of a law. Those that are rings have a row for each frame, by its clock."""

    settings: Array
    status: Array
    limits: Array  # Of outliers.
    trust: Array
    lower: Array  # The bounds on the commands, within both the stroke and the envelope.
    upper: Array
    envelope: Array  # A command whose size meets it raises the alarm.
    origin: Array  # What the `output` has beside the commands: a flat shape, and any offset.
    sizes: Array  # Of a unit of each command, so that commands in different units can be summed.
    taps: Array

    commands: Array  # These five are the `Results`, with the phase flat.
    output: Array
    slopes: Array
    pol_slopes: Array
    phase: Array

    estimate: Array  # What the mirror is fitted to. Without a reading, it is the phase itself.
    held_ngs_slopes: Array  # With lasers: each natural star's last pseudo-open-loop slopes,
    ngs_frames_left: Array  # and the frames for which they may still stand in.
    safe_commands: Array  # Where an open loop holds them: after a runaway, the last good ones.
    candidate: Array  # The commands that will be the last good ones, if they go on doing well.
    bias: Array
    gradient_mean: Array
    gradient_size: Array
    total: Array  # The sum of the slopes since the bias last moved.
    earlier_total: Array  # What that was when `aliasing` was last estimated.
    aliasing: Array  # What the estimate lacks, as the curl of the slopes shows it.
    surface: Array
    mirror: Array  # A ring of D c. Only as many rows as the delay needs are in use.
    trace: Array  # A ring of the watched slopes: the residual, the pseudo-open-loop, and D c.
    samples: Array  # A ring of the phase that the mirror can correct.

    planes: Array  # The predictor's: this frame's phase with a margin, and its running means.
    carried: Array  # What the means add to its next correction.
    correction: Array
    features: Array  # A ring of what it learns from.

    feedforward: Array  # (2, A): an anchor that the commands decay to in place of 0, and a shift.
    offloading: Array  # The offload's part of those. With no canceller, it is the same array.
    own_commands: Array  # Those that the law knows of. With no canceller, they are all.
    oscillators: Array  # These three are those of `resonate`.
    cancelled: Array
    cancelling: Array

    target: Array  # These four are scratch.
    fitted: Array
    offset: Array
    lead: Array


class Results(NamedTuple):
    """What a frame hands back. They share one block of memory, so that one copy fetches them."""

    commands: Array
    output: Array  # The commands in the mirror's own units, if there is a `Conversion`,
    slopes: Array  # and the slopes in radians.
    pol_slopes: Array  # The pseudo-open-loop slopes.
    phase: Array  # On its grid.


def result_lengths(configuration: Configuration) -> list[int]:
    """Return the length of each of the `Results`."""
    c = configuration
    (*_, factor, scale) = configuration.conversion
    return [c.fit.shape[0], len(scale), len(factor), c.distant.shape[1], math.prod(c.shape)]


def split_results(block: Array, configuration: Configuration) -> Results:
    """Return views of a block, each of which starts on a cache line."""
    lengths = result_lengths(configuration)
    starts = accumulate((length + -length % _LINE for length in lengths), initial=0)
    views = Results(*(block[start : start + n] for start, n in zip(starts, lengths, strict=False)))
    return views._replace(phase=views.phase.reshape(*configuration.shape))


def allocate(
    configuration: Configuration, zeros: Callable[..., Array], dtype: np.dtype
) -> tuple[State, Array]:
    """Return a state of zeros, given `zeros(shape, dtype)`, and the block of its `Results`."""
    c = configuration
    count, nodes = c.fit.shape
    slopes = c.distant.shape[1]
    shapes: dict[str, tuple[int, ...]] = {
        "mirror": (c.depth, slopes),
        "trace": (TRACE, 3, c.watched.shape[1]),
        "samples": (TRACE, c.sampling.shape[0]),
        "planes": (PLANES, c.extension.shape[0]),
        "features": (BATCH, c.features.shape[0]),
        "taps": (PLANES * STENCIL**2,),
        "feedforward": (2, count if c.cancels or c.offload else 0),
        "oscillators": (MODES, LINES, 2),
        "cancelled": (2, MODES),
        "cancelling": (MODES,),
    }
    for length, names in (
        (count, "lower upper envelope origin sizes safe_commands candidate"),
        (count, "bias gradient_mean gradient_size fitted"),
        (slopes, "limits trust total"),
        (len(c.jitter_reference), "held_ngs_slopes ngs_frames_left"),
        (c.dealiasing.shape[1], "earlier_total"),
        (c.dealiasing.shape[0], "aliasing"),
        (max(c.dealiasing.shape[0], c.lifting.shape[0]), "offset"),
        (c.lifting.shape[1], "lead"),
        (math.prod(c.shape[-2:]), "carried correction"),
        (nodes, "surface target"),
    ):
        shapes |= dict.fromkeys(names.split(), (length,))
    arrays = {name: zeros(shape, dtype) for name, shape in shapes.items()}
    block = zeros((sum(length + _LINE for length in result_lengths(c)),), dtype)
    results = split_results(block, c)
    arrays |= results._asdict() | {"phase": results.phase.reshape(-1)}
    arrays["estimate"] = zeros((nodes,), dtype) if c.has_reading else arrays["phase"]
    arrays["offloading"] = zeros((2, count), dtype) if c.cancels else arrays["feedforward"]
    arrays["own_commands"] = zeros((count,), dtype) if c.cancels else arrays["commands"]
    records = (zeros((kind.itemsize // 8,), np.dtype(np.float64)) for kind in (SETTINGS, STATUS))
    return State(*records, **arrays), block
