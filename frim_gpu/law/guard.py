"""The guard's share of a frame: telling from the slopes' energy that a loop may be running away.

A working loop leaves less than the turbulence that it corrects, and whatever the loop does, the
pseudo-open-loop slopes stay those of the sky. In a runaway both energies outgrow the sky's former
level, and then go on growing. A gust or a fainter star can look the same, so this only sends the
mirror back to its last good commands. `control/supervision/runaway.py` then sees whether that was
the cure.

A sensor that saturates hides the growth of its own slopes. So the mirror's swing from one frame to
the next counts too, once it is more than any loop would make of such slopes.
"""

from typing import Any

DECAY = 0.8
"""Of a peak's memory, each frame. It bridges the zeros of an oscillation."""

RATE = 0.02
"""Of the running mean of the sky's energy."""

EXCESS, GROWTH, TRIP_FRAMES = 2.0, 4.0, 64.0
"""It trips when the energy is past `EXCESS` times the baseline, and then grows by `GROWTH` or
stays there for `TRIP_FRAMES` frames. A loop that has only just closed gets less patience."""

SWING = 8.0
"""Twice the square of the highest gain."""

STEADY, WORKING, KEEP = 1.5, 5.0, 16
"""A frame is good if its energy is under `STEADY` times the usual. The baseline rises only while
the loop takes away a factor of `WORKING`. Commands are kept every `KEEP` good frames."""


def guard(status: Any, settings: Any, residual: float, open_loop: float, swing: float) -> bool:
    """Take the mean squares of the slopes and of the change in D c. Return whether to trip."""
    if swing > SWING * residual:  # After a skipped frame it is NaN.
        residual = swing / SWING
    status.residual = max(residual, DECAY * status.residual)
    status.open_loop = max(open_loop, DECAY * status.open_loop)
    energy = min(status.residual, status.open_loop)
    if status.baseline == 0:
        status.sky = status.baseline = status.open_loop
        status.usual = energy
    status.sky += RATE * (status.open_loop - status.sky)
    status.usual += RATE / 2 * (energy - status.usual)
    limit = EXCESS * max(status.baseline, settings.floor)
    if energy > limit:
        if min(residual, open_loop) > limit:  # The memory of a glitch does not count.
            status.excess += 1
        status.level = status.level or energy
        trip_frames = min(status.calm + settings.delay + 2, TRIP_FRAMES)
        return bool(energy > GROWTH * status.level or status.excess > trip_frames)
    status.excess = status.level = 0
    if energy <= STEADY * status.usual:
        status.calm += 1
        status.keep = status.calm % KEEP == 0
        if WORKING * status.residual < status.open_loop or status.sky < status.baseline:
            status.baseline = status.sky
    return False
