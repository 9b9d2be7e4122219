"""W^½ for guide stars: noise that is correlated between x and y, and modes that are not sensed."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from frim_gpu.support.checks import Array
from frim_gpu.system.layered.geometry import Beam


def pairs(beams: Sequence[Beam]) -> Array:
    """Return (2, Σ M): where each subaperture's x and y slopes lie in a frame."""
    ends = np.cumsum([beam.n_slopes for beam in beams])
    return np.hstack([part.reshape(2, -1) for part in np.split(np.arange(ends[-1]), ends[:-1])])


def low_modes(beam: Beam) -> Array:
    """Return (2M, 3): the slopes of tip, tilt and focus."""
    centres = np.argwhere(beam.spots)[:, ::-1] / len(beam.spots)
    focus = (centres - centres.mean(axis=0)).T.ravel()
    return np.column_stack([np.repeat(np.eye(2), len(centres), axis=0), focus])


def whitening(
    beams: Sequence[Beam], weights: Array, correlations: Array, factors: Array, dtype: np.dtype
) -> LinearOperator:
    """Return an operator that makes the noise white, and then projects the ignored modes out.

    That is exact for modes of unknown amount. Where x and y have unequal `factors`, the lighter
    is taken to have independent noise added, so that a missing slope says nothing of its partner.
    """
    x, y = both = pairs(beams)
    lighter, heavier = np.sort(factors[both], axis=0)
    correlations = correlations * np.sqrt(lighter / np.where(heavier, heavier, 1))
    root_x, root_y = np.sqrt(weights * factors)[both]
    independent = np.sqrt(1 - correlations**2)
    values = np.concatenate([root_x, root_y / independent, -correlations * root_x / independent])
    root = sparse.csr_array((values, (np.concatenate([x, y, y]), np.concatenate([x, y, x]))))
    bases = []
    start = 0
    for beam in beams:
        part = slice(start, start := start + beam.n_slopes)
        modes = root[part, part] @ low_modes(beam)[:, : beam.ignored]
        bases.append(linalg.orth(modes / np.maximum(linalg.norm(modes, axis=0), 1e-300), 1e-5))
    basis = aslinearoperator(sparse.block_diag(bases, format="csr", dtype=dtype))
    identity = aslinearoperator(sparse.eye_array(len(weights), dtype=dtype))
    return (identity - basis @ basis.T) @ aslinearoperator(root.astype(dtype))
