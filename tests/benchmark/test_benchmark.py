"""That the benchmark solves what it claims to. No speed is asserted."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from bench.low_rank.product import LowRankProduct, TiledMatrix
from frim_gpu.benchmark.peers import DENSE, DENSE_BATCH, DIRECT, MULTIGRID, fourier, peers
from frim_gpu.benchmark.survey import contenders
from frim_gpu.benchmark.workload import Workload
from tests.emulator import standin


@pytest.mark.slow
def test_every_contender_reaches_its_error(cli):
    assert "frim numba, step to 25%" in cli(
        "bench --sizes 16 --seconds 0.01 -o a.json --plot a.png"
    )
    rows = {row["name"]: row for row in json.loads(Path("a.json").read_text())["results"]}
    best = rows[DIRECT]["error_rad2"]
    assert rows[DENSE]["error_rad2"] == pytest.approx(best, rel=1e-3)
    assert (
        rows["frim numba, tracking step"]["error_rad2"]
        < rows["frim numba, step to 25%"]["error_rad2"]
    )
    batch, dense = (rows[name]["median_us"] for name in ("frim numba, batch to 5%", DENSE_BATCH))
    assert rows["frim numba, batch to 5%"]["over_dense"] == dense / batch
    for name in ("frim numba, batch to 5%", "asap numpy, from zero to 5%", MULTIGRID):
        assert rows[name]["error_rad2"] == pytest.approx(best, rel=0.1)
    assert Path("a.png").stat().st_size > 10_000
    cli.refuses("bench --sizes 5000", saying="at most 1024")


def test_the_fft_peer_inverts_slopes_that_vanish_at_the_rim():
    work = Workload(32, noise=1e-3, frames=1)
    y, x = np.indices((33, 33))
    bump = np.exp(-((x - 26) ** 2 + (y - 16) ** 2) / 4)
    found = fourier(work)(work.sensor.slopes(bump))
    assert (found - bump)[work.sensor.nodes].std() < 0.02 * bump[work.sensor.nodes].std()


@pytest.mark.slow
@pytest.mark.emulated
def test_the_gpu_rows_run(monkeypatch):
    machine = standin.install(monkeypatch)
    monkeypatch.setattr("frim_gpu.benchmark.workload._BATCH_NODES", 1)
    resident = [c for c in contenders(Workload(6), ["cuda"]) if "no transfer" in c.name]
    machine.counts.clear()
    assert len([contender.clock(contender.call) for contender in resident]) == 10
    assert not machine.counts["to host"] + machine.counts["to device"]


@pytest.mark.emulated
def test_a_missing_cublas_costs_only_its_row(monkeypatch):
    standin.install(monkeypatch)
    monkeypatch.setattr(standin.cupy, "dot", lambda *_: __import__("libcublas"))
    with pytest.warns(UserWarning, match="no row for cuBLAS.*libcublas"):
        names = [contender.name for contender in peers(Workload(6, frames=2), gpu=True)]
    assert names[-1] == DENSE_BATCH


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_the_tile_low_rank_peer_is_the_product_of_its_matrix(threads):
    random = np.random.default_rng(0)
    rows, columns = (random.uniform(0, 1, (n, 2)) for n in (150, 333))
    matrix = np.exp(-cdist(rows, columns)).astype(np.float32)
    slopes = random.normal(size=333).astype(np.float32)
    tiled = TiledMatrix(matrix, rows, columns, (32, 64))
    assert np.allclose(LowRankProduct(tiled, 0, threads)(slopes), matrix @ slopes, atol=1e-3)
    compressed = LowRankProduct(tiled, 0.03, threads)
    assert compressed.compression > 2
    assert np.std(compressed(slopes) - matrix @ slopes) < 0.05
