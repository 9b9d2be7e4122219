"""A tomographic problem as the tables of kernels/stars.cu and kernels/rays.cu."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from frim_gpu.backends.cuda.gradients import gradient_tables
from frim_gpu.backends.cuda.structs import operator_struct, operator_tables, slopes_struct, struct
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.geometry import Beam, LayerGrid
from frim_gpu.system.layered.problem import LayeredProblem, LayeredTuning
from frim_gpu.system.operators import Operator
from frim_gpu.system.tiles.tables import check_range, round_up

FIT = 16
"""The values that a block keeps of each star."""


class StarsModel:
    """The `tables` that stay fixed, the lengths of its `scratch` arrays, and the struct of both."""

    def __init__(self, problem: LayeredProblem) -> None:
        self._problem, beams = problem, problem.beams
        layers = [layer.grid for layer in problem.layers]
        views, offsets, reaches = zip(*(_views(layers, beam) for beam in beams), strict=True)
        shapes = np.maximum([beam.shape for beam in beams], np.array(reaches)[:, None])
        # A spare row and column take what rounding reads past a layer's edge.
        height, width = np.max([*(grid.shape for grid in layers), *shapes], axis=0) + 1
        self._width, self._plane = int(width), int(height * width)
        corners = np.array(offsets)
        margins = width * (corners[..., 0].max(axis=1) + 2)  # Above a grid, for Hᵀ of a shift.
        ends = np.cumsum(margins + self._plane)
        check_range("a ray's node", np.append(ends, len(layers) * self._plane), 2**31)
        firsts, inside = ends - self._plane, problem.sensor.nodes
        self._reading = self._read_out()
        self.tables = {
            "views": np.array(views, problem.dtype),
            "offsets": (corners @ [width, 1]).astype(np.int32),
            "grids": np.column_stack([firsts, shapes, reaches]).astype(np.int32),
            "inside": inside,
            **gradient_tables(problem, firsts, self._width),
            **operator_tables("reading", self._reading, problem.dtype),
        }
        self.scratch = {
            "phases": len(layers) * self._plane,
            "samples": int(ends[-1]),
            "spots": 4 * problem.n_slopes,
            "data": problem.n_slopes,
            "sums": 16 * len(self.tables["gradients_batches"]),
            "solution": problem.size,
        }

    def tuned(self, tuning: LayeredTuning) -> dict[str, Array]:
        """The kernel's unknowns are scaled to have one ridge, so the layers' gains undo that."""
        layers = self._problem.layers
        gains = [layer.amplitude / math.sqrt(tuning.stiffness[layer.nodes[0]]) for layer in layers]
        return {"layer_gains": np.array(gains), "correlations": tuning.correlations}

    def pack(self, arrays: dict[str, Any]) -> np.void:
        """Return the struct, given every array on the device."""
        problem = self._problem

        def some(names: str, prefix: str = "") -> dict[str, Any]:
            return {name: arrays[prefix + name] for name in names.split()}

        def matrix(name: str) -> np.void:
            count = len(self.tables[f"{name}_batches"])
            return struct(**some("batches entries", f"{name}_"), n_batches=count)

        return struct(
            slopes=slopes_struct(problem, arrays["weights"]),
            rays=struct(
                **some("views offsets grids used"),
                gains=arrays["layer_gains"],
                **some("phases samples"),
                n_stars=len(problem.beams),
                n_layers=len(problem.layers),
                n_used=len(self.tables["used"]),
                width=self._width,
                plane=self._plane,
            ),
            gradients=matrix("gradients"),
            transposed=matrix("transposed"),
            reading=operator_struct("reading", self._reading, arrays),
            **some("stars inside correlations focus spots data sums solution"),
            n_nodes=problem.sensor.nodes.size,
            n_inside=int(problem.sensor.nodes.sum()),
        )

    def _read_out(self) -> Operator:
        """Return the matrix from the layers' phases on their grids to the whole of the output."""
        problem, entries = self._problem, self._problem.reading.tocoo()
        places = problem.places[entries.col]
        rows = np.flatnonzero(np.broadcast_to(problem.sensor.nodes, problem.shape))[entries.row]
        amplitudes = np.array([layer.amplitude for layer in problem.layers])
        values = entries.data / amplitudes[places[:, 0]]
        shape = math.prod(problem.shape), len(problem.layers) * self._plane
        columns = places @ [self._plane, self._width, 1]
        return Operator.of(sparse.csr_array((values, (rows, columns)), shape))


def _views(layers: list[LayerGrid], beam: Beam) -> tuple[Array, Array, int]:
    """Return a star's `View` of each layer, the node of its first sample on each, and its reach."""
    places = [grid.place(beam, np.zeros(2)) for grid in layers]
    corners, within = map(np.array, zip(*places, strict=True))
    steps = np.array([beam.spacing(grid.height) / grid.spacing for grid in layers])
    lasts = corners + within + steps[:, None] * np.subtract(beam.shape, 1)
    if corners.min() < 0 or (lasts > np.array([grid.shape for grid in layers]) - 1 + 1e-6).any():
        raise ValueError("a beam passes outside its layer")
    if abs(steps - 1).max() < 1e-12:
        y, x = within.T
        return np.column_stack([(1 - y) * (1 - x), (1 - y) * x, y * (1 - x), y * x]), corners, 0
    reach = round_up(math.ceil(2 / steps.min() - 1e-6), 2)
    return np.column_stack([corners + within, steps, 1 / steps]), corners, reach
