"""The diagonal preconditioners of FRiM's Section 4B, in O(N) and for any ridge."""

from dataclasses import dataclass

import numpy as np

from frim_gpu.support.checks import Array
from frim_gpu.system.problem import DataTerm, SensorProblem

KINDS = ("optimal", "jacobi", None)

_PROBES = 128  # From here on, the estimates converge like the exact diagonals.


@dataclass(frozen=True, eq=False)
class Diagonals:
    """Row statistics of A = B + λ P, as polynomials in λ, so that a new λ needs no probing."""

    kind: str | None
    diagonal: tuple[Array, Array | float]  # Aᵢᵢ.
    squares: tuple[Array, Array, Array | float]  # Σⱼ Aᵢⱼ².

    def at(self, ridge: Array | float) -> Array:
        """Return the diagonal of Q ≈ A⁻¹."""
        diagonal = self.diagonal[0] + ridge * self.diagonal[1]
        if self.kind is None:
            # A constant leaves the iterates alone, and keeps the residual dimensionless.
            return np.full_like(diagonal, 1 / diagonal.mean())
        if self.kind == "jacobi":
            return 1 / diagonal  # Eq. 34.
        squares = self.squares[0] + ridge * (self.squares[1] + ridge * self.squares[2])
        return diagonal / squares  # Eq. 37.


def measure_diagonals(problem: SensorProblem, weights: Array, kind: str | None) -> Diagonals:
    """Measure the rows of the system: exactly where it is sparse, and otherwise by probes."""
    if not problem.whitened:
        b, p = problem.sparse_terms(weights)
        bb, bp, pp = (product.sum(axis=1) for product in (b * b, b * p, p * p))
        return Diagonals(kind, (b.diagonal(), p.diagonal()), (bb, 2 * bp, pp))
    return probe_diagonals(problem.data_term(weights), kind)


def probe_diagonals(data: DataTerm, kind: str | None) -> Diagonals:
    """Estimate the rows of B + λ I from its responses to random signs."""
    n_slopes, size = data.root.shape
    random = np.random.default_rng(0)

    def signs(length: int) -> Array:
        return 2.0 * random.integers(2, size=(length, data.batch), dtype=np.int8) - 1

    def power(response: Array) -> Array:
        return np.einsum("ij,ij->i", response, response) / _PROBES

    diagonal, squares = np.zeros((2, size))
    for _ in range(_PROBES // data.batch):
        diagonal += power(data.back_project(signs(n_slopes)))
        if kind == "optimal":
            squares += power(data.apply(signs(size)))
    # The two estimates are independent, but a row's squares must include its diagonal's.
    return Diagonals(kind, (diagonal, 1.0), (np.maximum(squares, diagonal**2), 2 * diagonal, 1.0))
