"""How far the commands may go: a few times what the sky has been seen to need.

The prior says how the commands compare with each other. Their level comes from the first estimate,
as far as the prior makes that plausible. It falls by itself when the seeing improves, and it
rises only after a trial, or while a dither shows that the sensor answers. Whatever winds the
commands up, however slowly, therefore meets a limit.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from frim_gpu.control.calibration.sensors import fine_sensors
from frim_gpu.control.supervision.shapes import random_commands
from frim_gpu.law.operators import Configuration
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

PERIOD = 251
"""The frames between two looks at a working loop. It is prime, so no vibration keeps in step."""

MARGIN = 4.0
"""The limit on a command, over its level."""

PROVEN_MARGIN = 2.5
"""That over what a trial has seen. This is a peak already, and a fault may have a share in it."""

_LOCAL_MARGIN = 3.0  # The same for the sizes that only a look can check.
_GOOD = 1.5  # Commands within this many times their level can be gone back to.
_PEAK = 2.5  # The largest of many values, over their RMS.
_LEAP = 2.5  # A factor on the bulk of the commands. Half the r0 gives 1.8.
_MEMORY = 8  # Looks.
_SCREENS = 32
_LEAST_SPREAD = 0.3  # Of the median. The bias and the predictor move what turbulence hardly does.
_LEAST_SLOPE, _LEAST_SATURATED = 0.05, 0.03  # RMS radians; and a share of the commands.


class Sizes(NamedTuple):
    """Of one set of commands, or the most of each among several."""

    relative: float  # The largest command over its spread in the prior.
    command: float  # The largest command.
    slope: float  # The largest of D c, which is the difference between neighbours.
    saturated: float  # The share that is at its stroke.


def largest(*sizes: Sizes) -> Sizes:
    """Return the most of each."""
    return Sizes(*map(max, zip(*sizes, strict=True)))


def smallest(*sizes: Sizes) -> Sizes:
    """Return the least of each."""
    return Sizes(*map(min, zip(*sizes, strict=True)))


def times(factor: float, sizes: Sizes) -> Sizes:
    """Return each times a factor."""
    return Sizes(*(factor * size for size in sizes))


class Envelope:
    """It limits nothing until it is widened for the first time.

    Attributes
    ----------
    spread : (A,) float
        The RMS of each command in turbulence whose slopes have an RMS of 1 rad.
    level : Sizes or None
    good : (A,) float
        The last commands that were seen near that level.
    """

    def __init__(self, configuration: Configuration, model: MeasurementModel) -> None:
        self.spread = _spread(configuration, model)
        self._inverse = np.divide(1, self.spread, out=0 * self.spread, where=self.spread > 0)
        # The level of the largest command, for slopes of 1 rad. The prior overstates the rim's.
        self._largest = max(1.8 * np.percentile(self.spread, 90), 0.6 * self.spread.max())
        self._fine = [model.slices[k] for k in fine_sensors(model)]
        self._floor = Sizes(
            _LEAST_SLOPE, _LEAST_SLOPE * self.spread.max(), 4 * _LEAST_SLOPE, _LEAST_SATURATED
        )
        self._recent: deque[Sizes] = deque(maxlen=_MEMORY)
        self._work = np.zeros((2, len(self.spread)))
        self._is_full = np.zeros(len(self.spread), bool)
        self._limits = np.zeros(len(self.spread))
        self.good = np.zeros(len(self.spread))
        self.level: Sizes | None = None
        self._reach = Sizes(0, 0, 0, 0)

    def restart(self, commands: Array) -> None:
        """Forget the level."""
        self.level = None
        self._reach = Sizes(0, 0, 0, 0)
        self.good[:] = commands

    def limits(self) -> Array:
        """Return the (A,) limits, until the next call."""
        if self.level is None:
            self._limits.fill(np.inf)
        else:
            np.multiply(self.spread, self._reach.relative, out=self._limits)
            # A command that turbulence never asks for still gets a little room.
            most = self._reach.command
            np.clip(self._limits, 1e-9 * most, most, out=self._limits)
        return self._limits

    def sizes(self, commands: Array, slopes: Array, strokes: Array) -> Sizes:
        """Measure some commands, given their D c and (2, A) strokes. It allocates no array."""
        magnitudes, scaled = self._work
        np.copyto(magnitudes, commands)
        np.multiply(magnitudes, 1.001, out=scaled)
        full = np.count_nonzero(np.less(scaled, strokes[0], out=self._is_full))
        full += np.count_nonzero(np.greater(scaled, strokes[1], out=self._is_full))
        saturated = full / len(commands)
        np.abs(magnitudes, out=magnitudes)
        relative = np.multiply(magnitudes, self._inverse, out=scaled).max()
        slope = max(max(slopes[part].max(), -slopes[part].min()) for part in self._fine)
        return Sizes(float(relative), float(magnitudes.max()), float(slope), saturated)

    def widen(self, needed: Sizes, margin: float = MARGIN) -> None:
        """Take up what the sky has been seen to need."""
        self.level = largest(self.level or self._floor, needed)
        self._reach = largest(self._reach, times(MARGIN, self._floor), times(margin, needed))
        self._recent.clear()

    def bulk(self, commands: Array) -> float:
        """Return the RMS of some commands over their spread, which a few of them hardly move."""
        scaled = np.multiply(commands, self._inverse, out=self._work[0])
        return math.sqrt(scaled @ scaled / len(scaled))

    def has_leapt(self, commands: Array) -> bool:
        """Whether the bulk of some commands is far over that of the last good ones."""
        return self.bulk(commands) > _LEAP * self.bulk(self.good) > 0

    def sizes_for(self, bulk: float) -> Sizes:
        """Return the level of turbulence that has this RMS slope."""
        return Sizes(_PEAK * bulk, bulk * float(self._largest), _PEAK * bulk, 0)

    def allow(self, bulk: float) -> bool:
        """Make room for such turbulence. Return whether that took a higher level."""
        assert self.level
        level = largest(self.level, self.sizes_for(bulk))
        has_risen = level != self.level
        if has_risen:
            self.widen(level)
        return has_risen

    def allow_slopes(self, slopes: Array) -> None:
        """Make room for D c of this RMS. A pyramid's plain signals outgrow the prior's slopes."""
        assert self.level
        peak = _PEAK * math.sqrt(slopes @ slopes / len(slopes))
        self.level = largest(self.level, Sizes(0, 0, peak, 0))

    def step_toward(self, needed: Sizes) -> Sizes:
        """Return some sizes, cut to what widens the envelope only a little."""
        return smallest(needed, times(_GOOD / PROVEN_MARGIN, self._reach))

    def is_good(self, sizes: Sizes) -> bool:
        """Whether commands of these sizes are safe to go back to."""
        assert self.level
        return all(size <= _GOOD * level for size, level in zip(sizes, self.level, strict=True))

    def look(self, commands: Array, sizes: Sizes) -> bool:
        """Follow a working loop, and return whether it is within the envelope."""
        assert self.level
        if self.is_good(sizes):
            self.good[:] = commands
        self._recent.append(sizes)
        if len(self._recent) == _MEMORY:
            self.level = smallest(self.level, largest(self._floor, *self._recent))
            self._reach = smallest(self._reach, times(MARGIN, self.level))
        return (
            sizes.slope <= _LOCAL_MARGIN * self.level.slope
            and sizes.saturated <= _LOCAL_MARGIN * self.level.saturated
        )

    def excess(self, configuration: Configuration, commands: Array, slopes: Array) -> Array:
        """Return the part of some commands that stands out, by its size or else by its slopes."""
        assert self.level
        half = self.limits() / 2
        if (abs(commands) > 1.9 * half).any():
            return commands - commands.clip(-half, half)
        steep = np.zeros_like(slopes)
        most = _LOCAL_MARGIN / 2 * self.level.slope
        for part in self._fine:
            steep[part] = slopes[part] - slopes[part].clip(-most, most)
        pattern = self.spread**2 * configuration.transposed(steep)
        made = configuration.slopes_of(pattern)
        return pattern * (made @ steep) / (made @ made or 1)


def _spread(configuration: Configuration, model: MeasurementModel) -> Array:
    commands = random_commands(configuration, model.grid.nodes, _SCREENS)
    if configuration.offload:
        commands = configuration.offload.on_both(commands)
    spread = np.sqrt(np.mean(commands**2, axis=1))
    sizes = configuration.sizes
    is_driven = sizes * spread > 0
    usual = np.median((sizes * spread)[is_driven]) if is_driven.any() else 0
    # A fit over a field takes many frames to reach the actuators that it hardly sees.
    least = usual if configuration.has_reading else _LEAST_SPREAD * usual
    return np.maximum(spread, least / np.where(sizes > 0, sizes, np.inf))
