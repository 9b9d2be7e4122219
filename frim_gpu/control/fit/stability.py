"""Whether a law is stable on its mirrors, and how to mend one that is not."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from frim_gpu.control.calibration.matrix import MeasuredMatrix
from frim_gpu.control.estimator import Linear
from frim_gpu.control.settings import Settings
from frim_gpu.law.operators import Fitting, Operators, warm_start_at
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix
from frim_gpu.system.measurement import MeasurementModel

_MISMATCH = 0.6  # The share of itself that the model's error may make of a pattern of slopes.
_SMOOTH = 0.6  # The correlation of neighbouring slopes in a pattern that is not noise.
_MORE_LEAK = 5.0  # Of the bias, in a law that needs mending.
_BIAS_RATE = 0.3  # Far above a real loop's, so that its slow modes show in a short run.
_LONGEST = 4  # Frames. A longer delay leaves about the same margin.
# Arnoldi's steps. A frame is far from a normal operator, so an estimate can stray past 1 and come
# back. A law is unstable only if it stays there after each of these.
_STEPS = range(120, 201, 10)


class StabilityCheck:
    """Closes a law on a `measured` matrix, or else on its own D, as a linear system.

    `estimate` returns the solver as a linear map. It is called only if D is not the truth.
    """

    def __init__(
        self,
        model: MeasurementModel,
        measured: MeasuredMatrix | None,
        estimate: Callable[[], Linear],
        settings: Settings,
    ) -> None:
        self._model = model
        self._measured = measured
        self._make_estimate = estimate
        self._saturates = settings.optical_gain != 1
        gain = 1.0 if settings.gain == "auto" else settings.gain or 1.0
        delay = 2.0 if settings.delay == "auto" else min(settings.delay, _LONGEST)
        # Slow modes show best in the first.
        self._trials = dict.fromkeys([(1.0, 1.0), (gain, delay)])

    def made_stable(self, law: Operators) -> Operators | None:
        """Return the law, mended if need be, or None if no remedy makes it stable."""
        # A pattern that the matrix overstates would grow whenever such a sensor did not answer.
        if self._truth(law) is not None and not self._saturates:
            law = self._with_exact_patterns(law)
        for candidate in (law, _cautious(law)):
            if all(self.growth(candidate, *trial) < 1 for trial in self._trials):
                return candidate
        return None

    def growth(self, law: Operators, gain: float, delay: float) -> float:
        """Return the spectral radius of a frame."""
        fitting = law.fitting
        projector = law.bias_projector
        truth = self._truth(law)
        trust = self._model.trust
        reference = self._model.jitter_reference
        units = self._measured.units if self._measured else np.ones(fitting.fit.shape[0])
        gain = min(gain, fitting.top_gain)
        warm_start = warm_start_at(gain, fitting.fit_warm_start, bool(fitting.reading))
        rate = _BIAS_RATE / (delay - 1 + max(1 / gain, gain)) ** 2
        shares = np.maximum(1 - abs(np.arange(1, math.ceil(delay) + 1) - delay), 0)

        def frame(state: Array) -> Array:
            bias, *past = state.reshape(-1, len(units)) / units
            seen = shares @ past
            modelled = law.modelled(seen)
            slopes = -modelled if truth is None else -_product(truth, seen)
            if projector:
                summed = trust * (slopes - np.where(reference < 0, 0, slopes[reference]))
                gradient = projector.operator @ summed
                if projector.through_fit:
                    gradient = fitting.fit @ gradient
                bias += rate * (gradient - projector.leak * bias)
            else:
                bias.fill(0)
            target = np.zeros(fitting.fit.shape[1])
            if truth is not None:
                solved = self._estimate(slopes + modelled)
                target += fitting.reading @ solved if fitting.reading else solved
            if warm_start:
                target -= warm_start * (fitting.shapes @ past[0])
            wanted = fitting.fit @ target + bias + warm_start * past[0]
            commands = past[0] + gain * (wanted - past[0])
            return np.ravel(units * [bias, commands, *past[:-1]])

        for hessenberg, _ in _arnoldi(frame, (1 + len(shares)) * len(units), _STEPS):
            radius = float(abs(linalg.eigvals(hessenberg)).max())
            if radius < 1:
                break
        return radius

    @cached_property
    def _estimate(self) -> Linear:
        return self._make_estimate()

    def _truth(self, law: Operators) -> Matrix | None:
        """Return the measured matrix, unless there is none, or the law adds that very one back."""
        if self._measured is None or law.interaction.operator.matrix is self._measured.values:
            return None
        return self._measured.values

    def _with_exact_patterns(self, law: Operators) -> Operators:
        """Take from the matrix itself the smooth patterns of slopes that the model gets most wrong.

        They are the mean slopes if the sensor's software subtracts those, and the widest modes if
        the influence functions have skirts. A rough one is the matrix's noise, and is left out.
        """
        assert self._measured
        matrix = self._measured.values
        operator = law.interaction.operator

        def returned(slopes: Array) -> Array:
            commands = law.fitting.settled(self._estimate(slopes))
            return law.modelled(commands) - _product(matrix, commands)

        hessenberg, basis = next(_arnoldi(returned, matrix.shape[0], [40]))
        mismatch, weights = linalg.eig(hessenberg)
        patterns = basis.T @ weights
        is_smooth = np.vecdot(patterns[1:].T, patterns[:-1].T).real > _SMOOTH
        patterns = patterns[:, is_smooth & (abs(mismatch) > _MISMATCH)]
        rows = linalg.orth(np.hstack([patterns.real, patterns.imag]), 1e-6).T
        modelled = rows @ operator.matrix
        if law.interaction.on_surface:
            shapes = law.fitting.shapes
            modelled = modelled @ shapes.matrix + modelled @ shapes.left @ shapes.right
        exact = operator.plus(rows.T, rows.astype(matrix.dtype) @ matrix - modelled)
        return law._replace(interaction=replace(law.interaction, operator=exact))


def disagreement(fitting: Fitting, estimate: Linear, interaction: Matrix) -> float:
    """Return half of what the spectral radius of 2 F R D − I has over 1. A safe loop has none.

    F R D is what a command comes back as when the sensor does not answer it, as when its spots
    saturate. If that is larger than the command, or opposite to it, the commands run away.
    """
    commands = np.random.default_rng(0).standard_normal(int(interaction.shape[1])).cumsum()
    growth = []
    for _ in range(16):
        slopes = _product(interaction, commands).astype(np.float64)
        if not (size := np.sqrt(np.mean(slopes**2))) > 0:
            return 0.0
        commands = 2 * fitting.settled(estimate(slopes / size)) - commands / size
        growth.append(size)
    return float(np.exp(np.mean(np.log(growth[-6:]))) - 1) / 2


def _cautious(law: Operators) -> Operators:
    """Return the law with a leakier bias, and less of any warm start that its fit can spare."""
    if law.bias_projector:
        leak = _MORE_LEAK * law.bias_projector.leak
        law = law._replace(bias_projector=replace(law.bias_projector, leak=leak))
    if not law.fitting.reading:
        warm_start = law.fitting.fit_warm_start / 2
        law = law._replace(fitting=replace(law.fitting, fit_warm_start=warm_start))
    return law


def _product(matrix: Matrix, commands: Array) -> Array:
    return matrix @ commands.astype(matrix.dtype)  # Or a large float32 matrix would be copied.


def _arnoldi(apply: Linear, size: int, stops: Sequence[int]) -> Iterator[tuple[Array, Array]]:
    """Yield the Hessenberg matrix and its basis after each of these numbers of steps.

    ARPACK gives nothing until it has told the eigenvalues apart, and these lie in a dense cluster.
    """
    steps = stops[-1]
    basis = np.zeros((steps + 1, size))
    hessenberg = np.zeros((steps + 1, steps))
    basis[0] = np.random.default_rng(0).standard_normal(size)
    basis[0] /= np.linalg.norm(basis[0])
    for k in range(1, steps + 1):
        vector = apply(basis[k - 1])
        for _ in range(2):
            overlaps = basis[:k] @ vector
            hessenberg[:k, k - 1] += overlaps
            vector = vector - overlaps @ basis[:k]
        length = np.linalg.norm(vector)
        is_exhausted = not length > 1e-9  # The basis spans all that can be reached.
        if is_exhausted or k in stops:
            yield hessenberg[:k, :k], basis[:k]
        if is_exhausted:
            return
        hessenberg[k, k - 1] = length
        basis[k] = vector / length
