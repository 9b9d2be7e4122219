"""The host side of the Numba back end: memory, compilation and threads."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numba
import numpy as np

from frim_gpu.backends.numba import simd, solver
from frim_gpu.backends.numba.coarse import build_coarse
from frim_gpu.backends.numba.descent import CgVectors
from frim_gpu.backends.numba.law import NumbaLaw
from frim_gpu.backends.numba.layered.layout import LayeredLayout
from frim_gpu.backends.numba.layout import Layout, SensorLayout
from frim_gpu.backends.numba.pinning import Pinned, entry_point
from frim_gpu.backends.numba.team import WorkerPool
from frim_gpu.law.operators import Configuration
from frim_gpu.law.plain import Law
from frim_gpu.support.checks import Array
from frim_gpu.support.machine import usable_cores
from frim_gpu.system.layered.problem import LayeredProblem
from frim_gpu.system.problem import Problem, SensorProblem, Tuning

_NODES_PER_THREAD = 50_000  # Less work than this takes no longer than starting a thread.
_LAYOUTS: dict[type, type[Layout]] = {SensorProblem: SensorLayout, LayeredProblem: LayeredLayout}


class NumbaBackend:
    """One compiled call per frame, which `threads` share, or per core's share of a batch."""

    device = None

    def __init__(self, problem: Problem, tuning: Tuning, threads: int = 1) -> None:
        self._problem = problem
        self._tracking = bool(tuning.tracking.step)
        self._layout = layout = _LAYOUTS[type(problem)](problem)
        self._slots = layout.slots
        self._diagonal = simd.zeros(simd.round_up(self._slots.max() + 1), problem.dtype)
        self._coarse = build_coarse(problem, self._slots, len(self._diagonal))
        self._pool = WorkerPool(threads)
        self._no_factors = np.empty(0, problem.dtype)
        self._step_outcome = np.zeros((1, 2))
        self._outcome = np.empty((0, 2))
        self._last = self._warm = self._allocate()
        self._cold = [self._allocate()]
        self.tune(tuning)

        # Compile now, so that no frame waits for it, and keep the entry point, so that no frame
        # pays for dispatch. The entry point checks no types: the reconstructor has done that.
        fixed = self._pool.team.kind, self._system.kind, self._warm.kind
        flat = numba.typeof(self._no_factors)
        frames = *[flat.copy(readonly=True)] * 2, flat.copy(ndim=2), numba.typeof(self._outcome)
        self._solve = solver.solve.compile(signature := (*fixed, numba.boolean, *frames))
        self._entry = entry_point(solver.solve, signature)

    def tune(self, tuning: Tuning) -> None:
        problem = self._problem
        coarse = self._coarse
        self._diagonal[self._slots] = tuning.diagonal
        coarse.gains[:] = tuning.gains
        coarse.curvatures[: len(coarse.slots)] = tuning.curvatures
        coarse.vectors[: len(coarse.slots), : len(coarse.slots)] = tuning.coarse
        step, load, matrix = tuning.tracking
        coarse.tracking[: len(matrix), : len(matrix)] = matrix
        system = solver.System(
            self._layout.grid,
            self._layout.prior,
            tuning.weights.astype(problem.dtype),
            self._layout.prepare(tuning),
            coarse,
            tuning.ridge,
            problem.iterations,
            problem.tolerance,
            step,
            load,
        )
        self._system = Pinned(system)

    def solve(self, slopes: Array, weights: Array | None, out: Array) -> None:
        frames = len(slopes)
        self._outcome = np.empty((frames, 2))
        factors = self._no_factors[None] if weights is None else weights
        shares = min(frames, frames * self._problem.size // _NODES_PER_THREAD)
        shares = min(shares, usable_cores(), numba.config.NUMBA_NUM_THREADS) if shares > 1 else 1
        while len(self._cold) < shares:
            self._cold.append(self._allocate())
        self._last = self._cold[shares - 1]

        def solve(pool: WorkerPool, work: Pinned, part: slice) -> None:
            part_factors = factors if len(factors) == 1 else factors[part]
            phases = out[part].reshape(-1, out.shape[-1])
            arrays = slopes[part].ravel(), part_factors.ravel(), phases, self._outcome[part]
            self._solve(pool.team.address, self._system.address, work.address, False, *arrays)

        if shares == 1:
            solve(self._pool, self._cold[0], slice(None))
            return
        parts = [slice(*ends) for ends in pairwise(frames * k // shares for k in range(shares + 1))]
        # An executor per batch, because one that is kept would not survive a fork.
        with ThreadPoolExecutor(shares - 1) as executor:
            others = executor.map(
                solve, [WorkerPool() for _ in parts[1:]], self._cold[1:], parts[1:]
            )
            solve(WorkerPool(), self._cold[0], parts[0])
            list(others)

    def step(self, slopes: Array, weights: Array | None, out: Array, warm: bool = True) -> None:
        self._outcome = outcome = self._step_outcome
        team = self._pool.team.address
        factors = self._no_factors if weights is None else weights
        self._last = work = self._warm if warm else self._cold[0]
        rows = out if out.ndim == 2 else out.reshape(-1, out.shape[-1])
        self._solve(team, self._system.address, work.address, warm, slopes, factors, rows, outcome)

    def reset(self) -> None:
        for array in self._kept:
            array.fill(0)

    def warm_start(self) -> list[Array]:
        return [array.copy() for array in self._kept]

    def resume(self, warm_start: list[Array]) -> None:
        for array, values in zip(self._kept, warm_start, strict=True):
            array[:] = values

    def outcome(self) -> Array:
        return self._outcome

    def solution(self) -> Array:
        return self._last.value.cg.x[self._slots]

    def law(self, configuration: Configuration) -> Law:
        w = self._warm.value.w
        reading = configuration.reading
        if configuration.has_reading:
            assert isinstance(self._layout, LayeredLayout)
            reading = reading.moved(self._layout.places, len(w))
        solver = self._warm_step, self._pool, self._step_outcome
        return NumbaLaw(configuration, *solver, w, reading, self._last_phase)

    def _last_phase(self) -> Array:
        problem = self._problem
        return problem.read_out(problem.recursion.colour(self._warm.value.cg.x[self._slots]))

    def _warm_step(self) -> tuple[int, int, int, int]:
        """Return the addresses by which compiled code takes a warm step, as it is about to."""
        self._outcome = self._step_outcome
        self._last = self._warm
        return self._entry, self._pool.team.address, self._system.address, self._warm.address

    @property
    def _kept(self) -> list[Array]:
        work = self._warm.value
        return [work.cg.x, work.w, work.cg.p, work.started]

    def _allocate(self) -> Pinned:
        dtype = self._problem.dtype
        size = len(self._diagonal)
        data, *lengths = self._layout.lengths
        x = simd.zeros(size, dtype)
        shared = simd.zeros(max(2 * size, data), dtype)
        p = simd.zeros(size, dtype) if self._tracking else shared[size : 2 * size]
        cg = CgVectors(x, shared[:size], p, self._diagonal)
        amounts = max(len(self._coarse.modes), 2 * len(self._coarse.vectors))
        w, adjoint, weights, room = (simd.zeros(n, dtype) for n in (*lengths, amounts))
        return Pinned(solver.Workspace(cg, w, adjoint, shared, weights, room, np.zeros(1, bool)))
