"""FRiM's K and Kᵀ on planes.

Each scale has its planes in the work buffer, and three planes of unknowns. The edges on the
rim follow another rule, so their unknowns stand apart, with the corners', after the last scale.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.descent import Descent, descend
from frim_gpu.backends.numba.planes import (
    Planes,
    end,
    lay_out,
    merge,
    origins,
    position,
    runs,
    split,
)
from frim_gpu.backends.numba.simd import LANES, inline, kernel, load, store
from frim_gpu.priors.frim import FractalFactor, Scale, rim_edges
from frim_gpu.support.checks import Array


class Fractal(NamedTuple):
    """The tables of the fractal operator, with the scales from coarse to fine."""

    scales: Array  # Per scale: its Planes, then its first unknown, rim edge and run.
    stencils: Array
    rim: Array  # Per edge: its place, and those of its two ends and its centre.
    runs: Array  # From the planes of one scale to the coarse plane of the next.
    corners: Array
    corner_places: Array
    rim_pull: int  # Where Kᵀ leaves its results for the rim and the corners in the work buffer.


def build_fractal(
    factor: FractalFactor, pupil: Array, finest: Planes, dtype: np.dtype
) -> tuple[Fractal, Array, int]:
    """Return the tables, each unknown's slot, and the length of the work buffer.

    Rim edges are done one at a time, so those that no node of the `pupil` descends from are left
    out. Nothing pulls on them, and their unknowns stay at zero.
    """
    matters = np.zeros(len(factor.order), bool)
    matters[pupil] = True
    for low, high in reversed(list(pairwise(factor.recursion.levels))):
        matters[factor.recursion.parents[low:high][matters[low:high]].indices] = True

    layouts, free = [finest], end(finest)
    for scale in factor.scales[-2::-1]:
        layouts.insert(0, lay_out(scale.shape, free))
        free = end(layouts[0])

    slots = np.empty(len(factor.order), np.intp)
    rim: list[Array] = []
    scales, rim_nodes, links = [], [], [np.empty((0, 4), np.int32)]
    first = 0
    for depth, (scale, planes) in enumerate(zip(factor.scales, layouts, strict=True)):
        scales.append([*planes, first, sum(map(len, rim)), sum(map(len, links))])
        row, column = np.mgrid[: scale.nodes.shape[0], : scale.nodes.shape[1]]
        new = (scale.nodes >= 0) & ((row | column) % 2 == 1)
        unknowns = Planes(first - planes.span, planes.span, planes.stride, planes.span)
        slots[scale.nodes[new]] = position(unknowns, row[new], column[new])
        edges = rim_edges(scale.nodes, scale.shape)[:, 0]
        rim.append(rim_edges(position(planes, row, column), scale.shape)[matters[edges]])
        rim_nodes.append(edges[matters[edges]])
        if depth + 1 < len(layouts):
            links.append(_link(scale, planes, layouts[depth + 1]))
        first += 3 * planes.span
    scales.append([0, 0, 0, 0, first, sum(map(len, rim)), sum(map(len, links))])
    apart = np.concatenate([*rim_nodes, np.arange(4)])
    slots[apart] = first + np.arange(apart.size)

    fractal = Fractal(
        scales=np.array(scales),
        stencils=np.array([scale.stencil for scale in factor.scales], dtype),
        rim=np.vstack(rim).astype(np.uint32, order="C"),
        runs=np.vstack(links),
        corners=factor.corners.astype(dtype),
        corner_places=position(layouts[0], *2 * np.indices((2, 2))).ravel(),
        rim_pull=free,
    )
    return fractal, slots, free + simd.round_up(apart.size)


def _link(scale: Scale, planes: Planes, finer: Planes) -> Array:
    """Return the runs between a scale's planes and the coarse plane of the next.

    They reach past the grid, with no length there, so that splitting clears all of the planes.
    """
    height, width = scale.shape
    row, column = np.indices((2 * (height // 2) + 4, 2 * planes.stride))
    reach = (row < len(row) - 2) | (column == 0)
    table = runs(planes, reach, finer.start + row * finer.stride + column)
    starts = reach & (column % (2 * LANES) == 0)
    table[:, 1] = np.clip(width - column[starts], 0, 2 * LANES) * (row[starts] < height)
    return table


@inline
def _planes(scales: Array, k: int) -> Planes:
    return Planes(scales[k, 0], scales[k, 1], scales[k, 2], scales[k, 3])


@kernel
def expand(prior: Fractal, u: Array, w: Array) -> float:
    """Set w = K u, and return uᵀ u."""
    scales, rim, links = prior.scales, prior.rim, prior.runs
    apart = scales[-1, 4]
    for j in range(4):
        value = 0.0
        for mode in range(4):
            value += prior.corners[j, mode] * u[apart + len(rim) + mode]
        w[prior.corner_places[j]] = value

    norm = simd.zero(u)
    for k in range(len(scales) - 1):
        planes = _planes(scales, k)
        c, h, v, z = origins(planes)
        s, span, first = planes.stride, planes.span, scales[k, 4]
        square, square_gain, diamond, diamond_gain, rim_end, rim_centre, rim_gain = _stencil(
            prior, k
        )
        for i in range(0, span, LANES):
            noise = load(u, first + 2 * span + i)
            top = load(w, c + i) + load(w, c + i + 1)
            bottom = load(w, c + i + s) + load(w, c + i + s + 1)
            store(w, z + i, square * (top + bottom) + square_gain * noise)
            norm += noise * noise
        for i in range(0, span, LANES):
            noise_h, noise_v = load(u, first + i), load(u, first + span + i)
            shared = load(w, c + i) + load(w, z + i)
            around_h = shared + load(w, c + i + 1) + load(w, z + i - s)
            around_v = shared + load(w, c + i + s) + load(w, z + i - 1)
            store(w, h + i, diamond * around_h + diamond_gain * noise_h)
            store(w, v + i, diamond * around_v + diamond_gain * noise_v)
            norm += noise_h * noise_h + noise_v * noise_v
        for e in range(np.uint64(scales[k, 5]), np.uint64(scales[k + 1, 5])):
            predicted = rim_end * (w[rim[e, 1]] + w[rim[e, 2]]) + rim_centre * w[rim[e, 3]]
            w[rim[e, 0]] = predicted + rim_gain * u[np.uint64(apart) + e]
        for e in range(np.uint64(scales[k, 6]), np.uint64(scales[k + 1, 6])):
            merge(w, links[e, 0], links[e, 1], load(w, links[e, 2]), load(w, links[e, 3]))
    for i in range(apart, len(u), LANES):
        norm += load(u, i) * load(u, i)
    return simd.total(norm)


@kernel
def contract(prior: Fractal, w: Array, cg: Descent, alpha: float, ridge: float) -> float:
    """Descend along p, where A p = Kᵀ w + ridge p. Return rᵀ Q r. This overwrites w."""
    scales, rim, links = prior.scales, prior.rim, prior.runs
    rho = simd.zero(w)
    for k in range(len(scales) - 2, -1, -1):
        planes = _planes(scales, k)
        c, h, v, z = origins(planes)
        s, span, first = planes.stride, planes.span, scales[k, 4]
        square, square_gain, diamond, diamond_gain, rim_end, rim_centre, rim_gain = _stencil(
            prior, k
        )
        for e in range(np.uint64(scales[k, 6]), np.uint64(scales[k + 1, 6])):
            even, odd = split(w, links[e, 0], links[e, 1])
            store(w, links[e, 2], even)
            store(w, links[e, 3], odd)
        # With the rim cleared, the gathers below need no special case, even across a row's end.
        for e in range(np.uint64(scales[k, 5]), np.uint64(scales[k + 1, 5])):
            pull, w[rim[e, 0]] = w[rim[e, 0]], 0
            w[rim[e, 1]] += rim_end * pull
            w[rim[e, 2]] += rim_end * pull
            w[rim[e, 3]] += rim_centre * pull
            w[np.uint64(prior.rim_pull) + e] = rim_gain * pull
        for i in range(0, span, LANES):
            pull_h, pull_v = load(w, h + i), load(w, v + i)
            edges = (pull_h + load(w, h + i + s)) + (pull_v + load(w, v + i + 1))
            pull_z = load(w, z + i) + diamond * edges
            store(w, z + i, pull_z)
            rho += (
                descend(cg, first + i, diamond_gain * pull_h, alpha, ridge)
                + descend(cg, first + span + i, diamond_gain * pull_v, alpha, ridge)
                + descend(cg, first + 2 * span + i, square_gain * pull_z, alpha, ridge)
            )
        for i in range(0, span, LANES):
            edges = (load(w, h + i) + load(w, h + i - 1)) + (load(w, v + i) + load(w, v + i - s))
            below = load(w, z + i) + load(w, z + i - 1)
            above = load(w, z + i - s) + load(w, z + i - s - 1)
            store(w, c + i, load(w, c + i) + diamond * edges + square * (above + below))

    for mode in range(4):
        value = 0.0
        for j in range(4):
            value += prior.corners[j, mode] * w[prior.corner_places[j]]
        w[prior.rim_pull + len(rim) + mode] = value
    apart = scales[-1, 4]
    for i in range(0, len(cg.x) - apart, LANES):
        rho += descend(cg, apart + i, load(w, prior.rim_pull + i), alpha, ridge)
    return simd.total(rho)


@inline
def _stencil(prior: Fractal, k: int) -> tuple[float, float, float, float, float, float, float]:
    row = prior.stencils[k]
    return row[0], row[1], row[2], row[3], row[4], row[5], row[6]
