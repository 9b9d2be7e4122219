"""The error budget on axis, measured by running stretches of the loop again without each cause.

| Run | What it shows |
|---|---|
| As it was | The commands to compare with |
| With no noise | The change in the mirror is the noise's error |
| Nor the phase beyond the sensors' Nyquist frequency | That change is the aliasing |
| With one of those frames held still | The lag is gone, and the reconstruction's error is left |

The fitting error is what the mirror's own best fit leaves. The last two terms change slowly, so
they also take whatever the whole run's residual has beyond that of the stretches. The terms then
add up to it, but for the aliasing's correlation with the rest.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from frim_gpu.control.replay import Rewind
from frim_gpu.simulation.controllers import Controller, checkpoint_of
from frim_gpu.simulation.plant.mirror import DelayLine
from frim_gpu.simulation.plant.plant import Exposure, Plant
from frim_gpu.support.checks import Array

TERMS = "fitting", "aliasing", "lag", "noise", "reconstruction", "tomography", "anisoplanatism"
"""All that a budget can have, in the order in which they are shown."""

_SHORTEST = 64  # The frames of a stretch,
_FORGETTING = 24  # of which these let the loop forget what has been taken away.
_SLOPES = 2**19  # In all the stretches, if they are longer than that.
_FRAMES_FOR_ONE, _MOST_STRETCHES = 200, 4
_SCORED = 30  # The most frames of a stretch that are scored,
_HELD = 5  # and one in so many of those is held still.
_FIT_ITERATIONS = 24


class _Frame(NamedTuple):
    """An exposure with only what the runs need of it."""

    exposure: Exposure
    aliased: Array
    weights: dict[str, Array]


@dataclass
class _Stretch:
    rewind: Rewind
    mirror: DelayLine
    frames: list[_Frame] = field(default_factory=list)


class BudgetMeter:
    """Watches one controller through the frames from `first` on."""

    def __init__(self, plant: Plant, controller: Controller, first: int) -> None:
        self._plant = plant
        self._controller = controller
        frames = plant.config.frames - first
        count = int(np.clip(frames // _FRAMES_FOR_ONE, 1, _MOST_STRETCHES))
        affordable = _SLOPES // plant.interaction.shape[0] // count
        self._length = min(max(affordable, _SHORTEST), frames // count)
        middles = first + frames * (np.arange(count) + 0.5) / count
        self._starts = (middles - self._length / 2).astype(int).tolist()
        skipped = min(_FORGETTING, _FORGETTING * self._length // _SHORTEST)
        self._scored = range(self._length - 1, skipped, -max(4, self._length // _SCORED))
        self._stretches: list[_Stretch] = []
        self._lit = np.flatnonzero(plant.pupil.nodes)
        self._splines = [_splines(n, plant.sensor.pitch / plant.pupil.pitch) for n in self._sides]

    def note(
        self, exposure: Exposure, mirror: DelayLine, noise: Array, weights: dict[str, Array]
    ) -> None:
        """Take a frame before the controller does, with the error of its measurement."""
        if exposure.number in self._starts:
            self._stretches.append(_Stretch(checkpoint_of(self._controller), copy.deepcopy(mirror)))
        if not self._stretches or len(frames := self._stretches[-1].frames) == self._length:
            return
        pairs = zip(self._plant.sensors, exposure.views, strict=True)
        aliased = np.concatenate([s.gradients @ self._fine_part(view) for s, view in pairs])
        phase = exposure.phase if len(frames) in self._scored else np.empty(0)
        kept = Exposure(0, phase, exposure.slopes.astype(np.float32), _halved(noise), ())
        frames.append(_Frame(kept, _halved(aliased), weights))

    def variances(self, residual: float) -> dict[str, float]:
        """Return the terms in rad², given the run's own variance. This ends that run."""
        each = [self._measure(stretch) for stretch in self._stretches]
        terms = {name: float(np.mean([part[name] for part in each])) for name in each[0]}
        beyond_stretches = residual - terms.pop("quiet") - terms["noise"]
        rest = terms.pop("clean") - terms["fitting"] + beyond_stretches
        # The few frames that were held tell only how that rest divides.
        slow = terms.keys() - {"fitting", "aliasing", "noise"}
        factor = max(rest, 0) / (sum(terms[name] for name in slow) or 1)
        return terms | {name: factor * terms[name] for name in slow}

    @property
    def _sides(self) -> tuple[int, ...]:
        return self._plant.pupil.nodes.shape

    def _measure(self, stretch: _Stretch) -> dict[str, float]:
        plant = self._plant
        frames = stretch.frames
        scored = list(self._scored)
        runs = []
        for added in (_noise, _no_noise, _no_aliasing):
            step = stretch.rewind()
            mirror = copy.deepcopy(stretch.mirror)
            runs.append(np.array(list(self._run(step, mirror, frames, added)))[scored])
        whole, quiet, clean = runs
        exposures = [frames[t].exposure for t in scored]

        held = scored[::_HELD]
        unfitted = [self._unfitted(frames[t].exposure.phase) for t in held]
        lags = []
        errors = []
        for t, beyond in zip(held, unfitted, strict=True):
            *_, still = self._run(step, mirror, [frames[t]] * _FORGETTING, _no_aliasing)
            lags.append(plant.surface(clean[scored.index(t)] - still))
            errors.append(plant.residual(frames[t].exposure, still) - beyond)
        return {
            "quiet": self._variance(map(plant.residual, exposures, quiet)),
            "clean": self._variance(map(plant.residual, exposures, clean)),
            "fitting": self._variance(unfitted),
            "aliasing": self._variance(map(plant.surface, quiet - clean)),
            "noise": self._variance(map(plant.surface, whole - quiet)),
            "lag": self._variance(lags),
            **self._static_parts(errors),
        }

    def _run(
        self,
        step: Callable[..., Array],
        mirror: DelayLine,
        frames: list[_Frame],
        added: Callable[[_Frame], Array],
    ) -> Iterator[Array]:
        """Yield the commands that the science camera sees."""
        for frame in frames:
            shown = mirror.shown()
            slopes = self._plant.exact_slopes(frame.exposure, shown) + added(frame)
            mirror.send(step(slopes, **frame.weights))
            yield shown if self._plant.config.sensor.delay else mirror.shown()

    def _static_parts(self, errors: list[Array]) -> dict[str, float]:
        """Name the error that is left when nothing moves."""
        total = self._variance(errors)
        sensors = self._plant.sensors
        if len(sensors) == 1:
            return {"reconstruction" if sensors[0].is_on_axis else "anisoplanatism": total}
        area = self._plant.area
        planes = self._plant.pupil.points - area @ self._plant.pupil.points
        fit = np.linalg.solve(planes.T * area @ planes, planes.T * area)
        tilt = self._variance(planes @ (fit @ error) for error in errors)
        return {"tomography": max(total - tilt, 0), "anisoplanatism": tilt}

    def _variance(self, phases: Iterable[Array]) -> float:
        return float(np.mean([phase**2 @ self._plant.area for phase in phases]))

    def _fine_part(self, view: Array) -> Array:
        (rows, row_fit), (columns, column_fit) = self._splines
        smooth = rows @ (row_fit @ view @ column_fit.T) @ columns.T
        return np.asarray((view - smooth).take(self._lit))

    def _unfitted(self, phase: Array) -> Array:
        """Return what the mirror of the finest pitch cannot make of a phase."""
        plant = self._plant
        sizes = [mirror.coefficients.shape[0] for mirror in plant.mirrors]
        pitches = [m.actuators.influence.pitch if m.actuators else math.inf for m in plant.mirrors]
        finest = int(np.argmin(pitches))
        surface = plant.surfaces[finest]
        root = np.sqrt(plant.area)

        def less_piston(values: Array) -> Array:
            return np.asarray(values - root * (root @ values), np.float32)

        weighted = LinearOperator(
            (len(root), sizes[finest]),
            lambda heights: less_piston(root * surface.on_axis(heights.astype(np.float32))),
            lambda values: surface.adjoint(root * less_piston(values)),
            dtype=np.float32,
        )
        heights = lsqr(weighted, root * phase, atol=0, btol=0, iter_lim=_FIT_ITERATIONS)[0]
        return np.asarray(phase - weighted @ heights / root)


def _halved(slopes: Array) -> Array:
    """An error needs only three digits, and a large system's would take much memory."""
    return slopes.clip(-6e4, 6e4).astype(np.float16)


def _noise(frame: _Frame) -> Array:
    return frame.exposure.noise.astype(np.float32)


def _no_noise(frame: _Frame) -> Array:
    return 0 * _noise(frame)  # A lost spot stays lost.


def _no_aliasing(frame: _Frame) -> Array:
    return _no_noise(frame) - frame.aliased


def _splines(count: int, spacing: float) -> tuple[Array, Array]:
    """Return cubic B-splines over some samples, and their fit: together a sharp low-pass filter."""
    knots = np.arange(-1, math.ceil((count - 1) / spacing - 1e-6) + 2)
    distances = abs(np.arange(count)[:, None] / spacing - knots)
    basis = (2 - distances).clip(0) ** 3 - 4 * (1 - distances).clip(0) ** 3
    fit = np.linalg.pinv(basis)
    fit[abs(fit) < 1e-9] = 0  # Denormal numbers would be slow.
    return basis.astype(np.float32), fit.astype(np.float32)
