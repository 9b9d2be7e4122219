"""The fit for any measured matrix: modes, a bimorph, or several mirrors at once.

Each column is reconstructed, which gives the surface Φ of its command, and F is the least-squares
fit of Φ to the phase. That is better than inverting D, which fits the slopes and so lets the high
orders spoil the low. The matrix's own noise sets a ridge on the commands, as it would in the mean
of ‖Φ c − w‖² over that noise.

The loop adds back the matrix itself, so on that matrix it is a plain filter. Its bias integrator
takes damped Newton steps, P = (Dᵀ D + ridge)⁻¹ Dᵀ. So the law is stable on it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from frim_gpu.control.calibration.matrix import MeasuredMatrix
from frim_gpu.control.fit.stability import linear_estimate
from frim_gpu.law.operators import BiasProjector, Fitting, Interaction, Operator, Operators
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense, scatter
from frim_gpu.system.measurement import MeasurementModel

MAX_ENTRIES = 2**29
"""The most entries of a matrix that gets the dense fit."""

_LEAST_ERROR = 0.03  # No surface is taken to be known better than to this share of a usual one.
_DAMPING, _LEAK = 0.03, 0.003  # Of the Newton steps, for columns of unit norm and no noise.


def shapes_of(model: MeasurementModel, columns: Array) -> Array:
    """Return the (nodes, K) surfaces that have these (2M, K) slopes."""
    solve = linear_estimate(model, 0.001)
    return np.hstack([solve(columns[:, k : k + 64]) for k in range(0, columns.shape[1], 64)])


def dense_law(
    model: MeasurementModel, measured: MeasuredMatrix, alive: Array, truncation: float | None
) -> Operators:
    """Drive the commands that are `alive`, within the singular vectors that `truncation` keeps."""
    areas = abs(model.sensor.matrix).sum(axis=0) / 4
    parts = dense_fit(model, measured, alive, truncation, partial(shapes_of, model), areas)
    return Operators(Interaction(Operator.of(measured.values)), *parts)


def dense_fit(
    model: MeasurementModel,
    measured: MeasuredMatrix,
    alive: Array,
    truncation: float | None,
    surfaces: Callable[[Array], Array],
    areas: Array,
) -> tuple[Fitting, BiasProjector]:
    """Return F and P, given the `surfaces` of some columns, at points with these `areas`."""
    slopes, count = measured.values.shape
    if max(slopes, len(areas)) * count > MAX_ENTRIES:
        raise ValueError(
            f"a matrix of {slopes}x{count} needs the dense fit, and is past its size limit of "
            f"{MAX_ENTRIES} entries"
            + f" for {len(areas)} points of the phase"
            * (len(areas) > slopes)
        )
    units = measured.units[alive]
    columns = as_dense(measured.values[:, alive]) / units
    white = np.random.default_rng(0).standard_normal((slopes, 16))
    shapes, noises = np.split(surfaces(np.hstack([columns, white])), [len(units)], axis=1)

    weighted = areas[:, None] * (shapes - areas @ shapes / areas.sum())
    propagated = np.mean(areas @ noises**2)
    variances = (measured.noise[alive] / units) ** 2
    gram = columns.T @ (model.trust[:, None] * columns)
    kept: Any = sparse.eye_array(len(units))
    if truncation is not None:
        power, modes = linalg.eigh(gram, driver="evd")
        kept = modes[:, power > truncation**2 * power[-1]]
    commands = scatter(alive) @ sparse.diags_array(1 / units)

    def solve(normal: Array, ridge: Array, right: Array) -> Operator:
        system = kept.T @ (normal + np.diag(ridge)) @ kept
        return Operator.of(commands @ (kept @ linalg.solve(system, kept.T @ right, assume_a="pos")))

    fit = solve(weighted.T @ shapes, _LEAST_ERROR**2 + propagated * variances, weighted.T)
    damping = _DAMPING + 3 * slopes * variances
    # On the true mirror, the noise can turn the steps of its weakest modes uphill by this much.
    bias_projector = BiasProjector(
        solve(gram, damping, columns.T), leak=_LEAK + np.sum(variances / damping) / 8
    )
    return Fitting(fit, Operator.of(shapes * units @ scatter(alive).T)), bias_projector
