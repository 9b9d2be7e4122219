"""Prediction by one stencil in space and time, which is the same at every node.

The plain law follows a running mean of the phase. The stencil adds what that mean will lack when
the command takes effect. It reads the 5 × 5 nodes around each node, in this frame and in three
running means, and so can shift the phase with several winds at once, and smooth its noise.
"""

from functools import cache

import numpy as np
from scipy import ndimage, sparse

from frim_gpu.grid import Grid
from frim_gpu.law.state import PLANES, STENCIL
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import scatter
from frim_gpu.system.kriging import resampler

_SAMPLE = 128  # The nodes that are learned from.
_MARGIN, _AREA = STENCIL // 2, STENCIL**2
_CENTRE = _AREA // 2

TAPS = PLANES * _AREA
"""The weights of the stencil."""


@cache
def features_of_taps() -> Array:
    """Return the matrix from the taps' values to small differences, and last the node's phase."""
    features = np.eye(TAPS)
    features[:_AREA, _CENTRE] -= 1  # A neighbour, less the node.
    features[_AREA:, :_AREA] -= np.tile(np.eye(_AREA), (PLANES - 1, 1))  # A mean, less this frame.
    return np.vstack([np.delete(features, _CENTRE, axis=0), np.eye(TAPS)[_CENTRE]])


PLAIN_MEAN = _AREA - 1 + _CENTRE
"""The feature that holds the plain law's running mean at the node itself."""


def extension(grid: Grid) -> sparse.csr_array:
    """Return the matrix that carries a phase past the pupil's rim, as far as a stencil reaches."""
    reached = ndimage.binary_dilation(np.pad(grid.nodes, _MARGIN), np.ones((STENCIL, STENCIL)))
    values = resampler(grid, grid.points_at(np.argwhere(reached) - _MARGIN), 6)
    return scatter(reached) @ values


def features(grid: Grid) -> sparse.csr_array:
    """Return the matrix from the planes to the features of some nodes."""
    padded = np.pad(grid.nodes, _MARGIN)
    nodes = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(padded))[:_SAMPLE])
    plane, y, x = np.unravel_index(np.arange(TAPS), (PLANES, STENCIL, STENCIL))
    offsets = plane * padded.size + (y - _MARGIN) * padded.shape[1] + x - _MARGIN
    taps = sparse.eye_array(PLANES * padded.size, format="csr")[(nodes[:, None] + offsets).ravel()]
    each = sparse.csr_array(features_of_taps())
    return sparse.kron(sparse.eye_array(len(nodes)), each, "csr") @ taps
