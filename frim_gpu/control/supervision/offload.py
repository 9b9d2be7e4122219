"""Handing the fast commands' mean over to the slow ones, in moves that the sensor cannot see."""

import numpy as np

from frim_gpu.law.operators import Offload
from frim_gpu.law.plain import Law
from frim_gpu.support.checks import Array

_PERIODS = 13, 7, 3, 1  # They are prime, so that no usual vibration keeps in step.
_STEPS = 30  # The fewest in a time constant.


def period_of(offload: Offload) -> int:
    """Return the frames between two plans."""
    shortest = offload.time_constants.min()
    return next(period for period in _PERIODS if period <= max(shortest / _STEPS, 1))


def plan_move(law: Law, offload: Offload, bounds: Array) -> None:
    """Have the slow commands take their share over the next period, within their (2, A) bounds."""
    settings = law.settings
    period = period_of(offload)
    commands = law.get(law.state.commands)
    slow = commands[offload.is_slow]
    share = -np.expm1(-period / offload.time_constants)
    move = share * (offload.shares @ commands[~offload.is_slow])
    move = (slow + move).clip(*bounds[:, offload.is_slow]) - slow
    # A frame takes each command a part of the way to its anchor. The shift makes up the rest.
    kept = 1 - settings["leak"] - settings["gain"] * (1 - settings["fit_warm_start"])
    shift = move * kept**period / np.sum(kept ** np.arange(period))
    law.put(law.state.offloading, [offload.unseen(slow + move), offload.unseen(shift)])
