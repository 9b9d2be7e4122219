"""A tomographic problem, laid out in the layers' planes and the stars' cells."""

from typing import Any

import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.layered.layers import LAYER, Layers
from frim_gpu.backends.numba.layered.rays import SHIFT, Rays, Rows
from frim_gpu.backends.numba.layered.stars import ROOM, STAR, Stars
from frim_gpu.backends.numba.layout import Layout, lay_out_prior
from frim_gpu.backends.numba.pinning import Pinned
from frim_gpu.backends.numba.planes import lay_out, position
from frim_gpu.backends.schedule import slice_matrix
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.problem import LayeredProblem, LayeredTuning
from frim_gpu.system.layered.whitening import low_modes, pairs


class LayeredLayout(Layout):
    """Each layer's planes, and each star's cells."""

    def __init__(self, problem: LayeredProblem) -> None:
        self._problem, beams, sensor = problem, problem.beams, problem.sensor
        self._planes = [lay_out(layer.grid.shape) for layer in problem.layers]
        self._tunings = 0
        self._lay_out_layers()
        stars, cells, half = self._lay_out_stars()
        cell_of = np.empty(problem.n_slopes, np.intp)
        focus = simd.zeros(2 * half, problem.dtype)
        cell_of[pairs(beams)] = cells, half + cells
        focus[cell_of] = np.concatenate([low_modes(beam.sensor)[:, 2] for beam in beams])

        shifted = [beam.is_like(problem.main) and beam.samples == 2 for beam in beams]
        others = np.flatnonzero(~np.repeat(shifted, 2 * stars["count"]))
        shifts = self._shifts(stars, np.flatnonzero(shifted))
        rays = Rays(shifts, self._rows(problem.sensing[others], cell_of[others]), half)
        nodes = np.flatnonzero(np.broadcast_to(sensor.nodes, problem.shape))
        reading = self._rows(problem.reading, nodes)
        rows = int(shifts["rows"].max(initial=0))
        self.grid = Stars(stars, cells, focus, rays, rows, reading, int(sensor.nodes.sum()))
        self.prior = Layers(self._layers, self._tables[0].value, rays)
        work = int(self._layers["last_place"][-1])
        self.lengths = 2 * half, work, 2 * half, 3 * half + ROOM * len(stars)

    def prepare(self, tuning: LayeredTuning) -> tuple[Array, int]:
        """Adopt the layers' stiffness. Return the correlations, and a new number for the tuning."""
        firsts = [layer.nodes[0] for layer in self._problem.layers]
        self._layers["stiffness"] = tuning.stiffness[firsts]
        self._tunings = self._tunings % 2**23 + 1  # A float32 must hold it.
        return tuning.correlations.astype(self._problem.dtype), self._tunings

    def _lay_out_layers(self) -> None:
        self.slots, self._places = np.zeros((2, self._problem.size), np.intp)
        self._tables: list[Pinned] = []
        layers, slot, place = [], 0, 0
        for layer, planes in zip(self._problem.layers, self._planes, strict=True):
            tables, slots, work = lay_out_prior(layer.problem, planes)
            self._tables.append(Pinned(tables))
            inside = layer.problem.sensor.nodes
            self.slots[layer.nodes] = slot + slots
            nodes = layer.nodes[layer.problem.index[inside]]
            self._places[nodes] = place + position(planes, *np.nonzero(inside))
            ends = slot + simd.round_up(slots.max() + 1), place + simd.round_up(work)
            layers.append((self._tables[-1].address, slot, ends[0], place, ends[1], 1.0))
            slot, place = ends
        self._layers = np.array(layers, LAYER)

    def _lay_out_stars(self) -> tuple[Array, Array, int]:
        """Return their table, each subaperture's cell, and the cells of one axis."""
        stars, cells, pair, free = [], [], 0, 0
        for beam in self._problem.beams:
            mask = beam.sensor.mask
            count = beam.sensor.n_slopes // 2
            width = _width(mask)
            first = free + width
            stars.append((pair, count, first, first + len(mask) * width, beam.ignored))
            cells.append(first + np.argwhere(mask) @ [width, 1])
            pair, free = pair + count, first + (len(mask) + 1) * width
        return np.array(stars, STAR), np.concatenate(cells).astype(np.uint32), free

    def _shifts(self, stars: Array, chosen: Array) -> Array:
        shifts: Any = np.empty((len(self._layers), len(chosen)), SHIFT)
        for (k, j), _ in np.ndenumerate(shifts):
            layer = self._problem.layers[k]
            planes = self._planes[k]
            beam = self._problem.beams[chosen[j]]
            corner, within = layer.grid.place(beam, np.zeros(2))
            if corner.min() < 0 or (corner + beam.shape >= layer.grid.shape).any():
                raise ValueError("a beam passes outside its layer")
            nodes = position(planes, *(corner + np.argwhere(np.ones((2, 2)))).T)
            cells = stars["cell"][chosen[j]], len(beam.sensor.mask), _width(beam.sensor.mask)
            places = planes.stride, *(self._layers["place"][k] + nodes)
            shifts[k, j] = (*cells, *places, *within, layer.amplitude)
        return shifts

    def _rows(self, matrix: sparse.csr_array, targets: Array) -> Rows:
        parts = [matrix[:, layer.nodes] for layer in self._problem.layers]
        places = [
            self._places[layer.nodes][part.indices]
            for layer, part in zip(self._problem.layers, parts, strict=True)
        ]
        firsts = np.cumsum([0] + [part.nnz for part in parts[:-1]])
        starts = firsts[:, None] + [part.indptr for part in parts]
        values = np.concatenate([part.data for part in parts]).astype(self._problem.dtype)
        flat = np.concatenate(places).astype(np.uint32)
        entries = matrix.data, self._places[matrix.indices], matrix.indptr
        whole = sparse.csr_array(entries, (len(targets), self._places.max() + 1))
        whole.resize(len(targets) + 1, whole.shape[1])  # So that there is at least one slice.
        sliced = slice_matrix(whole, np.array([0, whole.shape[0]]), simd.LANES, values.dtype)
        return Rows(targets.astype(np.uint32), starts.astype(np.uint32), flat, values, sliced)


def _width(mask: Array) -> int:
    """Return the cells in a row, of which at least the last is empty."""
    return simd.round_up(mask.shape[1] + 1)
