"""The fractal prior of Thiébaut & Tallon, "Fast minimum variance wavefront reconstruction for
extremely large telescopes". Equation numbers are theirs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from frim_gpu.grid import Grid
from frim_gpu.priors import entries
from frim_gpu.priors.factor import Factor, Prior
from frim_gpu.priors.recursion import Recursion
from frim_gpu.sensor import Sensor, grid_of
from frim_gpu.support.checks import Array
from frim_gpu.turbulence import Kolmogorov, Turbulence, check_turbulence


class Stencil(NamedTuple):
    """The weights that refine one scale (Fig. 4), each with the gain of its white noise."""

    square: float  # A centre, from the four corners of its cell.
    square_gain: float
    diamond: float  # An edge, from its two ends and the two centres beside it.
    diamond_gain: float
    rim_end: float  # An edge on the rim has only one centre beside it.
    rim_centre: float
    rim_gain: float


class Scale(NamedTuple):
    """One refinement of the grid.

    `nodes` holds the recursion's node at each place of the refined grid. Its even rows and
    columns are the coarser grid. Where `shape` is even, the coarser grid overhangs it by one
    row or column, whose edges are not needed and are marked -1.
    """

    shape: tuple[int, int]
    nodes: Array
    stencil: Stencil


@dataclass(frozen=True, eq=False, repr=False)
class FractalFactor(Factor):
    """A factor with the regular structure that the compiled back ends exploit."""

    corners: Array  # (4, 4): Eq. 21, for the corners in row-major order.
    scales: tuple[Scale, ...]  # From coarse to fine.

    def _entries(self, turbulence: Turbulence) -> entries.Entries:
        variance = _variance(turbulence, np.ptp(self.points, axis=0).max())
        return entries.from_turbulence(self.points, turbulence, variance)


@dataclass(frozen=True)
class FRiM(Prior):
    """The fractal prior: mid-point refinement of the whole grid, from its four corners."""

    def factor(self, sensor: Sensor | Grid, turbulence: Turbulence) -> FractalFactor:
        """Build the fractal operators in O(N).

        The points are the (ny + 1)(nx + 1) nodes of the grid in row-major order. Unless the
        sensor is 2^p × 2^p, a few coarse nodes that overhang the grid follow them.
        """
        check_turbulence(turbulence)
        pitch = grid_of(sensor).pitch
        shapes = _shapes(sensor.nodes.shape)
        span = pitch * 2 ** len(shapes)
        variance = _variance(turbulence, span)
        corners = _corner_modes(turbulence, variance, span)
        grid = np.arange(4, dtype=np.int32).reshape(2, 2)
        levels = [0, 4]
        scales = []
        for depth, shape in enumerate(shapes):
            nodes = _refine(grid, shape, levels)
            scales.append(Scale(shape, nodes, _stencil(turbulence, variance, span / 2**depth)))
            grid = nodes[: shape[0], : shape[1]]

        size = levels[-1]
        position = np.empty((size, 2))
        for depth, scale in enumerate(reversed(scales)):
            position[scale.nodes[scale.nodes >= 0]] = np.argwhere(scale.nodes >= 0) * 2**depth
        rank = np.concatenate([grid.ravel(), np.setdiff1d(np.arange(size), grid, True)])
        return FractalFactor(
            points=grid_of(sensor).points_at(position[rank]),
            r0=turbulence.r0,
            order=np.argsort(rank),
            recursion=_recursion(corners, scales, np.array(levels)),
            corners=corners,
            scales=tuple(scales),
        )


def rim_edges(grid: Array, shape: tuple[int, int]) -> Array:
    """Return the entries of a refined `grid` at its rim's edges: rows of edge, end, end, centre."""
    sides = [grid, grid.T]
    sides += [side[::-1] for side, length in zip(sides, shape, strict=True) if length % 2]
    return np.hstack([[s[0, 1::2], s[0, :-1:2], s[0, 2::2], s[1, 1::2]] for s in sides]).T


def _shapes(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """Return the shape of each refined grid, from coarse to fine."""
    shapes = [(shape[0], shape[1])]
    while max(shapes[0]) > 3:
        shapes.insert(0, (shapes[0][0] // 2 + 1, shapes[0][1] // 2 + 1))
    return shapes


def _refine(coarse: Array, shape: tuple[int, int], levels: list[int]) -> Array:
    """Number the centres, then the edges, of a grid, and append their two levels."""
    nodes = np.full((2 * coarse.shape[0] - 1, 2 * coarse.shape[1] - 1), -1, np.int32)
    nodes[::2, ::2] = coarse
    needed = nodes[: shape[0], : shape[1]]
    for planes in ([needed[1::2, 1::2]], [needed[::2, 1::2], needed[1::2, ::2]]):
        levels.append(levels[-1])
        for plane in planes:
            plane[:] = levels[-1] + np.arange(plane.size).reshape(plane.shape)
            levels[-1] += plane.size
    return nodes


def _recursion(corners: Array, scales: list[Scale], levels: Array) -> Recursion:
    """Write Eq. 23 for every node as sparse matrices."""
    size = levels[-1]
    parents = np.zeros((size, 4), np.int32)
    weights = np.zeros((size, 4))
    gains = np.zeros(size)

    def predict(nodes: Array, sources: list[Array], weight: list[float], gain: float) -> None:
        for k, source in enumerate(sources):
            parents[nodes, k] = source
            weights[nodes, k] = weight[k]
        gains[nodes] = gain

    for shape, g, s in scales:
        cell = [g[:-1:2, :-1:2], g[:-1:2, 2::2], g[2::2, :-1:2], g[2::2, 2::2]]
        predict(g[1::2, 1::2], cell, [s.square] * 4, s.square_gain)
        for t in (g, g.T):
            around = [t[2:-1:2, :-1:2], t[2:-1:2, 2::2], t[1:-2:2, 1::2], t[3::2, 1::2]]
            predict(t[2:-1:2, 1::2], around, [s.diamond] * 4, s.diamond_gain)
        edge, *beside = rim_edges(g, shape).T
        predict(edge, beside, [s.rim_end, s.rim_end, s.rim_centre], s.rim_gain)

    starts = np.arange(0, 4 * size + 1, 4, dtype=np.int32)
    matrix = sparse.csr_array((weights.ravel(), parents.ravel(), starts), shape=(size, size))
    matrix.eliminate_zeros()
    blocks = [sparse.csr_array(corners), sparse.diags_array(gains[4:])]
    return Recursion(levels, matrix, sparse.block_diag(blocks, format="csr"))


def _variance(turbulence: Turbulence, span: float) -> float:
    variance = turbulence.variance(np.sqrt(2) * span)
    # Eq. 20, which is enough for stencils of four points.
    return variance / 2 if isinstance(turbulence, Kolmogorov) else variance


def _corner_modes(turbulence: Turbulence, variance: float, span: float) -> Array:
    """Return Eq. 21: the piston, waffle, tip and tilt of the four corners."""
    side, diagonal = turbulence.structure([span, np.sqrt(2) * span])
    power = [4 * variance - side - diagonal / 2, side - diagonal / 2, diagonal, diagonal]
    modes = np.array([[1, -1, -1, 0], [1, 1, 0, -1], [1, 1, 0, 1], [1, -1, 1, 0]]) / 2
    return modes * _deviation(np.array(power), span)


def _stencil(turbulence: Turbulence, variance: float, step: float) -> Stencil:
    """Solve Eq. 27 for the three configurations, in cells `step` metres wide."""

    def solve(*parents: complex) -> tuple[Array, float]:
        points = np.array([*parents, 0]) * step / 2
        covariance = variance - turbulence.structure(abs(points[:, None] - points)) / 2
        _deviation(np.linalg.eigvalsh(covariance), step)
        weights = np.linalg.solve(covariance[:-1, :-1], covariance[-1, :-1])
        return weights, float(_deviation(variance - weights @ covariance[-1, :-1], step))

    square, square_gain = solve(1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j)
    diamond, diamond_gain = solve(1, -1, 1j, -1j)
    rim, rim_gain = solve(1, -1, 1j)
    return Stencil(
        square.mean(), square_gain, diamond.mean(), diamond_gain, rim[:2].mean(), rim[2], rim_gain
    )


def _deviation(variance: Array, step: float) -> Array:
    if not np.all(variance > 0):
        raise ValueError(
            f"the covariance is not positive definite for points about {step:g} m apart; "
            "if it is very smooth, add a small variance at distance 0"
        )
    return np.sqrt(variance)
