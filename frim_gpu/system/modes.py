"""Learned modes in the preconditioner, for pupils that spiders cut into petals.

The petals' relative pistons are all but unseen, and a diagonal preconditioner is slow to find
them. They are learned here as the principal components of what ten iterations get wrong on
simulated frames, and then solved for directly: Q becomes Q + Zᵀ (Z A Zᵀ)⁻¹ Z. That stays positive
definite whatever the weights, so a solve still converges to the same answer.
"""

from itertools import islice

import numpy as np
from scipy import linalg, ndimage

from frim_gpu.support.checks import Array
from frim_gpu.system.descent import conjugate_gradients
from frim_gpu.system.problem import SensorProblem, Tuning

MAX_UNKNOWNS = 300_000
"""Beyond this, learning would take minutes, and a pupil goes without."""

_MODES, _FRAMES, _TRIAL_FRAMES = 24, 96, 8
_EARLY, _LATE = 10, 50  # Iterations. After the latter, these modes have converged.
_WORTHWHILE = 0.2  # The excess error at ten iterations, over the converged error.


def learn_modes(problem: SensorProblem, tuning: Tuning) -> tuple[Array, Array]:
    """Return orthonormal modes Z, (m, N), and the diagonal Z B Zᵀ, (m,). m is 0 if none help."""
    none = np.empty((0, problem.size)), np.empty(0)
    fixed_and_few = problem.iterations < _LATE
    if not (
        fixed_and_few and 4 * _FRAMES < problem.size <= MAX_UNKNOWNS and _is_cut(problem.grid.mask)
    ):
        return none
    random = np.random.default_rng(0)
    errors, remaining = _simulate(problem, tuning, _TRIAL_FRAMES, random)
    excess, converged = (np.sum(_phases(problem, u) ** 2) for u in (errors, remaining))
    if excess <= _WORTHWHILE * converged:
        return none
    more = [
        _simulate(problem, tuning, 22, random)[0] for _ in range((_FRAMES - _TRIAL_FRAMES) // 22)
    ]
    errors = np.hstack([errors, *more])
    phases = _phases(problem, errors)
    basis = linalg.orth(errors @ np.linalg.eigh(phases.T @ phases)[1][:, -_MODES:])
    slopes = problem.data_term(tuning.weights).sense(basis)
    curvatures, rotation = np.linalg.eigh(slopes.T @ slopes)
    return (basis @ rotation).T, curvatures.clip(0)


def _is_cut(mask: Array) -> bool:
    """Whether the pupil is in pieces, or has narrow gaps as long as a tenth of its width."""
    padded = np.pad(mask, 2)
    gaps = ndimage.binary_closing(padded, np.ones((3, 3))) & ~padded
    labels, _ = ndimage.label(gaps, np.ones((3, 3)))
    longest = np.bincount(labels[gaps]).max(initial=0)
    return bool(ndimage.label(mask)[1] > 1 or longest > max(4, max(mask.shape) / 10))


def _simulate(
    problem: SensorProblem, tuning: Tuning, frames: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Solve frames drawn from the prior. Return late − early and truth − late, both (N, frames)."""
    data = problem.data_term(tuning.weights)
    diagonal = tuning.diagonal[:, None]
    truth = random.standard_normal((problem.size, frames))
    noise = random.normal(0, np.sqrt(tuning.ridge), (len(tuning.weights), frames))
    x = np.zeros_like(truth)
    r = data.back_project(data.sense(truth) + noise)
    descent = conjugate_gradients(
        lambda p: data.apply(p) + tuning.ridge * p, lambda r: diagonal * r, x, r
    )
    with np.errstate(invalid="ignore"):  # If the noise drowns the slopes, r may reach zero.
        early, late = (
            x.copy()
            for count, _ in enumerate(islice(descent, _LATE + 1))
            if count in (_EARLY, _LATE)
        )
    return np.nan_to_num(late - early), np.nan_to_num(truth - late)


def _phases(problem: SensorProblem, u: Array) -> Array:
    phases = problem.recursion.colour(u)[problem.index[problem.grid.nodes]]
    return phases - phases.mean(axis=0)
