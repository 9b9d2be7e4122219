"""The vectors of conjugate gradients, and the update that each prior fuses into its last pass."""

from typing import NamedTuple

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.simd import LANES, Vector, inline, kernel, load, store
from frim_gpu.support.checks import Array


class Descent(NamedTuple):
    """The state of a solve, in the prior's own layout. `diagonal` is zero in its padding."""

    x: Array
    r: Array
    p: Array
    diagonal: Array
    modes: Array
    gains: Array
    amounts: Array  # Of each mode in Q r.


@inline
def descend(cg: Descent, i: int, pull: Vector, alpha: float, ridge: float) -> Vector:
    """Step along p at `i`, where A p = pull + ridge p. Return the terms of rᵀ Q r."""
    p = load(cg.p, i)
    r = load(cg.r, i) - alpha * (pull + ridge * p)
    store(cg.x, i, load(cg.x, i) + alpha * p)
    store(cg.r, i, r)
    return load(cg.diagonal, i) * r * r


@kernel
def project(cg: Descent) -> float:
    """Find the coarse part of Q r, and return its share of rᵀ Q r."""
    share = 0.0
    for j in range(len(cg.modes)):
        mode, sums = cg.modes[j], simd.zero(cg.r)
        for i in range(0, len(cg.r), LANES):
            sums += load(mode, i) * load(cg.r, i)
        cg.amounts[j] = cg.gains[j] * simd.total(sums)
        share += cg.amounts[j] * simd.total(sums)
    return share


@kernel
def turn(cg: Descent, beta: float) -> None:
    """Set p = Q r + beta p."""
    for i in range(0, len(cg.p), LANES):
        store(cg.p, i, load(cg.diagonal, i) * load(cg.r, i) + beta * load(cg.p, i))
    for j in range(len(cg.modes)):
        mode, amount = cg.modes[j], cg.amounts[j]
        for i in range(0, len(cg.p), LANES):
            store(cg.p, i, load(cg.p, i) + amount * load(mode, i))
