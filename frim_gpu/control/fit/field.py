"""The fit of several mirrors to the layers, after Ellerbroek (JOSA A 19, 1803).

With Φ the commands' surfaces over the field, w the layers' phase there, and W the points' areas,
the best commands solve N c = Φᵀ W w, where N = Φᵀ W Φ. A frame takes one preconditioned step from
the last commands, which are the law's warm start:

    c + Gᵀ G (Φᵀ W w − N c)

G is a sparse triangular whitener of N, by the regression that gives ASAP its factor. The step
forgets a little of c. That is a ridge, and it bounds whatever the field does not see.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from frim_gpu.control.calibration.registration import Registration
from frim_gpu.control.fit.rays import Field, Modes
from frim_gpu.law.operators import Fitting, Operator
from frim_gpu.priors.asap.coefficients import regress
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import ranks

_PARENTS = 64
_SHIFT = 0.02  # On N's diagonal within G, over a whole actuator's own entry. It keeps G local.
_STEP, _LONGEST = 1.05, 1.8  # Times the ideal step: for most modes, and for any at a gain of 1.
_FORGOTTEN = 0.005


def fit_field(field: Field, mirrors: Sequence[Registration], modes: Modes | None) -> Fitting:
    """Return the fit. Its estimate is G Φᵀ W w, and its shapes are G N."""
    shapes, views = field.surfaces(mirrors, modes)
    weighted = (views.T @ sparse.diags_array(field.areas)).tocsr()
    normal = (shapes.T @ (weighted @ views @ shapes)).tocsr()
    whitener = _whitener(normal, mirrors, modes)

    def product(c: Array) -> Array:
        return whitener @ (normal @ (whitener.T @ c))

    start = np.ones(normal.shape[0])
    largest = eigsh(LinearOperator(normal.shape, product), 1, tol=0.01, v0=start)[0][0]
    # The layers' piston is unknown, so it is taken out, as the sum over the actuators sees it.
    piston = shapes.T @ weighted.sum(axis=1)
    signs = np.concatenate([mirror.alive for mirror in mirrors]) / gains_of(mirrors)
    last = Operator(whitener, -(whitener @ piston)[:, None], signs[None] / (signs @ piston))
    return Fitting(
        Operator.of(min(_STEP, _LONGEST / largest) * whitener.T),
        Operator.chain(shapes, views, weighted, shapes.T, whitener),
        1 - _FORGOTTEN,
        Operator.chain(field.reading, weighted, shapes.T, last),
        top_gain=1.0,
    )


def gains_of(mirrors: Sequence[Registration]) -> Array:
    """Return each command's gain, or 1 if it is no live actuator."""
    return np.concatenate([np.where(mirror.alive, mirror.gains, 1) for mirror in mirrors])


def largest_of_each(mirrors: Sequence[Registration], values: Array, modes: Modes | None) -> Array:
    """Return for each command the largest value of its mirror's actuators. A mode keeps its own."""
    own = np.split(values, np.cumsum([len(mirror.alive) for mirror in mirrors])[:-1])
    parts = [np.full(len(v), v[m.alive].max()) for m, v in zip(mirrors, own, strict=True)]
    largest = np.concatenate(parts)
    if modes:
        largest[modes.commands] = values[modes.commands]
    return largest


def _whitener(
    normal: sparse.csr_array, mirrors: Sequence[Registration], modes: Modes | None
) -> sparse.csr_array:
    """Each actuator is regressed on those that it overlaps most, of its own or a coarser mirror."""
    gains = abs(gains_of(mirrors))
    if not (whole := largest_of_each(mirrors, normal.diagonal() / gains**2, modes)).all():
        raise ValueError(
            f"no science direction passes through the mirror of command {whole.argmin()}; a "
            "mirror's centres are in metres from the corner of the sensor's grid"
        )
    order, scale = np.argsort(-whole, kind="stable"), sparse.diags_array(whole**-0.5 / gains)
    matrix = (scale @ normal @ scale + _SHIFT * sparse.eye_array(len(order))).tocsr()

    earlier = sparse.tril(matrix[order][:, order], -1, "coo")
    strongest = np.argsort(-abs(earlier.data), kind="stable")
    row, column = earlier.row[strongest], earlier.col[strongest]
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
