"""D, F and P for mirrors whose actuators are known."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import svds

from frim_gpu.control.calibration.registration import Registration
from frim_gpu.control.fit.field import fit_field, gains_of, largest_of_each
from frim_gpu.control.fit.rays import Field, Modes
from frim_gpu.law.operators import BiasProjector, Interaction, Operator, Operators
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix
from frim_gpu.system.measurement import MeasurementModel

# The bias integrator's rate for the widest modes, over that for the finest. Turbulence stays in
# those for hundreds of frames, and at a higher rate it would pass for a static aberration.
_SLOW = 0.03


def field_law(
    model: MeasurementModel,
    field: Field,
    mirrors: Sequence[Registration],
    matrix: sparse.csr_array,
    modes: Modes | None = None,
) -> Operators:
    """Return the law, given D."""
    fitting, gains = fit_field(field, mirrors, modes), gains_of(mirrors)
    # Each mirror gets an equal say, and so does each mode.
    norms = np.sqrt(matrix[model.ngs_hold_frames == 0].power(2).sum(axis=0)) / abs(gains)
    if modes:
        norms[modes.commands] = modes.norms
    usual = largest_of_each(mirrors, norms, modes)
    widest = linalg.block_diag(*map(_quadratics, mirrors)) / gains[:, None]
    bias_gradient = gradient(model, matrix, 1 / (gains * np.where(usual, usual, np.inf)), widest)
    # The reuse would integrate a bias. Through N and the fit, it adds to the commands instead.
    bias_projector = BiasProjector(Operator.chain(bias_gradient, fitting.shapes), through_fit=True)
    return Operators(Interaction(Operator.of(matrix)), fitting, bias_projector)


def gradient(
    model: MeasurementModel, matrix: Matrix, units: Array, widest: Array | None = None
) -> Operator:
    """Return P as Dᵀ W for commands in these units, and Newton's step for the `widest` ones."""
    scaled = matrix @ sparse.diags_array(units)
    each = [np.full(p.stop - p.start, _norm(scaled[p]) ** -2) for p in model.slices]
    weights = np.concatenate(each) * np.where(model.ngs_hold_frames, _SLOW, 1)
    weights /= _norm(sparse.diags_array(np.sqrt(weights)) @ scaled) ** 2
    weights /= 2 if model.ignored.any() else 1  # A difference can be twice as large.
    bias_gradient = Operator.of(sparse.diags_array(units) @ scaled.T @ sparse.diags_array(weights))
    if widest is None:
        return bias_gradient
    weighted = weights[:, None] * (slopes := matrix @ widest)
    normal = weighted.T @ model.less_jitter(slopes)
    return bias_gradient.plus(
        _SLOW * widest, np.linalg.pinv(normal + normal.T, rtol=1e-4) @ weighted.T
    )


def _quadratics(mirror: Registration) -> Array:
    """Return orthonormal commands that span tip, tilt, focus and astigmatism."""
    x, y = (mirror.centres[mirror.alive] - mirror.centres[mirror.alive].mean(axis=0)).T
    live = linalg.orth(np.column_stack([x, y, x * x, x * y, y * y]))
    modes = np.zeros((len(mirror.alive), live.shape[1]))
    modes[mirror.alive] = live
    return modes


def _norm(matrix: Matrix) -> float:
    """Return the largest singular value, or infinity for zeros, which then get no weight."""
    if min(matrix.shape) < 3 or not abs(matrix).sum():
        return float(np.sqrt((matrix * matrix).sum())) or np.inf
    return float(svds(matrix, 1, tol=0.05, return_singular_vectors=False, random_state=0)[0])
