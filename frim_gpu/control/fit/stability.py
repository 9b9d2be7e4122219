"""Whether a law's parts agree well enough with a mirror's matrix to be safe."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import svds

from frim_gpu.control.calibration.matrix import MeasuredMatrix
from frim_gpu.control.estimator import Estimator
from frim_gpu.control.settings import Settings
from frim_gpu.law.operators import BiasProjector, Fitting, Interaction, Operator, Operators
from frim_gpu.priors.frim import FRiM
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.problem import SensorProblem, exact_solver
from frim_gpu.turbulence import Kolmogorov

Linear = Callable[[Array], Array]

_MISMATCH = 0.6  # The share of itself that the model's error may make of a pattern of slopes.
_SMOOTH = 0.6  # The correlation of neighbouring slopes in a pattern that is not noise.
_REMEDIES = (0.001, 1.0), (0.005, 0.5)  # The bias's leak, and the share of the fit's reuse to keep.
_FAINT = 0.003  # Of an entry, over its column's norm.
_BIAS_RATE = 0.3  # Far above a real loop's, so that its slow modes show in a short run.
_LONGEST = 4  # Frames. A longer delay leaves about the same margin.


def linear_estimate(model: MeasurementModel, noise_share: float) -> Linear:
    """Return R as a linear map, for noise with this share of the slopes' variance."""
    sensor, turbulence = model.sensor, Kolmogorov(model.sensor.pitch)
    problem = SensorProblem.build(sensor, FRiM().factor(sensor, turbulence), np.dtype(float), 0, 0)
    return exact_solver(
        problem, model.trust, noise_share * float(turbulence.structure(sensor.pitch))
    )


def made_stable(
    law: Operators, model: MeasurementModel, measured: MeasuredMatrix, settings: Settings
) -> Operators | None:
    """Mend a local law until it is stable on the matrix that it models, or else return None."""
    share = float(np.clip(np.median(model.noise) ** 2 / model.variances[0], 1e-3, 0.1))
    bench = _Bench(measured, linear_estimate(model, share))
    interaction, gradient = bench.with_exact_patterns(law), _gradient(measured)
    # The first trial is that in which slow modes show best.
    gain = 1.0 if settings.gain == "auto" else settings.gain or 1.0
    delay = 2.0 if settings.delay == "auto" else min(settings.delay, _LONGEST)
    trials = dict.fromkeys([(1.0, 1.0), (gain, delay)])
    for leak, share_kept in _REMEDIES:
        fitting = replace(law.fitting, fit_warm_start=share_kept * law.fitting.fit_warm_start)
        mended = Operators(interaction, fitting, BiasProjector(gradient, leak=leak))
        if all(bench.growth(mended, *trial) < 1 for trial in trials):
            return mended
    return None


@dataclass(eq=False)
class _Bench:
    """A measured matrix in the place of the mirror, and a linear `estimate` for the solver."""

    measured: MeasuredMatrix
    estimate: Linear

    def growth(self, law: Operators, gain: float, delay: float) -> float:
        """Return the spectral radius of a frame."""
        fitting, bias_projector, units = law.fitting, law.bias_projector, self.measured.units
        fit_warm_start, rate = (
            fitting.fit_warm_start * min(2 - gain, 1),
            _BIAS_RATE / (delay - 1 + max(1 / gain, gain)) ** 2,
        )
        shares = np.maximum(1 - abs(np.arange(1, math.ceil(delay) + 1) - delay), 0)

        def frame(state: Array) -> Array:
            bias, *past = state.reshape(-1, len(units)) / units
            slopes = -self._true(seen := shares @ past)
            bias += rate * (bias_projector.operator @ slopes - bias_projector.leak * bias)
            target = self._phase(slopes + _modelled(law, seen)) - fit_warm_start * (
                fitting.shapes @ past[0]
            )
            commands = past[0] + gain * (
                fitting.fit @ target + bias - (1 - fit_warm_start) * past[0]
            )
            return np.ravel(units * [bias, commands, *past[:-1]])

        return float(abs(_ritz(frame, (1 + len(shares)) * len(units), 120)[0]).max())

    def with_exact_patterns(self, law: Operators) -> Interaction:
        """Return the D that takes its worst smooth patterns of slopes from the matrix itself."""
        matrix, operator, shapes = (
            self.measured.values,
            law.interaction.operator,
            law.fitting.shapes,
        )

        def returned(slopes: Array) -> Array:
            commands = settled(law.fitting, self._phase(slopes))
            return _modelled(law, commands) - self._true(commands)

        rows = worst_patterns(returned, matrix.shape[0])
        on_nodes = rows @ operator.matrix
        modelled = on_nodes @ shapes.matrix + on_nodes @ shapes.left @ shapes.right
        exact = operator.plus(rows.T, rows.astype(matrix.dtype) @ matrix - modelled)
        return Interaction(exact, on_surface=True)

    def _phase(self, slopes: Array) -> Array:
        return self.estimate(slopes[:, None])[:, 0]

    def _true(self, commands: Array) -> Array:
        return self.measured.values @ commands.astype(self.measured.values.dtype)


def settled(fitting: Fitting, solved: Array) -> Array:
    """Return the commands for a phase or layers, which a local fit takes frames to reach."""
    estimate = fitting.reading @ solved if fitting.reading else solved
    commands, fit_warm_start = fitting.fit @ estimate, fitting.fit_warm_start
    for _ in range(10):
        commands = fit_warm_start * commands + fitting.fit @ (
            estimate - fit_warm_start * (fitting.shapes @ commands)
        )
    return commands


def worst_patterns(returned: Linear, size: int) -> Array:
    """Return, as rows, the smooth patterns of slopes that a model's error gives back most of.

    They are the mean slopes if the sensor's software subtracts those, and the widest modes if
    the influence functions have skirts. A rough one is the matrix's noise, and is left out.
    """
    mismatch, patterns = _ritz(returned, size, 40)
    smooth = np.vecdot(patterns[1:].T, patterns[:-1].T).real > _SMOOTH
    patterns = patterns[:, smooth & (abs(mismatch) > _MISMATCH)]
    return linalg.orth(np.hstack([patterns.real, patterns.imag]), 1e-6).T


def _gradient(measured: MeasuredMatrix) -> Operator:
    """Return P as Dᵀ less its faint entries. That leads downhill, whatever the model's errors."""
    matrix, units = measured.values, measured.units
    least = np.maximum(_FAINT * units, 4 * measured.noise) * ~measured.modal + 1e-9 * units
    chosen = abs(matrix @ sparse.diags_array((1 / least).astype(matrix.dtype))) > 1
    rows = sparse.diags_array(1 / units) @ sparse.csr_array(matrix * chosen).T
    largest = svds(rows, 1, tol=0.01, return_singular_vectors=False, random_state=0)[0]
    return Operator.of(sparse.diags_array(1 / (units * largest**2)) @ rows)


def _modelled(law: Operators, commands: Array) -> Array:
    return law.interaction.operator.apply(law.fitting.shapes @ commands, commands)


def _ritz(apply: Linear, size: int, steps: int) -> tuple[Array, Array]:
    """Return Arnoldi's estimates of the outermost eigenvalues, and their vectors as columns.

    ARPACK gives nothing until it has told the eigenvalues apart, and these lie in a dense cluster.
    """
    basis, hessenberg = np.zeros((steps + 1, size)), np.zeros((steps + 1, steps))
    basis[0] = np.random.default_rng(0).standard_normal(size) / math.sqrt(size)
    basis[0] /= np.linalg.norm(basis[0])
    for k in range(steps):
        vector = apply(basis[k])
        for _ in range(2):
            hessenberg[:, k] += (overlaps := basis @ vector)
            vector = vector - overlaps @ basis
        hessenberg[k + 1, k] = length = np.linalg.norm(vector)
        basis[k + 1] = vector / length if length > 1e-9 else 0
    values, vectors = linalg.eig(hessenberg[:-1])
    return values, basis[:-1].T @ vectors


def disagreement(estimator: Estimator, fit: Linear, interaction: Matrix) -> float:
    """Return the spectral radius of 2 F R D − I, which is at most 1 for a safe loop.

    F R D is what a command comes back as when the sensor does not answer it, as when its spots
    saturate. If that is larger than the command, the commands run away.
    """
    solver = copy.copy(estimator)
    growth = []
    commands = fit(np.random.default_rng(0).standard_normal(solver.sensor.nodes.size).cumsum())
    for _ in range(16):
        slopes = interaction @ commands.astype(interaction.dtype)
        if not (size := np.sqrt(np.mean(slopes.astype(np.float64) ** 2))) > 0:
            return 0.0
        solver.reset()
        for _ in range(4):  # A few iterations at a time come near to the linear R.
            phase = solver.step(slopes / size)
        commands = 2 * fit(phase.ravel()) - commands / size
        growth.append(size)
    return float(np.exp(np.mean(np.log(growth[-6:]))))
