"""The fit of several mirrors to the layers, after Ellerbroek (JOSA A 19, 1803).

With Φ the commands' surfaces over the field, w the layers' phase there, and W the points' areas,
the best commands solve N c = Φᵀ W w, where N = Φᵀ W Φ. A frame takes one preconditioned step from
the last commands, which are the law's warm start:

    c + Gᵀ G Φᵀ W (w − Φ c)

G is a sparse triangular whitener of N, by the regression that gives ASAP its factor. The step
forgets a little of c. That is a ridge, and it bounds whatever the field does not see.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from frim_gpu.control.estimator import Estimator, Linear
from frim_gpu.control.fit import bias
from frim_gpu.control.fit.rays import Modes, ScienceRays
from frim_gpu.control.mirror.layout import ActuatorLayout
from frim_gpu.control.mirror_model import MirrorModel
from frim_gpu.law.operators import BiasProjector, Fitting, Interaction, Operator, Operators
from frim_gpu.priors.asap.coefficients import regress
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense, ranks

_PARENTS = 64
_SHIFT = 0.02  # On N's diagonal within G, over a whole actuator's own entry. It keeps G local.
_STEP, _LONGEST = 1.05, 1.8  # Times the ideal step: for most modes, and for any at the top gain.
_FORGOTTEN = 0.005
_ALIKE = 0.15
# Over the slopes' variance. With less, the layers explain a column by what no mirror could make.
_COLUMN_NOISE = 3e-3


class Field:
    """The pupil in each science direction, as the region that the mirrors correct."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._model = estimator.measurement
        self._rays = ScienceRays(self._model)
        self.areas = self._rays.areas
        self.reading = self._rays.reading
        self.lifting = self._rays.lifting

    def estimate(self, noise_share: float | None) -> Linear:
        """Return R, from a frame to the layers' nodes. The noise is the solver's by default."""
        return self._estimator.inverse(noise_share)

    def surfaces(self, columns: Array) -> Array:
        """Return the phases over the field that have these (2M, K) slopes."""
        phases = (self.reading @ self.exact_estimate(column) for column in columns.T)
        return np.column_stack([self._rays.less_pistons(phase) for phase in phases])

    def disagreement(self, law: Operators, mirrors: MirrorModel) -> float:
        """Return the largest error in the scale of a mirror's `interaction`, if that is unsafe."""
        modelled = law.interaction.operator.matrix
        firsts = np.cumsum([0, *(len(layout.alive) for layout in mirrors.layouts[:-1])])
        shared = np.add.reduceat((modelled * mirrors.interaction).sum(axis=0), firsts)
        whole = np.add.reduceat((modelled * modelled).sum(axis=0), firsts)
        error = abs(1 - shared[whole > 0] / whole[whole > 0]).max(initial=0)
        return error if error > _ALIKE else 0.0

    def laws(self, mirrors: MirrorModel) -> Iterator[Operators]:
        """Yield the law for mirrors whose actuators are known, if they are."""
        if not mirrors.layouts:
            return
        modes = None
        if mirrors.measured and (modal := mirrors.modal).any():
            surfaces = self.surfaces(as_dense(mirrors.measured.values[:, modal]))
            norms = mirrors.measured.units[modal]
            modes = Modes(np.flatnonzero(modal), self._rays.mean(surfaces), norms)
        matrix = mirrors.slopes()
        fitting = _fit(self._rays, mirrors.layouts, modes)
        projector = None
        if self._model.can_null:
            gradient = self._gradient(matrix, mirrors.layouts, modes)
            # The warm start would integrate a bias. Through Φ and the fit, it adds to the commands.
            projector = BiasProjector(Operator.chain(gradient, fitting.shapes), through_fit=True)
        yield Operators(Interaction(Operator.of(matrix)), fitting, projector)

    @cached_property
    def exact_estimate(self) -> Linear:
        """R for slopes that have next to no noise."""
        return self.estimate(_COLUMN_NOISE)

    def _gradient(
        self, matrix: sparse.csr_array, layouts: Sequence[ActuatorLayout], modes: Modes | None
    ) -> Operator:
        fast = matrix[self._model.ngs_hold_frames == 0]
        norms = np.sqrt(fast.power(2).sum(axis=0)) / abs(_gains(layouts))
        if modes:
            norms[modes.commands] = modes.norms
        usual = _largest_of_each(layouts, norms, modes)
        return bias.over_mirrors(self._model, matrix, layouts, usual)


def _fit(rays: ScienceRays, layouts: Sequence[ActuatorLayout], modes: Modes | None) -> Fitting:
    """Return the fit, whose estimate is the phase in each direction."""
    shapes, views = rays.surfaces(layouts, modes)
    weighted = (views.T @ sparse.diags_array(rays.areas)).tocsr()
    normal = (shapes.T @ (weighted @ views @ shapes)).tocsr()
    whitener = _whitener(normal, layouts, modes)

    def product(c: Array) -> Array:
        return whitener @ (normal @ (whitener.T @ c))

    start = np.ones(normal.shape[0])
    largest = eigsh(LinearOperator(normal.shape, product), 1, tol=0.01, v0=start)[0][0]
    # Piston is unknown, so it is taken out, as the sum over the actuators sees it.
    piston = shapes.T @ weighted.sum(axis=1)
    signs = np.concatenate([layout.alive for layout in layouts]) / _gains(layouts)
    last = Operator(whitener, -(whitener @ piston)[:, None], signs[None] / (signs @ piston))
    step = min(_STEP, _LONGEST / largest)
    return Fitting(
        Operator.chain(weighted, shapes.T, last, step * whitener.T),
        Operator.chain(shapes, views),
        1 - _FORGOTTEN,
        rays.reading,
        rays.lifting,
        top_gain=float(np.clip(_LONGEST / (step * largest), 1, 2)),
    )


def _gains(layouts: Sequence[ActuatorLayout]) -> Array:
    return np.concatenate([layout.safe_gains for layout in layouts])


def _largest_of_each(
    layouts: Sequence[ActuatorLayout], values: Array, modes: Modes | None
) -> Array:
    """Return for each command the largest value of its mirror's actuators. A mode keeps its own."""
    largest = np.empty(len(values))
    start = 0
    for layout in layouts:
        part = slice(start, start + len(layout.alive))
        largest[part] = values[part][layout.alive].max()
        start = part.stop
    if modes:
        largest[modes.commands] = values[modes.commands]
    return largest


def _whitener(
    normal: sparse.csr_array, layouts: Sequence[ActuatorLayout], modes: Modes | None
) -> sparse.csr_array:
    """Each actuator is regressed on those that it overlaps most, of its own or a coarser mirror."""
    gains = abs(_gains(layouts))
    if not (whole := _largest_of_each(layouts, normal.diagonal() / gains**2, modes)).all():
        raise ValueError(
            f"no science direction passes through the mirror of command {whole.argmin()}; a "
            "mirror's centres are in metres from the corner of the sensor's grid"
        )
    order = np.argsort(-whole, kind="stable")
    scale = sparse.diags_array(whole**-0.5 / gains)
    matrix = (scale @ normal @ scale + _SHIFT * sparse.eye_array(len(order))).tocsr()

    earlier = sparse.tril(matrix[order][:, order], -1, "coo")
    strongest = np.argsort(-abs(earlier.data), kind="stable")
    row = earlier.row[strongest]
    column = earlier.col[strongest]
    kept = (rank := ranks(row)) < _PARENTS
    parents = np.full((len(order), _PARENTS), -1)
    parents[row[kept], rank[kept]] = column[kept]

    def entries(rows: Array, columns: Array) -> Array:
        used, at = np.unique(rows, return_inverse=True)
        return matrix[used][:, used].toarray()[at[:, :, None], at[:, None, :]]

    weights, deviations = regress(order, parents, entries)
    child, slot = np.nonzero(parents >= 0)
    places = order[child], order[parents[child, slot]]
    predicted = sparse.csr_array((weights[child, slot], places), matrix.shape)
    white = sparse.diags_array(1 / deviations[np.argsort(order)])
    return (white @ (sparse.eye_array(len(order)) - predicted) @ scale).tocsr()
