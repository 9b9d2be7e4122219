"""How a check of the guard's ends, and the words for it."""

import logging
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from frim_gpu.control.supervision.envelope import Sizes
from frim_gpu.control.supervision.response import Response
from frim_gpu.support.checks import Array

_WRONG_SCALE, _WRONG_DELAY = 1.4, 0.4
_LISTED = 12


class Finding(Enum):
    """What made the commands large."""

    SKY = auto()
    UNEXPLAINED = auto()  # Every part answers, and yet the sky does not need such commands now.
    PART = auto()  # A few actuators or slopes, or some of the sensors.
    BLIND = auto()  # The slopes are noise, or frozen. The check goes on, until they change.
    BENCH = auto()  # The bench as a whole is not as its matrix says.


class Verdict(NamedTuple):
    """The end of a check."""

    finding: Finding
    cause: str = ""
    needed: Sizes | None = None  # What the sky asks of the commands.
    response: Response | None = None
    weakest: float = 1.0  # The least answer of a sensor, if that is surely short.
    actuators: Array | None = None  # Masks of what is to be left out,
    slopes: Array | None = None
    may_return: bool = False  # and whether that is only blind for now.
    has_bump: bool = False  # Whether those slopes see actuators that are stuck far out.


def outcome(verdict: Verdict, errors: str) -> tuple[int, str]:
    """Return the level and the text for a check that found at most some model `errors`."""
    text = "the guard held the mirror for a trial"
    if errors:
        return logging.WARNING, f"{text}, and found that {errors}"
    if verdict.weakest < 1:
        return (
            logging.WARNING,
            f"{text}, in which the slopes gave {verdict.weakest:.0%} of their due",
        )
    if verdict.finding is Finding.UNEXPLAINED:
        return logging.WARNING, f"{text}, and found no cause for what it had seen"
    return logging.INFO, f"{text}, and found that the sky had changed"


def model_errors(true: Response, assumed: Response) -> str:
    """Say what a loop has wrong that could make it unstable, if anything."""
    causes = []
    if (ratio := true.scale / assumed.scale) > _WRONG_SCALE:
        causes.append(f"the matrix's scale is {ratio:.2g} times too small")
    if abs(true.delay - assumed.delay) > _WRONG_DELAY:
        causes.append(f"the delay is about {true.delay:.1f} frames, and not {assumed.delay:.3g}")
    return ", and ".join(causes)


def listed(noun: str, mask: Array) -> str:
    """Name the parts in a mask by their numbers."""
    numbers = np.flatnonzero(mask)
    text = ", ".join(map(str, numbers[:_LISTED]))
    if len(numbers) > _LISTED:
        text += f" and {len(numbers) - _LISTED} more"
    return f"{noun}s {text}" if len(numbers) > 1 else f"{noun} {text}"
