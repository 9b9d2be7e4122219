"""What the science directions see of the layers and of the mirrors.

The science directions sample the pupil at half its pitch. At its nodes alone, what several stars
tell of the finer scales would alias, and leave a fifth more error. Each layer and each mirror is
first put on a grid that every direction sees as a plain shift, which is quick to apply.

Many directions share the points out, as the black and the white squares of a chessboard. What one
colour aliases, the other does with the opposite sign. A quarter each would leave 4% more variance.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from frim_gpu.control.mirror.layout import ActuatorLayout
from frim_gpu.law.operators import Operator
from frim_gpu.support.checks import Array
from frim_gpu.system.kriging import resampler
from frim_gpu.system.layered.geometry import MAX_CROSSINGS, LayerGrid, bilinear, lay_grid
from frim_gpu.system.layered.problem import PriorLayer
from frim_gpu.system.measurement import MeasurementModel

_MANY = 8  # From this many directions, each takes half of the points.
_COARSE = 2.0  # From this many subapertures between actuators, a mirror's grid is half as fine.


class Modes(NamedTuple):
    """A few commands beside the actuators, such as a tip-tilt mirror's, as if in the pupil."""

    commands: Array  # (K,): their numbers.
    surfaces: Array  # (P, K)
    norms: Array  # (K,): of their slopes, as if every star could sense them.


class ScienceRays:
    """The phase at Q pairs of a direction and one of the pupil's P points.

    Its rows go down the pupil in all the directions together, so each thread keeps to its own part.

    Attributes
    ----------
    areas : (Q,) float
        Each point's share of the pupil, in subapertures, over the number of directions.
    reading : Operator
        From the nodes of the layers' recursion.
    lifting : Operator or None
        From a phase on the pupil's nodes, if that is all that the solver gives.
    """

    def __init__(self, model: MeasurementModel) -> None:
        assert model.problem
        self._model = model
        layers = model.problem.layers
        self._beams = [replace(target, samples=2) for target in model.problem.targets]
        fine = model.grid.refined(2)
        self._points = _by_parity(np.flatnonzero(fine.nodes), fine.nodes.shape[1])
        if (count := len(layers) * len(self._beams) * len(self._points)) > MAX_CROSSINGS:
            raise ValueError(
                f"a fit over {len(self._beams)} directions crosses the layers {count} times, past "
                f"the size limit of {MAX_CROSSINGS}; 3 x 3 or 5 x 5 directions are enough"
            )
        row, column = np.divmod(self._points, fine.nodes.shape[1])
        colours = 2 if len(self._beams) >= _MANY else 1
        turns = np.arange(len(self._beams))[:, None]
        kept = np.flatnonzero((row + column + turns) % colours == 0)
        self._order = kept[np.argsort(row[kept % len(row)], kind="stable")]
        self._direction, self._point = np.divmod(self._order, len(self._points))
        areas = fine.areas.ravel()[self._points[self._point]]
        self.areas = colours * areas / (4 * len(self._beams))
        resampled, views = zip(
            *(self._layer(layer, model.problem.size) for layer in layers), strict=True
        )
        self.reading = Operator.chain(sparse.vstack(resampled, "csr"), sparse.hstack(views, "csr"))
        self.lifting = None
        if math.prod(model.shape) == model.grid.nodes.size:
            places = np.column_stack(np.divmod(self._points, fine.nodes.shape[1])[::-1])
            kriging = resampler(model.grid, fine.pitch * places)
            self.lifting = Operator.chain(kriging, self._in_each_direction())

    def less_pistons(self, phase: Array) -> Array:
        """Return a (Q,) phase with zero mean in each direction."""
        sums = np.bincount(self._direction, self.areas * phase)
        return phase - (sums / np.bincount(self._direction, self.areas))[self._direction]

    def mean(self, phases: Array) -> Array:
        """Return the (P, K) mean over the directions of (Q, K) phases."""
        return self._in_each_direction().T @ phases / np.bincount(self._point)[:, None]

    def surfaces(
        self, mirrors: Sequence[ActuatorLayout], modes: Modes | None
    ) -> tuple[sparse.csr_array, ...]:
        """Return the matrix from the commands to the mirrors' grids, and that on to the phase."""
        shapes = []
        views = []
        for mirror in mirrors:
            samples = 1 if mirror.influence.pitch >= _COARSE * self._model.grid.pitch else 2
            main = replace(self._beams[0], direction=np.zeros(2), samples=samples)
            points, view = self._view(lay_grid(self._beams, main, mirror.height), samples == 2)
            shapes.append(mirror.surfaces(points + self._model.grid.centre))
            views.append(view)
        whole = sparse.block_diag(shapes, "csr")
        if modes:
            chosen = sparse.eye_array(whole.shape[1], format="csr")[modes.commands]
            whole = sparse.vstack([whole, sparse.csr_array(modes.surfaces) @ chosen], "csr")
            views.append(self._in_each_direction())
        return whole, sparse.hstack(views, "csr")

    def _in_each_direction(self) -> sparse.csr_array:
        """Return the matrix that repeats a phase in the pupil."""
        return sparse.eye_array(len(self._points), format="csr")[self._point]

    def _layer(self, layer: PriorLayer, size: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        native = layer.grid
        main = replace(self._beams[0], direction=np.zeros(2))
        grid = native if native.is_shift(main) else lay_grid(self._beams, main, native.height)
        points, view = self._view(grid, True)
        places = np.round((points - native.corner)[:, ::-1] / native.spacing, 9)
        places = places.clip(0, np.subtract(native.shape, 1))
        cells = np.minimum(places.astype(np.intp), np.subtract(native.shape, 2))
        # Past the rim of its footprint a layer has no nodes, and the nearest stands in.
        outside = ~layer.problem.grid.nodes
        nearest = ndimage.distance_transform_edt(outside, None, False, True)
        nodes = layer.nodes[layer.problem.index[tuple(nearest)]].ravel()
        chosen = sparse.eye_array(size, format="csr")[nodes]
        return layer.amplitude * bilinear(cells, places - cells, native.shape) @ chosen, view

    def _view(self, grid: LayerGrid, is_fine: bool) -> tuple[Array, sparse.csr_array]:
        """Return x and y of the nodes that are seen, and the matrix from them to the phase."""
        views = [grid.interpolation(beam, self._points) for beam in self._beams]
        view = sparse.vstack(views, "csr")[self._order]
        view.eliminate_zeros()
        used = np.flatnonzero(np.bincount(view.indices))
        used = _by_parity(used, grid.shape[1]) if is_fine else used
        places = np.column_stack(np.divmod(used, grid.shape[1])[::-1])
        return grid.corner + grid.spacing * places, view[:, used]


def _by_parity(nodes: Array, width: int) -> Array:
    """Order a grid's nodes as the Numba back end does, so that its products have unit strides."""
    return nodes[np.argsort(2 * (nodes // width % 2) + nodes % width % 2, kind="stable")]
