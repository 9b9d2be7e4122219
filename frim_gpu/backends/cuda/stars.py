"""A tomographic problem as the tables of kernels/stars.cu and kernels/rays.cu."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from frim_gpu.backends.cuda.structs import operator_struct, operator_tables, slopes_struct, struct
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.geometry import Beam, LayerGrid
from frim_gpu.system.layered.problem import LayeredProblem, LayeredTuning
from frim_gpu.system.layered.whitening import low_modes
from frim_gpu.system.operators import Operator
from frim_gpu.system.tiles.closures import ranks
from frim_gpu.system.tiles.stages import WARP, thread_bits
from frim_gpu.system.tiles.tables import aligned, check_range, round_up

FIT = 16
"""The values that a block keeps of each star."""

_TERMS = {"gradients": 8, "transposed": 2}  # A thread's entries come in multiples of these.
_MOST_TERMS = 8  # A longer row is shared by several threads.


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
            **self._gradients(firsts),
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
        values = (
            entries.data / np.array([layer.amplitude for layer in problem.layers])[places[:, 0]]
        )
        shape = math.prod(problem.shape), len(problem.layers) * self._plane
        columns = places @ [self._plane, self._width, 1]
        return Operator.of(sparse.csr_array((values, (rows, columns)), shape))

    def _gradients(self, firsts: Array) -> dict[str, Array]:
        """Return G and Gᵀ. Stars with the same sensor share their entries."""
        problem = self._problem
        lists: dict[str, list[Any]] = {name: [] for name in ("stars", "used", "focus")}
        lists |= {f"{name}_{table}": [] for name in _TERMS for table in ("batches", "entries")}
        known: dict[Any, tuple[Array, list[_Block]]] = {}
        spot = sample = 0
        for k, beam in enumerate(problem.beams):
            if (key := (id(beam.sensor), beam.samples, id(beam.pupil))) not in known:
                known[key] = self._add_entries(beam, lists)
            (places, blocks), count = known[key], beam.sensor.n_slopes // 2
            first_batch = len(lists["gradients_batches"])
            sides = zip(_TERMS, blocks, (spot, sample), (firsts[k], spot), strict=True)
            for name, (rows, start, terms, bits), first, origin in sides:
                lists[f"{name}_batches"] += [
                    (
                        k,
                        start + i * terms * 2**bits,
                        terms,
                        bits,
                        first + i,
                        n,
                        origin,
                        2 * spot + i,
                    )
                    for i in range(0, rows, WARP >> bits)
                    for n in [min(rows - i, WARP >> bits)]
                ]
            lists["stars"].append(
                (count, beam.ignored, first_batch, len(lists["gradients_batches"]))
            )
            lists["used"].append(np.column_stack([np.full(len(places), k), places]))
            lists["focus"].append(low_modes(beam.sensor)[:, 2].reshape(2, -1).T)
            spot, sample = spot + count, sample + len(places)
        kinds = {"focus": problem.dtype} | {f"{name}_entries": self._entry for name in _TERMS}
        return {
            name: np.vstack(parts, dtype=kinds.get(name, np.int32), casting="unsafe")
            for name, parts in lists.items()
        }

    @property
    def _entry(self) -> np.dtype:
        real = self._problem.dtype
        return aligned([("x", real), ("y", real), ("index", np.int32)])

    def _add_entries(self, beam: Beam, lists: dict[str, list[Any]]) -> tuple[Array, list["_Block"]]:
        """Return the places of a sensor's used samples, and where its entries have been put."""
        count = beam.sensor.n_slopes // 2
        both = (beam.gradients[:count] + 1j * beam.gradients[count:]).tocoo()
        samples, numbers = np.unique(both.col, return_inverse=True)
        places = samples // beam.shape[1] * self._width + samples % beam.shape[1]
        blocks = []
        for name, rows, indices in (
            ("gradients", both.row, places[numbers]),
            ("transposed", numbers, both.row),
        ):
            rank, parts = ranks(rows), lists[f"{name}_entries"]
            bits = min(int(thread_bits(rank.max() + 1, _MOST_TERMS)), 5)
            terms = round_up((int(rank.max()) >> bits) + 1, _TERMS[name])
            batch, lane = np.divmod((rows.astype(np.int64) << bits) + rank % (1 << bits), WARP)
            entries, at = (
                np.zeros(((batch.max() + 1) * terms, WARP), self._entry),
                batch * terms + (rank >> bits),
            )
            entries["x"][at, lane], entries["y"][at, lane] = both.data.real, both.data.imag
            entries["index"][at, lane] = indices
            blocks.append(_Block(int(rows.max()) + 1, sum(p.size for p in parts), terms, bits))
            parts.append(entries)
        return places, blocks


class _Block(NamedTuple):
    """One sensor's part of G or of Gᵀ."""

    rows: int
    start: int
    terms: int
    bits: int


def _views(layers: list[LayerGrid], beam: Beam) -> tuple[Array, Array, int]:
    """Return a star's `View` of each layer, the node of its first sample on each, and its reach."""
    corners, within = map(
        np.array, zip(*(grid.place(beam, np.zeros(2)) for grid in layers), strict=True)
    )
    steps = np.array([beam.spacing(grid.height) / grid.spacing for grid in layers])
    lasts = corners + within + steps[:, None] * np.subtract(beam.shape, 1)
    if corners.min() < 0 or (lasts > np.array([grid.shape for grid in layers]) - 1 + 1e-6).any():
        raise ValueError("a beam passes outside its layer")
    if abs(steps - 1).max() < 1e-12:
        y, x = within.T
        return np.column_stack([(1 - y) * (1 - x), (1 - y) * x, y * (1 - x), y * x]), corners, 0
    reach = round_up(math.ceil(2 / steps.min() - 1e-6), 2)
    return np.column_stack([corners + within, steps, 1 / steps]), corners, reach
