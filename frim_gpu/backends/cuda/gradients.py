"""G, from each star's samples to its slopes, and Gᵀ, as the `Gradients` of kernels/stars.cu."""

from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.cuda.tiles.closures import STRIP
from frim_gpu.backends.cuda.tiles.stages import WARP, thread_bits
from frim_gpu.backends.cuda.tiles.tables import aligned, round_up
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import ranks
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.system.layered.problem import LayeredProblem
from frim_gpu.system.layered.whitening import low_modes

_MOST_TERMS = 8  # A longer row is shared by several threads.


class _Block(NamedTuple):
    """One sensor's rows, and where their entries lie."""

    rows: int
    start: int
    terms: int
    bits: int


class _Matrix:
    """The entries of G or of Gᵀ, of which a thread takes a `multiple`, and each star's batches."""

    def __init__(self, real: np.dtype, multiple: int) -> None:
        self._entry = aligned([("x", real), ("y", real), ("index", "i4"), ("counts", "i4")])
        self._multiple = multiple
        self.entries: list[Array] = []
        self.batches: list[tuple[int, ...]] = []

    def add(self, rows: Array, indices: Array, weights: Array) -> _Block:
        """Lay out a sensor's entries, whose weights are x + iy."""
        rank = ranks(rows)
        start = sum(part.size for part in self.entries)
        bits = min(int(thread_bits(rank.max() + 1, _MOST_TERMS)), 5)
        terms = round_up((int(rank.max()) >> bits) + 1, self._multiple)
        batch, lane = np.divmod((rows.astype(np.int64) << bits) + rank % (1 << bits), WARP)
        entries = np.zeros(((batch.max() + 1) * terms, WARP), self._entry)
        fields = weights.real, weights.imag, indices, ranks(indices) == 0
        for name, values in zip(self._entry.names or (), fields, strict=True):
            entries[name][batch * terms + (rank >> bits), lane] = values
        self.entries.append(entries)
        return _Block(int(rows.max()) + 1, start, terms, bits)

    def deal(self, star: int, block: _Block, first: int, origin: int, slope: int) -> None:
        """Deal a star's rows out to warps, with the fields of a `Batch`."""
        rows, start, terms, bits = block
        for i in range(0, rows, WARP >> bits):
            entries = start + (i << bits) * terms, terms, bits
            items = first + i, min(rows - i, WARP >> bits)
            self.batches.append((star, *entries, *items, origin, slope + i))

    def tables(self, name: str) -> dict[str, Array]:
        """Return its arrays, each under a prefix."""
        entries = np.vstack(self.entries, dtype=self._entry)
        return {f"{name}_batches": np.array(self.batches, np.int32), f"{name}_entries": entries}


def gradient_tables(
    problem: LayeredProblem, firsts: Array, width: int, is_shifted: Array
) -> dict[str, Array]:
    """Return the tables for grids of samples that start at `firsts`. Like sensors share entries."""
    forward = _Matrix(problem.dtype, 8)
    backward = _Matrix(problem.dtype, 4)

    def lay_out(beam: Beam) -> tuple[Array, _Block, _Block]:
        count = beam.n_slopes // 2
        both = (beam.gradients[:count] + 1j * beam.gradients[count:]).tocoo()
        samples, numbers = np.unique(both.col, return_inverse=True)
        places = samples // beam.shape[1] * width + samples % beam.shape[1]
        ahead = forward.add(both.row, places[numbers], both.data)
        return places, ahead, backward.add(numbers, both.row, both.data)

    known: dict[Any, tuple[Array, _Block, _Block]] = {}
    stars = []
    used = []
    strips = []
    focus = []
    spot = 0
    sample = 0
    for k, beam in enumerate(problem.beams):
        if (key := (id(beam.grid), beam.samples, id(beam.pupil), beam.rotation)) not in known:
            known[key] = lay_out(beam)
        (places, ahead, back) = known[key]
        first_batch = len(forward.batches)
        forward.deal(k, ahead, spot, firsts[k], 2 * spot)
        backward.deal(k, back, sample, spot, 0)
        stars.append((ahead.rows, beam.ignored, first_batch, len(forward.batches)))
        used.append(firsts[k] + places)
        strips.append(_strips(k, firsts[k] if is_shifted[k] else -firsts[k], places, width))
        focus.append(low_modes(beam)[:, 2].reshape(2, -1).T)
        spot = spot + ahead.rows
        sample = sample + back.rows
    return {
        "stars": np.array(stars, np.int32),
        "used": np.concatenate(used).astype(np.int32),
        "strips": np.concatenate(strips),
        "focus": np.vstack(focus).astype(problem.dtype),
        **forward.tables("gradients"),
        **backward.tables("transposed"),
    }


def _strips(star: int, first: int, places: Array, width: int) -> Array:
    """Return the `Strip`s of kernels/rays.cu that hold a star's samples."""
    rows = places // width % STRIP
    tops = np.union1d(places - rows * width, places - rows * width + 1)
    used = np.bincount(np.searchsorted(tops, places - rows * width), 1 << rows, len(tops))
    return np.column_stack(np.broadcast_arrays(star, used, tops, first)).astype(np.int32)
