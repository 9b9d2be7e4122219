"""The linear system that a back end solves, as an immutable description.

The phase minimises ‖W^½ (S w − d)‖² + λ ‖K⁻¹ w‖². The weights W are relative, and the ridge λ
carries both the noise level and r0, so changing either leaves K and S as they are. The normal
equations are (B + λ P) x = b, with, for each choice of unknowns x:

    u = K⁻¹ w    B = Kᵀ Sᵀ W S K    P = I          (FRiM, Eq. 39)
    w            B = Sᵀ W S         P = K⁻ᵀ K⁻¹    (FRiM, Eq. 38)
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from frim_gpu.grid import Grid, remove_piston
from frim_gpu.priors.factor import Factor, locate
from frim_gpu.priors.frim import FractalFactor
from frim_gpu.priors.recursion import Recursion
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense
from frim_gpu.system.tracking import Tracking

MAX_SLOPE = 1e9
"""A slope beyond this many radians is missing, like NaN: its square could overflow a sum."""

MAX_WEIGHT = 1e6
"""The largest per-frame weight."""

RESTART = 2.0
"""A warm start is dropped when its χ² is this many times that of a flat phase."""

MAX_DENSE = 2**31
"""The most entries in a control matrix."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(ABC):
    """What stays fixed for the life of a solver, with one sensor or with several."""

    grid: Grid  # The phase is on its nodes.
    shape: tuple[int, ...]  # That of a phase.
    recursion: Recursion  # K.
    sensing: sparse.csr_array  # S, from the recursion's nodes to the slopes.
    whitened: bool  # Whether the unknowns are u, and not w.
    dtype: np.dtype
    iterations: int  # The solve stops after this many,
    tolerance: float  # or at this relative residual.
    modes: Array = field(default_factory=lambda: np.empty((0, 0)))  # (m, N): learned modes, Z.
    coarsest: Array = field(default_factory=lambda: np.empty(0, np.intp))  # (k,): see `coarse.py`.

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.sensing.shape[1]

    @property
    def n_slopes(self) -> int:
        """The length of a frame."""
        return self.sensing.shape[0]

    @abstractmethod
    def whitening(self, tuning: Any, factors: Array) -> Any:
        """Return W^½ for a frame with these factors on its weights."""

    @abstractmethod
    def read_out(self, w: Array) -> Array:
        """Return the phase, from the recursion's nodes."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SensorProblem(Problem):
    """One sensor, and one factor."""

    factor: Factor
    index: Array  # (ny + 1, nx + 1): the recursion's node at each node of the pupil.
    operator: sparse.csr_array | None  # S on the flattened grid, unless it is Fried's.

    @classmethod
    def build(
        cls,
        grid: Grid,
        factor: Factor,
        dtype: np.dtype,
        iterations: int,
        tolerance: float,
        whitened: bool = True,
        operator: sparse.csr_array | None = None,
    ) -> Self:
        """Join a sensor's grid and operator to a factor whose points include the grid's."""
        index = locate(factor, grid)
        # The compiled fractal kernels index the grid directly.
        if isinstance(factor, FractalFactor):
            aligned = np.array_equal(factor.order[index[grid.nodes]], np.flatnonzero(grid.nodes))
            if not aligned or factor.scales[-1].shape != grid.nodes.shape:
                raise ValueError(f"the FRiM factor was built for another grid than {grid}")
        matrix = grid.fried_operator() if operator is None else operator
        columns = index.ravel().astype(np.int32)[matrix.indices]
        entries = matrix.data.copy(), columns, matrix.indptr.astype(np.int32)
        return cls(
            grid=grid,
            shape=grid.nodes.shape,
            recursion=factor.recursion,
            sensing=sparse.csr_array(entries, (matrix.shape[0], len(factor.order))),
            whitened=whitened,
            dtype=dtype,
            iterations=iterations,
            tolerance=tolerance,
            factor=factor,
            index=index,
            operator=operator,
        )

    def data_term(self, weights: Array) -> "DataTerm":
        """Return B for the unknowns u."""
        return DataTerm(self.recursion, (self.sensing * np.sqrt(weights)[:, None]).tocsr())

    def whitening(self, tuning: "Tuning", factors: Array) -> Any:
        return sparse.diags_array(np.sqrt(tuning.weights * factors).astype(self.dtype))

    def read_out(self, w: Array) -> Array:
        return remove_piston(w[self.index], self.grid.nodes)

    def tracking_product(self, tuning: "Tuning", r: Array) -> Array:
        """Return M r over the step, for the M of `tracking.py`."""
        modes = self.modes.reshape(-1, self.size)
        z = tuning.diagonal * r + (tuning.gains * (modes @ r)) @ modes
        z[self.coarsest] += tuning.tracking.coarse @ r[self.coarsest]
        return z

    def sparse_terms(self, weights: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return B and P for the unknowns w."""
        whitener = self.recursion.whitener
        return self.sensing.T @ (self.sensing * weights[:, None]).tocsr(), whitener.T @ whitener


@dataclass(frozen=True, eq=False)
class DataTerm:
    """B = Hᵀ H with H = W^½ S K, as set-up applies it: to (N, T) unknowns, in float64."""

    recursion: Recursion
    root: Any  # W^½ S, as a sparse matrix or a linear operator.
    room: int = 2**20  # The values in a batch of unknowns.

    @property
    def batch(self) -> int:
        """How many columns to apply it to at once: a power of two that bounds the memory."""
        return int(np.clip(2 ** np.floor(np.log2(self.room / self.root.shape[1])), 2, 16))

    def sense(self, u: Array) -> Array:
        """Return H u."""
        return self.root @ self.recursion.colour(u)

    def back_project(self, slopes: Array) -> Array:
        """Return Hᵀ times (2M, T) weighted slopes."""
        return self.recursion.colour_transposed(self.root.T @ slopes)

    def apply(self, u: Array) -> Array:
        """Return B u."""
        return self.back_project(self.sense(u))


@dataclass(frozen=True, eq=False)
class Tuning:
    """What may change between two frames."""

    weights: Array  # (2M,): W, at most 1.
    ridge: float  # λ.
    diagonal: Array  # (N,): the preconditioner is Q = diag(diagonal) + Zᵀ diag(gains) Z.
    gains: Array  # (m,)
    coarse: Array  # (k, k): Vᵀ of `coarse.py`.
    curvatures: Array  # (k,): at least the eigenvalues of B's coarse block, with these weights.
    tracking: Tracking = field(default=Tracking(), kw_only=True)

    @property
    def ridges(self) -> Array | float:
        """λ for each unknown, or for all."""
        return self.ridge


def factorise(system: sparse.csr_array) -> SuperLU:
    """Factorise a positive definite system, with an ordering that keeps it sparse."""
    options = {"SymmetricMode": True}
    return splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def exact_solver(problem: SensorProblem, weights: Array, ridge: float) -> Callable[[Array], Array]:
    """Return the converged reconstructor (FRiM, Eq. 6): (2M, T) slopes to (nodes, T) phases."""
    data, prior = problem.sparse_terms(weights)
    solver = factorise(data + ridge * prior)
    back_projection = problem.sensing.T @ sparse.diags_array(weights)

    def solve(slopes: Array) -> Array:
        values = solver.solve(as_dense(back_projection @ slopes)).T[:, problem.index]
        return remove_piston(values, problem.grid.nodes).reshape(len(values), -1).T

    return solve


def control_matrix(problem: SensorProblem, tuning: Tuning) -> Array:
    """Return the converged reconstructor as a matrix, from slopes to the flattened grid."""
    shape = problem.grid.nodes.size, problem.n_slopes
    if shape[0] * shape[1] > MAX_DENSE:
        raise ValueError(
            f"a control matrix of {shape[0]}x{shape[1]} is past the size limit of {MAX_DENSE} "
            "entries"
        )
    solve = exact_solver(problem, tuning.weights, tuning.ridge)
    matrix = np.empty(shape, problem.dtype)
    units = sparse.eye_array(problem.n_slopes, format="csc")
    for start in range(0, problem.n_slopes, 64):
        matrix[:, start : start + 64] = solve(units[:, start : start + 64])
    return matrix
