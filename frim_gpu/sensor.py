"""The Shack-Hartmann sensor in Fried geometry."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from frim_gpu.support import checks
from frim_gpu.support.arrays import AS_GIVEN
from frim_gpu.support.checks import Array

MAX_SUBAPERTURES = 4096
"""The most subapertures along either side of a sensor."""


class ShackHartmann:
    """A grid of square subapertures, with the phase sampled at their corners.

    x is the column and y is the row. Slopes are all x, then all y, over the M valid
    subapertures in row-major order, in radians across a subaperture.

    Parameters
    ----------
    mask : (ny, nx) array_like of bool
        True for a valid subaperture.
    pitch : float
        The side of a subaperture, in metres.

    Attributes
    ----------
    mask : (ny, nx) bool
    nodes : (ny + 1, nx + 1) bool
        True at the corners of valid subapertures.
    n_slopes : int
        2M.
    """

    def __init__(self, mask: ArrayLike, pitch: float = 1.0) -> None:
        mask = checks.real_array("mask", mask, masked=0)
        if mask.ndim != 2:
            raise ValueError(f"mask must be 2-D, got shape {mask.shape}")
        check_grid(mask.shape)
        if not ((mask == 0) | (mask == 1)).all():
            raise ValueError("mask must hold only True and False, or 1 and 0")
        if not mask.any():
            raise ValueError("mask is empty: it has no valid subaperture")
        self.pitch = checks.length("pitch", pitch)
        self.mask = checks.frozen(mask.astype(bool, order="C"))
        padded = np.pad(self.mask, 1)
        self.nodes = checks.frozen(np.logical_or.reduce(_corners(padded)))
        self.n_slopes = 2 * int(self.mask.sum())

    @classmethod
    def annular(cls, n: int, obscuration: float = 0.0, pitch: float = 1.0) -> Self:
        """Build an n × n sensor, valid where a subaperture's centre is in an annular pupil.

        `obscuration` is the ratio of the inner diameter to the outer one.
        """
        n = checks.integer("n", n, high=MAX_SUBAPERTURES)
        obscuration = checks.number("obscuration", obscuration, 0, 1)
        centres = np.arange(n) - (n - 1) / 2
        radius = np.hypot(centres[:, None], centres)
        return cls((radius <= n / 2) & (radius >= obscuration * n / 2), pitch)

    @classmethod
    def from_pupil(
        cls, pupil: ArrayLike, n: int, threshold: float = 0.5, pitch: float = 1.0
    ) -> Self:
        """Build a sensor with `n` subapertures across the longer side of a pupil image.

        Parameters
        ----------
        pupil : (height, width) array_like
            Transmission, relative to its maximum. NaN counts as dark.
        n : int
            Need not divide the image, on which the grid is centred.
        threshold : float
            The least lit fraction of a valid subaperture.
        pitch : float
            The side of a subaperture, in metres.
        """
        threshold = checks.number("threshold", threshold, 0, 1)
        fill = fill_fraction(pupil, n)
        return cls((fill >= threshold - 1e-9) & (fill > 1e-9), pitch)

    def __repr__(self) -> str:
        ny, nx = self.mask.shape
        return f"<ShackHartmann {ny}x{nx}, {self.n_slopes} slopes, pitch {self.pitch:g} m>"

    @property
    def points(self) -> Array:
        """(N, 2): x and y of the nodes in row-major order, in metres from the grid's corner."""
        return np.argwhere(self.nodes)[:, ::-1] * self.pitch

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The Fried operator S, sparse, from the flattened grid of nodes to the 2M slopes."""
        index = np.arange(self.nodes.size, dtype=np.int32).reshape(self.nodes.shape)
        corners = at_corners(index, self.mask)
        signs = np.repeat([[-1, 1, -1, 1], [-1, -1, 1, 1]], len(corners), axis=0)
        starts = np.arange(0, signs.size + 1, 4, dtype=np.int32)
        return sparse.csr_array(
            (signs.ravel() / 2, np.tile(corners.ravel(), 2), starts),
            shape=(self.n_slopes, self.nodes.size),
        )

    def slopes(self, phase: ArrayLike) -> Array:
        """Apply S (FRiM, Eq. 11): phase (..., ny + 1, nx + 1) to slopes (..., 2M), in radians."""
        phase = checks.real_array("phase", phase, unit="rad")
        if phase.shape[-2:] != self.nodes.shape:
            raise ValueError(f"phase must end in shape {self.nodes.shape}, got {phase.shape}")
        slopes = self.matrix @ phase.reshape(-1, self.nodes.size).T
        return np.ascontiguousarray(slopes.T).reshape(*phase.shape[:-2], self.n_slopes)

    def adjoint(self, slopes: ArrayLike) -> Array:
        """Apply Sᵀ: slopes (..., 2M) to the grid of nodes (..., ny + 1, nx + 1)."""
        slopes = checks.real_array("slopes", slopes, unit="rad")
        if slopes.shape[-1:] != (self.n_slopes,):
            raise ValueError(f"slopes must end in length {self.n_slopes}, got {slopes.shape}")
        grid = slopes.reshape(-1, self.n_slopes) @ self.matrix
        return grid.reshape(*slopes.shape[:-1], *self.nodes.shape)


def averaged_gradients(sensor: ShackHartmann, light: Array) -> sparse.csr_array:
    """Return the matrix from a phase to its mean gradient over each subaperture's light.

    `light` has k × k pixels for each subaperture, and the phase is on their flattened corners.
    """
    k = len(light) // len(sensor.mask)
    owner = numbering(sensor.mask).repeat(k, axis=0).repeat(k, axis=1)
    lit = (owner >= 0) & (light > 0)
    totals = np.bincount(owner[lit], light[lit], sensor.n_slopes // 2)
    if not totals.all():
        raise ValueError(f"the pupil leaves {np.sum(totals == 0)} valid subapertures dark")
    mean = sparse.csr_array((k * light[lit] / totals[owner[lit]], (owner[lit], range(lit.sum()))))
    return sparse.block_diag([mean, mean], format="csr") @ ShackHartmann(lit).matrix


def centre_of(sensor: ShackHartmann) -> Array:
    """Return x and y of the grid's centre, where the axis is, in the frame of its `points`."""
    return sensor.pitch * np.array(sensor.mask.shape[::-1]) / 2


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
