"""A frame of the control law, as vector operations that run wherever the solver does."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from frim_gpu.backends.arithmetic import Arithmetic
from frim_gpu.control import settling
from frim_gpu.control.law import Law
from frim_gpu.control.prediction import Predictor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array


@dataclass(frozen=True, eq=False)
class Design:
    """All that a loop is built from."""

    sensor: ShackHartmann
    sensing: Any  # S, from the flattened phase to the slopes of every star.
    law: Law
    delay: float
    feedback: bool
    predict: bool
    settle: bool


class Loop:
    """The law's memory and its products, in one place. Nothing here is checked.

    `step` does only what needs this frame's slopes, and `prepare` does the rest.
    """

    def __init__(
        self,
        design: Design,
        arithmetic: Arithmetic,
        solve: Callable[..., Any],
        outcome: Callable[[], Array],
    ) -> None:
        self._solve, self._outcome = solve, outcome
        sensor = design.sensor
        law = design.law
        width = design.sensor.nodes.shape[1]
        self.design, self.arithmetic, zeros = design, arithmetic, arithmetic.zeros

        def product(matrix: Any) -> Any:
            return None if matrix is None else arithmetic.product(matrix, width)

        count = law.fit.shape[0]
        slopes = design.sensing if law.interaction is None else law.interaction
        self._fit, self._piston = product(law.fit), product(law.piston)
        modelled = design.feedback and law.interaction is None
        self._shape = product(law.shapes if modelled or law.reuse else None)
        self._sense = product(slopes if design.feedback else None)
        self.settler = None
        if design.settle:
            self.settler = settling.Settler(sensor.matrix, self._fit, count, arithmetic)
        self.predictor = Predictor(sensor, arithmetic, design.delay) if design.predict else None

        self.commands, self.bounds, self._fitted, self._bias = (zeros(count) for _ in range(4))
        self._phase, self._surface, self._target = (zeros(sensor.nodes.size) for _ in range(3))
        self.phase = self._phase.reshape(*sensor.nodes.shape)
        self._level = zeros(1)
        self._sensed = self._surface if modelled else self.commands
        self.opened = zeros(design.sensing.shape[0])
        self._no_weights = zeros(1)[:0]
        self._total = self.settler.total if self.settler else zeros(len(self.opened))
        # The mirror's slopes in each of the last frames, with the newest first.
        self._past = [zeros(len(self.opened)) for _ in range(int(design.delay) + 1)]
        self._closed_for, self.pending = 0, False

    def step(
        self, slopes: Any, weights: Any, limit: float, gain: float, leak: float, change: float
    ) -> None:
        """Turn a frame into commands, each of which moves by at most `change`."""
        ops, past, target = self.arithmetic, self._past, self._target
        given = self._no_weights if weights is None else weights
        mirror = past[-2], past[-1], self.design.delay % 1
        ops.admit(slopes, given, *mirror, limit, self.opened, self._total)
        self._solve(self.opened, self.phase, weights=weights)
        ops.judge(self._outcome)

        # Toward a gain of 2 there is no margin left for the fit's own error.
        reuse = self.design.law.reuse * min(2 - gain, 1)
        ops.blend(target, 1.0, self._phase, -reuse, self._surface)
        if self.predictor:
            self.predictor.steer(self._phase, min(gain, 1.0), target)
        if self._piston:
            self._piston(self._phase, self._level)
            ops.blend(target, 1.0, target, 1.0, self._level)
        self._fit(target, self._fitted)
        kept = 1 - leak - gain * (1 - reuse)
        ops.integrate(self.commands, kept, gain, self._fitted, self._bias, change, self.bounds)
        self.pending = True

    def prepare(self, gain: float, leak: float, closed: bool) -> None:
        """Get ready for the next frame."""
        self.pending = False
        self._remember()
        if self.predictor:
            self.predictor.prepare(gain)
        self._closed_for = self._closed_for + 1 if closed and gain else 0
        if self._closed_for % settling.PERIOD == 0:
            if self.settler and self._closed_for:
                lag = self.design.delay + 1 / gain
                self.settler.move(
                    self._bias, self.commands, self.bounds, lag, leak, self._closed_for
                )
            self._total.fill(0)

    def skip(self, frames: int) -> None:
        """Record that the commands stood for more frames."""
        for _ in range(min(frames, len(self._past))):
            self._past.insert(0, self._past.pop())
            self.arithmetic.xp.copyto(self._past[0], self._past[1])
        if self.predictor:
            self.predictor.learner.interrupt()

    def reset(self, commands: Array) -> None:
        """Start again from these commands."""
        for array in self._arrays():
            array.fill(0)
        self.arithmetic.put(self.commands, commands)
        self._remember()
        self.skip(len(self._past))
        if self.predictor:
            self.predictor.reset()
        self._closed_for, self.pending = 0, False

    def save(self) -> Any:
        """Return a copy, on the host, of what it remembers."""
        arrays = [np.array(self.arithmetic.get(array)) for array in self._arrays()]
        learning = self.predictor and (copy.deepcopy(self.predictor.learner), self.predictor.frames)
        return arrays, self._closed_for, learning

    def load(self, saved: Any) -> None:
        """Go on from what another loop of this design saved."""
        arrays, self._closed_for, learning = saved
        for target, values in zip(self._arrays(), arrays, strict=True):
            self.arithmetic.put(target, values)
        if self.predictor:
            self.predictor.resume(*learning)

    def _remember(self) -> None:
        if self._shape:
            self._shape(self.commands, self._surface)
        if self._sense:
            self._past.insert(0, self._past.pop())
            self._sense(self._sensed, self._past[0])

    def _arrays(self) -> list[Any]:
        own = [self.commands, self._bias, self._surface, self._phase, self.opened, self._total]
        own += [self.settler.history] if self.settler else []
        return own + self._past + (self.predictor.arrays if self.predictor else [])
