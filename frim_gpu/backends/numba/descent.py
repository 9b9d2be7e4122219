"""The vectors of conjugate gradients, and the updates that each prior fuses into K and Kᵀ."""

from typing import NamedTuple

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.simd import LANES, Vector, inline, load, store
from frim_gpu.backends.numba.team import banded
from frim_gpu.support.checks import Array

GRAIN = 1024
"""The length of a band in a loop over vectors or planes: a microsecond or two of work."""


class CgVectors(NamedTuple):
    """The state of a solve, in the prior's own layout. `diagonal` is zero in its padding."""

    x: Array
    r: Array
    p: Array
    diagonal: Array


class Direction(NamedTuple):
    """The search direction, p = share Q r + beta p, to which K is applied.

    If it is the `last`, x moves by the whole of it, and K is applied to x. With no share, x stands.
    """

    share: float
    beta: float
    last: bool


class Step(NamedTuple):
    """What follows Kᵀ: a step of `alpha` along p or, if `first`, the residual of x itself."""

    alpha: float
    ridge: float
    first: bool


@inline
def search_direction(cg: CgVectors, i: int, direction: Direction) -> Vector:
    """Form the search direction at `i`, and return what K is applied to."""
    if not direction.share:
        return load(cg.x, i)
    p = direction.share * load(cg.diagonal, i) * load(cg.r, i) + direction.beta * load(cg.p, i)
    store(cg.p, i, p)
    if direction.last:
        p += load(cg.x, i)
        store(cg.x, i, p)
    return p


@inline
def take_step(cg: CgVectors, i: int, adjoint: Vector, step: Step) -> Vector:
    """Take the step at `i`, where A p = adjoint + ridge p. Return the terms of rᵀ Q r."""
    if step.first:
        r = -step.ridge * load(cg.x, i) - adjoint
    else:
        p = load(cg.p, i)
        r = load(cg.r, i) - step.alpha * (adjoint + step.ridge * p)
        store(cg.x, i, load(cg.x, i) + step.alpha * p)
    store(cg.r, i, r)
    return load(cg.diagonal, i) * r * r


@banded
def clear(start: int, stop: int, vector: Array) -> None:
    """Set a vector to zero."""
    for i in range(start, stop, LANES):
        store(vector, i, simd.zero(vector))
