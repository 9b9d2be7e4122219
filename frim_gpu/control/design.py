"""The interaction and fitting operators, D and F, for each way of describing a mirror."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from frim_gpu.control.calibration.matrix import MeasuredMatrix, as_matrix
from frim_gpu.control.calibration.registration import Registration, register, unregistered
from frim_gpu.control.estimator import Estimator
from frim_gpu.control.fit.bias import field_law
from frim_gpu.control.fit.dense import dense_law, shapes_of
from frim_gpu.control.fit.local import RIDGES, SIDES, fit_locally
from frim_gpu.control.fit.rays import Field, slopes_of
from frim_gpu.control.fit.stability import disagreement, made_stable
from frim_gpu.control.mirror.actuators import DENSE_ACTUATORS, Mirror
from frim_gpu.control.mirror.influence import thin
from frim_gpu.control.settings import Settings
from frim_gpu.law.operators import (
    BiasProjector,
    Configuration,
    Fitting,
    Interaction,
    Operator,
    Operators,
)
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix, as_dense, scatter
from frim_gpu.system.kriging import resampler
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.tomography import Tomography

MAX_MIRRORS = 16

_SAFE, _ALIKE = 0.06, 0.15  # Disagreements with a matrix: in a loop, and of a whole mirror.


def described(estimator: Estimator, mirror: Any, interaction: Any, feedback: bool) -> Operators:
    """Return D and F for the `mirror` and the `interaction` that a `PseudoOpenLoop` is given."""
    model, sensor, mirrors = estimator.measurement, estimator.sensor, mirrors_in(mirror)
    is_conjugate = model.problem and any(mirror.height for mirror in mirrors)
    if len(mirrors) > 1 or len(model.shape) > 2 or is_conjugate:
        return _over_field(estimator, mirrors, interaction if feedback else None)
    if mirrors:
        fitting = _for_mirror(sensor, mirror := mirrors[0])
    elif mirror is None:
        identity = Operator.of(sparse.eye_array(sensor.nodes.size, format="csr"))
        fitting = Fitting(identity, identity)
    else:
        fit = as_matrix("mirror", mirror, None, sensor.nodes.size)
        shapes = Operator.zero(*fit.shape[::-1])
        if feedback and interaction is None:  # They are those that the fit gives back.
            inside = as_dense(fit)[:, sensor.nodes.ravel()].astype(float)
            shapes = Operator.of(scatter(sensor.nodes) @ np.linalg.pinv(inside, rtol=1e-6))
        fitting = Fitting(Operator.of(fit), shapes)
    shape = len(model.noise), fitting.fit.matrix.shape[0]
    if interaction is None or not feedback:
        return _on_surface(model, fitting)
    matrix = as_matrix("interaction", interaction, *shape)
    _warn_if_unsafe(estimator, mirror, fitting, matrix)
    return Operators(Interaction(Operator.of(matrix)), fitting, BiasProjector.along(model.sensing))


def mirrors_in(mirror: Any) -> tuple[Mirror, ...]:
    """Return the `Mirror`s that a loop was given, which are none if it was given a matrix."""
    given = tuple(mirror) if isinstance(mirror, list | tuple) else (mirror,)
    if not any(isinstance(item, Mirror) for item in given):
        return ()
    if not all(isinstance(item, Mirror) for item in given):
        raise TypeError("a list of mirrors must hold Mirror objects alone")
    checks.integer("the number of mirrors", len(given), high=MAX_MIRRORS)
    return given


def from_measured(
    model: MeasurementModel,
    measured: MeasuredMatrix,
    dense: bool,
    truncation: float | None,
    settings: Settings,
) -> tuple[Operators, Registration]:
    """Return D and F, which are local if they can be and need be, and stable on the matrix."""
    sensor = model.sensor
    found = unregistered(measured.seen, "it was asked for") if dense else register(sensor, measured)
    if found.local and not measured.is_small:
        for ridge in RIDGES:
            fitting = _fit_locally(model, measured, found, ridge)
            if law := fitting and made_stable(
                _on_surface(model, fitting), model, measured, settings
            ):
                return law, found
        found = unregistered(measured.seen, "no local fit is both good and stable on the matrix")
    return dense_law(model, measured, found.alive, truncation), found


def without(
    configuration: Configuration, model: MeasurementModel, mirrors: Sequence[Mirror], dead: Array
) -> Configuration:
    """Return the law in which the live actuators take over from some dead ones."""
    if configuration.has_reading:
        _, fitting, bias_projector = _field_law(model, mirrors)
        parts = {name: getattr(fitting, name) for name in ("fit", "shapes", "reading")}
        return replace(configuration, **parts, bias_projector=bias_projector.operator)
    fit, mirror = configuration.fit.matrix, mirrors[0]
    near = mirror.influence(cdist(mirror.centres[dead], mirror.centres))
    shares = np.array([mirror.fit(heights) for heights in near]).T
    shares[dead] = -np.eye(len(dead))
    if sparse.issparse(fit):
        shares = sparse.csr_array(shares * (abs(shares) > 1e-4))
    return replace(configuration, fit=Operator.of(fit + shares @ fit[dead]))


def _over_field(estimator: Estimator, mirrors: Sequence[Mirror], interaction: Any) -> Operators:
    model = estimator.measurement
    if not isinstance(estimator, Tomography):
        raise TypeError("several mirrors need a Tomography; with one sensor, use from_interaction")
    if not mirrors:
        raise ValueError(
            "a fit over several directions needs a Mirror, or a list of them; with a matrix or "
            "with none, give one direction, or average=True"
        )
    law = _field_law(model, mirrors)
    if interaction is None:
        return law
    matrix = as_matrix("interaction", interaction, *law.interaction.operator.shape)
    modelled = law.interaction.operator.matrix
    firsts = np.cumsum([0, *(len(mirror.alive) for mirror in mirrors[:-1])])
    shared, own = (np.add.reduceat((modelled * m).sum(axis=0), firsts) for m in (matrix, modelled))
    _warn_of(abs(1 - shared[own > 0] / own[own > 0]).max(initial=0), _ALIKE)
    return law._replace(interaction=Interaction(Operator.of(matrix)))


def _field_law(model: MeasurementModel, mirrors: Sequence[Mirror]) -> Operators:
    known = [
        Registration(m.alive, m.centres, 1.0 * m.alive, "", m.influence, height=m.height)
        for m in mirrors
    ]
    return field_law(model, Field(model), known, slopes_of(model, known))


def _on_surface(model: MeasurementModel, fitting: Fitting) -> Operators:
    nothing = np.zeros((len(model.noise), 0)), np.zeros((0, len(fitting.fit.left)))
    interaction = Interaction(Operator(model.sensing, *nothing), on_surface=True)
    return Operators(interaction, fitting, BiasProjector.along(model.sensing))


def _for_mirror(sensor: ShackHartmann, mirror: Mirror) -> Fitting:
    """The mirror's surface meets the phase at the live actuators."""
    heights = mirror.matrix(sensor.points)
    alive = mirror.alive
    large = len(alive) > DENSE_ACTUATORS and min(sensor.nodes.shape) >= SIDES[0]
    if large and sparse.issparse(heights):
        local, is_good = fit_locally(sensor, mirror.influence, mirror.centres, alive)
        if is_good or len(alive) * sensor.nodes.size > 2**26:
            return local
    live = mirror.centres[alive]
    fit = np.zeros((len(alive), sensor.nodes.size))
    samples = resampler(sensor, live).toarray()
    fit[alive] = linalg.cho_solve(linalg.cho_factor(mirror.influence(cdist(live, live))), samples)
    return Fitting(Operator.of(fit), Operator.of(scatter(sensor.nodes) @ thin(heights)))


def _fit_locally(
    model: MeasurementModel, measured: MeasuredMatrix, found: Registration, ridge: float
) -> Fitting | None:
    """Fit the few modal commands first, and the actuators to what those leave."""
    assert found.influence is not None
    zonal = np.isfinite(found.centres[:, 0])
    gains = np.where(zonal, found.gains, 1)
    local, is_good = fit_locally(model.sensor, found.influence, found.centres, zonal, gains, ridge)
    if not is_good:
        return None
    if (modal := found.alive & ~zonal).any():
        surfaces = shapes_of(model, as_dense(measured.values[:, modal]) / measured.units[modal])
        chosen = as_dense(scatter(modal)) / measured.units[modal]
        fit = local.fit.plus(chosen - local.fit @ surfaces, np.linalg.pinv(surfaces, rtol=1e-3))
        shapes = local.shapes.plus(surfaces, chosen.T * measured.units**2)
        local = replace(local, fit=fit, shapes=shapes)
    return local


def _warn_if_unsafe(estimator: Estimator, mirror: Any, fitting: Fitting, matrix: Matrix) -> None:
    samples = resampler(estimator.sensor, mirror.centres) if fitting.fit_warm_start else None

    def fit(phase: Array) -> Array:
        """Return where the loop ends up, which a local fit takes frames to reach."""
        return fitting.fit @ phase if samples is None else mirror.fit(samples @ phase)

    _warn_of((disagreement(estimator, fit, matrix) - 1) / 2, _SAFE)


def _warn_of(difference: float, limit: float) -> None:
    if difference > limit:
        warnings.warn(
            f"the mirror and the interaction matrix disagree by {difference:.0%}, so the "
            "commands can run away; PseudoOpenLoop.from_interaction makes them agree",
            stacklevel=5,
        )
