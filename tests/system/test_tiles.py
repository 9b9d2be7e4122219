"""The GPU's tables, run by NumPy and held against dense algebra. No CUDA is involved."""

from dataclasses import replace

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.backends.cuda.tiles import closures, patches, tables
from frim_gpu.backends.cuda.tiles.patches import PARTS
from frim_gpu.backends.cuda.tiles.stages import WARP
from frim_gpu.backends.cuda.tiles.tables import GROUP_BITS
from tests import oracles

FACTORS = {
    "frim": (fg.FRiM(), "u"),
    "asap": (fg.ASAP(), "u"),
    "wide rows": (fg.ASAP(radius=14.0), "u"),
    "lexicographic": (fg.ASAP(4, "lexicographic"), "u"),
    "frim on w": (fg.FRiM(), "w"),
    "asap on w": (fg.ASAP(), "w"),
}


def problem_of(mask, prior, unknowns="u"):
    options = {"unknowns": unknowns, "preconditioner": None}
    sensor = fg.ShackHartmann(mask)
    return fg.Reconstructor(sensor, fg.Kolmogorov(1), 1, prior, "numpy", "f8", **options)._problem


def add_rows(terms, targets, values):
    """Sum each aligned group of threads, as a warp's shuffles do."""
    widths = 1 << (targets % 2**GROUP_BITS).astype(int)
    leaders = np.flatnonzero(np.arange(len(terms)) % widths == 0)
    assert np.array_equal(np.diff(leaders, append=len(terms)), widths[leaders])
    assert (widths <= widths[np.arange(len(terms)) // WARP * WARP]).all()
    values[targets[leaders] >> GROUP_BITS] = np.add.reduceat(terms, leaders)


def sweep(tiles, t, start, stop, values):
    stages = np.repeat(tiles.slices[t] >> GROUP_BITS, WARP)[start:stop]
    for stage in np.unique(stages):
        tasks = tiles.tasks[t, start:stop][stages == stage]
        is_idle = tasks["target"] % 2**GROUP_BITS == tables.IDLE
        assert not is_idle[::WARP].any()
        tasks = tasks[~is_idle]
        # No thread reads what another writes in the same stage.
        own = tasks["target"][:, None] >> GROUP_BITS
        is_first = np.arange(len(tasks)) % (1 << tasks["target"] % 2**GROUP_BITS).astype(int) == 0
        is_own = (tasks["sources"] == own) & is_first[:, None]
        assert not np.isin(tasks["sources"][~is_own], own).any()
        terms = (tiles.kinds["at"][tasks["kind"]] * values[tasks["sources"]]).sum(axis=1)
        add_rows(terms, tasks["target"], values)


def apply(problem, tiles, dealt, z):
    """Return each patch's B z (for w, plus P z), and the phase that the tiles write."""
    phase, nodes = np.zeros(problem.index.size), dealt.records["nodes"]
    y = np.zeros((len(nodes), nodes.shape[1] + patches.SUMS))
    for t, record in enumerate(dealt.tiles):
        (n_unknowns, _, n_cells, middle, end), p = record["counts"], t // dealt.tiles_each
        index_map, cells = record["index_map"][:n_unknowns], record["cells"][:n_cells]
        values, own = np.full(tiles.n_values, np.nan), record["nodes"][:n_unknowns]
        values[-1] = 0
        values[:n_unknowns] = z[nodes["unknown"][p, own]]
        sweep(tiles, t, 0, middle, values)
        w = values[cells["corners"]]
        for k, offset in enumerate([0, 1, problem.index.shape[1], problem.index.shape[1] + 1]):
            np.add.at(phase, cells["place"] + offset, w[:, k] * (cells["writes"] >> k & 1))
        misfits = np.column_stack([w[:, 3] - w[:, 0], w[:, 1] - w[:, 2]]) / 2
        values[tiles.first_misfit :][: misfits.size] = misfits.ravel()
        sweep(tiles, t, middle, end, values)
        y[p, own] += index_map["gain"] * values[index_map["source"]]
    buffer = np.zeros(dealt.buffer)
    for p, (count, *_) in enumerate(dealt.records["counts"]):
        slots = nodes["code"][p, :count] >> 1
        buffer[slots[slots >= 0]] = y[p, :count][slots >= 0]
    for p, (_, _, count, _) in enumerate(dealt.records["counts"]):
        gathers = dealt.records["gathers"][p, :count]
        add_rows(buffer.reshape(-1, PARTS)[gathers["parts"]].sum(axis=1), gathers["target"], y[p])
    return y, phase.reshape(problem.index.shape)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [1, 3, 99])
@pytest.mark.parametrize("mask", ["spider", "wide", "single"])
@pytest.mark.parametrize("name", FACTORS)
def test_the_tables_apply_the_system(name, mask, blocks):
    mask = oracles.spider(19) if mask == "spider" else oracles.MASKS[mask]
    problem = problem_of(mask, *FACTORS[name])
    sensor, factor = problem.grid, problem.factor
    tiles = tables.pack(problem, closures.cut(problem, (4, 8)), np.uint16)
    dealt = patches.deal(problem, tiles, blocks)
    z = np.random.default_rng(0).normal(size=problem.size)
    found, phase = apply(problem, tiles, dealt, z)

    colour = oracles.dense(factor.K)[np.ix_(factor.order, factor.order)]
    to_phase = (colour if problem.whitened else np.eye(len(z)))[problem.index[sensor.nodes]]
    sense = oracles.fried(sensor) @ to_phase
    expected = sense.T @ sense @ z
    if not problem.whitened:
        expected += np.linalg.solve(colour.T, np.linalg.solve(colour, z))
    assert len(dealt.records) <= blocks
    assert np.allclose(phase[sensor.nodes], to_phase @ z)
    owners = np.zeros(problem.size)
    for record, y in zip(dealt.records, found, strict=True):
        nodes = record["nodes"][: record["counts"][0]]
        assert np.allclose(y[: len(nodes)], expected[nodes["unknown"]])
        owners[nodes["unknown"]] += nodes["code"] % 2
    assert owners.max() == 1
    assert np.allclose(expected[owners == 0], 0)


@pytest.mark.parametrize("prior", [fg.FRiM(), fg.ASAP()], ids=["frim", "asap"])
def test_the_tables_grow_like_the_sensor(prior):
    def bytes_per_subaperture(n):
        problem = problem_of(np.ones((n, n)), prior)
        tiles = tables.pack(problem, closures.cut(problem, (16, 16)), np.uint16)
        dealt = patches.deal(problem, tiles, 8)
        return sum(a.nbytes for a in (tiles.tasks, tiles.kinds, dealt.tiles, dealt.records)) / n**2

    assert bytes_per_subaperture(192) < 1.4 * bytes_per_subaperture(48)


def test_tiles_that_would_each_hold_most_of_the_pupil_are_not_built():
    problem = problem_of(np.ones((40, 40)), fg.ASAP(4, "lexicographic"))
    assert closures.cut(problem, (4, 4)) is None
    assert closures.cut(problem, (64, 64)).count == 1


def test_an_index_that_is_out_of_range_is_refused():
    problem = problem_of(np.ones((9, 9)), fg.FRiM())
    tiles = tables.pack(problem, closures.cut(problem, (4, 4)), np.uint16)
    with pytest.raises(ValueError, match="a tile's value is out of range"):
        tables._check(replace(tiles, n_values=tiles.n_values - 2), np.zeros(1))
    assert tables.pack(problem, tiles.cut, np.uint8) is None
