"""Preconditioned conjugate gradients in plain NumPy (FRiM, Fig. 1), for one frame or many."""

from collections.abc import Callable, Iterator

import numpy as np

from frim_gpu.support.checks import Array

Operator = Callable[[Array], Array]


def conjugate_gradients(
    apply: Operator, precondition: Operator, x: Array, r: Array
) -> Iterator[Array]:
    """Improve x and its residual r in place. Both are (N,), or (N, T) for T frames at once.

    It yields rᵀ Q r before each iteration, and never ends: the caller decides when to stop.
    """
    p = np.zeros_like(r)
    previous = np.inf
    while True:
        z = precondition(r)
        rho = np.vecdot(r.T, z.T)
        yield rho
        p = z + rho / previous * p
        q = apply(p)
        alpha = rho / np.vecdot(p.T, q.T)
        previous = rho
        x += alpha * p
        r -= alpha * q
