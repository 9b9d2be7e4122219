"""P, by which the bias integrator descends the mean squared slopes, for each kind of fit."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import svds

from frim_gpu.control.calibration.matrix import MeasuredMatrix
from frim_gpu.control.mirror.layout import ActuatorLayout
from frim_gpu.law.operators import BiasProjector, Operator
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix
from frim_gpu.system.layered.whitening import low_modes
from frim_gpu.system.measurement import MeasurementModel

# The bias integrator's rate for the widest modes, over that for the finest. Turbulence stays in
# those for hundreds of frames, and at a higher rate it would pass for a static aberration.
_SLOW = 0.03
_FAINT = 0.003  # Of an entry, over its column's norm.


def through_phase(model: MeasurementModel) -> BiasProjector:
    """Return F Sᵀ W, which costs little."""
    if model.is_single and model.is_fried:  # The largest eigenvalue of Sᵀ S is then 4.
        return BiasProjector(Operator.of(model.sensing.T / 4), through_fit=True)
    ones = np.ones(model.grid.nodes.size)
    return BiasProjector(weighted_transpose(model, model.sensing, ones), through_fit=True)


def thinned_transpose(measured: MeasuredMatrix, is_driven: Array) -> BiasProjector:
    """Return one sensor's Dᵀ less its faint entries. It leads downhill, however a model errs."""
    matrix = measured.values
    units = measured.units
    least = np.where(measured.modal, 0, np.maximum(_FAINT * units, 4 * measured.noise))
    least += 1e-9 * units
    is_clear = abs(matrix @ sparse.diags_array((1 / least).astype(matrix.dtype))) > 1
    rows = sparse.diags_array(is_driven / units) @ sparse.csr_array(matrix * is_clear).T
    largest = svds(rows, 1, tol=0.01, return_singular_vectors=False, random_state=0)[0]
    return BiasProjector(Operator.of(sparse.diags_array(1 / (units * largest**2)) @ rows))


def weighted_transpose(
    model: MeasurementModel, matrix: Matrix, units: Array, widest: Array | None = None
) -> Operator:
    """Return Dᵀ W for commands in these units, with Newton's step for the `widest` ones.

    W gives each sensor an equal say.
    """
    scaled = matrix @ sparse.diags_array(units)
    each = [np.full(part.stop - part.start, _norm(scaled[part]) ** -2) for part in model.slices]
    weights = np.concatenate(each) * np.where(model.ngs_hold_frames, _SLOW, 1)
    weights /= _norm(sparse.diags_array(np.sqrt(weights)) @ scaled) ** 2
    if model.ignored.any():  # A laser's slopes are summed as differences, which can be twice them.
        weights /= 2
    gradient = Operator.of(sparse.diags_array(units) @ scaled.T @ sparse.diags_array(weights))
    if widest is None:
        return _without_focus(model, gradient)
    slopes = matrix @ widest
    for focus, summed in _ignored_foci(model):
        slopes -= np.outer(focus, summed @ model.less_jitter(slopes))
    weighted = weights[:, None] * slopes
    normal = weighted.T @ model.less_jitter(slopes)
    newton = np.linalg.pinv(normal + normal.T, rtol=1e-4) @ weighted.T
    return _without_focus(model, gradient.plus(_SLOW * widest, newton))


def _without_focus(model: MeasurementModel, gradient: Operator) -> Operator:
    """Take each ignored focus out of the sums, and out of D too, so that P D stays positive."""
    for focus, summed in _ignored_foci(model):
        reference = model.jitter_reference
        is_laser = reference >= 0
        spread = summed - np.bincount(reference[is_laser], summed[is_laser], len(summed))
        gradient = gradient.plus(-(gradient @ spread)[:, None], focus[None])
        seen = model.trust * model.less_jitter(focus[:, None])[:, 0]
        gradient = gradient.plus(-(gradient @ seen)[:, None], summed[None] / (summed @ seen))
    return gradient


def _ignored_foci(model: MeasurementModel) -> Iterator[tuple[Array, Array]]:
    """Yield the slopes of each focus that a star ignores, and the row that finds it in the sums."""
    for beam, part in zip(model.beams, model.slices, strict=True):
        if beam.ignored > 2:
            focus = np.zeros(len(model.noise))
            focus[part] = low_modes(beam)[:, 2]
            summed = model.less_jitter(focus[:, None])[:, 0]
            if summed.any():
                yield focus, summed / (summed @ summed)


def over_mirrors(
    model: MeasurementModel, matrix: Matrix, layouts: Sequence[ActuatorLayout], norms: Array
) -> Operator:
    """Return Dᵀ W such that each mirror has an equal say, given its commands' usual `norms`."""
    gains = np.concatenate([layout.safe_gains for layout in layouts])
    widest = linalg.block_diag(*map(_quadratics, layouts)) / gains[:, None]
    return weighted_transpose(model, matrix, 1 / (gains * np.where(norms, norms, np.inf)), widest)


def _quadratics(layout: ActuatorLayout) -> Array:
    """Return orthonormal commands that span tip, tilt, focus and astigmatism."""
    centres = layout.centres[layout.alive]
    x, y = (centres - centres.mean(axis=0)).T
    live = linalg.orth(np.column_stack([x, y, x * x, x * y, y * y]))
    modes = np.zeros((len(layout.alive), live.shape[1]))
    modes[layout.alive] = live
    return modes


def _norm(matrix: Matrix) -> float:
    """Return the largest singular value, or infinity for zeros, which then get no weight."""
    if min(matrix.shape) < 3 or not abs(matrix).sum():
        return float(np.sqrt((matrix * matrix).sum())) or np.inf
    return float(svds(matrix, 1, tol=0.05, return_singular_vectors=False, random_state=0)[0])
