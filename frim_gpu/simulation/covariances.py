"""The exact covariances between what beams see through layers, for the dense estimate."""

import math

import numpy as np
from scipy import sparse

from frim_gpu.support.checks import Array
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.turbulence import VonKarman

View = tuple[Beam, sparse.csr_array]
"""A beam, and a matrix from the phase at its points to what is measured or wanted."""

_TABLE = 2**16  # Distances at which the covariance is worked out.


def covariance(
    rows: list[View], columns: list[View], turbulence: VonKarman, heights: Array, fractions: Array
) -> Array:
    """Return the covariance in rad² between two lists of views, with no grid for the layers."""
    beams = [beam for beam, _ in rows + columns]
    reach = max(np.hypot(*abs(b.corner(0)) + heights.max() * abs(b.direction)) for b in beams)
    step = 2.01 * reach / _TABLE
    table = turbulence.covariance(step * np.arange(_TABLE + 1))
    slope = np.diff(table)

    def total(first: Beam, second: Beam, ours: Array, theirs: Array) -> Array:
        """Add up the layers, for points given as x + iy in samples."""
        result = np.zeros(np.broadcast_shapes(ours.shape, theirs.shape))
        for h, fraction in zip(heights, fractions / fractions.sum(), strict=True):
            if not (first.sees(h) and second.sees(h)):
                continue
            offset = complex(*first.corner(h) - second.corner(h))
            distance = abs((offset + ours * first.spacing(h)) - theirs * second.spacing(h)) / step
            below = distance.astype(np.intp)
            result += fraction * (table[below] + slope[below] * (distance - below))
        return result

    def block(first: Beam, left: sparse.csr_array, second: Beam, right: sparse.csr_array) -> Array:
        ours = np.unique(left.indices)
        theirs = np.unique(right.indices)
        y, x = np.divmod(ours, first.shape[1])
        v, u = np.divmod(theirs, second.shape[1])
        if all(math.isclose(first.spacing(h), second.spacing(h), rel_tol=1e-12) for h in heights):
            # Only the difference between two points then matters, so each is worked out once.
            down, across = (
                np.arange(1 - m, n) for n, m in zip(first.shape, second.shape, strict=True)
            )
            lags = total(first, second, across + 1j * down[:, None], np.zeros(())).ravel()
            start = (y - down[0]) * len(across) + x - across[0]
            points = lags[start[:, None] - (v * len(across) + u)]
        else:
            points = total(first, second, (x + 1j * y)[:, None], u + 1j * v)
        return (right[:, theirs] @ (left[:, ours] @ points).T).T

    blocks: list[list[Array]] = []
    for i, row in enumerate(rows):
        known = [above[i].T for above in blocks] if rows is columns else []
        blocks.append(known + [block(*row, *column) for column in columns[len(known) :]])
    return np.block(blocks)
