"""The NumPy back end: the plain statement of the algorithm, which the others are tested against."""

from collections.abc import Callable

import numpy as np

from frim_gpu.sensor import remove_piston
from frim_gpu.support.checks import Array
from frim_gpu.system.descent import conjugate_gradients
from frim_gpu.system.problem import MAX_SLOPE, RESTART, Problem, Tuning


class NumpyBackend:
    """Preconditioned conjugate gradients on SciPy's sparse products."""

    _to_phase: Callable[[Array], Array]
    _from_phase: Callable[[Array], Array]

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self._problem = problem
        self._fried = problem.fried.astype(problem.dtype)
        self._fried_t = self._fried.T.tocsr()
        recursion = problem.factor.recursion
        if problem.whitened:
            cast = recursion.astype(problem.dtype)
            self._to_phase, self._from_phase = cast.colour, cast.colour_transposed
            self._precision = _identity
        else:
            whitener = recursion.whitener.astype(problem.dtype)
            transposed = whitener.T.tocsr()
            self._to_phase = self._from_phase = _identity
            self._precision = lambda x: transposed @ (whitener @ x)
        self._modes = problem.modes.reshape(-1, problem.size).astype(problem.dtype)
        self._coarse = problem.coarse.astype(problem.dtype)
        self._state = np.zeros(problem.size, problem.dtype)
        self._outcome = np.empty((0, 2))
        self.tune(tuning)

    def tune(self, tuning: Tuning) -> None:
        self._weights = tuning.weights.astype(self._problem.dtype)
        self._diagonal = tuning.diagonal.astype(self._problem.dtype)
        self._gains = tuning.gains.astype(self._problem.dtype)
        self._curvatures = tuning.curvatures.astype(self._problem.dtype)
        self._ridge = tuning.ridge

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

    def warm_start(self) -> list[Array]:
        return [self._state.copy()]

    def resume(self, warm_start: list[Array]) -> None:
        (self._state[:],) = warm_start

    def outcome(self) -> Array:
        return self._outcome

    def _precondition(self, r: Array) -> Array:
        return self._diagonal * r + (self._gains * (self._modes @ r)) @ self._modes

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def _frame(
        self, x: Array, slopes: Array, factors: Array | None, out: Array
    ) -> tuple[int, float]:
        """Improve `x` in place, and write its phase to `out`."""
        problem = self._problem
        present = abs(slopes) <= MAX_SLOPE
        data = np.where(present, slopes, 0)
        weights = present * self._weights * (1 if factors is None else factors)
        out[:] = 0
        if not weights.any():
            return 0, np.nan

        def sense(v: Array) -> Array:
            return self._fried @ self._to_phase(v)

        def gradient(v: Array, misfit: Array) -> Array:
            pull = self._from_phase(self._fried_t @ (weights * misfit))
            return pull + self._ridge * self._precision(v)

        energy = weights @ data**2
        misfit = sense(x) - data
        if not weights @ misfit**2 <= RESTART * energy or energy == 0:
            x[:], misfit = 0, -data
        r = -gradient(x, misfit)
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
        if rho > goal:
            self._solve_coarse(x, r, 1 if factors is None else factors[present].max())
        out[:] = remove_piston(self._to_phase(x)[problem.index], problem.sensor.nodes)
        return iterations, np.sqrt(rho / energy) if energy else 0.0

    def _solve_coarse(self, x: Array, r: Array, heaviest: float) -> None:
        """Solve for the first k unknowns, as if every slope had the `heaviest` factor."""
        vectors, k = self._coarse, len(self._coarse)
        x[:k] += vectors @ r[:k] / (heaviest * self._curvatures + self._ridge) @ vectors


def _identity(x: Array) -> Array:
    return x
