"""The preconditioner and the coarse solve for several layers, and how they follow a change."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from frim_gpu.support.checks import Array
from frim_gpu.system.coarse import coarse_block, diagonalise
from frim_gpu.system.layered.problem import LayeredProblem, LayeredTuning
from frim_gpu.system.layered.whitening import pairs, whitening
from frim_gpu.system.preconditioners import Diagonals, probe_diagonals
from frim_gpu.system.problem import DataTerm

MAX_COARSE = 512
"""The most unknowns in the coarse solve."""


@dataclass(frozen=True, eq=False)
class LayeredTuner:
    """What set-up measured with these weights and correlations."""

    problem: LayeredProblem
    weights: Array
    correlations: Array
    diagonals: Diagonals
    block: Array

    def tune(
        self, weights: Array, correlations: Array, ridge: float, fractions: Array
    ) -> LayeredTuning:
        """Return the tuning for this noise, this ridge and these shares of the turbulence."""
        stiffness = np.empty(self.problem.size)
        for layer, fraction in zip(self.problem.layers, fractions, strict=True):
            stiffness[layer.nodes] = layer.amplitude**2 / fraction
        gain = weights.mean() / self.weights.mean()
        diagonal = self.diagonals.at(ridge * stiffness / gain) / gain
        vectors = self.block
        curvatures = np.empty(0)
        if len(self.block):  # In unknowns that are scaled so that λ is the same for all.
            scale = stiffness[self.problem.coarsest] ** -0.5
            vectors, curvatures = diagonalise(scale[:, None] * self.block * scale)
            vectors *= scale
            curvatures *= self._stiffest(weights, correlations)
        gains = np.empty(0)  # No modes were learned.
        return LayeredTuning(
            weights, ridge, diagonal, gains, vectors, curvatures, correlations, stiffness
        )

    def _stiffest(self, weights: Array, correlations: Array) -> float:
        """Return the most that any subaperture's weight has grown, in any direction."""
        x, y = (weights / self.weights)[pairs(self.problem.beams)]
        old = self.correlations
        new = correlations
        # The larger eigenvalue of the new inverse covariance times the old covariance.
        mean = ((x + y) / 2 - old * new * np.sqrt(x * y)) / (1 - new**2)
        product = x * y * (1 - old**2) / (1 - new**2)
        return float(np.max(mean + np.sqrt(np.maximum(mean**2 - product, 0))))


def set_up(
    problem: LayeredProblem, weights: Array, correlations: Array, coarse: bool
) -> LayeredTuner:
    """Measure the preconditioner and, if `coarse`, choose and measure the coarse solve."""
    root = whitening(problem.beams, weights, correlations, np.ones(len(weights)), np.dtype(float))
    data = DataTerm(problem.recursion, root @ aslinearoperator(problem.sensing), room=2**22)
    block = np.empty((0, 0))
    if coarse:
        problem = replace(problem, coarsest=_coarsest(problem))
        block = coarse_block(data, problem.coarsest)
    return LayeredTuner(problem, weights, correlations, probe_diagonals(data, "optimal"), block)


def _coarsest(problem: LayeredProblem) -> Array:
    """Return the unknowns that add the most phase: the widest, and more of the strong layers."""
    power = problem.recursion.gains.power(2).sum(axis=0)
    for layer in problem.layers:
        power[layer.nodes] *= layer.amplitude**2
    count = min(MAX_COARSE, 16 * math.ceil(math.sqrt(problem.size) / 8))
    return np.sort(np.argsort(-power, kind="stable")[:count])
