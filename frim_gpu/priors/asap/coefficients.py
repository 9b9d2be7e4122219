"""From a sparse structure and a covariance to a level-scheduled recursion."""

import numpy as np
from scipy import sparse

from frim_gpu.priors.entries import Entries
from frim_gpu.priors.recursion import Recursion
from frim_gpu.support.checks import Array

_BLOCK = 2**21  # Values in memory at a time.


def regress(order: Array, parents: Array, entries: Entries, depth: int = 1) -> tuple[Array, Array]:
    """Solve Eq. 25 for all rows, and return it in the form of Eq. 6: (N, k) weights, (N,) gains.

    `parents` are ranks in `order`. `depth` is what `entries` holds in memory for each point.
    """
    size, k = parents.shape
    weights = np.empty((size, k))
    gains = np.empty(size)
    step = max(1, _BLOCK // ((k + 1) * max(k + 1, depth)))
    for start in range(0, size, step):
        rows = slice(start, start + step)
        family = np.column_stack([parents[rows], np.arange(size)[rows]])
        absent = (family[:, :, None] < 0) | (family[:, None, :] < 0)
        blocks = np.where(absent, np.eye(k + 1), entries(order[family], order[family]))
        lower = _cholesky(blocks, order[rows])
        # The row of R is the last row of L⁻¹, where L Lᵀ is the family's covariance.
        upper = lower[:, :k, :k].swapaxes(1, 2)
        weights[rows] = np.linalg.solve(upper, lower[:, k, :k, None])[..., 0]
        gains[rows] = lower[:, k, k]
    return weights, gains


def _cholesky(blocks: Array, names: Array) -> Array:
    try:
        lower = np.linalg.cholesky(blocks)
        if (lower.diagonal(0, 1, 2) ** 2 > 1e-14 * blocks.diagonal(0, 1, 2)).all():
            return lower
    except np.linalg.LinAlgError:
        pass
    spectrum = np.linalg.eigvalsh(blocks)
    worst = int((spectrum[:, 0] / np.maximum(abs(spectrum).max(axis=1), 1e-300)).argmin())
    negative = spectrum[worst, 0] < -1e-12 * spectrum[worst, -1]
    cause = "indefinite" if negative else "singular, as of constant or dependent samples"
    raise ValueError(
        f"the covariance is not positive definite: around point {names[worst]} it is {cause}"
    )


def by_level(order: Array, parents: Array, weights: Array, gains: Array) -> tuple[Array, Recursion]:
    """Renumber the nodes by level. Return the new order and the recursion.

    Within a level the points keep the user's order, which keeps neighbours close in memory.
    """
    size = len(order)
    child, slot = np.nonzero(parents >= 0)
    parent = parents[child, slot]
    level = _levels(sparse.csr_array((np.ones(child.size, bool), (parent, child)), (size, size)))
    scheduled = np.lexsort((order, level))
    node = np.argsort(scheduled).astype(np.int32)
    recursion = Recursion(
        levels=np.concatenate([[0], np.cumsum(np.bincount(level))]),
        parents=sparse.csr_array((weights[child, slot], (node[child], node[parent])), (size, size)),
        gains=sparse.diags_array(gains[scheduled], format="csr"),
    )
    return order[scheduled], recursion


def _levels(children: sparse.csr_array) -> Array:
    """Return the length of the longest chain of parents above each node."""
    waiting = np.bincount(children.indices, minlength=children.shape[0])
    level = np.zeros_like(waiting)
    ready = np.flatnonzero(waiting == 0)
    depth = 0
    while ready.size:
        level[ready] = depth
        depth = depth + 1
        reached, count = np.unique(children[ready].indices, return_counts=True)
        waiting[reached] -= count
        ready = reached[waiting[reached] == 0]
    return level
