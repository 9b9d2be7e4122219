"""Preconditioned conjugate gradients, from slopes to phase, as one compiled function."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from frim_gpu.backends.numba import fractal, simd, triangular
from frim_gpu.backends.numba.coarse import Coarse, add_modes, project, solve_coarse
from frim_gpu.backends.numba.descent import GRAIN, Descent, Move, Turn, clear
from frim_gpu.backends.numba.fractal import Fractal
from frim_gpu.backends.numba.fried import (
    Grid,
    Weights,
    blank,
    read_slopes,
    sense,
    weigh_slopes,
    write_phase,
)
from frim_gpu.backends.numba.pinning import unpin
from frim_gpu.backends.numba.simd import OPTIONS
from frim_gpu.backends.numba.team import Team
from frim_gpu.backends.numba.triangular import Triangular
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import RESTART

Prior = Fractal | Triangular


class System(NamedTuple):
    """The problem and its tuning, as the kernels take them."""

    grid: Grid
    prior: Prior
    weights: Array
    planes: Weights  # The same, ready for a frame that changes none, if x and y weigh alike.
    coarse: Coarse
    ridge: float
    iterations: int
    tolerance: float


class Workspace(NamedTuple):
    """The memory of one frame. Between frames, `w` holds the phase of `cg.x`.

    `data` is done with before r and p are needed, so it shares their memory, and their cache.
    """

    cg: Descent
    w: Array
    pull: Array
    data: Array
    weights: Array
    amounts: Array  # Of the learned modes, and then room for the coarse solve.


def _expand(team: Team, prior: Prior, cg: Descent, turn: Turn, w: Array) -> float:
    raise NotImplementedError("compiled only")


def _contract(team: Team, prior: Prior, w: Array, pull: Array, cg: Descent, move: Move) -> float:
    raise NotImplementedError("compiled only")


@overload(_expand, jit_options=OPTIONS, strict=False)
def _select_expand(team: Any, prior: Any, cg: Any, turn: Any, w: Any) -> Any:
    return (fractal if prior.instance_class is Fractal else triangular).expand


@overload(_contract, jit_options=OPTIONS, strict=False)
def _select_contract(team: Any, prior: Any, w: Any, pull: Any, cg: Any, move: Any) -> Any:
    return (fractal if prior.instance_class is Fractal else triangular).contract


@simd.cached
def solve(
    pinned_team: Any,
    pinned_system: Any,
    pinned_work: Any,
    warm: bool,
    slopes: Array,
    factors: Array,
    out: Array,
    outcome: Array,
) -> None:
    """Solve each frame, as `NumpyBackend` does.

    The frames follow one another along the first axis of `slopes`, which is flat, and of `out`,
    which is 2-D. `factors` is flat too, and holds those of no frame, of one or of all.

    Since pᵀ A p is a sum of squares, the step length is known before Kᵀ is applied. That pass
    can then update x and r as it goes, and A p is never stored.
    """
    team, system, work = unpin(pinned_team), unpin(pinned_system), unpin(pinned_work)
    grid, prior, coarse, ridge = system.grid, system.prior, system.coarse, system.ridge
    cg, w, pull, length = work.cg, work.w, work.pull, len(system.weights)
    for t in range(len(outcome)):
        rows = len(out) // len(outcome)
        frame, phase = slopes[t * length : (t + 1) * length], out[t * rows : (t + 1) * rows]
        own = factors[t * length : (t + 1) * length] if len(factors) > length else factors
        weights, heaviest = system.planes, 1.0
        if len(own) or not weights.alike or not read_slopes(team, grid, frame, work.data):
            weights = Weights(work.weights, False)
            arrays = frame, system.weights, own, work.data, work.weights
            heaviest = weigh_slopes(team, grid, *arrays)
            if heaviest == 0:
                blank(phase, 0, phase.size)
                outcome[t, 0], outcome[t, 1] = 0, np.nan
                continue
        for cold in (not warm, True):
            if cold:
                clear(team, len(w), 4 * GRAIN, w)
                clear(team, len(cg.x), 4 * GRAIN, cg.x)
            chi2, energy = sense(team, grid.planes, w, weights, work.data, pull)
            if cold or (energy > 0 and chi2 <= RESTART * energy):
                break

        goal = max(system.tolerance**2 * energy, np.finfo(w.dtype).tiny)
        move, iteration, rho = Move(0.0, ridge, True), 0, np.inf
        while True:
            previous, rho = rho, _contract(team, prior, w, pull, cg, move)
            rho += project(team, coarse, cg, work.amounts)
            if iteration == system.iterations or not rho > goal:
                break
            beta = add_modes(team, coarse, cg, work.amounts, rho / previous)
            curvature = ridge * _expand(team, prior, cg, Turn(beta, False), w)
            curvature += sense(team, grid.planes, w, weights, None, pull)[0]
            move, iteration = Move(rho / curvature, ridge, False), iteration + 1

        outcome[t, 0], outcome[t, 1] = iteration, np.sqrt(rho / energy) if energy else 0.0
        if not np.isfinite(rho):
            outcome[t, 1] = np.inf
            for vector in (w, pull, cg.x, work.data):
                clear(team, len(vector), 4 * GRAIN, vector)
        elif rho > goal:
            solve_coarse(coarse, cg, heaviest, ridge, work.amounts)
        _expand(team, prior, cg, Turn(0.0, True), w)
        write_phase(team, grid, w, phase)
