"""The dense corrections: the learned modes in the preconditioner, and the coarse solves."""

from typing import NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.descent import GRAIN, CgVectors, Direction
from frim_gpu.backends.numba.simd import LANES, kernel, load, store
from frim_gpu.backends.numba.team import Team, banded
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import Problem


class Coarse(NamedTuple):
    """The arrays of the problem and of its tuning, in the prior's layout and in whole vectors."""

    modes: Array
    gains: Array
    vectors: Array
    curvatures: Array
    slots: Array  # Of the coarsest unknowns.
    tracking: Array


def build_coarse(problem: Problem, slots: Array, length: int) -> Coarse:
    """Lay the dense arrays out, for unknowns at `slots` in vectors of this length."""
    m = len(problem.modes)
    k = len(problem.coarsest)
    dtype = problem.dtype
    modes = simd.zeros(m * length, dtype).reshape(m, length)
    modes[:, slots] = problem.modes.reshape(m, problem.size)
    width = simd.round_up(k)
    vectors, tracking = simd.zeros(2 * width * width, dtype).reshape(2, width, width)
    gains = np.zeros(m, dtype)
    curvatures = np.zeros(width, dtype)
    return Coarse(modes, gains, vectors, curvatures, slots[problem.coarsest], tracking)


@kernel
def project(team: Team, coarse: Coarse, cg: CgVectors, amounts: Array) -> float:
    """Find the amount of each mode in Q r, and return their share of rᵀ Q r."""
    if not len(coarse.modes):
        return 0.0
    return _project(team, LANES * len(coarse.modes), LANES, coarse, cg.r, amounts)[0]


@banded
def _project(start: int, stop: int, coarse: Coarse, r: Array, amounts: Array) -> float:
    share = 0.0
    for j in range(start // LANES, stop // LANES):
        mode = coarse.modes[j]
        sums = simd.zero(r)
        for i in range(0, len(r), LANES):
            sums += load(mode, i) * load(r, i)
        overlap = simd.total(sums)
        amounts[j] = coarse.gains[j] * overlap
        share += amounts[j] * overlap
    return share


@kernel
def add_modes(
    team: Team, coarse: Coarse, cg: CgVectors, amounts: Array, direction: Direction
) -> Direction:
    """Do the modes' part of a search direction, and return the rest."""
    if not len(coarse.modes):
        return direction
    _add_modes(team, len(cg.p), GRAIN, coarse.modes, cg.p, amounts, direction)
    return Direction(direction.share, 1.0, direction.last)


@banded
def _add_modes(
    start: int, stop: int, modes: Array, p: Array, amounts: Array, direction: Direction
) -> None:
    for i in range(start, stop, LANES):
        store(p, i, direction.beta * load(p, i))
    for j in range(len(modes)):
        mode = modes[j]
        amount = direction.share * amounts[j]
        for i in range(start, stop, LANES):
            store(p, i, load(p, i) + amount * load(mode, i))


@kernel
def track_coarse(coarse: Coarse, cg: CgVectors, share: float, room: Array) -> None:
    """Add a share of the tracking matrix times r to p. It is symmetric, so its rows are summed."""
    k = len(coarse.slots)
    matrix = coarse.tracking
    residual = room[: len(matrix)]
    change = room[len(matrix) :]
    simd.fill(room, 0.0)
    for i in range(k):
        residual[i] = cg.r[coarse.slots[i]]
    for j in range(0, k, 4):
        m0 = matrix[j]
        m1 = matrix[j + 1]
        m2 = matrix[j + 2]
        m3 = matrix[j + 3]
        a0 = residual[j]
        a1 = residual[j + 1]
        a2 = residual[j + 2]
        a3 = residual[j + 3]
        for i in range(0, len(matrix), LANES):
            four = (a0 * load(m0, i) + a1 * load(m1, i)) + (a2 * load(m2, i) + a3 * load(m3, i))
            store(change, i, load(change, i) + four)
    for i in range(k):
        cg.p[coarse.slots[i]] += share * change[i]


@kernel
def solve_coarse(coarse: Coarse, cg: CgVectors, heaviest: float, ridge: float, room: Array) -> None:
    """Solve for the coarsest unknowns. Eigenvectors go in fours, so that their sums overlap."""
    k = len(coarse.slots)
    width = len(coarse.vectors)
    vectors = coarse.vectors
    residual = room[:width]
    change = room[width : 2 * width]
    for i in range(0, 2 * width, LANES):
        store(room, i, simd.zero(room))
    for i in range(k):
        residual[i] = cg.r[coarse.slots[i]]
    for j in range(0, k, 4):
        v0 = vectors[j]
        v1 = vectors[j + 1]
        v2 = vectors[j + 2]
        v3 = vectors[j + 3]
        s0 = s1 = s2 = s3 = simd.zero(room)
        for i in range(0, width, LANES):
            r = load(residual, i)
            s0 = s0 + load(v0, i) * r
            s1 = s1 + load(v1, i) * r
            s2 = s2 + load(v2, i) * r
            s3 = s3 + load(v3, i) * r
        a0 = simd.total(s0) / (heaviest * coarse.curvatures[j] + ridge)
        a1 = simd.total(s1) / (heaviest * coarse.curvatures[j + 1] + ridge)
        a2 = simd.total(s2) / (heaviest * coarse.curvatures[j + 2] + ridge)
        a3 = simd.total(s3) / (heaviest * coarse.curvatures[j + 3] + ridge)
        for i in range(0, width, LANES):
            four = (a0 * load(v0, i) + a1 * load(v1, i)) + (a2 * load(v2, i) + a3 * load(v3, i))
            store(change, i, load(change, i) + four)
    for i in range(k):
        cg.x[coarse.slots[i]] += change[i]
