"""A warm step in one pass: Polyak's heavy ball, with a fixed preconditioner M.

    r = Kᵀ Sᵀ W (d − S K x) − λ x,    v = β v + M r,    x = x + v

K x is known from the last frame, so this applies K and Kᵀ once each, and needs no dot product.
M is a multiple of CG's preconditioner Q, except on the coarsest unknowns, which it solves for.

With a fixed A, it is stable while the eigenvalues of M A are under 2 (1 + β). But if spots are lit
for one frame and then lost, x coasts on by 1 / (1 − β) of that frame's move. So M is scaled to keep
them under 2 (1 − β). Lost spots only lower them, and a heavier weight scales M down.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from frim_gpu.support.checks import Array

MOMENTUM = 0.4
"""β."""

LOADS = 0.25, 4.0
"""A frame whose heaviest weight, over that which M was made for, is outside these goes to CG."""

FINE, COARSE = 0.7, 0.5
"""M, as shares of Q and of the inverse of A's coarse block, before it is scaled."""

LARGEST = 0.95 * 2 * (1 - MOMENTUM)
"""The largest eigenvalue that M A may have."""


class Tracking(NamedTuple):
    """M = step (Q + coarse). A step of 0 means that there is no tracking."""

    step: float = 0.0
    load: float = 1.0  # The tuning's heaviest weight, over that which Q was made for.
    coarse: Array = np.empty((0, 0))  # (k, k), symmetric.


def step_length(step: float, load: float) -> float:
    """Return the step for a frame with this load, or 0 if CG must solve it."""
    return step / max(load, 1.0) if LOADS[0] <= load <= LOADS[1] else 0.0


def largest_eigenvalue(apply: Callable[[Array], Array], size: int) -> float:
    """Return the largest eigenvalue of M A, given its product with a vector."""
    start = np.random.default_rng(0).standard_normal(size)
    operator = LinearOperator((size, size), apply, dtype=float)
    return float(abs(eigs(operator, 1, v0=start, tol=0.01, return_eigenvectors=False)[0]))
