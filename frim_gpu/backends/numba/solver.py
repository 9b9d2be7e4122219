"""Preconditioned conjugate gradients, from slopes to phase, as one compiled function."""

from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.coarse import Coarse, add_modes, project, solve_coarse, track_coarse
from frim_gpu.backends.numba.descent import GRAIN, CgVectors, Direction, Step, clear
from frim_gpu.backends.numba.dispatch import apply_k, apply_kt, sense, weigh_slopes, write_phase
from frim_gpu.backends.numba.fried import blank
from frim_gpu.backends.numba.pinning import unpin
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import RESTART
from frim_gpu.system.tracking import MOMENTUM, step_length

_step_length = simd.inline(step_length)


class System(NamedTuple):
    """The problem and its tuning, as the kernels take them."""

    grid: Any  # The tables of one sensor, or of several stars.
    prior: Any  # Those of one factor, or of several layers.
    weights: Array
    prepared: Any  # What else `weigh_slopes` needs to know of the weights.
    coarse: Coarse
    ridge: float
    iterations: int
    tolerance: float
    step: float  # These two are those of `Tracking`.
    load: float


class Workspace(NamedTuple):
    """The memory of one frame. Between frames, `w` holds the phase of `cg.x`.

    `data` is done with before r and p are needed, so it shares their memory and their cache.
    With tracking, p is the velocity, and has memory of its own.
    """

    cg: CgVectors
    w: Array
    adjoint: Array
    data: Array
    weights: Array
    amounts: Array  # Of the learned modes, and then room for the coarse solve.
    started: Array  # Whether CG has given x a value that a tracking step can go on from.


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
    team = unpin(pinned_team)
    system = unpin(pinned_system)
    work = unpin(pinned_work)
    grid = system.grid
    prior = system.prior
    coarse = system.coarse
    ridge = system.ridge
    cg = work.cg
    w = work.w
    adjoint = work.adjoint
    length = len(system.weights)
    for t in range(len(outcome)):
        rows = len(out) // len(outcome)
        frame = slopes[t * length : (t + 1) * length]
        phase = out[t * rows : (t + 1) * rows]
        frame_factors = factors[t * length : (t + 1) * length] if len(factors) > length else factors
        arrays = system.weights, system.prepared, frame, frame_factors, work.data, work.weights
        weights, heaviest = weigh_slopes(team, grid, arrays)
        if heaviest == 0:
            blank(phase, 0, phase.size)
            outcome[t, 0] = 0
            outcome[t, 1] = np.nan
            continue
        for cold in (not warm, True):
            if cold:
                clear(team, len(w), 4 * GRAIN, w)
                clear(team, len(cg.x), 4 * GRAIN, cg.x)
            chi2, energy = sense(team, grid, w, weights, work.data, adjoint)
            if cold or (energy > 0 and chi2 <= RESTART * energy):
                break

        started = work.started[0] and not cold
        pace = _step_length(system.step, system.load * heaviest) if started else 0.0
        goal = max(system.tolerance**2 * energy, np.finfo(w.dtype).tiny)
        step = Step(0.0, ridge, True)
        iteration = 0
        rho = np.inf
        while True:
            previous = rho
            rho = apply_kt(team, prior, w, adjoint, cg, step)
            rho += project(team, coarse, cg, work.amounts)
            if pace or iteration == system.iterations or not rho > goal:
                break
            direction = Direction(1.0, rho / previous, False)
            direction = add_modes(team, coarse, cg, work.amounts, direction)
            curvature = ridge * apply_k(team, prior, cg, direction, w)
            curvature += sense(team, grid, w, weights, None, adjoint)[0]
            step = Step(rho / curvature, ridge, False)
            iteration += 1

        outcome[t, 0] = iteration
        outcome[t, 1] = np.sqrt(rho / energy) if energy else 0.0
        work.started[0] = np.isfinite(rho)
        direction = Direction(pace, MOMENTUM, True)
        if pace:
            outcome[t, 0] = 1
            direction = add_modes(team, coarse, cg, work.amounts, direction)
            track_coarse(coarse, cg, pace / direction.beta, work.amounts)
        elif not np.isfinite(rho):
            outcome[t, 1] = np.inf
            for vector in (w, adjoint, cg.x, work.data):
                clear(team, len(vector), 4 * GRAIN, vector)
        elif rho > goal:
            solve_coarse(coarse, cg, heaviest, ridge, work.amounts)
        if system.step and not pace:
            clear(team, len(cg.p), 4 * GRAIN, cg.p)
        apply_k(team, prior, cg, direction, w)
        write_phase(team, grid, w, phase)
