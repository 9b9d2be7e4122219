"""A coarse correction for pupils that spiders cut into petals.

The petals' relative pistons are all but unseen, and a diagonal preconditioner is slow to find
them. They are learned here as the principal components of what ten iterations get wrong on
simulated frames, and then solved for directly: Q becomes Q + Zᵀ (Z A Zᵀ)⁻¹ Z. That stays positive
definite whatever the weights, so a solve still converges to the same answer.
"""

import numpy as np
from scipy import linalg, ndimage

from frim_gpu.support.checks import Array
from frim_gpu.system.problem import Problem, Tuning

MAX_UNKNOWNS = 300_000
"""Beyond this, learning would take minutes, and a pupil goes without."""

_MODES, _FRAMES, _TRIAL_FRAMES = 24, 96, 8
_EARLY, _LATE = 10, 50  # Iterations. After the latter, these modes have converged.
_WORTHWHILE = 0.2  # The excess error at ten iterations, over the converged error.


def learn_modes(problem: Problem, tuning: Tuning) -> tuple[Array, Array]:
    """Return orthonormal modes Z, (k, N), and the diagonal Z B Zᵀ, (k,). k is 0 if none help."""
    none = np.empty((0, problem.size)), np.empty(0)
    fixed_and_few = problem.iterations < _LATE
    if not (
        fixed_and_few
        and 4 * _FRAMES < problem.size <= MAX_UNKNOWNS
        and _is_cut(problem.sensor.mask)
    ):
        return none
    random = np.random.default_rng(0)
    errors, remaining = _simulate(problem, tuning, _TRIAL_FRAMES, random)
    if np.sum(_phases(problem, errors) ** 2) < _WORTHWHILE * np.sum(
        _phases(problem, remaining) ** 2
    ):
        return none
    more = [
        _simulate(problem, tuning, 22, random)[0] for _ in range((_FRAMES - _TRIAL_FRAMES) // 22)
    ]
    errors = np.hstack([errors, *more])
    phases = _phases(problem, errors)
    basis = linalg.orth(errors @ np.linalg.eigh(phases.T @ phases)[1][:, -_MODES:])
    slopes = problem.fried @ problem.factor.recursion.colour(basis)
    curvatures, rotation = np.linalg.eigh(slopes.T @ (tuning.weights[:, None] * slopes))
    return (basis @ rotation).T, curvatures.clip(0)


def _is_cut(mask: Array) -> bool:
    """Whether the pupil is in pieces, or has narrow gaps as long as a tenth of its width."""
    padded = np.pad(mask, 2)
    gaps = ndimage.binary_closing(padded, np.ones((3, 3))) & ~padded
    labels, _ = ndimage.label(gaps, np.ones((3, 3)))
    longest = np.bincount(labels[gaps]).max(initial=0)
    return bool(ndimage.label(mask)[1] > 1 or longest > max(4, max(mask.shape) / 10))


def _simulate(
    problem: Problem, tuning: Tuning, frames: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Solve frames drawn from the prior. Return late − early and truth − late, both (N, frames)."""
    recursion = problem.factor.recursion
    root = (problem.fried * np.sqrt(tuning.weights)[:, None]).tocsr()
    transposed, diagonal = root.T.tocsr(), tuning.diagonal[:, None]

    def pull(u: Array, noise: Array | float = 0.0) -> Array:
        return recursion.colour_transposed(transposed @ (root @ recursion.colour(u) + noise))

    truth = random.standard_normal((problem.size, frames))
    r = pull(truth, random.normal(0, np.sqrt(tuning.ridge), (root.shape[0], frames)))
    early, gained, p, rho = np.zeros_like(r), np.zeros_like(r), np.zeros_like(r), np.inf
    for iteration in range(_LATE):
        z = diagonal * r
        rho, previous = np.einsum("ij,ij->j", r, z) + 1e-300, rho
        p = z + rho / previous * p
        q = pull(p) + tuning.ridge * p
        alpha = rho / (np.einsum("ij,ij->j", p, q) + 1e-300)
        r -= alpha * q
        (early if iteration < _EARLY else gained)[:] += alpha * p
    return gained, truth - early - gained


def _phases(problem: Problem, u: Array) -> Array:
    phases = problem.factor.recursion.colour(u)[problem.index[problem.sensor.nodes]]
    return phases - phases.mean(axis=0)
