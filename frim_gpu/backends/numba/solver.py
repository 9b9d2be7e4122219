"""Preconditioned conjugate gradients, from slopes to phase, as one compiled function."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from frim_gpu.backends.numba import fractal, simd, triangular
from frim_gpu.backends.numba.descent import Descent, project, turn
from frim_gpu.backends.numba.fractal import Fractal
from frim_gpu.backends.numba.fried import (
    Grid,
    Weights,
    read_slopes,
    sense,
    weigh_slopes,
    write_phase,
)
from frim_gpu.backends.numba.simd import LANES, OPTIONS, inline, load, store
from frim_gpu.backends.numba.triangular import Triangular
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import RESTART


class Settings(NamedTuple):
    """The numbers of the problem and of its tuning."""

    weights: Array
    planes: Weights  # The same weights, ready for a frame that changes none.
    ridge: float
    iterations: int
    tolerance: float


class Workspace(NamedTuple):
    """One thread's memory. Between frames, `w` holds the phase of `cg.x`.

    `data` is done with before r and p are needed, so it shares their memory, and their cache.
    """

    cg: Descent
    w: Array
    data: Array
    weights: Array
    below: Array


def _expand(prior: Fractal | Triangular, x: Array, w: Array) -> float:
    raise NotImplementedError("compiled only")


def _contract(
    prior: Fractal | Triangular, w: Array, cg: Descent, alpha: float, ridge: float
) -> float:
    raise NotImplementedError("compiled only")


@overload(_expand, jit_options=OPTIONS, strict=False)
def _select_expand(prior: Any, x: Any, w: Any) -> Any:
    return (fractal if prior.instance_class is Fractal else triangular).expand.py_func


@overload(_contract, jit_options=OPTIONS, strict=False)
def _select_contract(prior: Any, w: Any, cg: Any, alpha: Any, ridge: Any) -> Any:
    return (fractal if prior.instance_class is Fractal else triangular).contract.py_func


@inline
def _clear(vector: Array) -> None:
    for i in range(0, len(vector), LANES):
        store(vector, i, simd.zero(vector))


@simd.cached
def solve(
    grid: Grid,
    prior: Fractal | Triangular,
    settings: Settings,
    work: Workspace,
    warm: bool,
    frames: Array,
    factors: Array,
    out: Array,
    outcome: Array,
) -> None:
    """Solve each frame, as `NumpyBackend` does. `factors` is (T or 1, 2M or 0).

    Since pᵀ A p is a sum of squares, the step length is known before Kᵀ is applied. That pass
    can then update x and r as it goes, and A p is never stored.
    """
    cg, w, ridge = work.cg, work.w, settings.ridge
    for t in range(len(frames)):
        weights, own = settings.planes, factors[t % len(factors)]
        if len(own) or not read_slopes(grid, frames[t], work.data):
            weights = Weights(work.weights, 4 * grid.planes.spacing)
            if not weigh_slopes(grid, frames[t], settings.weights, own, work.data, work.weights):
                out[t] = 0
                outcome[t, 0], outcome[t, 1] = 0, np.nan
                continue
        for cold in (not warm, True):
            if cold:
                _clear(w)
                _clear(cg.x)
            chi2, energy = sense(grid.planes, w, weights, work.data, work.below)
            if cold or (energy > 0 and chi2 <= RESTART * energy):
                break

        # The first residual comes from a unit step from zero to the warm start.
        for i in range(0, len(cg.x), LANES):
            store(cg.p, i, load(cg.x, i))
            store(cg.x, i, simd.zero(w))
            store(cg.r, i, simd.zero(w))
        rho, beta = _contract(prior, w, cg, 1.0, ridge) + project(cg), 0.0
        goal = max(settings.tolerance**2 * energy, np.finfo(w.dtype).tiny)
        iteration = 0
        while iteration < settings.iterations and rho > goal:
            turn(cg, beta)
            curvature = ridge * _expand(prior, cg.p, w)
            curvature += sense(grid.planes, w, weights, None, work.below)[0]
            previous, rho = rho, _contract(prior, w, cg, rho / curvature, ridge) + project(cg)
            beta = rho / previous
            iteration += 1

        outcome[t, 0], outcome[t, 1] = iteration, np.sqrt(rho / energy) if energy else 0.0
        if not np.isfinite(rho):
            outcome[t, 1] = np.inf
            for vector in (w, cg.x, work.below, work.data):
                _clear(vector)
        _expand(prior, cg.x, w)
        write_phase(grid, w, out[t])
