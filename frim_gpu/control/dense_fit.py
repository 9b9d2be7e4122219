"""The fit for any measured matrix: modes, a bimorph, or several mirrors at once.

Each column is reconstructed, which gives the surface Φ of its command, and F is the least-squares
fit of Φ to the phase. That is better than inverting D, which fits the slopes and so lets the high
orders spoil the low. The matrix's own noise sets a ridge on the commands, as it would in the mean
of ‖Φ c − w‖² over that noise.

The loop adds back the matrix itself, so on that matrix it is a plain filter. Its bias integrator
acts through F Sᵀ D, which is similar to a positive matrix. So the law is stable on it.
"""

import numpy as np
from scipy import linalg, sparse

from frim_gpu.control.matrix import MeasuredMatrix
from frim_gpu.control.stability import linear_estimate
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.operators import Fitting, Operator

MAX_ENTRIES = 2**29
"""The most entries of a matrix that gets the dense fit."""

FLOOR = 0.03
"""The surface of a usual command is taken to be known no better than to this share of itself."""

NOISE = 1.0


def shapes_of(model: MeasurementModel, columns: Array) -> Array:
    """Return the (nodes, K) surfaces that have these (2M, K) slopes."""
    solve = linear_estimate(model, 0.001)
    return np.hstack([solve(columns[:, k : k + 64]) for k in range(0, columns.shape[1], 64)])


def fit_densely(
    model: MeasurementModel, measured: MeasuredMatrix, alive: Array, truncation: float | None
) -> Fitting:
    """Fit the commands that are `alive`, within the singular vectors that `truncation` keeps."""
    sensor, (slopes, count) = model.sensor, measured.values.shape
    if slopes * count > MAX_ENTRIES:
        raise ValueError(
            f"a matrix of {slopes}x{count} needs the dense fit, and is past its size limit of "
            f"{MAX_ENTRIES} entries"
        )
    units = measured.units[alive]
    columns = as_dense(measured.values[:, alive]) / units
    white = np.random.default_rng(0).standard_normal((slopes, 16))
    shapes, noises = np.split(shapes_of(model, np.hstack([columns, white])), [len(units)], axis=1)

    areas = abs(sensor.matrix).sum(axis=0) / 4
    weighted = areas[:, None] * (shapes - areas @ shapes / areas.sum())
    propagated = np.mean(areas @ noises**2)
    ridge = FLOOR**2 + NOISE * propagated * (measured.noise[alive] / units) ** 2
    normal = weighted.T @ shapes + sparse.diags_array(ridge)
    if truncation is None:
        inverse = linalg.solve(normal, weighted.T, assume_a="pos")
    else:
        power, modes = linalg.eigh(columns.T @ columns, driver="evd")
        kept = modes[:, power > truncation**2 * power[-1]]
        inverse = kept @ linalg.solve(kept.T @ normal @ kept, (weighted @ kept).T, assume_a="pos")

    fit, surfaces = np.zeros((2, count, len(shapes)))
    fit[alive], surfaces[alive] = inverse / units[:, None], (shapes * units).T
    return Fitting(Operator.of(fit), Operator.of(surfaces.T))
