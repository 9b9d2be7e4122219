"""A tomographic problem, laid out in the layers' planes and the stars' cells."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.layered.layers import LAYER, Layers
from frim_gpu.backends.numba.layered.rays import SHIFT, WINDOW, Rays, SlicedRows, SparseRays
from frim_gpu.backends.numba.layered.stars import ROOM, STAR, Stars
from frim_gpu.backends.numba.layered.turned import Sampled, has_windows, lay_out_turned
from frim_gpu.backends.numba.layout import Layout, lay_out_prior
from frim_gpu.backends.numba.pinning import Pinned
from frim_gpu.backends.numba.planes import Planes, end, lay_out, position
from frim_gpu.backends.schedule import slice_matrix
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.geometry import Beam, LayerGrid
from frim_gpu.system.layered.problem import LayeredProblem, LayeredTuning
from frim_gpu.system.layered.whitening import low_modes, pairs
from frim_gpu.system.problem import Tuning

_SQUARE = np.argwhere(np.ones((2, 2)))
_WIDER = np.argwhere(np.ones((3, 3)))
_FEW_ROWS = 64


class LayeredLayout(Layout):
    """Each layer's planes, and each star's cells."""

    def __init__(self, problem: LayeredProblem) -> None:
        self._problem = problem
        beams = problem.beams
        self._planes = [lay_out(layer.grid.shape) for layer in problem.layers]
        self._tunings = 0
        self._lay_out_layers()
        stars, cells, half = self._lay_out_stars()
        cell_of = np.empty(problem.n_slopes, np.intp)
        focus = simd.zeros(2 * half, problem.dtype)
        cell_of[pairs(beams)] = cells, half + cells
        focus[cell_of] = np.concatenate([low_modes(beam)[:, 2] for beam in beams])

        # A low-order sensor reads so few of its samples that sparse rows are quicker.
        shifted = np.array([self._is_shifted(beam) for beam in beams])
        direct = shifted & [b.samples == 2 and b.pupil is None and not b.rotation for b in beams]
        traced = shifted & ~direct & [4 * len(b.used) > math.prod(b.shape) for b in beams]
        is_other = np.repeat(~direct & ~traced, 2 * stars["count"])
        shifts = self._shifts(stars, np.flatnonzero(direct))
        others = self._sparse_rays(problem.sensing[is_other], cell_of[is_other])
        star_cells = np.split(cell_of, 2 * stars["pair"][1:])
        sampled, free = self._samples(np.flatnonzero(traced), star_cells, 2 * half)
        rays = Rays(shifts, **sampled, others=others, half=half)
        nodes = np.flatnonzero(np.broadcast_to(problem.grid.nodes, problem.shape))
        reading = self._rows(problem.reading, nodes, self.places)
        rows = int(shifts["rows"].max(initial=0))
        self.grid = Stars(stars, cells, focus, rays, rows, reading, int(problem.grid.nodes.sum()))
        self.prior = Layers(self._layers, self._tables[0].value, rays)
        work = int(self._layers["last_place"][-1])
        self.lengths = 2 * half, work, free, 3 * half + ROOM * len(stars)

    def prepare(self, tuning: Tuning) -> tuple[Array, int]:
        """Adopt the layers' stiffness. Return the correlations, and a new number for the tuning."""
        tuning = LayeredTuning.of(tuning)
        firsts = [layer.nodes[0] for layer in self._problem.layers]
        self._layers["stiffness"] = tuning.stiffness[firsts]
        self._tunings = self._tunings % 2**23 + 1  # A float32 must hold it.
        return tuning.correlations.astype(self._problem.dtype), self._tunings

    def _lay_out_layers(self) -> None:
        self.slots, self.places = np.zeros((2, self._problem.size), np.intp)
        self._tables: list[Pinned] = []
        layers = []
        slot = 0
        place = 0
        for layer, planes in zip(self._problem.layers, self._planes, strict=True):
            tables, slots, work = lay_out_prior(layer.problem, planes)
            self._tables.append(Pinned(tables))
            inside = layer.problem.grid.nodes
            self.slots[layer.nodes] = slot + slots
            nodes = layer.nodes[layer.problem.index[inside]]
            self.places[nodes] = place + position(planes, *np.nonzero(inside))
            ends = slot + simd.round_up(slots.max() + 1), place + simd.round_up(work)
            layers.append((self._tables[-1].address, slot, ends[0], place, ends[1], 1.0))
            slot, place = ends
        self._layers = np.array(layers, LAYER)

    def _lay_out_stars(self) -> tuple[Array, Array, int]:
        """Return their table, each subaperture's cell, and the cells of one axis."""
        stars = []
        cells = []
        pair = 0
        free = 0
        for beam in self._problem.beams:
            mask = beam.spots
            count = beam.n_slopes // 2
            width = _width(mask)
            first = free + width
            stars.append((pair, count, first, first + len(mask) * width, beam.ignored))
            cells.append(first + np.argwhere(mask) @ [width, 1])
            pair = pair + count
            free = first + (len(mask) + 1) * width
        return np.array(stars, STAR), np.concatenate(cells).astype(np.uint32), free

    def _shifts(self, stars: Array, chosen: Array) -> Array:
        shifts: Any = np.empty((len(self._layers), len(chosen)), SHIFT)
        for (k, j), _ in np.ndenumerate(shifts):
            layer = self._problem.layers[k]
            planes = self._planes[k]
            beam = self._problem.beams[chosen[j]]
            corner, within = _place(layer.grid, beam)
            nodes = position(planes, *(corner + _SQUARE).T)
            cells = stars["cell"][chosen[j]], len(beam.spots), _width(beam.spots)
            places = planes.stride, *(self._layers["place"][k] + nodes)
            shifts[k, j] = (*cells, *places, *within, layer.amplitude)
        return shifts

    def _is_shifted(self, beam: Beam) -> bool:
        if beam.operator is not None:  # Its layer has no spare row for the windows to read.
            return False
        return all(layer.grid.is_shift(beam) for layer in self._problem.layers)

    def _samples(self, chosen: Array, star_cells: list[Array], free: int) -> tuple[Any, int]:
        """Return the fields of `Rays` from `forward` to `transposed`, and the first free place."""
        beams = [self._problem.beams[k] for k in chosen]
        planes = []
        for beam in beams:  # The samples, and then their adjoints, which lie among zeros.
            stride = simd.round_up(beam.shape[1] // 2 + 2)
            samples = lay_out(beam.shape, free, stride)
            adjoints = lay_out(beam.shape, end(samples), stride)
            planes.append((samples, adjoints))
            free = end(adjoints)
        windows: Any = np.empty((2, len(self._layers), len(beams)), WINDOW)
        for k, j in np.ndindex(windows.shape[1:3]):
            windows[:, k, j] = self._windows(k, beams[j], *planes[j])
        stars = [
            Sampled(b, *p, star_cells[k]) for b, p, k in zip(beams, planes, chosen, strict=True)
        ]
        dtype = self._problem.dtype
        turned, free = lay_out_turned([s for s in stars if has_windows(s.beam, dtype)], free)
        rows = self._gradients([s for s in stars if not has_windows(s.beam, dtype)])
        fields = {"forward": windows[0].T.copy(), "backward": windows[1].copy(), "turned": turned}
        return fields | {"gradients": rows[0], "transposed": rows[1]}, free

    def _gradients(self, stars: list[Sampled]) -> tuple[SlicedRows, SlicedRows]:
        """Return the rows from some stars' samples to their cells, and the transpose."""
        nothing = np.empty(0, np.intp)
        parts = [(nothing, nothing, nothing)]
        blocks = [sparse.csr_array((0, 0))]
        for beam, *planes, cells in stars:
            used = np.divmod(beam.used, beam.shape[1])
            parts.append((position(planes[0], *used), position(planes[1], *used), cells))
            blocks.append(beam.gradients[:, beam.used])
        samples, adjoints, cells = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.block_diag(blocks, "csr")
        return self._rows(matrix, cells, samples), self._rows(matrix.T.tocsr(), adjoints, cells)

    def _windows(self, k: int, beam: Beam, samples: Planes, adjoints: Planes) -> list[Any]:
        """Return the window from a layer to a star's samples, and the one back."""
        layer = self._problem.layers[k]
        planes = self._planes[k]
        corner, (down, across) = _place(layer.grid, beam)
        weights = np.array([[1 - down, down], [1 - across, across]]) * [[layer.amplitude], [1]]

        def nodes(offsets: Array) -> Array:
            return self._layers["place"][k] + position(planes, *(corner + offsets).T)

        sizes = *np.add(beam.shape, 1) // 2, samples.stride, planes.stride
        forward = *sizes, position(samples, *_SQUARE.T), nodes(_WIDER), *weights
        sizes = *np.add(beam.shape, 2) // 2, planes.stride, adjoints.stride
        backward = *sizes, nodes(_SQUARE), position(adjoints, *(_WIDER - 1).T), *weights[:, ::-1]
        return [forward, backward]

    def _rows(self, matrix: sparse.csr_array, targets: Array, places: Array) -> SlicedRows:
        entries = matrix.data, places[matrix.indices], matrix.indptr
        whole = sparse.csr_array(entries, (len(targets), places.max(initial=0) + 1))
        whole.resize(len(targets) + 1, whole.shape[1])  # So that there is at least one slice.
        sliced = slice_matrix(whole, np.array([0, whole.shape[0]]), simd.LANES, self._problem.dtype)
        return SlicedRows(targets.astype(np.uint32), sliced)

    def _sparse_rays(self, matrix: sparse.csr_array, cells: Array) -> SparseRays:
        parts = [matrix[:, layer.nodes] for layer in self._problem.layers]
        places = [
            self.places[layer.nodes][part.indices]
            for layer, part in zip(self._problem.layers, parts, strict=True)
        ]
        firsts = np.cumsum([0] + [part.nnz for part in parts[:-1]])
        starts = firsts[:, None] + [part.indptr for part in parts]
        room = np.zeros(simd.LANES, int)
        values = np.concatenate([*(part.data for part in parts), room])
        sliced = slice(0 if len(cells) < _FEW_ROWS else None)
        return SparseRays(
            cells.astype(np.uint32),
            starts.astype(np.uint32),
            np.concatenate([*places, room]).astype(np.uint32),
            values.astype(self._problem.dtype),
            self._rows(matrix[sliced], cells[sliced], self.places),
        )


def _place(grid: LayerGrid, beam: Beam) -> tuple[Array, Array]:
    corner, within = grid.place(beam, np.zeros(2))
    if corner.min() < 0 or (corner + beam.shape >= grid.shape).any():
        raise ValueError("a beam passes outside its layer")
    return corner, within


def _width(mask: Array) -> int:
    """Return the cells in a row, of which at least the last is empty."""
    return simd.round_up(mask.shape[1] + 1)
