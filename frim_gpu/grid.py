"""The square grid on which a phase is sampled: that of a sensor, a pupil or a layer."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from frim_gpu.support import checks
from frim_gpu.support.arrays import AS_GIVEN
from frim_gpu.support.checks import Array

MAX_SUBAPERTURES = 4096
"""The most cells along either side of a grid that a user gives."""


class Grid:
    """Square cells, of which some are valid. A phase has a value at each of their corners.

    Attributes
    ----------
    mask : (ny, nx) bool
        True for a valid cell.
    pitch : float
        The side of a cell, in metres.
    origin : (2,) float
        x and y of the first node, in metres.
    nodes : (ny + 1, nx + 1) bool
        True at the corners of valid cells.
    n_cells : int
        How many are valid.
    """

    def __init__(self, mask: Array, pitch: float = 1.0, origin: ArrayLike = (0, 0)) -> None:
        self.mask = checks.frozen(mask.astype(bool, order="C"))
        self.pitch = pitch
        self.origin = checks.frozen(np.array(origin, float))
        self.nodes = checks.frozen(np.logical_or.reduce(_corners(np.pad(self.mask, 1))))
        self.n_cells = int(self.mask.sum())

    def __repr__(self) -> str:
        rows, columns = self.mask.shape
        return f"<grid of {rows}x{columns}, pitch {self.pitch:g} m>"

    @property
    def points(self) -> Array:
        """(N, 2): x and y of the nodes in row-major order, in metres."""
        return self.points_at(np.argwhere(self.nodes))

    def points_at(self, indices: Array) -> Array:
        """Return x and y for (P, 2) rows and columns of nodes."""
        return self.origin + indices[:, ::-1] * self.pitch

    def indices_at(self, points: Array) -> Array:
        """Return the rows and columns of nodes, not rounded, for (P, 2) x and y."""
        return (points - self.origin)[:, ::-1] / self.pitch

    @property
    def cell_centres(self) -> Array:
        """(M, 2): x and y of the valid cells' centres, in the frame of `points`."""
        return self.points_at(np.argwhere(self.mask) + 0.5)

    @property
    def centre(self) -> Array:
        """x and y of the telescope's axis, in the frame of `points`."""
        return self.origin + self.sides / 2

    @property
    def sides(self) -> Array:
        """Its width and its height, in metres."""
        return self.pitch * np.array(self.mask.shape[::-1])

    @property
    def areas(self) -> Array:
        """(ny + 1, nx + 1): the cells that each node stands for, a quarter of each neighbour."""
        return np.sum(_corners(np.pad(self.mask, 1)), axis=0) / 4

    def refined(self, factor: int) -> Self:
        """Return the grid that cuts each cell into factor × factor."""
        mask = self.mask.repeat(factor, 0).repeat(factor, 1)
        return type(self)(mask, self.pitch / factor, self.origin)

    def has_same_cells(self, other: "Grid") -> bool:
        """Whether another grid has this mask and this pitch."""
        return other.pitch == self.pitch and np.array_equal(other.mask, self.mask)

    def fried_operator(self) -> sparse.csr_array:
        """Return the (2M, nodes.size) matrix from a phase to its rise across each cell."""
        index = np.arange(self.nodes.size, dtype=np.int32).reshape(self.nodes.shape)
        corners = at_corners(index, self.mask)
        signs = np.repeat([[-1, 1, -1, 1], [-1, -1, 1, 1]], self.n_cells, axis=0)
        starts = np.arange(0, signs.size + 1, 4, dtype=np.int32)
        entries = signs.ravel() / 2, np.tile(corners.ravel(), 2), starts
        return sparse.csr_array(entries, shape=(2 * self.n_cells, self.nodes.size))

    def curl_operator(self) -> sparse.csr_array:
        """Return the (nodes.size, 2M) matrix from slopes to their curl around each node.

        It gives 0 for any phase's Fried slopes, and at a node with fewer than four valid cells.
        """
        fried = self.fried_operator()
        along_x = fried[: self.n_cells]
        along_y = fried[self.n_cells :]
        inner = sparse.diags_array(np.where(self.areas.ravel() == 1, 1.0, 0.0))
        return (inner @ sparse.hstack([along_y.T, -along_x.T], "csr")).tocsr()

    def averaged_gradients(self, light: Array) -> sparse.csr_array:
        """Return the matrix from a phase to its mean gradient over each cell's light.

        `light` has k × k pixels for each cell, and the phase is on their flattened corners.
        """
        k = len(light) // len(self.mask)
        owner = numbering(self.mask).repeat(k, axis=0).repeat(k, axis=1)
        lit = (owner >= 0) & (light > 0)
        totals = np.bincount(owner[lit], light[lit], self.n_cells)
        if not totals.all():
            raise ValueError(f"the pupil leaves {np.sum(totals == 0)} valid subapertures dark")
        weights = k * light[lit] / totals[owner[lit]]
        mean = sparse.csr_array((weights, (owner[lit], range(lit.sum()))))
        return sparse.block_diag([mean, mean], format="csr") @ Grid(lit).fried_operator()


def check_mask(mask: ArrayLike) -> Array:
    """Return a user's mask of valid subapertures, as booleans."""
    mask = checks.real_array("mask", mask, masked=0)
    if mask.ndim != 2:
        raise ValueError(f"mask must be 2-D, got shape {mask.shape}")
    check_grid(mask.shape)
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError("mask must hold only True and False, or 1 and 0")
    if not mask.any():
        raise ValueError("mask is empty: it has no valid subaperture")
    return checks.frozen(mask.astype(bool, order="C"))


def annulus(n: int, obscuration: float) -> Array:
    """Return the (n, n) mask of the cells whose centres lie in an annular pupil."""
    centres = np.arange(n) - (n - 1) / 2
    radius = np.hypot(centres[:, None], centres)
    return (radius <= n / 2) & (radius >= obscuration * n / 2)


def numbering(mask: Array) -> Array:
    """Return each valid subaperture's place in row-major order, and -1 elsewhere."""
    return np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)


def remove_piston(phase: Array, nodes: Array) -> Array:
    """Return `phase`, (..., ny + 1, nx + 1), with zero mean over `nodes` and 0 elsewhere."""
    piston = phase.mean(axis=(-2, -1), where=nodes, keepdims=True)
    return np.where(nodes, phase - piston, 0)


def check_grid(shape: tuple[int, ...]) -> None:
    """Refuse a grid of subapertures past the size limit."""
    if max(shape, default=0) > MAX_SUBAPERTURES:
        raise ValueError(
            f"a grid of {'x'.join(map(str, shape))} subapertures is past the size limit of "
            f"{MAX_SUBAPERTURES}x{MAX_SUBAPERTURES}"
        )


def fill_fraction(pupil: ArrayLike, n: int) -> Array:
    """Return the lit fraction of each subaperture, with `n` across the image's longer side."""
    n = checks.integer("n", n, high=MAX_SUBAPERTURES)
    image = checks.real_array("pupil", pupil, unit=AS_GIVEN).astype(np.float64)
    image[np.isnan(image)] = 0
    if image.ndim != 2 or not image.any() or image.min() < 0 or np.isinf(image).any():
        raise ValueError(
            f"pupil must be a 2-D image with some light and no negative or infinite pixel, "
            f"got shape {image.shape}"
        )
    side = max(image.shape) / n

    def overlap(pixels: int) -> Array:
        count = int(np.ceil(pixels / side - 1e-9))
        edges = pixels / 2 + side * (np.arange(count + 1) - count / 2)
        return np.diff(np.clip(edges[:, None] - np.arange(pixels), 0, 1), axis=0) / side

    return overlap(image.shape[0]) @ (image / image.max()) @ overlap(image.shape[1]).T


def at_corners(grid: Array, mask: Array) -> Array:
    """Return (M, 4) values of a grid of nodes: those at each subaperture's corners, row by row."""
    return np.column_stack([corner[mask] for corner in _corners(grid)])


def _corners(grid: Array) -> list[Array]:
    return [grid[:-1, :-1], grid[:-1, 1:], grid[1:, :-1], grid[1:, 1:]]
