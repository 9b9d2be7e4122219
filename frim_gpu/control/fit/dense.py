"""The fit for any measured matrix: modes, a bimorph, or several mirrors at once.

Each column is reconstructed, which gives the surface Φ of its command, and F is the least-squares
fit of Φ to the phase. That is better than inverting D, which fits the slopes and so lets the high
orders spoil the low. The matrix's own noise sets a ridge on the commands, as it would in the mean
of ‖Φ c − w‖² over that noise.

The loop adds back the matrix itself, so on that matrix it is a plain filter. With one sensor,
its bias integrator takes damped Newton steps, P = (Dᵀ D + ridge)⁻¹ Dᵀ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from frim_gpu.control.calibration.matrix import MeasuredMatrix
from frim_gpu.control.fit.bias import weighted_transpose
from frim_gpu.law.operators import BiasProjector, Fitting, Interaction, Operator, Operators
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense, scatter
from frim_gpu.system.measurement import MeasurementModel

MAX_ENTRIES = 2**29
"""The most entries of a matrix that gets the dense fit."""

_LEAST_ERROR = 0.03  # No surface is taken to be known better than to this share of a usual one.
_DAMPING, _LEAK = 0.03, 0.003  # Of the Newton steps, for columns of unit norm and no noise.


def dense_law(
    model: MeasurementModel,
    measured: MeasuredMatrix,
    alive: Array,
    truncation: float | None,
    surfaces: Callable[[Array], Array],
    areas: Array,
) -> Operators:
    """Drive the commands that are `alive`, within the singular vectors that `truncation` keeps.

    `surfaces` turns (2M, K) columns into their phases, at points that have these `areas`.
    """
    n_slopes, count = measured.values.shape
    if max(n_slopes, len(areas)) * count > MAX_ENTRIES:
        points = f" for {len(areas)} points of the phase" if len(areas) > n_slopes else ""
        raise ValueError(
            f"a matrix of {n_slopes}x{count} needs the dense fit, and is past its size limit of "
            f"{MAX_ENTRIES} entries{points}"
        )
    units = measured.units[alive]
    columns = as_dense(measured.values[:, alive]) / units
    white = np.random.default_rng(0).standard_normal((n_slopes, 16))
    shapes, noises = np.split(surfaces(np.hstack([columns, white])), [len(units)], axis=1)

    weighted = areas[:, None] * (shapes - areas @ shapes / areas.sum())
    propagated = np.mean(areas @ noises**2)
    variances = (measured.noise[alive] / units) ** 2
    gram = columns.T @ (model.trust[:, None] * columns)
    basis: Any = sparse.eye_array(len(units))
    if truncation is not None:
        power, modes = linalg.eigh(gram, driver="evd")
        basis = modes[:, power > truncation**2 * power[-1]]
    commands = scatter(alive) @ sparse.diags_array(1 / units)

    def solve(normal: Array, ridge: Array, right: Array) -> Operator:
        system = basis.T @ (normal + np.diag(ridge)) @ basis
        solution = linalg.solve(system, basis.T @ right, assume_a="pos")
        return Operator.of(commands @ (basis @ solution))

    fit = solve(weighted.T @ shapes, _LEAST_ERROR**2 + propagated * variances, weighted.T)
    fitting = Fitting(fit, Operator.of(shapes * units @ scatter(alive).T))
    projector = None
    if model.is_single:
        damping = _DAMPING + 3 * n_slopes * variances
        # On the true mirror, the noise can turn its weakest modes' steps uphill by this much.
        leak = _LEAK + np.sum(variances / damping) / 8
        projector = BiasProjector(solve(gram, damping, columns.T), leak=leak)
    elif model.can_null:
        scales = alive / measured.units
        projector = BiasProjector(weighted_transpose(model, measured.values, scales))
    return Operators(Interaction(Operator.of(measured.values)), fitting, projector)
