"""The tiles as plain arrays: tasks for a block's registers, and a record for its shared memory.

The record types mirror their namesakes in kernels/.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from frim_gpu.backends.cuda.tiles.closures import STRIP, Cut
from frim_gpu.backends.cuda.tiles.stages import TERMS, WARP, Rows, program, thread_bits
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import ranks
from frim_gpu.system.layered.problem import LayeredProblem
from frim_gpu.system.problem import Problem, SensorProblem

GROUP_BITS = 3
"""The low bits of a target, which hold log₂ of the number of threads that share its sum."""

IDLE = 2**GROUP_BITS - 1
"""Those bits in a spare task. So wide a row would start before the warp, so no thread writes it."""


@dataclass(frozen=True, eq=False)
class Tiles:
    """The tables of all the tiles, padded to one size.

    Attributes
    ----------
    cut : Cut
    records : (tiles,) structured
        "counts" of unknowns, nodes, cells, tasks going down, and tasks in all. "index_map",
        one for each unknown, with the value and gain that give its adjoint. "nodes", for
        `deal` to fill in. "cells".
    tasks : (tiles, tasks) structured
        Stage by stage, each in whole warps. A spare task reads the last value, which is zero.
    kinds : (kinds,) structured
        The tasks' distinct weights.
    slices : (tiles, tasks / 32) int32
        The stage of each warp's tasks, with log₂ of its widest row's threads in the low bits.
    first_node, first_misfit, n_values : int
        The layout of a tile's values, which start with its unknowns.
    """

    cut: Cut
    records: Array
    tasks: Array
    kinds: Array
    slices: Array
    first_node: int
    first_misfit: int
    n_values: int


def round_up(size: Any, multiple: int) -> Any:
    """Return a size, or an array of them, padded to a whole multiple."""
    return size + -size % multiple


def aligned(fields: list[tuple[Any, ...]]) -> np.dtype:
    """Return a record type whose size, and each of whose arrays of records, suit 16-byte loads."""
    formats = [np.dtype((kind, *shape) if shape else kind) for _, kind, *shape in fields]
    offsets = []
    end = 0
    for kind in formats:
        offsets.append(round_up(end, 16 if kind.base.names else kind.base.itemsize))
        end = offsets[-1] + kind.itemsize
    layout: Any = {"names": [field[0] for field in fields], "formats": formats, "offsets": offsets}
    layout["itemsize"] = round_up(end, 16)
    return np.dtype(layout)


def pack(problem: Problem, cut: Cut, index: type[np.unsignedinteger]) -> Tiles | None:
    """Build the tables, unless a tile has more values than this unsigned type can index."""
    steps = program(problem, cut)
    real = problem.dtype
    counts = np.array([np.bincount(tiles, minlength=cut.count) for tiles in steps.tiles])
    firsts = np.cumsum([0, *counts.max(axis=1)])
    first_node, first_misfit, spare = map(int, firsts[1:])
    if spare << GROUP_BITS > np.iinfo(index).max:
        return None
    tile_of = np.concatenate(steps.tiles)
    local = np.concatenate([firsts[kind] + ranks(tiles) for kind, tiles in enumerate(steps.tiles)])

    down, up = (np.unique(rows.stages, return_inverse=True)[1] for rows in (steps.down, steps.up))
    n_down = int(down.max()) + 1
    sweeps = steps.down._replace(stages=down), steps.up._replace(stages=n_down + up)
    bounds, places = _schedule(sweeps, tile_of, cut.count)
    task = aligned([("sources", index, TERMS), ("target", index), ("kind", np.int32)])
    tasks = np.zeros((cut.count, bounds.max()), task)
    tasks["sources"] = spare
    tasks["target"] = spare << GROUP_BITS | IDLE
    weights = np.zeros(tasks.shape, aligned([("at", real, TERMS)]))
    for rows, first in zip(sweeps, places, strict=True):
        _fill_tasks(tasks, weights["at"], rows, first, tile_of, local)
    kinds, tasks["kind"] = _distinct(weights)
    starts = np.arange(0, tasks.shape[1], WARP)
    stages = np.array([np.searchsorted(row, starts, "right") - 1 for row in bounds])
    slices = stages << GROUP_BITS | tasks["target"][:, ::WARP] % 2**GROUP_BITS

    entry = np.dtype([("gain", real), ("source", np.int32)], align=True)
    if isinstance(problem, LayeredProblem):
        cell_tiles, cells = _crossings(problem, cut, local[steps.corners], index, spare)
    else:
        assert isinstance(problem, SensorProblem)
        cell_tiles = cut.cell_tiles
        cells = _subapertures(problem, cut, local[steps.corners], index)
    n_cells = np.bincount(cell_tiles, minlength=cut.count)
    tables = [
        ("index_map", entry, first_node),
        ("nodes", np.int32, first_node),
        ("cells", cells.dtype, n_cells.max()),
    ]
    records = np.zeros(cut.count, aligned([("counts", np.int32, 5), *tables]))
    records["counts"] = np.column_stack([*counts[:2], n_cells, bounds[:, [n_down, -1]]])
    results = steps.results.tocoo()
    at = tile_of[results.row], local[results.row]
    records["index_map"]["gain"][at] = results.data
    records["index_map"]["source"][at] = local[results.col]
    records["cells"][cell_tiles, ranks(cell_tiles)] = cells

    tiles = Tiles(
        cut, records, tasks, kinds, slices.astype(np.int32), first_node, first_misfit, spare + 1
    )
    _check(tiles, local[steps.corners])
    return tiles


def _schedule(sweeps: tuple[Rows, Rows], tile_of: Array, count: int) -> tuple[Array, list[Array]]:
    """Return the bounds of each tile's stages, and the first task of each row of each sweep.

    Wide rows go first in a stage, so that the threads of every row lie aligned within a warp.
    """
    tiles = np.concatenate([tile_of[rows.targets] for rows in sweeps])
    stages = np.concatenate([rows.stages for rows in sweeps])
    threads = 1 << thread_bits(np.concatenate([np.diff(rows.matrix.indptr) for rows in sweeps]))
    sizes = np.zeros((count, stages.max() + 1), np.int64)
    np.add.at(sizes, (tiles, stages), threads)
    bounds = np.pad(round_up(sizes, WARP), [(0, 0), (1, 0)]).cumsum(axis=1)
    order = np.lexsort([-threads, stages, tiles])
    first = np.empty_like(threads)
    first[order] = np.cumsum(threads[order]) - threads[order]
    first += (bounds[:, :-1] - (sizes.cumsum().reshape(sizes.shape) - sizes))[tiles, stages]
    return bounds, np.split(first, [len(sweeps[0].targets)])


def _fill_tasks(
    tasks: Array, weights: Array, rows: Rows, first: Array, tile_of: Array, local: Array
) -> None:
    """Deal each row's terms round its threads. A spare term keeps its source, with no weight.

    A row that adds to its target has that term first, so that one thread reads it and writes it.
    """
    matrix = rows.matrix
    lengths = np.diff(rows.matrix.indptr)
    bits = thread_bits(lengths)
    row = np.repeat(np.arange(len(bits)), 1 << bits)
    thread = ranks(row)
    at = tile_of[rows.targets[row]], first[row] + thread
    tasks["target"][at] = (local[rows.targets] << GROUP_BITS | bits)[row]
    owners = np.repeat(np.arange(len(lengths)), lengths)
    order = np.lexsort([matrix.indices != rows.targets[owners], owners])
    sources = np.append(local[matrix.indices[order]], 0)
    values = np.append(matrix.data[order], 0)
    for term in range(TERMS):
        offset = thread + (term << bits[row])
        real = offset < lengths[row]
        entry = matrix.indptr[row] + offset * real
        spare = tasks["sources"][(*at, term)]
        tasks["sources"][(*at, term)] = np.where(real, sources[entry], spare)
        weights[(*at, term)] = values[entry] * real + 0.0


def _distinct(weights: Array) -> tuple[Array, Array]:
    """Return the distinct records, in the order of their first use, and each task's among them."""
    flat = weights.ravel()
    _, firsts, which = np.unique(flat.view(f"V{flat.itemsize}"), True, True)
    return flat[np.sort(firsts)], np.argsort(np.argsort(firsts))[which].reshape(weights.shape)


def _subapertures(
    problem: SensorProblem, cut: Cut, values: Array, index: type[np.unsignedinteger]
) -> Array:
    """Say where each subaperture is, and at which of its corners it alone writes the phase."""
    kind = aligned([("corners", index, 4), ("place", np.int32), ("writes", np.int32)])
    cells = np.zeros(len(values), kind)
    writes = np.zeros(values.size, bool)
    writes[np.unique(cut.cell_nodes, return_index=True)[1]] = True
    cells["corners"] = values
    cells["writes"] = writes.reshape(-1, 4) @ [1, 2, 4, 8]
    cells["place"] = np.ravel_multi_index(np.nonzero(problem.grid.mask), problem.index.shape)
    return cells


def _crossings(
    problem: LayeredProblem, cut: Cut, values: Array, index: type[np.unsignedinteger], spare: int
) -> tuple[Array, Array]:
    """Return the tile of each strip of nodes, and the strips as kernels/rays.cu takes them."""
    layer, row, column = problem.places[cut.cell_nodes[:, 0]].T
    keys = np.column_stack([cut.cell_tiles, layer, row // STRIP * STRIP, column])
    strips, strip = np.unique(
        np.vstack([keys, keys + np.eye(4, dtype=int)[3]]), False, True, axis=0
    )
    place = [(name, np.uint16) for name in ("row", "column", "layer")]
    cells = np.zeros(len(strips), aligned([("values", index, STRIP), *place]))
    tiles, cells["layer"], cells["row"], cells["column"] = strips.T
    cells["values"] = spare
    cells["values"][strip[: len(keys)], row % STRIP] = values[:, 0]
    return tiles, cells


def _check(tiles: Tiles, read: Array) -> None:
    """Check every index once, since the kernel does not."""
    tasks = tiles.tasks
    index_map = tiles.records["index_map"]
    for indices in (tasks["sources"], tasks["target"] >> GROUP_BITS, index_map["source"], read):
        check_range("a tile's value", indices, tiles.n_values)
    check_range("a task's weights", tasks["kind"], len(tiles.kinds))
    check_range("a tile's task", tiles.records["counts"][:, 3:], tasks.shape[1] + 1)


def check_range(name: str, indices: Array, stop: int, start: int = 0) -> None:
    """Refuse a table whose indices would lead the kernel astray."""
    if indices.size and not start <= indices.min() <= indices.max() < stop:
        raise ValueError(f"the index of {name} is out of range")
