"""Any sparse factor, applied by gathers: K and Kᵀ for the unknowns u, and R and Rᵀ for w."""

from typing import NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.descent import (
    GRAIN,
    CgVectors,
    Direction,
    Step,
    search_direction,
    take_step,
)
from frim_gpu.backends.numba.planes import Planes, end, origins, position
from frim_gpu.backends.numba.simd import LANES, gather, inline, kernel, load, store
from frim_gpu.backends.numba.team import Team, banded
from frim_gpu.backends.schedule import Sliced, schedule
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import SensorProblem

_SLICES = 32  # In a band.


class Triangular(NamedTuple):
    """A level schedule, and the maps between its nodes and the planes."""

    whitened: bool
    lower: Sliced
    upper: Sliced
    levels: Array  # The first slice of each, then their count.
    gains: Array
    node_at: Array  # The node at each place of the planes.
    place_of: Array  # The place of each node; outside the pupil, one that is always zero.
    planes: Planes


def build_triangular(problem: SensorProblem, planes: Planes) -> tuple[Triangular, Array, int]:
    """Return the tables, each unknown's slot, and the length of the work buffer."""
    levels, lower, upper = schedule(problem, LANES)
    length = simd.round_up(problem.size)
    nodes = problem.index[problem.grid.nodes]
    places = position(planes, *np.nonzero(problem.grid.nodes))
    node_at = np.zeros(end(planes), np.int32)
    place_of = np.zeros(length, np.int32)
    node_at[places] = nodes
    place_of[nodes] = places
    gains = simd.zeros(length, problem.dtype)
    gains[: problem.size] = problem.recursion.gains.diagonal()
    slices = np.searchsorted(lower.rows, levels)
    prior = Triangular(problem.whitened, lower, upper, slices, gains, node_at, place_of, planes)
    return prior, np.arange(problem.size), end(planes) + length + LANES


@inline
def accumulate(
    start: int, stop: int, matrix: Sliced, source: Array, target: Array, scale: float
) -> None:
    """Add scale × matrix × source to target, for a range of slices.

    A level's last slice may overhang the next level, to which it adds zero.
    """
    for s in range(start, stop):
        sums = simd.zero(target)
        for i in range(matrix.starts[s], matrix.starts[s + 1], LANES):
            sums += load(matrix.values, i) * gather(matrix.columns, i, source)
        store(target, matrix.rows[s], load(target, matrix.rows[s]) + scale * sums)


def apply_k(team: Team, prior: Triangular, cg: CgVectors, direction: Direction, w: Array) -> float:
    """Form the search direction x, set w to its phase, and return xᵀ P x."""
    nodes = w[len(prior.node_at) :]
    length = len(cg.x)
    x = cg.x if direction.last else cg.p
    norm = _load_nodes(team, length, GRAIN, prior.whitened, prior.gains, cg, direction, nodes)[0]
    _sweep(team, prior.lower, prior.levels, nodes if prior.whitened else x, nodes, 1.0, False)
    if not prior.whitened:
        norm = _norm(team, length, GRAIN, nodes)[0]
    phase = nodes if prior.whitened else x
    _to_planes(team, prior.planes.span, GRAIN // 4, prior.planes, prior.node_at, phase, w)
    return norm


def apply_kt(
    team: Team, prior: Triangular, w: Array, adjoint: Array, cg: CgVectors, step: Step
) -> float:
    """Take the step, given the back-projection Sᵀ W S p on the nodes. Return rᵀ Q r."""
    nodes = adjoint[len(prior.node_at) :]
    length = len(cg.x)
    _from_planes(team, length, GRAIN, prior.place_of, adjoint, nodes)
    source = nodes
    scale = 1.0
    if not prior.whitened:  # The prior's part is then λ Rᵀ R p, and `apply_k` has left R p in w.
        source = w[len(prior.node_at) :]
        scale = step.ridge
        step = Step(step.alpha, 0.0, step.first)
    _sweep(team, prior.upper, prior.levels, source, nodes, scale, True)
    return _step_nodes(team, length, GRAIN, prior.whitened, prior.gains, nodes, cg, step)[0]


@kernel
def _sweep(
    team: Team, matrix: Sliced, levels: Array, source: Array, target: Array, scale: float, up: bool
) -> None:
    """Accumulate level by level. In place, that is a triangular solve."""
    for k in range(len(levels) - 1):
        level = len(levels) - 2 - k if up else k
        first = levels[level]
        count = levels[level + 1] - levels[level]
        _level(team, count, _SLICES, first, matrix, source, target, scale)


@banded
def _level(
    start: int, stop: int, first: int, matrix: Sliced, source: Array, target: Array, scale: float
) -> None:
    accumulate(first + start, first + stop, matrix, source, target, scale)


@banded
def _load_nodes(
    start: int,
    stop: int,
    whitened: bool,
    gains: Array,
    cg: CgVectors,
    direction: Direction,
    nodes: Array,
) -> float:
    norm = simd.zero(nodes)
    for i in range(start, stop, LANES):
        x = search_direction(cg, i, direction)
        store(nodes, i, load(gains, i) * x if whitened else simd.zero(nodes))
        norm += x * x
    return simd.total(norm)


@banded
def _norm(start: int, stop: int, vector: Array) -> float:
    norm = simd.zero(vector)
    for i in range(start, stop, LANES):
        norm += load(vector, i) * load(vector, i)
    return simd.total(norm)


@banded
def _to_planes(
    start: int, stop: int, planes: Planes, node_at: Array, phase: Array, w: Array
) -> None:
    for origin in origins(planes):
        for i in range(origin + start, origin + stop, LANES):
            store(w, i, gather(node_at, i, phase))


@banded
def _from_planes(start: int, stop: int, place_of: Array, adjoint: Array, nodes: Array) -> None:
    for i in range(start, stop, LANES):
        store(nodes, i, gather(place_of, i, adjoint))


@banded
def _step_nodes(
    start: int, stop: int, whitened: bool, gains: Array, nodes: Array, cg: CgVectors, step: Step
) -> float:
    rho = simd.zero(nodes)
    for i in range(start, stop, LANES):
        adjoint = load(gains, i) * load(nodes, i) if whitened else load(nodes, i)
        rho += take_step(cg, i, adjoint, step)
    return simd.total(rho)
