"""Running a loop again from an earlier frame, on other slopes, as an error budget needs."""

import math
from collections.abc import Callable
from typing import Any

from frim_gpu.control.controller import PseudoOpenLoop
from frim_gpu.support.checks import Array

Rewind = Callable[[], Callable[..., Array]]
"""It goes back, and returns a `step`."""


def checkpoint(loop: PseudoOpenLoop) -> Rewind:
    """Return a way back to the present frame. Once that is taken, the loop is of no other use.

    The steps from there have no supervisor and no guard, so the gain and the predictor stand still.
    """
    loop.prepare()
    law = loop.law
    solver = loop.reconstructor
    saved = law.save()
    warm_start = solver.warm_start()

    def step(slopes: Array, weights: Any = None) -> Array:
        solver.run_law(law, slopes, weights)
        with solver.lock:
            law.prepare()
        return law.results.commands

    def rewind() -> Callable[..., Array]:
        law.load(saved)
        law.change(floor=math.inf)
        solver.resume(warm_start)
        return step

    return rewind
