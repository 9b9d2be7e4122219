"""Every option of a loop, under the one name that `serve`, `simulate` and the adapters give it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

from frim_gpu.control.settings import Auto
from frim_gpu.priors.factor import Factor, Prior


@dataclass(frozen=True, kw_only=True)
class LoopDescription:
    """A front end fills this in from its own input, and has its own defaults.

    Strokes are in the commands' unit. The solver and the controller check the values.
    """

    prior: str | Prior | Factor = "frim"  # These five are a `Reconstructor`'s arguments.
    iterations: int = 3
    tracking: bool = False
    backend: str = "auto"
    threads: int = 1

    model_error: float | None = None  # See `NoiseTuner`. It is in rad² per (pitch / r0)^(5/3).

    gain: float | Auto = 0.5  # The rest are those of `PseudoOpenLoop`,
    leak: float = 0.0
    delay: float | Auto = 1.0
    stroke: float = math.inf
    max_change: float = math.inf
    closed: bool = True
    feedback: bool = True
    predict: bool = False
    vibration: bool = False
    optical_gain: float | Auto = 1.0
    offload: Sequence[float] = ()
    max_slope: float | None = None
    guard: bool = True

    dense: bool = False  # and of its `from_interaction`.
    truncation: float | None = None


OPTIONS = frozenset(field.name for field in fields(LoopDescription))
"""The names of them all."""
