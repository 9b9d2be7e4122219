"""The host side of the Numba back end: memory, compilation and threads."""

import os
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numba
import numpy as np

from frim_gpu.backends.numba import simd, solver
from frim_gpu.backends.numba.descent import Descent
from frim_gpu.backends.numba.fractal import Fractal, build_fractal
from frim_gpu.backends.numba.fried import Weights, build_grid
from frim_gpu.backends.numba.planes import end, position
from frim_gpu.backends.numba.triangular import Triangular, build_triangular
from frim_gpu.priors.frim import FractalFactor
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import Problem, Tuning

_NODES_PER_THREAD = 50_000  # Less work than this takes no longer than starting a thread.


class NumbaBackend:
    """One compiled call per frame, or per core's share of a batch."""

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self._problem = problem
        self._grid = build_grid(problem.sensor)
        self._cells = position(self._grid.planes, *np.nonzero(problem.sensor.mask))
        self._weights = simd.zeros(2 * end(self._grid.planes), problem.dtype)
        self._prior: Fractal | Triangular
        if problem.whitened and isinstance(problem.factor, FractalFactor):
            pupil = problem.index[problem.sensor.nodes]
            layout = build_fractal(problem.factor, pupil, self._grid.planes, problem.dtype)
            self._prior, self._slots, self._work_length = layout
        else:
            self._prior, self._slots, self._work_length = build_triangular(
                problem, self._grid.planes
            )
        self._diagonal = simd.zeros(simd.round_up(self._slots.max() + 1), problem.dtype)
        count = len(problem.modes)
        self._modes = simd.zeros(count * self._diagonal.size, problem.dtype).reshape(
            count, self._diagonal.size
        )
        self._modes[:, self._slots] = problem.modes.reshape(count, problem.size)
        self._gains = np.zeros(count, problem.dtype)
        self._no_factors = np.empty((1, 0), problem.dtype)
        self._step_outcome = np.zeros((1, 2))
        self._outcome = np.empty((0, 2))
        self._warm = self._allocate()
        self._cold: list[solver.Workspace] = []
        self.tune(tuning)

        # Compile now, so that no frame waits for it, and keep the entry point, so that no frame
        # pays for dispatch. The entry point checks no types: the reconstructor has done that.
        fixed = (self._grid, self._prior, self._settings, self._warm, True)
        frames = numba.typeof(self._no_factors)
        signature = (*map(numba.typeof, fixed), *[frames.copy(readonly=True)] * 2, frames)
        self._solve = solver.solve.compile((*signature, numba.typeof(self._step_outcome)))

    def tune(self, tuning: Tuning) -> None:
        problem = self._problem
        self._diagonal[self._slots] = tuning.diagonal
        self._gains[:] = tuning.gains
        x, y = (tuning.weights / 4).reshape(2, -1)
        to_y = 0 if np.array_equal(x, y) else 4 * self._grid.planes.spacing
        self._weights[self._cells], self._weights[self._cells + to_y] = x, y
        self._settings = solver.Settings(
            tuning.weights.astype(problem.dtype),
            Weights(self._weights, to_y),
            tuning.ridge,
            problem.iterations,
            problem.tolerance,
        )

    def solve(self, slopes: Array, weights: Array | None, out: Array) -> None:
        frames = len(slopes)
        self._outcome = np.empty((frames, 2))
        factors = self._no_factors if weights is None else weights
        phases = out.reshape(frames, self._problem.index.size)
        threads = min(frames, frames * self._problem.size // _NODES_PER_THREAD)
        threads = min(threads, _cores()) if threads > 1 else 1
        while len(self._cold) < threads:
            self._cold.append(self._allocate())

        def share(work: solver.Workspace, part: slice) -> None:
            own = factors if len(factors) == 1 else factors[part]
            arrays = slopes[part], own, phases[part], self._outcome[part]
            self._solve(self._grid, self._prior, self._settings, work, False, *arrays)

        if threads == 1:
            share(self._cold[0], slice(None))
            return
        parts = [
            slice(*ends) for ends in pairwise(frames * k // threads for k in range(threads + 1))
        ]
        # A pool per batch, because one that is kept would not survive a fork.
        with ThreadPoolExecutor(threads - 1) as pool:
            others = pool.map(share, self._cold[1:], parts[1:])
            share(self._cold[0], parts[0])
            list(others)

    def step(self, slopes: Array, weights: Array | None, out: Array) -> None:
        self._outcome = self._step_outcome
        factors = self._no_factors if weights is None else weights[None]
        arrays = slopes[None], factors, out.reshape(1, -1), self._outcome
        self._solve(self._grid, self._prior, self._settings, self._warm, True, *arrays)

    def reset(self) -> None:
        self._warm.cg.x[:] = self._warm.w[:] = 0

    def outcome(self) -> Array:
        return self._outcome

    def _allocate(self) -> solver.Workspace:
        dtype, planes = self._problem.dtype, self._grid.planes
        size = len(self._diagonal)
        x, shared = simd.zeros(size, dtype), simd.zeros(2 * max(size, end(planes)), dtype)
        coarse = self._modes, self._gains, np.zeros_like(self._gains)
        cg = Descent(x, shared[:size], shared[size : 2 * size], self._diagonal, *coarse)
        w, weights, below = (
            simd.zeros(n, dtype) for n in (self._work_length, 2 * end(planes), end(planes))
        )
        return solver.Workspace(cg, w, shared, weights, below)


def _cores() -> int:
    """Return the cores that this process may use, which NUMBA_NUM_THREADS can lower."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, numba.config.NUMBA_NUM_THREADS)
