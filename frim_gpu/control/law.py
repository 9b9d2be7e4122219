"""The matrices of a control law, for each way of describing a mirror."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from frim_gpu.control.influence import thin
from frim_gpu.control.kriging import resampler
from frim_gpu.control.local_fit import SIDES, fit_locally
from frim_gpu.control.mirror import DENSE_ACTUATORS, Mirror
from frim_gpu.control.registration import Registration, register, unregistered
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense, scatter


@dataclass(frozen=True, eq=False)
class Law:
    """What stays fixed for the life of a loop. A phase is the flattened grid of nodes.

    The target for commands c is `reuse` c + `fit` (w − `reuse` `shapes` c). An exact fit needs no
    reuse. An approximate one errs only on the part of w that the mirror does not yet correct.
    """

    fit: Any  # (A, nodes)
    shapes: Any = None  # (nodes, A): Φ, the surface of each command.
    interaction: Any = None  # (2M, A): D, where that is not S Φ.
    reuse: float = 0.0
    piston: Array | None = None  # (1, nodes): gives a piston to add to w.

    def without(self, mirror: Mirror, dead: Array) -> "Law":
        """Return the law in which the mirror's live actuators take over from some dead ones."""
        fit = self.fit
        near = mirror.influence(cdist(mirror.centres[dead], mirror.centres))
        shares = np.array([mirror.fit(heights) for heights in near]).T
        shares[dead] = -np.eye(len(dead))
        if sparse.issparse(fit):
            shares = sparse.csr_array(shares * (abs(shares) > 1e-4))
        return replace(self, fit=fit + shares @ fit[dead])


def describe(
    sensor: ShackHartmann, sensing: Any, mirror: Any, interaction: Any, feedback: bool
) -> Law:
    """Return the law for the `mirror` and `interaction` of a `PseudoOpenLoop`, given its S."""
    if isinstance(mirror, Law):
        law = mirror
    elif isinstance(mirror, Mirror):
        law = _for_mirror(sensor, mirror)
    elif mirror is None:
        law = Law(sparse.eye_array(sensor.nodes.size, format="csr"), interaction=sensing)
    else:
        law = Law(fit := as_matrix("mirror", mirror, None, sensor.nodes.size))
        if feedback and interaction is None:  # The shapes are those that the fit gives back.
            inside = as_dense(fit)[:, sensor.nodes.ravel()]
            law = Law(fit, scatter(sensor.nodes) @ np.linalg.pinv(inside.astype(float), rtol=1e-6))
    if not feedback or interaction is None:
        return law
    return replace(
        law, interaction=as_matrix("interaction", interaction, sensing.shape[0], law.fit.shape[0])
    )


def as_matrix(name: str, values: Any, rows: int | None, columns: int | None) -> Any:
    """Return a checked matrix, dense or sparse. None stands for any number of commands."""
    matrix = (
        sparse.csr_array(values) if sparse.issparse(values) else checks.real_array(name, values)
    )
    wanted = zip((rows, columns), matrix.shape, strict=False)
    if matrix.ndim != 2 or any(found != (length or found or 1) for length, found in wanted):
        raise ValueError(
            f"{name} must have shape ({rows or 'A'}, {columns or 'A'}), got {matrix.shape}"
        )
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return matrix if matrix.dtype == np.float32 else matrix.astype(np.float64, copy=False)


def _for_mirror(sensor: ShackHartmann, mirror: Mirror) -> Law:
    """The mirror's surface meets the phase at the live actuators."""
    heights = mirror.matrix(sensor.points)
    alive = mirror.alive
    large = len(alive) > DENSE_ACTUATORS and min(sensor.nodes.shape) >= SIDES[0]
    if large and sparse.issparse(heights):
        local = fit_locally(sensor, mirror.influence, mirror.centres, alive, interpolate=True)
        if local.is_good or len(alive) * sensor.nodes.size > 2**26:
            return Law(local.fit, local.shapes, reuse=local.reuse)
    live = mirror.centres[alive]
    fit = np.zeros((len(alive), sensor.nodes.size))
    samples = resampler(sensor, live).toarray()
    fit[alive] = linalg.cho_solve(linalg.cho_factor(mirror.influence(cdist(live, live))), samples)
    return Law(fit, scatter(sensor.nodes) @ thin(heights))


def for_interaction(
    sensor: ShackHartmann, matrix: Any, dense: bool, truncation: float
) -> tuple[Law, Registration]:
    """The mirror is as a measured (2M, A) matrix shows it: local actuators if it can be."""
    found = unregistered(matrix, "it was asked for") if dense else register(sensor, matrix)
    if found.influence is not None:
        local = fit_locally(sensor, found.influence, found.centres, found.alive, interpolate=False)
        if local.is_good:
            gains = np.where(found.alive, found.gains, 1)
            fit = sparse.diags_array(1 / gains) @ local.fit
            shapes = local.shapes @ sparse.diags_array(gains)
            return Law(fit, shapes, None, local.reuse, local.piston), found
        found = unregistered(matrix, "the influence functions are too wide to fit locally")
    fit, alive = _invert(sensor, matrix.astype(np.float64), max(truncation, 1e-7))
    return Law(fit, interaction=matrix), replace(found, alive=alive)


def _invert(sensor: ShackHartmann, matrix: Any, truncation: float) -> tuple[Array, Array]:
    """Return D⁺ S, and which commands are strong enough to count in it."""
    normal = as_dense(matrix.T @ matrix)
    # Tip and tilt have far weaker slopes than high modes, and must not be cut off as if they were
    # noise. They are told from it by being smooth, and are weighed like a usual column.
    powers = normal.diagonal().copy()
    smooth = (matrix[1:] * matrix[:-1]).sum(axis=0) > 0.8 * powers
    boost = np.sqrt(np.maximum(np.median(powers) / np.where(smooth, powers, np.inf), 1))
    power, modes = linalg.eigh(boost[:, None] * normal * boost, driver="evd")
    kept = power > truncation**2 * power[-1]
    modes = boost[:, None] * modes[:, kept] / np.sqrt(power[kept])
    alive = powers * boost**2 > truncation**2 * power[-1]
    return modes @ (modes.T @ (matrix.T @ sensor.matrix)), alive
