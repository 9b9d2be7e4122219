"""The linear system that a back end solves, as an immutable description.

The phase minimises ‖W^½ (S w − d)‖² + λ ‖K⁻¹ w‖². The weights W are relative, and the ridge λ
carries both the noise level and r0, so changing either leaves K and S as they are. The normal
equations are (B + λ P) x = b, with, for each choice of unknowns x:

    u = K⁻¹ w    B = Kᵀ Sᵀ W S K    P = I          (FRiM, Eq. 39)
    w            B = Sᵀ W S         P = K⁻ᵀ K⁻¹    (FRiM, Eq. 38)
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from frim_gpu.priors.factor import Factor
from frim_gpu.priors.frim import FractalFactor
from frim_gpu.priors.recursion import Recursion
from frim_gpu.sensor import ShackHartmann, remove_piston
from frim_gpu.support.checks import Array

MAX_SLOPE = 1e9
"""A slope beyond this many radians is missing, like NaN: its square could overflow a sum."""

MAX_WEIGHT = 1e6
"""The largest per-frame weight."""

RESTART = 2.0
"""A warm start is dropped when its χ² is this many times that of a flat phase."""

MAX_DENSE = 2**31
"""The most entries in a control matrix."""


@dataclass(frozen=True, eq=False)
class Problem:
    """What stays fixed for the life of a reconstructor."""

    sensor: ShackHartmann
    factor: Factor
    index: Array  # (ny + 1, nx + 1): the recursion's node at each node of the pupil.
    whitened: bool  # Whether the unknowns are u, and not w.
    dtype: np.dtype
    iterations: int  # The solve stops after this many,
    tolerance: float  # or at this relative residual.
    modes: Array = field(default_factory=lambda: np.empty((0, 0)))  # (m, N): learned modes, Z.
    coarse: Array = field(default_factory=lambda: np.empty((0, 0)))  # (k, k): Vᵀ of `coarse.py`.

    def __post_init__(self) -> None:
        # The compiled fractal kernels index the sensor's grid directly.
        if isinstance(self.factor, FractalFactor):
            nodes = self.sensor.nodes
            aligned = np.array_equal(self.factor.order[self.index[nodes]], np.flatnonzero(nodes))
            if not aligned or self.factor.scales[-1].shape != nodes.shape:
                raise ValueError(f"the FRiM factor was built for another grid than {self.sensor}")

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.factor.order)

    @property
    def n_slopes(self) -> int:
        """The length of a frame."""
        return self.sensor.n_slopes

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a phase."""
        return self.sensor.nodes.shape

    @property
    def recursion(self) -> Recursion:
        """K."""
        return self.factor.recursion

    @property
    def coarsest(self) -> Array:
        """The unknowns of the coarse solve."""
        return np.arange(len(self.coarse))

    @cached_property
    def sensing(self) -> sparse.csr_array:
        """S, from the recursion's nodes to the slopes."""
        matrix = self.sensor.matrix
        columns = self.index.ravel().astype(np.int32)[matrix.indices]
        shape = (self.sensor.n_slopes, self.size)
        return sparse.csr_array((matrix.data.copy(), columns, matrix.indptr), shape=shape)

    def data_term(self, weights: Array) -> "DataTerm":
        """Return B for the unknowns u."""
        return DataTerm(self.factor.recursion, (self.sensing * np.sqrt(weights)[:, None]).tocsr())

    def whitening(self, tuning: "Tuning", factors: Array) -> Any:
        """Return W^½ for a frame with these factors on its weights."""
        return sparse.diags_array(np.sqrt(tuning.weights * factors).astype(self.dtype))

    def read_out(self, w: Array) -> Array:
        """Return the phase, from the recursion's nodes."""
        return remove_piston(w[self.index], self.sensor.nodes)

    def sparse_terms(self, weights: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return B and P for the unknowns w."""
        whitener = self.factor.recursion.whitener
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

    def pull(self, slopes: Array) -> Array:
        """Return Hᵀ times (2M, T) weighted slopes."""
        return self.recursion.colour_transposed(self.root.T @ slopes)

    def apply(self, u: Array) -> Array:
        """Return B u."""
        return self.pull(self.sense(u))


@dataclass(frozen=True, eq=False)
class Tuning:
    """What may change between two frames."""

    weights: Array  # (2M,): W, at most 1.
    ridge: float  # λ.
    diagonal: Array  # (N,): the preconditioner is Q = diag(diagonal) + Zᵀ diag(gains) Z.
    gains: Array  # (m,)
    curvatures: Array  # (k,): at least the eigenvalues of B's coarse block, with these weights.
    # Only tomography has the rest.
    correlations: Array = field(default_factory=lambda: np.empty(0))  # (M,): of x and y's noise.
    stiffness: Array | float = 1.0  # (N,): factors on λ, for layers whose strength has changed.
    coarse: Array | None = None  # (k, k): Vᵀ, which there follows the layers' strengths.


def factorise(system: sparse.csr_array) -> SuperLU:
    """Factorise a positive definite system, with an ordering that keeps it sparse."""
    options = {"SymmetricMode": True}
    return splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def control_matrix(problem: Problem, tuning: Tuning) -> Array:
    """Return the converged reconstructor (FRiM, Eq. 6), from slopes to the flattened grid."""
    sensor = problem.sensor
    if sensor.nodes.size * sensor.n_slopes > MAX_DENSE:
        raise ValueError(
            f"a control matrix of {sensor.nodes.size}x{sensor.n_slopes} is past the size limit "
            f"of {MAX_DENSE} entries"
        )
    data, prior = problem.sparse_terms(tuning.weights)
    solver = factorise(data + tuning.ridge * prior)
    matrix = np.empty((sensor.nodes.size, sensor.n_slopes), problem.dtype)
    for start in range(0, sensor.n_slopes, 64):
        block = slice(start, start + 64)
        responses = solver.solve(problem.sensing[block].T.toarray() * tuning.weights[block]).T
        phases = remove_piston(responses[:, problem.index], sensor.nodes)
        matrix[:, block] = phases.reshape(len(phases), -1).T
    return matrix
