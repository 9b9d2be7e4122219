"""The level-scheduled recursion that both priors come down to."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from frim_gpu.support import checks
from frim_gpu.support.checks import Array


@dataclass(frozen=True, eq=False, repr=False)
class Recursion:
    """The recursion w = G u + A w, which turns white noise u into a phase w = K u.

    Nodes are numbered by level, and a node's parents all lie in earlier levels, so each level
    is one parallel step. The methods take (N,) or (N, k) arrays in that numbering.

    Attributes
    ----------
    levels : (L + 1,) int
        The first node of each level, then N.
    parents : (N, N) sparse
        A: the weights with which each node is predicted from its parents.
    gains : (N, N) sparse
        G: diagonal, but for the block of FRiM's four corners. Its columns are orthogonal.
    """

    levels: Array
    parents: sparse.csr_array
    gains: sparse.csr_array

    def __post_init__(self) -> None:
        """Check every index once, since the compiled kernels do not."""
        levels = self.levels
        parents = self.parents
        size = parents.shape[0]
        if levels.size < 2 or levels[0] != 0 or levels[-1] != size or (np.diff(levels) <= 0).any():
            raise ValueError(f"the levels must rise from 0 to {size}")
        parents.check_format(full_check=True)
        level_start = np.repeat(levels[:-1], np.diff(parents.indptr[levels]))
        if (parents.indices >= level_start).any():
            raise ValueError("a parent index is out of range: it must lie in an earlier level")
        checks.finite_array("the weights", parents.data)
        if not (abs(self.gains).sum(axis=1) > 0).all() or np.isinf(self.gains.data).any():
            raise ValueError("the gains must be finite and not zero")

    @classmethod
    def join(cls, parts: "Sequence[Recursion]") -> "tuple[Recursion, list[Array]]":
        """Return independent recursions as one, and the number that each one's nodes get in it."""
        depths = [np.repeat(range(len(p.levels) - 1), np.diff(p.levels)) for p in parts]
        order = np.argsort(depth := np.concatenate(depths), kind="stable")
        parents = sparse.block_diag([part.parents for part in parts], format="csr")
        gains = sparse.block_diag([part.gains for part in parts], format="csr")
        levels = np.append(0, np.cumsum(np.bincount(depth)))
        numbers = np.split(np.argsort(order), np.cumsum([len(d) for d in depths])[:-1])
        return cls(levels, parents[order][:, order], gains[order][:, order]), numbers

    def colour(self, u: Array) -> Array:
        """Return K u, from the first level to the last."""
        w = self.gains @ u
        for level, parents in self._downward:
            w[level] += parents @ w
        return w

    def colour_transposed(self, w: Array) -> Array:
        """Return Kᵀ w, from the last level to the first. Each node gathers from its children."""
        z = np.array(w, np.result_type(w, self.gains.dtype), order="C")
        for level, children in self._upward:
            z[level] += children @ z
        return self.gains.T @ z

    @cached_property
    def whitener(self) -> sparse.csr_array:
        """R = K⁻¹ = G⁻¹ (I − A), which is sparse."""
        inverse = sparse.diags_array(1 / self.gains.power(2).sum(axis=0)) @ self.gains.T
        return (inverse - inverse @ self.parents).tocsr()

    def astype(self, dtype: np.dtype) -> "Recursion":
        """Return the same recursion in another precision."""
        return Recursion(self.levels, self.parents.astype(dtype), self.gains.astype(dtype))

    @cached_property
    def _downward(self) -> list[tuple[slice, sparse.csr_array]]:
        return self._by_level(self.parents)[1:]

    @cached_property
    def _upward(self) -> list[tuple[slice, sparse.csr_array]]:
        return self._by_level(self.parents.T.tocsr())[-2::-1]

    def _by_level(self, matrix: sparse.csr_array) -> list[tuple[slice, sparse.csr_array]]:
        return [(slice(*level), matrix[slice(*level)]) for level in pairwise(self.levels)]
