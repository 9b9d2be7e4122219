"""Latency against the dense product, in one run: `make bench`."""

import numpy as np
import pytest

import frim_gpu as fg

SENSOR = fg.ShackHartmann.annular(128, obscuration=1 / 3)
TURBULENCE = fg.Kolmogorov(1.0)
SLOPES = SENSOR.slopes(fg.FRiM().sample(SENSOR, TURBULENCE, seed=0)).astype(np.float32)


@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_ten_iterations(benchmark, backend):
    rec = fg.Reconstructor(SENSOR, TURBULENCE, 1.0, backend=backend, iterations=10)
    assert benchmark(rec.reconstruct, SLOPES).any()


def test_dense_product(benchmark):
    matrix = np.ones((SENSOR.nodes.sum(), SENSOR.n_slopes), np.float32)
    assert benchmark(matrix.dot, SLOPES).any()
