"""The commands of one mirror that fit a phase best, over the pupil."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse

from frim_gpu.control.mirror.influence import thin
from frim_gpu.control.mirror.layout import ActuatorLayout
from frim_gpu.grid import Grid
from frim_gpu.law.operators import Fitting, Operator
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix, as_dense, scatter
from frim_gpu.system.kriging import resampler
from frim_gpu.system.problem import factorise

RIDGES = 1e-3, 1e-2, 5e-2
"""On the commands of a measured mirror, for the shapes that a wide influence function barely makes.
The first is the usual one, and the others leave the fit less sensitive to an error in the model."""

_EXACT_RIDGE = 1e-7  # A described mirror has no such error.

_ANCHOR = 1e-2  # The weight of the phase at an actuator, in node areas. It holds the outer ones.


class LeastSquares:
    """Fits the live actuators, at a gain of 1, at the nodes and the centres of a grid's cells.

    Attributes
    ----------
    is_sparse : bool
        Whether an actuator reaches only a part of the mirror.
    flat : (live,) float
        The commands for a phase of 1.
    piston : (0 or 1, nodes) float
        If it has a row, that gives the piston to add to a phase before it is fitted.
    """

    _solve: Callable[[Array], Array]

    def __init__(self, grid: Grid, layout: ActuatorLayout, ridge: float = _EXACT_RIDGE) -> None:
        self._grid = grid
        self._layout = layout
        centres = layout.centres[layout.alive]
        points = np.vstack([grid.points, grid.cell_centres, centres])
        halves = np.append(grid.areas[grid.nodes], np.ones(grid.n_cells)) / 2
        areas = np.append(halves, np.full(len(centres), _ANCHOR))
        surface = thin(layout.influence.matrix(points, centres))
        phase = resampler(grid, points)
        weighted = surface.T @ sparse.diags_array(areas)
        normal = thin(weighted @ surface, ridge / 1e4) + ridge * sparse.eye_array(len(centres))
        self.is_sparse = sparse.issparse(normal)
        if self.is_sparse:
            self._solve = factorise(normal).solve
        else:
            self._solve = partial(linalg.cho_solve, linalg.cho_factor(normal))
        self._right = weighted @ phase
        self.flat = self.solve(grid.nodes.ravel().astype(float))
        # Where the mirror cannot be flat, as at a dead actuator, the phase should be near zero.
        sag = 1 - surface @ self.flat
        self.piston = np.zeros((0, grid.nodes.size))
        if areas @ sag**2 > 1e-5 * grid.n_cells + 0.01:
            self.piston = -((areas * sag) @ phase)[None] / (areas @ sag)

    def solve(self, phases: Array) -> Array:
        """Return the commands for flattened phases, (nodes,) or (nodes, T)."""
        return self._solve(self._right @ phases)

    def exact_fitting(self) -> Fitting:
        """Return F as a dense matrix."""
        layout = self._layout
        heights = thin(layout.influence.matrix(self._grid.points, layout.centres[layout.alive]))
        return self.fitting(self._solve(as_dense(self._right)), scatter(self._grid.nodes) @ heights)

    def fitting(self, fit: Matrix, shapes: Matrix, warm_start: float = 0.0) -> Fitting:
        """Return F for all the commands in their own units, given the fit of the live ones."""
        alive = self._layout.alive
        gains = self._layout.safe_gains
        fit = sparse.diags_array(1 / gains) @ scatter(alive) @ fit
        shapes = shapes @ scatter(alive).T @ sparse.diags_array(gains)
        level = np.tile(fit.sum(axis=1)[:, None], len(self.piston))
        return Fitting(Operator(fit, level, self.piston), Operator.of(shapes), warm_start)
