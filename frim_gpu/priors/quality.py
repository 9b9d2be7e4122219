"""How white a factor makes the true covariance."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from frim_gpu.priors.entries import Entries
from frim_gpu.support.checks import Array

EXACT_SIZE = 4500
"""Up to this many points, the error is computed in full."""


def whitening_error(
    whitener: sparse.csr_array, order: Array, entries: Entries, probes: int | None
) -> float:
    """Return ‖R C Rᵀ − I‖_F / N, in full or from `probes` of its rows.

    A row needs only a few rows of C. The coarse nodes are few and differ most, so the probes
    are spread evenly over the octaves of rank.
    """
    size = len(order)

    def squares(rows: Array) -> Array:
        part = whitener[rows]
        used = np.unique(part.indices)
        error = whitener @ (part[:, used] @ entries(order[used], order)).T
        error[rows, np.arange(rows.size)] -= 1
        return np.einsum("ij,ij->j", error, error)

    if probes is None and size <= EXACT_SIZE:
        return float(np.sqrt(squares(np.arange(size)).sum()) / size)
    edges = np.unique([0, *(size >> shift for shift in range(size.bit_length()))])
    each = max(1, (probes or 400) // len(edges))
    random = np.random.default_rng(0)
    total = 0.0
    for low, high in pairwise(edges):
        rows = low + random.choice(high - low, min(each, high - low), replace=False)
        blocks = np.array_split(rows, min(rows.size, 1 + rows.size * size // 2**19))
        total += (high - low) * np.concatenate([squares(block) for block in blocks]).mean()
    return float(np.sqrt(total) / size)
