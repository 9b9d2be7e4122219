"""The laws that fit one mirror in the pupil to the solver's phase."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from frim_gpu.control.estimator import EXACT, Estimator, Linear, exact_estimate
from frim_gpu.control.fit import bias
from frim_gpu.control.fit.aliasing import dealiasing
from frim_gpu.control.fit.least_squares import RIDGES, LeastSquares
from frim_gpu.control.fit.local import SIDES, fit_locally
from frim_gpu.control.fit.stability import disagreement
from frim_gpu.control.mirror.actuators import DENSE_ACTUATORS
from frim_gpu.control.mirror.layout import ActuatorLayout
from frim_gpu.control.mirror_model import MirrorModel
from frim_gpu.law.operators import Fitting, Interaction, Operator, Operators
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix, as_dense, scatter

_MOST_ENTRIES = 2**26  # In the exact fit of a described mirror that has a local one.
_SAFE = 0.06


class Pupil:
    """The nodes of the solver's phase, as the region that a mirror corrects."""

    reading = lifting = None

    def __init__(self, estimator: Estimator) -> None:
        self._model = estimator.measurement
        self._grid = self._model.grid
        self.areas = self._grid.areas.ravel()

    def estimate(self, noise_share: float | None) -> Linear:
        """Return R, from a frame to the flattened phase. The noise is the solver's by default."""
        return exact_estimate(self._model, noise_share)

    def surfaces(self, columns: Array) -> Array:
        """Return the (nodes, K) phases that have these (2M, K) slopes."""
        return np.column_stack([self.exact_estimate(column) for column in columns.T])

    def disagreement(self, law: Operators, mirrors: MirrorModel) -> float:
        """Return by how much the mirror's `interaction` belies the fit, if that is unsafe."""
        assert mirrors.interaction is not None
        error = disagreement(law.fitting, self.estimate(None), mirrors.interaction)
        return error if error > _SAFE else 0.0

    def laws(self, mirrors: MirrorModel) -> Iterator[Operators]:
        """Yield the laws to try, the best first. There are none if the dense one is as quick."""
        if mirrors.measured is None:
            yield self._described(mirrors)
        elif mirrors.layouts and not mirrors.measured.is_small:
            yield from self._measured(mirrors)

    @cached_property
    def exact_estimate(self) -> Linear:
        """R for slopes that have next to no noise."""
        return self.estimate(EXACT)

    def _described(self, mirrors: MirrorModel) -> Operators:
        model = self._model
        if mirrors.layouts:
            fitting = self._least_squares(mirrors.layouts[0])
        else:
            needs_shapes = mirrors.feedback and mirrors.interaction is None
            fitting = self._stated(mirrors.fit, needs_shapes)
        projector = bias.through_phase(model) if model.can_null else None
        law = Operators(self._on_surface(fitting), fitting, projector)
        # Tomography's layers are finer than the sensor, so it has used the curl already.
        if mirrors.layouts and model.is_single and model.is_fried and not model.problem:
            law = law._replace(dealiasing=dealiasing(self._grid))
        return law

    def _least_squares(self, layout: ActuatorLayout) -> Fitting:
        ideal = LeastSquares(self._grid, layout)
        count = len(layout.alive)
        if count > DENSE_ACTUATORS and min(self._grid.nodes.shape) >= SIDES[0] and ideal.is_sparse:
            local, is_good = fit_locally(self._grid, layout, ideal)
            if is_good or count * self._grid.nodes.size > _MOST_ENTRIES:
                return local
        return ideal.exact_fitting()

    def _stated(self, fit: Matrix | None, needs_shapes: bool) -> Fitting:
        """Take the user's F, or else the phase itself, and the surfaces that it gives back."""
        nodes = self._grid.nodes
        if fit is None:
            identity = Operator.of(sparse.eye_array(nodes.size, format="csr"))
            return Fitting(identity, identity)
        shapes = Operator.zero(nodes.size, fit.shape[0])
        if needs_shapes:
            inside = as_dense(fit)[:, nodes.ravel()].astype(float)
            shapes = Operator.of(scatter(nodes) @ np.linalg.pinv(inside, rtol=1e-6))
        return Fitting(Operator.of(fit), shapes)

    def _measured(self, mirrors: MirrorModel) -> Iterator[Operators]:
        assert mirrors.measured
        is_driven = mirrors.layouts[0].alive | mirrors.modal
        projector = bias.thinned_transpose(mirrors.measured, is_driven)
        for ridge in RIDGES:
            ideal = LeastSquares(self._grid, mirrors.layouts[0], ridge)
            fitting, is_good = fit_locally(self._grid, mirrors.layouts[0], ideal)
            if is_good:
                fitting = self._with_modes(fitting, mirrors)
                yield Operators(self._on_surface(fitting), fitting, projector)

    def _with_modes(self, local: Fitting, mirrors: MirrorModel) -> Fitting:
        """Fit the few modal commands first, and the actuators to what those leave."""
        if not (mirrors.measured and (modal := mirrors.modal).any()):
            return local
        units = mirrors.measured.units
        surfaces = self.surfaces(as_dense(mirrors.measured.values[:, modal]) / units[modal])
        chosen = as_dense(scatter(modal)) / units[modal]
        fit = local.fit.plus(chosen - local.fit @ surfaces, np.linalg.pinv(surfaces, rtol=1e-3))
        return replace(local, fit=fit, shapes=local.shapes.plus(surfaces, chosen.T * units**2))

    def _on_surface(self, fitting: Fitting) -> Interaction:
        sensing = self._model.sensing
        left = np.zeros((sensing.shape[0], 0))
        right = np.zeros((0, fitting.fit.shape[0]))
        return Interaction(Operator(sensing, left, right), on_surface=True)
