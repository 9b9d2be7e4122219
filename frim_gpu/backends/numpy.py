"""The NumPy back end: the plain statement of the algorithm, which the others are tested against."""

from collections.abc import Callable

import numpy as np

from frim_gpu.backends.protocol import plain_law
from frim_gpu.law.operators import Configuration
from frim_gpu.law.plain import Law
from frim_gpu.support.checks import Array
from frim_gpu.system.descent import conjugate_gradients
from frim_gpu.system.problem import MAX_SLOPE, RESTART, Problem, Tuning
from frim_gpu.system.tracking import MOMENTUM, step_length


class NumpyBackend:
    """Preconditioned conjugate gradients on SciPy's sparse products."""

    device = None
    _to_phase: Callable[[Array], Array]
    _from_phase: Callable[[Array], Array]

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self._problem = problem
        self._sensing = problem.sensing.astype(problem.dtype)
        self._sensing_t = self._sensing.T.tocsr()
        recursion = problem.recursion
        if problem.whitened:
            cast = recursion.astype(problem.dtype)
            self._to_phase = cast.colour
            self._from_phase = cast.colour_transposed
            self._precision = _identity
        else:
            whitener = recursion.whitener.astype(problem.dtype)
            transposed = whitener.T.tocsr()
            self._to_phase = self._from_phase = _identity
            self._precision = lambda x: transposed @ (whitener @ x)
        self._modes = problem.modes.reshape(-1, problem.size).astype(problem.dtype)
        self._last = self._state = np.zeros(problem.size, problem.dtype)
        self._velocity: Array | None = None  # The one-pass step's, once CG has started it.
        self._outcome = np.empty((0, 2))
        self.tune(tuning)

    def tune(self, tuning: Tuning) -> None:
        self._tuning, self._coarse = tuning, tuning.coarse.astype(self._problem.dtype)
        self._diagonal = tuning.diagonal.astype(self._problem.dtype)
        self._gains = tuning.gains.astype(self._problem.dtype)
        self._curvatures = tuning.curvatures.astype(self._problem.dtype)
        self._ridge = np.asarray(tuning.ridges, self._problem.dtype)

    def solve(self, slopes: Array, weights: Array | None, out: Array) -> None:
        self._outcome = np.empty((len(slopes), 2))
        for t, frame in enumerate(slopes):
            factors = None if weights is None else weights[t % len(weights)]
            self._outcome[t] = self._frame(np.zeros_like(self._state), frame, factors, out[t])

    def step(self, slopes: Array, weights: Array | None, out: Array, warm: bool = True) -> None:
        x = self._state if warm else np.zeros_like(self._state)
        self._outcome = np.array([self._frame(x, slopes, weights, out)])

    def reset(self) -> None:
        self._state[:] = 0
        self._velocity = None

    def warm_start(self) -> list[Array]:
        return [array.copy() for array in (self._state, self._velocity) if array is not None]

    def resume(self, warm_start: list[Array]) -> None:
        self._state[:], *rest = warm_start
        self._velocity = rest[0].copy() if rest else None

    def outcome(self) -> Array:
        return self._outcome

    def solution(self) -> Array:
        return self._last.copy()

    def law(self, configuration: Configuration) -> Law:
        return plain_law(self, configuration, self._problem.dtype)

    def _precondition(self, r: Array) -> Array:
        return self._diagonal * r + (self._gains * (self._modes @ r)) @ self._modes

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def _frame(
        self, x: Array, slopes: Array, factors: Array | None, out: Array
    ) -> tuple[int, float]:
        """Improve `x` in place, and write its phase to `out`."""
        problem = self._problem
        self._last = x
        present = abs(slopes) <= MAX_SLOPE
        shares = present * (1.0 if factors is None else factors)
        out[:] = 0
        if not (shares * self._tuning.weights).astype(problem.dtype).any():
            return 0, np.nan
        top = shares.max()
        root = problem.whitening(self._tuning, shares)
        data = root @ np.where(present, slopes, 0)
        root_t = root.T

        def sense(v: Array) -> Array:
            return root @ (self._sensing @ self._to_phase(v))

        def gradient(v: Array, misfit: Array) -> Array:
            adjoint = self._from_phase(self._sensing_t @ (root_t @ misfit))
            return adjoint + self._ridge * self._precision(v)

        energy = data @ data
        misfit = sense(x) - data
        if cold := not misfit @ misfit <= RESTART * energy or energy == 0:
            x[:] = 0
            misfit = -data
        r = -gradient(x, misfit)
        if x is self._state:
            step, load, _ = self._tuning.tracking
            if not cold and self._velocity is not None and (step := step_length(step, load * top)):
                before = self._track(x, self._velocity, r, step)
                out[:] = problem.read_out(self._to_phase(x))
                return 1, np.sqrt(before / energy)
            self._velocity = None
        goal = max(problem.tolerance**2 * energy, np.finfo(problem.dtype).tiny)
        descent = conjugate_gradients(lambda p: gradient(p, sense(p)), self._precondition, x, r)
        iterations, rho = next(
            (count, rho)
            for count, rho in enumerate(descent)
            if count == problem.iterations or not rho > goal
        )
        if not np.isfinite(rho):
            x[:] = 0
            return iterations, np.inf
        if x is self._state:
            self._velocity = np.zeros_like(x)
        if rho > goal:
            self._solve_coarse(x, r, top)
        out[:] = problem.read_out(self._to_phase(x))
        return iterations, np.sqrt(rho / energy) if energy else 0.0

    def _track(self, x: Array, v: Array, r: Array, step: float) -> float:
        """Take the step of `system/tracking.py`, and return rᵀ Q r."""
        z = self._precondition(r)
        k = self._problem.coarsest
        rho = float(z @ r)
        z[k] += self._tuning.tracking.coarse @ r[k]
        v[:] = MOMENTUM * v + step * z
        x += v
        return rho

    def _solve_coarse(self, x: Array, r: Array, heaviest: float) -> None:
        """Solve for the coarsest unknowns, as if every slope had the `heaviest` factor."""
        vectors = self._coarse
        k = self._problem.coarsest
        x[k] += vectors @ r[k] / (heaviest * self._curvatures + self._tuning.ridge) @ vectors


def _identity(x: Array) -> Array:
    return x
