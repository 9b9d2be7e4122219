"""What the vibration canceller and the offload need of a law: the commands for given slopes."""

import math
from dataclasses import replace

import numpy as np

from frim_gpu.control.estimator import Linear
from frim_gpu.control.mirror_model import SlowCommands
from frim_gpu.law.operators import Offload, Operator, Operators
from frim_gpu.law.resonators import LowModes
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense, scatter
from frim_gpu.system.measurement import MeasurementModel

_ROWS = 400  # Entries of the estimate that tell its low modes.
_REFINEMENTS = 4
_WEAKEST = 0.02  # Of the patterns that a slow mirror takes over, beside the strongest.


def low_modes_of(law: Operators, model: MeasurementModel, estimate: Linear) -> LowModes:
    """Return how a law reads and makes the tip, tilt and focus that every star sees."""
    parts = []
    for beam in model.beams:
        gradients, points = beam.own_gradients(2)
        x, y = points.T / (model.grid.sides.max() / 2)
        parts.append(gradients @ np.column_stack([2 * x, 2 * y, math.sqrt(12) * (x * x + y * y)]))
    slopes = np.vstack(parts)
    reading = law.fitting.reading
    shapes = np.column_stack([estimate(column) for column in slopes.T])
    shapes = reading @ shapes if reading else shapes
    rows = np.arange(len(shapes)) if reading else np.flatnonzero(model.grid.nodes)
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:_ROWS])
    weights = np.linalg.pinv(np.column_stack([shapes[rows], np.ones(len(rows))]), rtol=0.01)[:-1]
    return LowModes(rows, weights, _commands_for(law, estimate, slopes).T)


def with_slow_commands(law: Operators, slow: SlowCommands, estimate: Linear) -> Operators:
    """Return a law for the fast commands with the slow ones among them, which it never moves.

    To the fit, a slow command is the pattern of fast ones that the law would answer it with. D has
    its true slopes, so the estimate is the same wherever the mean lies.
    """
    slopes = as_dense(slow.slopes)
    patterns = np.column_stack([law.fitting.settled(estimate(column)) for column in slopes.T])
    if not patterns.any():
        raise ValueError("the sensor sees nothing of the slow commands")
    shares = _shares(law.fitting.shapes, patterns)
    is_slow = slow.time_constants > 0
    fast = scatter(~is_slow)
    chosen = as_dense(scatter(is_slow).T)

    def taking_all(operator: Operator, columns: Array) -> Operator:
        wider = Operator(operator.matrix @ fast.T, operator.left, operator.right @ fast.T)
        return wider.plus(columns, chosen)

    def giving_all(operator: Operator) -> Operator:
        return replace(operator, matrix=fast @ operator.matrix, left=fast @ operator.left)

    fitting = law.fitting
    d = law.interaction.operator
    if law.interaction.on_surface:  # Only its part of low rank takes the commands.
        rest = slopes - d.matrix @ (fitting.shapes @ patterns)
        d = replace(d, right=d.right @ fast.T).plus(rest, chosen)
    else:
        d = taking_all(d, slopes)
    interaction = replace(law.interaction, operator=d)
    first, *later = fitting.shapes.stages
    shapes = Operator.chain(taking_all(first, first @ patterns), *later)
    fitting = replace(fitting, fit=giving_all(fitting.fit), shapes=shapes)
    projector = law.bias_projector
    if projector and not projector.through_fit:
        projector = replace(projector, operator=giving_all(projector.operator))
    offload = Offload(is_slow, slow.time_constants[is_slow], patterns, shares)
    return Operators(interaction, fitting, projector, law.dealiasing, offload=offload)


def _shares(shapes: Operator, patterns: Array) -> Array:
    """Return the (K, A) fit of some patterns to the commands' surface, or else to the commands."""
    surfaces = shapes @ patterns
    if not surfaces.any():
        return np.linalg.pinv(patterns, rtol=_WEAKEST)
    is_lit = surfaces.any(axis=1)
    surfaces[is_lit] -= surfaces[is_lit].mean(axis=0)
    sizes = np.linalg.norm(surfaces, axis=0)
    sizes[sizes == 0] = 1
    inverse = np.linalg.pinv(surfaces / sizes, rtol=_WEAKEST) / sizes[:, None]
    return shapes.transposed(inverse.T).T


def _commands_for(law: Operators, estimate: Linear, slopes: Array) -> Array:
    """Return the (A, K) commands that take away some (Σ 2M, K) slopes, as far as any can."""
    commands = np.zeros((law.fitting.fit.shape[0], slopes.shape[1]))
    for own, wanted in zip(commands.T, slopes.T, strict=True):
        for _ in range(_REFINEMENTS):
            own += law.fitting.settled(estimate(wanted - law.modelled(own)))
    return commands
