"""The vectors of conjugate gradients, and the update that each prior fuses into its last pass."""

from typing import NamedTuple

from frim_gpu.backends.numba.simd import Vector, inline, load, store
from frim_gpu.checks import Array


class Descent(NamedTuple):
    """The state of a solve, in the prior's own layout. `diagonal` is zero in its padding."""

    x: Array
    r: Array
    p: Array
    diagonal: Array


@inline
def descend(cg: Descent, i: int, pull: Vector, alpha: float, ridge: float) -> Vector:
    """Step along p at `i`, where A p = pull + ridge p. Return the terms of rᵀ Q r."""
    p = load(cg.p, i)
    r = load(cg.r, i) - alpha * (pull + ridge * p)
    store(cg.x, i, load(cg.x, i) + alpha * p)
    store(cg.r, i, r)
    return load(cg.diagonal, i) * r * r
