"""The interaction and fitting operators, D and F, for each way of describing a mirror."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from frim_gpu.control.dense_fit import dense_law, shapes_of
from frim_gpu.control.estimator import Estimator
from frim_gpu.control.influence import thin
from frim_gpu.control.local_fit import RIDGES, SIDES, fit_locally
from frim_gpu.control.matrix import MeasuredMatrix, as_matrix
from frim_gpu.control.mirror import DENSE_ACTUATORS, Mirror
from frim_gpu.control.registration import Registration, register, unregistered
from frim_gpu.control.settings import Settings
from frim_gpu.control.stability import disagreement, made_stable
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense, scatter
from frim_gpu.system.kriging import resampler
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.operators import Descent, Fitting, Interaction, Operator, Operators

_SAFE_GROWTH = 1.12


def described(estimator: Estimator, mirror: Any, interaction: Any, feedback: bool) -> Operators:
    """Return D and F for the `mirror` and the `interaction` that a `PseudoOpenLoop` is given."""
    model, sensor = estimator.measurement, estimator.sensor
    if isinstance(mirror, Mirror):
        fitting = _for_mirror(sensor, mirror)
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
    return Operators(Interaction(Operator.of(matrix)), fitting, Descent.along(model.sensing))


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


def without(operator: Operator, mirror: Mirror, dead: Array) -> Operator:
    """Return the fit in which a mirror's live actuators take over from some dead ones."""
    fit = operator.matrix
    near = mirror.influence(cdist(mirror.centres[dead], mirror.centres))
    shares = np.array([mirror.fit(heights) for heights in near]).T
    shares[dead] = -np.eye(len(dead))
    if sparse.issparse(fit):
        shares = sparse.csr_array(shares * (abs(shares) > 1e-4))
    return Operator.of(fit + shares @ fit[dead])


def _on_surface(model: MeasurementModel, fitting: Fitting) -> Operators:
    nothing = np.zeros((len(model.noise), 0)), np.zeros((0, len(fitting.fit.left)))
    interaction = Interaction(Operator(model.sensing, *nothing), on_surface=True)
    return Operators(interaction, fitting, Descent.along(model.sensing))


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


def _warn_if_unsafe(estimator: Estimator, mirror: Any, fitting: Fitting, matrix: Any) -> None:
    samples = resampler(estimator.sensor, mirror.centres) if fitting.reuse else None

    def fit(phase: Array) -> Array:
        """Return where the loop ends up, which a local fit takes frames to reach."""
        return fitting.fit @ phase if samples is None else mirror.fit(samples @ phase)

    if (growth := disagreement(estimator, fit, matrix)) > _SAFE_GROWTH:
        warnings.warn(
            f"the mirror and the interaction matrix disagree by {(growth - 1) / 2:.0%}, so the "
            "commands can run away; PseudoOpenLoop.from_interaction makes them agree",
            stacklevel=4,
        )
