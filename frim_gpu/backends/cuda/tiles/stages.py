"""A tile's share of A, as stages of gathers with a barrier after each.

A tile works on one array of values: its unknowns, its nodes, and a pair for each subaperture.
Going down, each stage finds some nodes from the values before them. The Fried operator then
leaves each subaperture's weighted misfit along its two diagonals. Going up, the transposed
stages run in reverse, and replace every value by its adjoint.

For the unknowns w, the "nodes" are the rows of K⁻¹ w, and the Fried operator reads the unknowns.
In tomography there are no pairs: the rays put each cell's adjoint in the place of its node.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from frim_gpu.backends.cuda.tiles.closures import Cut
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import ranks
from frim_gpu.system.problem import Problem

TERMS = 5
"""The terms that one thread adds up: those of a FRiM node. A longer row takes several threads."""

WARP = 32

_MERGED_THREADS = 128  # Levels share a stage while it needs no more threads than this.


class Rows(NamedTuple):
    """Gathers in all the tiles: `values[targets] = matrix @ values`, in the order of `stages`."""

    targets: Array
    stages: Array
    matrix: sparse.csr_array

    def select(self, which: Array) -> "Rows":
        """Return some of the rows."""
        return Rows(self.targets[which], self.stages[which], self.matrix[which])


class Program(NamedTuple):
    """The stages of all the tiles. Values are numbered by kind: unknowns, nodes, then misfits."""

    tiles: tuple[Array, Array, Array]  # The tile of each value of each kind.
    corners: Array  # The values of `Cut.cell_nodes`.
    down: Rows
    up: Rows
    results: sparse.csr_array  # One entry for each unknown: the value that ends as its adjoint.


def program(problem: Problem, cut: Cut) -> Program:
    """Schedule the tiles of a cut."""
    recursion = problem.recursion
    copies = cut.closures.nnz
    read = cut.copies(cut.cell_tiles[:, None], cut.cell_nodes)
    node_tiles = cut.copy_tiles if problem.whitened else cut.row_tiles
    first_misfit = copies + len(node_tiles)
    is_fried = read.shape[1] == 4
    width = first_misfit + (2 * len(read) if is_fried else 0)
    if problem.whitened:
        down = _solve_down(problem, cut, read, width)
        read = read + copies
    else:
        whitener = cut.restrict(recursion.whitener, node_tiles)
        whitener.resize(len(node_tiles), width)
        down = Rows(np.arange(copies, first_misfit), np.zeros(len(node_tiles), int), whitener)

    if is_fried:
        inputs = np.arange(first_misfit, width)
        signs = np.tile([1.0, -1.0], 2 * len(read))
        entries = signs, read[:, [3, 0, 1, 2]].ravel(), np.arange(0, len(signs) + 1, 2)
    else:
        inputs = read.ravel()
        entries = np.ones(len(read)), inputs, np.arange(len(read) + 1)
    sensing = sparse.csr_array(entries, (len(inputs), width))
    transposed = sparse.vstack([down.matrix, sensing], "csr").T.tocsr()
    sources = np.concatenate([down.targets, inputs])[transposed.indices]
    transposed = sparse.csr_array((transposed.data, sources, transposed.indptr), (width, width))

    # Most unknowns feed one node. Their adjoint is a multiple of that node's, and needs no stage.
    lengths = np.diff(transposed.indptr)
    last = down.stages.max()
    stages = np.full(width, last + 1)
    stages[down.targets] = last - down.stages
    gathered = lengths > (np.arange(width) < copies)
    gathered[down.targets] = problem.whitened  # Even one that nothing reads: its adjoint is zero.
    gathered[inputs[lengths[inputs] <= 1]] = False  # A node with no children has its adjoint.
    up = Rows(np.arange(width), stages, transposed).select(np.flatnonzero(gathered))
    summed = sparse.diags_array(1.0 * gathered[:copies], shape=(copies, width))
    results = sparse.diags_array(1.0 * ~gathered[:copies]) @ transposed[:copies] + summed
    tiles = cut.copy_tiles, node_tiles, np.repeat(cut.cell_tiles, 2 if is_fried else 0)
    return Program(tiles, read, _shorten(down), _shorten(up), results.tocsr())


def thread_bits(lengths: Array, each: int = TERMS) -> Array:
    """Return log₂ of the threads that share a sum of this length, with `each` terms apiece."""
    return np.ceil(np.log2(np.maximum(lengths / each, 1))).astype(np.int64)


def _solve_down(problem: Problem, cut: Cut, read: Array, width: int) -> Rows:
    """Return K by levels. Narrow ones are merged, since a barrier costs more than their work."""
    recursion = problem.recursion
    unknowns = cut.closures.indices
    copies = cut.closures.nnz
    gains, parents = (
        cut.restrict(matrix[unknowns], cut.copy_tiles)
        for matrix in (recursion.gains, recursion.parents)
    )
    nothing = sparse.csr_array((copies, width - 2 * copies))
    matrix = sparse.hstack([gains, parents, nothing], "csr")
    levels = np.searchsorted(recursion.levels, unknowns, "right") - 1
    last_use = np.zeros(copies, int)
    np.maximum.at(last_use, parents.indices, np.repeat(levels, np.diff(parents.indptr)))
    last_use[read] = len(recursion.levels)

    def fits(rows: Rows) -> bool:
        threads = 1 << thread_bits(np.diff(rows.matrix.indptr))
        return np.bincount(cut.copy_tiles[rows.targets - copies], threads).max() <= _MERGED_THREADS

    stages: list[Rows] = []
    order = np.argsort(levels, kind="stable")
    for nodes in np.split(order, np.flatnonzero(np.diff(levels[order])) + 1):
        level = Rows(nodes + copies, np.full(len(nodes), len(stages)), matrix[nodes])
        if stages and fits(level):
            needed = np.flatnonzero(last_use[stages[-1].targets - copies] > levels[nodes[0]])
            merged = _stack([stages[-1].select(needed), _substitute(level, stages[-1])])
            if fits(merged):
                stages[-1] = merged
                continue
        stages.append(level)
    return _stack(stages)


def _substitute(rows: Rows, earlier: Rows) -> Rows:
    """Rewrite rows in terms of what an earlier stage reads, so that they can join it."""
    inner = rows.matrix[:, earlier.targets]
    outer = rows.matrix.copy()
    outer.data[np.isin(outer.indices, earlier.targets)] = 0
    stages = np.full_like(rows.stages, earlier.stages[0])
    return Rows(rows.targets, stages, outer + inner @ earlier.matrix)


def _shorten(rows: Rows) -> Rows:
    """Continue any row that is too long for a warp in further stages, which add to its target."""
    lengths = np.diff(rows.matrix.indptr)
    room = WARP * TERMS - 1
    pieces = np.maximum(-(-lengths // room), 1)
    if pieces.max() == 1:
        return rows
    whole = np.repeat(np.arange(len(pieces)), pieces)
    piece = ranks(whole)
    starts = np.append(rows.matrix.indptr[whole] + room * piece, rows.matrix.nnz)
    shape = (len(whole), rows.matrix.shape[1])
    targets = rows.targets[whole]
    matrix = sparse.csr_array((rows.matrix.data, rows.matrix.indices, starts), shape)
    carried = sparse.csr_array((1.0 * (piece > 0), (np.arange(len(whole)), targets)), shape)
    return Rows(targets, rows.stages[whole] * pieces.max() + piece, matrix + carried)


def _stack(parts: list[Rows]) -> Rows:
    targets, stages, matrices = zip(*parts, strict=True)
    return Rows(np.concatenate(targets), np.concatenate(stages), sparse.vstack(matrices, "csr"))
