"""FRiM's K and Kᵀ on planes.

Each scale has its planes in the work buffer, and three planes of unknowns. The edges on the
rim follow another rule, so their unknowns stand apart, with the corners', after the last scale.
"""

from itertools import pairwise
from typing import Any, NamedTuple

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
from frim_gpu.backends.numba.planes import (
    RUN,
    Planes,
    end,
    lay_out,
    merge,
    origins,
    position,
    runs,
    scatter,
    split,
)
from frim_gpu.backends.numba.simd import LANES, inline, load, store
from frim_gpu.backends.numba.team import Team, banded
from frim_gpu.priors.frim import FractalFactor, Scale, Stencil, rim_edges
from frim_gpu.support.checks import Array

_RUNS = 64  # In a band.

_SCALE = np.dtype(
    [(name, np.int64) for name in (*Planes._fields, "first", "first_rim", "first_run")]
)


class Fractal(NamedTuple):
    """The tables of the fractal operator, with the scales from coarse to fine."""

    scales: Array  # Their planes, and their first unknown, rim edge and run. The last ends them.
    stencils: Array
    rim: Array  # Per edge: its place, and those of its two ends and its centre.
    runs: Array  # From the planes of one scale to the coarse plane of the next.
    corners: Array
    corner_places: Array
    rim_values: int  # Where the unknowns of the rim and the corners pass through a work buffer.


def build_fractal(
    factor: FractalFactor, pupil: Array, finest: Planes, dtype: np.dtype
) -> tuple[Fractal, Array, int]:
    """Return the tables, each unknown's slot, and the length of the work buffer.

    Rim edges are done one at a time, so those that no node of the `pupil` descends from are left
    out. No slope depends on them, and their unknowns stay at zero.
    """
    matters = np.zeros(len(factor.order), bool)
    matters[pupil] = True
    for low, high in reversed(list(pairwise(factor.recursion.levels))):
        matters[factor.recursion.parents[low:high][matters[low:high]].indices] = True

    layouts = [finest]
    free = end(finest)
    for scale in factor.scales[-2::-1]:
        layouts.insert(0, lay_out(scale.shape, free))
        free = end(layouts[0])

    slots = np.empty(len(factor.order), np.intp)
    rim: list[Array] = []
    scales = []
    rim_nodes = []
    bridges = [np.empty(0, RUN)]
    first = 0
    for depth, (scale, planes) in enumerate(zip(factor.scales, layouts, strict=True)):
        scales.append((*planes, first, sum(map(len, rim)), sum(map(len, bridges))))
        row, column = np.mgrid[: scale.nodes.shape[0], : scale.nodes.shape[1]]
        new = (scale.nodes >= 0) & ((row | column) % 2 == 1)
        unknowns = Planes(first - planes.span, planes.span, planes.stride, planes.span)
        slots[scale.nodes[new]] = position(unknowns, row[new], column[new])
        edges = rim_edges(scale.nodes, scale.shape)[:, 0]
        rim.append(rim_edges(position(planes, row, column), scale.shape)[matters[edges]])
        rim_nodes.append(edges[matters[edges]])
        if depth + 1 < len(layouts):
            bridges.append(_bridge(scale, planes, layouts[depth + 1]))
        first += 3 * planes.span
    scales.append((0, 0, 0, 0, first, sum(map(len, rim)), sum(map(len, bridges))))
    irregular = np.concatenate([*rim_nodes, np.arange(4)])
    slots[irregular] = first + np.arange(irregular.size)

    fractal = Fractal(
        scales=np.array(scales, _SCALE),
        stencils=np.array([scale.stencil for scale in factor.scales], dtype),
        rim=np.vstack(rim).astype(np.uint32, order="C"),
        runs=np.concatenate(bridges),
        corners=factor.corners.astype(dtype),
        corner_places=position(layouts[0], *2 * np.indices((2, 2))).ravel(),
        rim_values=free,
    )
    return fractal, slots, free + simd.round_up(irregular.size)


def _bridge(scale: Scale, planes: Planes, finer: Planes) -> Array:
    """Return the runs between a scale's planes and the coarse plane of the next.

    They reach past the grid, with no length there, so that splitting clears all of the planes.
    """
    height, width = scale.shape
    row, column = np.indices((2 * (height // 2) + 4, 2 * planes.stride))
    reach = (row < len(row) - 2) | (column == 0)
    table = runs(planes, reach, finer.start + row * finer.stride + column)
    starts = reach & (column % (2 * LANES) == 0)
    table["length"] = np.clip(width - column[starts], 0, 2 * LANES) * (row[starts] < height)
    table["covered"][-2:] = 2 * LANES  # What rounds the planes up to whole vectors.
    return table


def apply_k(team: Team, prior: Fractal, cg: CgVectors, direction: Direction, w: Array) -> float:
    """Form the search direction u, set w = K u, and return uᵀ u."""
    scales = prior.scales
    rim = prior.rim
    norm = simd.zero(w)
    for i in range(0, len(cg.x) - scales[-1].first, LANES):
        u = search_direction(cg, scales[-1].first + i, direction)
        store(w, prior.rim_values + i, u)
        norm += u * u
    for j in range(4):
        value = 0.0
        for mode in range(4):
            value += prior.corners[j, mode] * w[prior.rim_values + len(rim) + mode]
        w[prior.corner_places[j]] = value

    total = np.float64(simd.total(norm))
    for k in range(len(scales) - 1):
        scale = scales[k]
        following = scales[k + 1]
        s = _stencil(prior, k)
        planes = _planes(scale)
        total += _centres(team, planes.span, GRAIN, planes, s, scale.first, cg, direction, w)[0]
        total += _edges(team, planes.span, GRAIN, planes, s, scale.first, cg, direction, w)[0]
        for e in range(np.uint64(scale.first_rim), np.uint64(following.first_rim)):
            predicted = s.rim_end * (w[rim[e, 1]] + w[rim[e, 2]]) + s.rim_centre * w[rim[e, 3]]
            w[rim[e, 0]] = predicted + s.rim_gain * w[np.uint64(prior.rim_values) + e]
        bridge = prior.runs[scale.first_run : following.first_run]
        _to_finer(team, len(bridge), _RUNS, bridge, w)
    return total


def apply_kt(
    team: Team, prior: Fractal, w: Array, adjoint: Array, cg: CgVectors, step: Step
) -> float:
    """Take the step, where A p = Kᵀ adjoint + λ p. Return rᵀ Q r. It overwrites adjoint."""
    scales = prior.scales
    rim = prior.rim
    rho = 0.0
    for k in range(len(scales) - 2, -1, -1):
        scale = scales[k]
        following = scales[k + 1]
        s = _stencil(prior, k)
        planes = _planes(scale)
        bridge = prior.runs[scale.first_run : following.first_run]
        _from_finer(team, len(bridge), _RUNS, bridge, adjoint)
        # With the rim cleared, the gathers below need no special case, even across a row's end.
        for e in range(np.uint64(scale.first_rim), np.uint64(following.first_rim)):
            value = adjoint[rim[e, 0]]
            adjoint[rim[e, 0]] = 0
            adjoint[rim[e, 1]] += s.rim_end * value
            adjoint[rim[e, 2]] += s.rim_end * value
            adjoint[rim[e, 3]] += s.rim_centre * value
            adjoint[np.uint64(prior.rim_values) + e] = s.rim_gain * value
        rho += _step_planes(team, planes.span, GRAIN, planes, s, scale.first, adjoint, cg, step)[0]
        _adjoint_coarser(team, planes.span, GRAIN, planes, s, adjoint)

    for mode in range(4):
        value = 0.0
        for j in range(4):
            value += prior.corners[j, mode] * adjoint[prior.corner_places[j]]
        adjoint[prior.rim_values + len(rim) + mode] = value
    terms = simd.zero(adjoint)
    for i in range(0, len(cg.x) - scales[-1].first, LANES):
        terms += take_step(cg, scales[-1].first + i, load(adjoint, prior.rim_values + i), step)
    return rho + simd.total(terms)


@banded
def _centres(
    start: int,
    stop: int,
    planes: Planes,
    s: Stencil,
    first: int,
    cg: CgVectors,
    direction: Direction,
    w: Array,
) -> float:
    c, _, _, z = origins(planes)
    row = planes.stride
    norm = simd.zero(w)
    for i in range(start, stop, LANES):
        u = search_direction(cg, first + 2 * planes.span + i, direction)
        top = load(w, c + i) + load(w, c + i + 1)
        bottom = load(w, c + i + row) + load(w, c + i + row + 1)
        store(w, z + i, s.square * (top + bottom) + s.square_gain * u)
        norm += u * u
    return simd.total(norm)


@banded
def _edges(
    start: int,
    stop: int,
    planes: Planes,
    s: Stencil,
    first: int,
    cg: CgVectors,
    direction: Direction,
    w: Array,
) -> float:
    c, h, v, z = origins(planes)
    row = planes.stride
    norm = simd.zero(w)
    for i in range(start, stop, LANES):
        u_h = search_direction(cg, first + i, direction)
        u_v = search_direction(cg, first + planes.span + i, direction)
        shared = load(w, c + i) + load(w, z + i)
        around_h = shared + load(w, c + i + 1) + load(w, z + i - row)
        around_v = shared + load(w, c + i + row) + load(w, z + i - 1)
        store(w, h + i, s.diamond * around_h + s.diamond_gain * u_h)
        store(w, v + i, s.diamond * around_v + s.diamond_gain * u_v)
        norm += u_h * u_h + u_v * u_v
    return simd.total(norm)


@banded
def _to_finer(start: int, stop: int, bridge: Array, w: Array) -> None:
    for run in bridge[start:stop]:
        merge(w, run, load(w, run.even), load(w, run.odd))


@banded
def _from_finer(start: int, stop: int, bridge: Array, adjoint: Array) -> None:
    for run in bridge[start:stop]:
        scatter(adjoint, run, *split(adjoint, run))


@banded
def _step_planes(
    start: int,
    stop: int,
    planes: Planes,
    s: Stencil,
    first: int,
    adjoint: Array,
    cg: CgVectors,
    step: Step,
) -> float:
    _, h, v, z = origins(planes)
    row = planes.stride
    span = planes.span
    rho = simd.zero(adjoint)
    for i in range(start, stop, LANES):
        adjoint_h = load(adjoint, h + i)
        adjoint_v = load(adjoint, v + i)
        edges = (adjoint_h + load(adjoint, h + i + row)) + (adjoint_v + load(adjoint, v + i + 1))
        adjoint_z = load(adjoint, z + i) + s.diamond * edges
        store(adjoint, z + i, adjoint_z)
        rho += (
            take_step(cg, first + i, s.diamond_gain * adjoint_h, step)
            + take_step(cg, first + span + i, s.diamond_gain * adjoint_v, step)
            + take_step(cg, first + 2 * span + i, s.square_gain * adjoint_z, step)
        )
    return simd.total(rho)


@banded
def _adjoint_coarser(start: int, stop: int, planes: Planes, s: Stencil, adjoint: Array) -> None:
    c, h, v, z = origins(planes)
    row = planes.stride
    for i in range(start, stop, LANES):
        across = load(adjoint, h + i) + load(adjoint, h + i - 1)
        down = load(adjoint, v + i) + load(adjoint, v + i - row)
        below = load(adjoint, z + i) + load(adjoint, z + i - 1)
        above = load(adjoint, z + i - row) + load(adjoint, z + i - row - 1)
        gathered = load(adjoint, c + i) + s.diamond * (across + down) + s.square * (above + below)
        store(adjoint, c + i, gathered)


@inline
def _planes(scale: Any) -> Planes:
    return Planes(scale.start, scale.spacing, scale.stride, scale.span)


@inline
def _stencil(prior: Fractal, k: int) -> Stencil:
    row = prior.stencils[k]
    return Stencil(row[0], row[1], row[2], row[3], row[4], row[5], row[6])
