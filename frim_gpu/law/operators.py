"""The operators of a control law, which stay fixed for its life. A phase is the flattened grid."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from frim_gpu.law.resonators import LowModes
from frim_gpu.priors.recursion import Recursion
from frim_gpu.support.checks import Array


@dataclass(frozen=True, eq=False)
class Operator:
    """`matrix + left @ right`: a local or dense part, and a part of low rank.

    The latter keeps a few dense rows or columns, such as a tip-tilt mirror's, out of the former.
    If there is an `inner` operator, that is applied first: a product can have far fewer entries in
    its factors than as a whole.
    """

    matrix: Any  # (m, n), sparse or dense.
    left: Array  # (m, k)
    right: Array  # (k, n)
    inner: "Operator | None" = None

    @classmethod
    def of(cls, matrix: Any) -> Self:
        """Return a plain matrix as an operator."""
        return cls(matrix, np.zeros((matrix.shape[0], 0)), np.zeros((0, matrix.shape[1])))

    @classmethod
    def zero(cls, rows: int, columns: int) -> Self:
        """Return the operator that gives nothing, at no cost."""
        return cls.of(sparse.csr_array((rows, columns)))

    @classmethod
    def chain(cls, *factors: Any) -> "Operator":
        """Return the operator that applies these matrices or operators, the first one first."""
        whole = None
        for factor in factors:
            for stage in (factor if isinstance(factor, Operator) else cls.of(factor)).stages:
                whole = replace(stage, inner=whole)
        assert whole
        return whole

    @property
    def stages(self) -> list["Operator"]:
        """Its factors, in the order in which they are applied."""
        return [*(self.inner.stages if self.inner else ()), replace(self, inner=None)]

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the whole product."""
        return self.matrix.shape[0], (self.inner or self.matrix).shape[1]

    def plus(self, left: Array, right: Array) -> Self:
        """Return this operator with `left @ right` added to its last factor."""
        return replace(
            self, left=np.hstack([self.left, left]), right=np.vstack([self.right, right])
        )

    def moved(self, places: Array, length: int) -> "Operator":
        """Return this operator for a longer vector, which has each input at another place."""
        first, *later = self.stages
        assert not len(first.right)
        entries = first.matrix.tocoo()
        columns = places[entries.col]
        moved = sparse.csr_array((entries.data, (entries.row, columns)), (entries.shape[0], length))
        return self.chain(moved, *later)

    def apply(self, x: Array, y: Array) -> Array:
        """Return the matrix's product with x, and that of the rest with y."""
        if self.inner:
            x = y = self.inner @ x
        return self.matrix @ x + self.left @ (self.right @ y)

    def transposed(self, y: Array) -> Array:
        """Return the whole product's transpose times y."""
        x = self.matrix.T @ y + self.right.T @ (self.left.T @ y)
        return self.inner.transposed(x) if self.inner else x

    def __matmul__(self, x: Array) -> Array:
        return self.apply(x, x)


@dataclass(frozen=True, eq=False)
class Interaction:
    """D, from the commands to the slopes that they take away.

    If it is `on_surface`, the operator's matrix is the sensors' own S, and takes the mirror's
    surface Φ c, which is far cheaper than a measured matrix. The rest always takes the commands.
    """

    operator: Operator
    on_surface: bool = False


@dataclass(frozen=True, eq=False)
class Fitting:
    """F, from the estimate w to the commands: ρ c + `fit` (w − ρ `shapes` c).

    ρ is the `fit_warm_start`, which an exact fit does not need. With it, an approximate fit errs
    only on the part of w that the mirror does not yet correct.

    The estimate is the solver's phase or else, for a fit over a field, a `reading` of its layers.
    `lifting` then gives what a phase in the pupil, such as a prediction, adds to that estimate.
    """

    fit: Operator  # (A, len(w)). Only a fit over a field has several factors.
    shapes: Operator  # (len(w), A): Φ, the surface of each command.
    fit_warm_start: float = 0.0
    reading: Operator | None = None
    lifting: Operator | None = None
    top_gain: float = 2.0  # Past it, the warm start would ring.

    def settled(self, solved: Array) -> Array:
        """Return the commands for a phase or layers, which a warm start takes frames to reach."""
        estimate = self.reading @ solved if self.reading else solved
        commands = self.fit @ estimate
        for _ in range(10 if self.fit_warm_start else 0):
            start = self.fit_warm_start * commands
            commands = start + self.fit @ (estimate - self.shapes @ start)
        return commands


@dataclass(frozen=True, eq=False)
class BiasProjector:
    """P, from the mean slopes to the bias integrator's gradient.

    No eigenvalue of P D is far over 1. If it goes `through_fit`, the operator gives a phase,
    and F turns that into commands.
    """

    operator: Operator
    through_fit: bool = False
    leak: float = 0.001  # Over the fastest mode's rate. It bounds the modes that are not seen.


class Offload(NamedTuple):
    """The K slow commands among the A, which take over the mean of what they can make."""

    is_slow: Array  # (A,)
    time_constants: Array  # (K,), in frames.
    patterns: Array  # (A − K, K): the fast commands that do what each of them does,
    shares: Array  # (K, A − K): and how much of those some fast commands hold.

    def unseen(self, slow: Array) -> Array:
        """Return (A,) commands with these slow ones, and fast ones that undo them."""
        commands = np.empty(len(self.is_slow))
        commands[self.is_slow] = slow
        commands[~self.is_slow] = -self.patterns @ slow
        return commands

    def on_both(self, commands: Array) -> Array:
        """Return (A, ...) commands with each part as large as it may have to be for their shape."""
        both = commands.copy()
        both[~self.is_slow] += self.patterns @ commands[self.is_slow]
        both[self.is_slow] = self.shares @ both[~self.is_slow]
        return both


class Operators(NamedTuple):
    """A law. Without a `bias_projector` it has no bias."""

    interaction: Interaction
    fitting: Fitting
    bias_projector: BiasProjector | None = None
    dealiasing: Operator | None = None  # From the residual slopes to what the estimate lacks.
    low_modes: LowModes | None = None
    offload: Offload | None = None

    def modelled(self, commands: Array) -> Array:
        """Return D c."""
        source = self.fitting.shapes @ commands if self.interaction.on_surface else commands
        return self.interaction.operator.apply(source, commands)


def margin(gain: float) -> float:
    """Return the share to use of a law's refinements, for whose errors a gain of 2 has no room."""
    return min(2 - gain, 1)


def warm_start_at(gain: float, fit_warm_start: float, has_reading: bool) -> float:
    """Return a fit's warm start. A fit over a field is an iteration, and needs all of it."""
    return fit_warm_start if has_reading else margin(gain) * fit_warm_start


class Conversion(NamedTuple):
    """From a camera's own order and units, and to a mirror's. An empty array is not applied.

    slopes = (raw[source] − reference) factor, and output = (commands + origin) scale. A slope is
    missing if it and raw[partner], that of the other axis, are both zero. A partner may be -1.
    """

    source: Array = np.empty(0, np.intp)
    partner: Array = np.empty(0, np.intp)
    reference: Array = np.empty(0)  # It is as long as `factor`, which the two above need too.
    factor: Array = np.empty(0)
    scale: Array = np.empty(0)


@dataclass(frozen=True, eq=False)
class Configuration:
    """All that a back end builds a law from. Its indices are made at set-up, and not checked."""

    shape: tuple[int, ...]  # That of the phase.
    depth: int  # The most frames for which the mirror's slopes are kept.
    on_surface: bool  # See `Interaction`.
    through_fit: bool  # See `BiasProjector`.
    sizes: Array  # (A,): of a unit of each command, as one over the norm of its row of P.
    distant: Array  # (3, Σ 2M): see `MeasurementModel.distant`.
    watched: Array  # (2, K): the slopes that the guard reads, each less another or, for -1, none.
    jitter_reference: Array  # These three are `MeasurementModel`'s, and empty with no lasers.
    ngs_hold_frames: Array
    lgs_check_indices: Array

    reading: Operator  # From the `recursion`'s nodes to the estimate, unless that is the phase.
    lifting: Operator  # From the phase to such an estimate, if there is prediction.
    fit: Operator
    shapes: Operator
    interaction: Operator
    bias_projector: Operator
    dealiasing: Operator
    sampling: Operator  # From the estimate to samples of what the mirror can correct.
    extension: Operator  # From the phase to the predictor's plane, if there is prediction.
    features: Operator  # From the predictor's planes to what it learns from.

    fit_warm_start: float  # These three are the supervisor's, to turn into settings.
    top_gain: float
    bias_leak: float | None  # None if there is no bias.

    conversion: Conversion = field(default_factory=Conversion)
    recursion: Recursion | None = None
    low_modes: LowModes = field(default_factory=LowModes)
    offload: Offload | None = None

    @property
    def cancels(self) -> bool:
        """Whether it has the resonators that cancel vibrations."""
        return bool(len(self.low_modes.rows))

    @property
    def has_reading(self) -> bool:
        """Whether the estimate is read from the layers, as for a fit over a field."""
        return bool(self.reading.shape[0])

    def watch(self, slopes: Array) -> Array:
        """Return the (..., K) `watched` values of (..., Σ 2M) slopes."""
        index, other = self.watched
        return slopes[..., index] - np.where(other < 0, 0, slopes[..., other])

    def slopes_of(self, commands: Array) -> Array:
        """Return D c, for (A,) or (A, K) commands."""
        surface = self.shapes @ commands if self.on_surface else commands
        return self.interaction.apply(surface, commands)

    def transposed(self, slopes: Array) -> Array:
        """Return Dᵀ s, for (Σ 2M,) or (Σ 2M, K) slopes."""
        d = self.interaction
        if not self.on_surface:
            return d.transposed(slopes)
        return self.shapes.transposed(d.matrix.T @ slopes) + d.right.T @ (d.left.T @ slopes)


OPERATORS = [name for name, kind in Configuration.__annotations__.items() if kind is Operator]
"""The names of a configuration's operators."""
