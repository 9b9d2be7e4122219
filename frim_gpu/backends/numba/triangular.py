"""Any sparse factor, applied by gathers: K and Kᵀ for the unknowns u, and R and Rᵀ for w."""

from typing import NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.descent import Descent, descend
from frim_gpu.backends.numba.planes import Planes, end, position
from frim_gpu.backends.numba.simd import LANES, gather, kernel, load, store
from frim_gpu.backends.schedule import Sliced, schedule
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import Problem


class Triangular(NamedTuple):
    """A level schedule, and the maps between its nodes and the planes."""

    whitened: bool
    lower: Sliced
    upper: Sliced
    gains: Array
    node_at: Array  # The node at each place of the planes.
    place_of: Array  # The place of each node; outside the pupil, one that is always zero.
    planes: Planes


def build_triangular(problem: Problem, planes: Planes) -> tuple[Triangular, Array, int]:
    """Return the tables, each unknown's slot, and the length of the work buffer."""
    _, lower, upper = schedule(problem, LANES)
    length = simd.round_up(problem.size)
    nodes = problem.index[problem.sensor.nodes]
    places = position(planes, *np.nonzero(problem.sensor.nodes))
    node_at, place_of = np.zeros(end(planes), np.int32), np.zeros(length, np.int32)
    node_at[places], place_of[nodes] = nodes, places
    gains = simd.zeros(length, problem.dtype)
    gains[: problem.size] = problem.factor.recursion.gains.diagonal()
    prior = Triangular(problem.whitened, lower, upper, gains, node_at, place_of, planes)
    return prior, np.arange(problem.size), end(planes) + 2 * (length + LANES)


@kernel
def accumulate(matrix: Sliced, source: Array, target: Array, scale: float, reverse: bool) -> None:
    """Add scale × matrix × source to target. In place, that is a triangular solve.

    A level's last slice may overhang the next level, to which it adds zero.
    """
    count = len(matrix.rows)
    for k in range(count):
        s = count - 1 - k if reverse else k
        sums = simd.zero(target)
        for i in range(matrix.starts[s], matrix.starts[s + 1], LANES):
            sums += load(matrix.values, i) * gather(matrix.columns, i, source)
        store(target, matrix.rows[s], load(target, matrix.rows[s]) + scale * sums)


@kernel
def expand(prior: Triangular, x: Array, w: Array) -> float:
    """Set w to the phase of x, and return xᵀ P x."""
    scratch = w[len(prior.node_at) :]
    if prior.whitened:
        for i in range(0, len(x), LANES):
            store(scratch, i, load(prior.gains, i) * load(x, i))
        accumulate(prior.lower, scratch, scratch, 1.0, False)
        phase, white = scratch, x
    else:
        scratch[:] = 0
        accumulate(prior.lower, x, scratch, 1.0, False)
        phase, white = x, scratch
    for plane in range(4):
        origin = prior.planes.start + plane * prior.planes.spacing
        for i in range(origin, origin + prior.planes.span, LANES):
            store(w, i, gather(prior.node_at, i, phase))
    norm = simd.zero(x)
    for i in range(0, len(x), LANES):
        norm += load(white, i) * load(white, i)
    return simd.total(norm)


@kernel
def contract(prior: Triangular, w: Array, cg: Descent, alpha: float, ridge: float) -> float:
    """Descend along p, given Sᵀ W S of its phase in w. Return rᵀ Q r."""
    white = w[len(prior.node_at) :]  # R p, which `expand` left there for the unknowns w.
    pull = white[len(cg.x) + LANES :]
    for i in range(0, len(cg.x), LANES):
        store(pull, i, gather(prior.place_of, i, w))
    rho = simd.zero(w)
    if prior.whitened:
        accumulate(prior.upper, pull, pull, 1.0, True)
        for i in range(0, len(cg.x), LANES):
            rho += descend(cg, i, load(prior.gains, i) * load(pull, i), alpha, ridge)
    else:
        accumulate(prior.upper, white, pull, ridge, False)
        for i in range(0, len(cg.x), LANES):
            rho += descend(cg, i, load(pull, i), alpha, 0.0)
    return simd.total(rho)
