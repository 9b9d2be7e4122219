"""Dealing the tiles out to blocks, and what the blocks then exchange.

A block's tiles form a patch. It holds one copy of each unknown that they need, and adds up their
adjoints. Where patches share an unknown, each writes its part to an exchange buffer in global
memory. After a grid barrier each adds up all the parts in the same order, so all copies keep the
same bits. The dot products of CG travel in the buffer too, as unknowns that every patch shares.
"""

from dataclasses import dataclass

import numpy as np

from frim_gpu.backends.cuda.tiles.stages import WARP, thread_bits
from frim_gpu.backends.cuda.tiles.tables import GROUP_BITS, Tiles, aligned, check_range, round_up
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import ranks
from frim_gpu.system.problem import Problem, SensorProblem

PARTS = 8
"""The parts of a shared unknown that one thread adds up."""

MAX_PATCHES = WARP * PARTS

SUMS = 4
"""The sums that every exchange carries, before one for each learned mode."""

_NODE = np.dtype([(name, np.int32) for name in ("unknown", "code")])
_GATHER = np.dtype([(name, np.int32) for name in ("parts", "target")])


@dataclass(frozen=True, eq=False)
class Patches:
    """The tables of all the patches, padded to one size.

    Attributes
    ----------
    tiles : (tiles,) structured
        The records of `Tiles`, whose "nodes" now name each unknown's in its patch.
    records : (patches,) structured
        "counts" of nodes, coarse nodes, gathers and tiles. "nodes", each with its unknown, and a
        code: twice its slot in the buffer or -1, plus 1 if this patch counts it in the sums.
        "gathers", each of `PARTS` slots. A target past the nodes is one of the sums.
    numbers : (tiles, cells) int32
        The number of each tile's subapertures in the sensor, or -1.
    tiles_each : int
        In every patch but the last.
    sum_slots : int
        The slots of each sum. The sums come first in the buffer.
    buffer : int
        The slots in all. Those that no patch writes must stay zero.
    first_coarse : int
        The target, past the sums, of the first coarse unknown's total.
    order : (N,) int
        The problem's number of each unknown. Here the coarsest come first.
    """

    tiles: Array
    records: Array
    numbers: Array
    tiles_each: int
    sum_slots: int
    buffer: int
    first_coarse: int
    order: Array


def deal(problem: Problem, tiles: Tiles, blocks: int, tracking: bool = False) -> Patches:
    """Deal the tiles out evenly, to as few blocks as will take no longer than this many.

    For `tracking`, every patch also gathers all the coarsest unknowns, padded to whole loads.
    """
    cut = tiles.cut
    size = problem.size
    sums = SUMS + len(problem.modes)
    each = -(-cut.count // min(blocks, MAX_PATCHES))
    count = -(-cut.count // each)
    order = np.append(problem.coarsest, np.setdiff1d(np.arange(size), problem.coarsest))
    renumbered = np.argsort(order)[cut.closures.indices]
    keys, node_of_copy = np.unique(cut.copy_tiles // each * size + renumbered, return_inverse=True)
    patch, unknown = np.divmod(keys, size)
    place = ranks(patch)
    turn = ranks(unknown)
    n_nodes = int(place.max()) + 1

    # What is shared is numbered with the sums first, and then the unknowns.
    holders = np.concatenate([np.full(sums, count), np.bincount(unknown, minlength=size)])
    bits = thread_bits(holders, PARTS)
    k = len(problem.coarsest) * tracking
    slots = np.where((holders > 1) | (np.arange(len(holders)) < sums + k), PARTS << bits, 0)
    first_slot = np.cumsum(slots) - slots
    shared = slots[sums + unknown] > 0

    first_coarse = round_up(n_nodes + sums, 4)
    padded = np.arange(round_up(k, 4))
    common = np.append(np.arange(sums), sums + padded.clip(max=k - 1))
    targets = np.append(n_nodes + np.arange(sums), first_coarse + padded)
    gathered = np.concatenate([np.tile(common, count), sums + unknown[shared]])
    gathers = _gathers(
        np.concatenate([np.repeat(np.arange(count), len(common)), patch[shared]]),
        np.concatenate([np.tile(targets, count), place[shared]]),
        first_slot[gathered],
        bits[gathered],
    )
    n_gathers = np.bincount(gathers[0])
    tables = [("nodes", _NODE, n_nodes), ("gathers", _GATHER, n_gathers.max())]
    records = np.zeros(count, aligned([("counts", np.int32, 4), *tables]))
    coarse = np.bincount(patch[unknown < len(problem.coarsest)], minlength=count)
    n_tiles = np.bincount(np.arange(cut.count) // each)
    records["counts"] = np.column_stack([np.bincount(patch), coarse, n_gathers, n_tiles])
    nodes = records["nodes"]
    at = (patch, place)
    nodes["unknown"][at] = unknown
    nodes["code"][at] = 2 * np.where(shared, first_slot[sums + unknown] + turn, -1) + (turn == 0)
    at = gathers[0], ranks(gathers[0])
    records["gathers"]["parts"][at], records["gathers"]["target"][at] = gathers[1:]

    linked = tiles.records.copy()
    linked["nodes"][cut.copy_tiles, ranks(cut.copy_tiles)] = place[node_of_copy]
    numbers = np.full(linked["cells"].shape, -1, np.int32)
    if isinstance(problem, SensorProblem):
        numbers[cut.cell_tiles, ranks(cut.cell_tiles)] = np.arange(len(cut.cell_tiles))

    buffer = int(slots.sum())
    check_range("a patch's node", linked["nodes"], n_nodes)
    check_range("an unknown", nodes["unknown"], size)
    check_range("a slot", nodes["code"] >> 1, buffer, -1)
    check_range("a gather's slots", records["gathers"]["parts"], buffer // PARTS)
    check_range("a gather's target", records["gathers"]["target"] >> GROUP_BITS, targets[-1] + 1)
    return Patches(linked, records, numbers, each, int(slots[0]), buffer, first_coarse, order)


def _gathers(patch: Array, target: Array, slot: Array, bits: Array) -> tuple[Array, Array, Array]:
    """Return the patch, parts and target of each thread, with the widest sums first."""
    order = np.lexsort([-bits, patch])
    row = np.repeat(order, 1 << bits[order])
    return patch[row], slot[row] // PARTS + ranks(row), target[row] << GROUP_BITS | bits[row]
