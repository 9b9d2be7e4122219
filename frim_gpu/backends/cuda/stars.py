"""A tomographic problem as the tables of kernels/stars.cu and kernels/rays.cu."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from frim_gpu.backends.cuda.gradients import gradient_tables
from frim_gpu.backends.cuda.structs import operator_struct, operator_tables, slopes_struct, struct
from frim_gpu.backends.cuda.tiles.closures import STRIP
from frim_gpu.backends.cuda.tiles.tables import aligned, check_range, round_up
from frim_gpu.law.operators import Operator
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import scatter
from frim_gpu.system.layered.geometry import Beam, LayerGrid, square_weights
from frim_gpu.system.layered.problem import LayeredProblem, LayeredTuning
from frim_gpu.system.problem import Tuning

FIT = 16
"""The values that a block keeps of each star."""


class StarsModel:
    """The `tables` that stay fixed, the lengths of its `scratch` arrays, and the struct of both."""

    LAST_SOLUTION = 1  # Its place in what is saved, beside the warm start.
    KEEPS_FLAG = False  # It says that the layers on this device are those of the warm start.

    def __init__(self, problem: LayeredProblem) -> None:
        self._problem = problem
        beams = problem.beams
        layers = [layer.grid for layer in problem.layers]
        views, corners, reaches = map(
            np.array, zip(*(_views(layers, b) for b in beams), strict=True)
        )
        shapes = np.maximum([beam.shape for beam in beams], reaches[:, None])
        # A spare row and column take what rounding reads past a layer's edge, and the last
        # strip may be longer than what is left of a column.
        height, width = np.add(np.max([*(g.shape for g in layers), *shapes], axis=0), (STRIP, 1))
        self._width = int(width)
        self._plane = int(height * width)
        margins = width * (corners[..., 0].max(axis=1) + 2)  # Above a grid, for Hᵀ of a shift.
        ends = np.cumsum(margins + self._plane)
        check_range("a ray's node", np.append(ends, len(layers) * self._plane), 2**31)
        firsts = ends - self._plane
        inside = problem.grid.nodes
        whole = scatter(np.broadcast_to(inside, problem.shape)) @ problem.reading
        self._reading = self.locate(Operator.of(whole))
        self._is_shifted = reaches == 0
        kind = aligned([("weights", problem.dtype, 4), ("offset", np.int32)])
        forward, backward = np.zeros((2, len(beams), len(layers)), kind)
        forward["weights"][self._is_shifted] = views[self._is_shifted]
        forward["offset"] = corners @ [width, 1] + self._plane * np.arange(len(layers))
        backward["weights"] = forward["weights"][..., ::-1]
        backward["offset"] = firsts[:, None] - (corners + 1) @ [width, 1]
        self.tables = {
            "forward": forward,
            "backward": backward,
            "views": views.astype(problem.dtype),
            "grids": np.column_stack([firsts, shapes, reaches]).astype(np.int32),
            "inside": inside,
            **gradient_tables(problem, firsts, self._width, self._is_shifted),
            **operator_tables("reading", self._reading, problem.dtype),
        }
        self.scratch = {
            "phases": len(layers) * self._plane,
            "samples": int(ends[-1]),
            "spot_weights": 2 * problem.n_slopes,
            "spot_rest": 2 * problem.n_slopes,
            "raw": math.prod(problem.shape),
            "data": problem.n_slopes,
            "sums": 16 * len(self.tables["gradients_batches"]),
        }

    def tuned(self, tuning: Tuning) -> dict[str, Array]:
        """The kernel's unknowns are scaled to have one ridge, so the layers' gains undo that."""
        tuning = LayeredTuning.of(tuning)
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
                **some("forward backward views grids strips"),
                gains=arrays["layer_gains"],
                **some("phases samples"),
                n_stars=len(problem.beams),
                n_layers=len(problem.layers),
                n_strips=len(self.tables["strips"]),
                width=self._width,
                plane=self._plane,
                n_shifted=np.flatnonzero(self._is_shifted).max(initial=-1) + 1,
                first_scaled=np.append(self._is_shifted, False).argmin(),
            ),
            gradients=matrix("gradients"),
            transposed=matrix("transposed"),
            reading=operator_struct("reading", self._reading, arrays),
            **some("stars used inside correlations focus"),
            spots=struct(**some("weights rest", "spot_")),
            **some("raw data sums"),
            n_nodes=problem.grid.nodes.size,
            n_inside=int(problem.grid.nodes.sum()),
        )

    def locate(self, operator: Operator) -> Operator:
        """Turn an operator on the recursion's nodes into one on the layers' phases."""
        problem = self._problem
        (first, *rest) = operator.stages
        amplitudes = np.array([layer.amplitude for layer in problem.layers])[problem.places[:, 0]]
        unscaled = Operator.chain(first.matrix @ sparse.diags_array(1 / amplitudes), *rest)
        places = problem.places @ [self._plane, self._width, 1]
        return unscaled.moved(places, len(problem.layers) * self._plane)


def _views(layers: list[LayerGrid], beam: Beam) -> tuple[Array, Array, int]:
    """Return a star's `View` of each layer, the node of its first sample on each, and its reach."""
    seen = np.array([beam.sees(grid.height) for grid in layers])
    places = [grid.place(beam, np.zeros(2)) for grid in layers]
    corners, within = map(np.array, zip(*places, strict=True))
    steps = np.array([beam.spacing(grid.height) / grid.spacing for grid in layers])
    lasts = corners + within + steps[:, None] * np.subtract(beam.shape, 1)
    shapes = np.array([grid.shape for grid in layers])
    if corners[seen].min() < 0 or (lasts > shapes - 1 + 1e-6)[seen].any():
        raise ValueError("a beam passes outside its layer")
    if all(grid.is_shift(beam) for grid in layers):
        return square_weights(within), corners, 0
    views = np.zeros((len(layers), 4))
    views[:, 0] = shapes[:, 0] + 1  # The rays of a layer that is not seen meet the zeros below it.
    views[seen] = np.column_stack([(corners + within)[seen], steps[seen], 1 / steps[seen]])
    reach = min(math.ceil(2 / steps[seen].min() - 1e-6), max(beam.shape))
    return views, 0 * corners, round_up(reach, 2)
