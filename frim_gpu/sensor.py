"""Wavefront sensors: what any of them offers, and the Shack-Hartmann in Fried geometry."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from frim_gpu.grid import MAX_SUBAPERTURES, Grid, annulus, check_mask, fill_fraction
from frim_gpu.support import checks
from frim_gpu.support.checks import Array


class Sensor(ABC):
    """A linear map from the phase on a `grid` to `n_slopes` slopes: all x, and then all y.

    A slope is in radians across `pitch` metres.
    """

    grid: Grid
    pitch: float
    n_slopes: int

    @property
    @abstractmethod
    def matrix(self) -> sparse.csr_array:
        """The operator S, sparse, from the flattened grid of nodes to the 2M slopes."""

    @property
    def nodes(self) -> Array:
        """(ny + 1, nx + 1): True where the phase has a value."""
        return self.grid.nodes

    @property
    def points(self) -> Array:
        """(N, 2): x and y of the nodes in row-major order, in metres."""
        return self.grid.points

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


class ShackHartmann(Sensor):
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
    points : (N, 2) float
        x and y of those nodes in row-major order, in metres from the grid's corner.
    n_slopes : int
        2M.
    """

    def __init__(self, mask: ArrayLike, pitch: float = 1.0) -> None:
        self.grid = Grid(check_mask(mask), checks.length("pitch", pitch))
        self.mask = self.grid.mask
        self.pitch = self.grid.pitch
        self.n_slopes = 2 * self.grid.n_cells

    @classmethod
    def annular(cls, n: int, obscuration: float = 0.0, pitch: float = 1.0) -> Self:
        """Build an n × n sensor, valid where a subaperture's centre is in an annular pupil.

        `obscuration` is the ratio of the inner diameter to the outer one.
        """
        n = checks.integer("n", n, high=MAX_SUBAPERTURES)
        obscuration = checks.number("obscuration", obscuration, 0, 1)
        return cls(annulus(n, obscuration), pitch)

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

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The Fried operator S, sparse, from the flattened grid of nodes to the 2M slopes."""
        return self.grid.fried_operator()

    @property
    def centres(self) -> Array:
        """(M, 2): x and y of the valid subapertures' centres, in the frame of `points`."""
        return self.grid.cell_centres

    @property
    def slots(self) -> Array:
        """A mask with a cell for each subaperture in their order, as a `Convention` takes one."""
        return self.mask

    def with_pitch(self, pitch: float) -> "ShackHartmann":
        """Return the same subapertures at another scale."""
        return ShackHartmann(self.mask, pitch)

    def describe(self) -> dict[str, Any]:
        """Return what `sensor_from` takes, as JSON can hold it."""
        rows = ["".join(map(str, row)) for row in self.mask.astype(int).tolist()]
        return {"pitch": self.pitch, "mask": rows}


def grid_of(sensor: Sensor | Grid) -> Grid:
    """Return the grid of a user's sensor. A layer has a grid and no sensor."""
    if not isinstance(sensor, Sensor | Grid):
        raise TypeError(_wrong_type(sensor))
    return sensor.grid if isinstance(sensor, Sensor) else sensor


def general_operator(sensor: Sensor) -> sparse.csr_array | None:
    """Return a checked copy of a sensor's S, or None if it is Fried's, which has tuned kernels."""
    if not isinstance(sensor, Sensor):
        raise TypeError(_wrong_type(sensor))
    grid = sensor.grid
    matrix = sparse.csr_array(sensor.matrix, dtype=np.float64)
    if sensor.n_slopes % 2 or matrix.shape != (sensor.n_slopes, grid.nodes.size):
        raise ValueError(
            f"the sensor's matrix must have a row for each of its {sensor.n_slopes} x and y slopes "
            f"and {grid.nodes.size} columns, got shape {matrix.shape}"
        )
    matrix.check_format(full_check=True)
    if sensor.n_slopes == 2 * grid.n_cells and not (matrix != grid.fried_operator()).nnz:
        return None
    matrix = matrix.copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not (matrix.nnz and np.isfinite(matrix.data).all()):
        raise ValueError("the sensor's matrix must be finite, and not all zeros")
    if not grid.nodes.ravel()[matrix.indices].all():
        raise ValueError("the sensor's matrix reads the phase outside its `nodes`")
    return matrix


def _wrong_type(sensor: object) -> str:
    return f"sensor must be a ShackHartmann or a LensletArray, got {type(sensor).__name__}"
