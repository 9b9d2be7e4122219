"""From a law's operators to all the arrays that a back end needs."""

import math

import numpy as np

from frim_gpu.control.supervision import stencil
from frim_gpu.control.supervision.response import LONGEST
from frim_gpu.law.operators import Configuration, Fitting, Operator, Operators
from frim_gpu.law.resonators import LowModes
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import scatter
from frim_gpu.system.measurement import MeasurementModel

_WATCHED, _SAMPLED = 256, 64  # Slopes for the guard and the probe, and nodes for the gain.


def configure(
    model: MeasurementModel, operators: Operators, delay: float, predict: bool
) -> Configuration:
    """Return the configuration of a law whose delay may become this long."""
    interaction, fitting, projector, dealiasing, low_modes, offload = operators
    if predict and math.prod(model.shape) > model.grid.nodes.size:
        raise ValueError(
            "prediction is for one direction, or for the average of several, and this loop "
            "corrects a field; give predict=False"
        )
    grid = model.grid
    count = fitting.fit.shape[0]
    needs_surface = interaction.on_surface or fitting.fit_warm_start
    through_fit = bool(projector and projector.through_fit)
    rows = projector.operator.matrix if projector and not through_fit else fitting.fit.matrix
    norms = np.sqrt((rows.astype(float) ** 2).sum(axis=1))
    with_lasers = slice(None if model.ignored.any() else 0)
    extension = Operator.zero(0, math.prod(model.shape))
    features = lifting = Operator.zero(0, 0)
    if predict:
        extension = Operator.of(stencil.extension(grid))
        features = Operator.of(stencil.features(grid))
        lifting = fitting.lifting or lifting
    return Configuration(
        shape=model.shape,
        depth=max(int(delay), LONGEST) + 1,
        on_surface=interaction.on_surface,
        through_fit=through_fit,
        sizes=np.divide(1, norms, out=np.zeros(count), where=norms > 0),
        distant=model.distant,
        watched=_watched(model),
        jitter_reference=model.jitter_reference[with_lasers],
        ngs_hold_frames=model.ngs_hold_frames[with_lasers],
        lgs_check_indices=model.lgs_check_indices,
        reading=fitting.reading or Operator.zero(0, 0),
        lifting=lifting,
        fit=fitting.fit,
        shapes=fitting.shapes if needs_surface else Operator.zero(*fitting.shapes.shape),
        interaction=interaction.operator,
        bias_projector=projector.operator if projector else Operator.zero(count, len(model.noise)),
        dealiasing=dealiasing or Operator.zero(0, 0),
        sampling=_sampling(grid.nodes, fitting),
        extension=extension,
        features=features,
        fit_warm_start=fitting.fit_warm_start,
        top_gain=fitting.top_gain,
        bias_leak=projector.leak if projector else None,
        recursion=model.problem.recursion if model.problem else None,
        low_modes=low_modes or LowModes(),
        offload=offload,
    )


def _watched(model: MeasurementModel) -> Array:
    """Take as many slopes of each WFS. A laser's are taken in pairs, so that its jitter cancels."""
    share = max(_WATCHED // len(model.beams), 16)
    chosen = np.concatenate([_some(np.arange(p.start, p.stop), share) for p in model.slices])
    return np.array([chosen, model.jitter_reference[chosen]])


def _sampling(nodes: Array, fitting: Fitting) -> Operator:
    """Sample the mirror's fit to the phase, or else differences of the estimate, with no piston."""
    size = fitting.fit.shape[1]
    rows = _some(np.arange(size) if fitting.reading else np.flatnonzero(nodes), _SAMPLED)
    shapes = fitting.shapes.matrix[rows]
    if fitting.shapes.inner or not abs(shapes).sum():
        chosen = scatter(np.isin(np.arange(size), rows)).T.tocsr()
        return Operator.of(chosen - chosen[np.random.default_rng(0).permutation(len(rows))])
    return Operator.of(shapes @ fitting.fit.matrix)


def _some(indices: Array, count: int) -> Array:
    return np.sort(np.random.default_rng(0).permutation(indices)[:count])
