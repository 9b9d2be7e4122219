"""From a law's operators to all the arrays that a back end needs."""

import numpy as np

from frim_gpu.control import prediction
from frim_gpu.control.response import LONGEST
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import scatter
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.operators import Configuration, Fitting, Operator, Operators

_WATCHED, _SAMPLED = 256, 64  # Slopes for the guard and the probe, and nodes for the gain.


def configure(
    model: MeasurementModel, operators: Operators, delay: float, predict: bool
) -> Configuration:
    """Return the configuration of a law whose delay may become this long."""
    sensor, nodes = model.sensor, model.sensor.nodes.size
    interaction, fitting, descent = operators
    needs_surface = interaction.on_surface or fitting.reuse
    rows = (fitting.fit if descent.through_fit else descent.operator).matrix
    norms = np.sqrt((rows.astype(float) ** 2).sum(axis=1))
    return Configuration(
        shape=sensor.nodes.shape,
        depth=max(int(delay), LONGEST) + 1,
        on_surface=interaction.on_surface,
        through_fit=descent.through_fit,
        sizes=np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0),
        distant=model.distant,
        watched=_watched(model),
        fit=fitting.fit,
        shapes=fitting.shapes if needs_surface else Operator.zero(*fitting.shapes.matrix.shape),
        interaction=interaction.operator,
        descent=descent.operator,
        sampling=_sampling(sensor.nodes, fitting),
        extension=Operator.of(prediction.extension(sensor)) if predict else Operator.zero(0, nodes),
        features=Operator.of(prediction.features(sensor)) if predict else Operator.zero(0, 0),
    )


def _watched(model: MeasurementModel) -> Array:
    """Take as many slopes of each WFS. A laser's are taken in pairs, so that its jitter cancels."""
    share = max(_WATCHED // len(model.beams), 16)
    own = np.concatenate([_some(np.arange(p.start, p.stop), share) for p in model.slices])
    return np.array([own, np.where(model.ignored[own], model.distant[1, own], -1)])


def _sampling(nodes: Array, fitting: Fitting) -> Operator:
    """Sample the mirror's fit to the phase or, if its shapes are unknown, the phase itself."""
    rows = _some(np.flatnonzero(nodes), _SAMPLED)
    shapes = fitting.shapes.matrix[rows]
    if not abs(shapes).sum():
        return Operator.of(scatter(np.isin(np.arange(nodes.size), rows)).T)
    return Operator.of(shapes @ fitting.fit.matrix)


def _some(indices: Array, count: int) -> Array:
    return np.sort(np.random.default_rng(0).permutation(indices)[:count])
