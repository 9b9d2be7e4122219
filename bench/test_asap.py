"""ASAP's set-up time, and its triangular solve against SciPy's."""

import numba
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

import frim_gpu as fg
from frim_gpu.backends.numba import simd, triangular
from frim_gpu.backends.schedule import slice_matrix
from frim_gpu.priors.asap.prior import ORDERINGS

TURBULENCE = fg.VonKarman(1.0, 100.0)
PRIORS = {name: fg.ASAP(ordering=name) for name in ORDERINGS} | {"radius": fg.ASAP(radius=2.3)}


@pytest.mark.parametrize("n", [64, 192])
@pytest.mark.parametrize("name", PRIORS)
def test_set_up(benchmark, name, n):
    benchmark.group = f"ASAP set-up, {name}"
    sensor = fg.ShackHartmann.annular(n, 1 / 3)
    factor = benchmark.pedantic(PRIORS[name].factor, (sensor, TURBULENCE), rounds=3)
    assert len(factor.points) == sensor.nodes.sum()


@numba.njit
def solve_in_place(matrix, x):
    triangular.accumulate(0, len(matrix.rows), matrix, x, x, 1.0)


@pytest.mark.parametrize("way", ["numba", "splu", "spsolve_triangular", "csr per level"])
def test_triangular_solve(benchmark, way):
    """Solve (I − A) w = u at n = 128 in float32."""
    benchmark.group = "triangular solve"
    built = fg.ASAP().factor(fg.ShackHartmann.annular(128, 1 / 3), TURBULENCE).recursion
    parents = built.parents.astype(np.float32)
    size = built.levels[-1]
    identity = sparse.eye_array(size, dtype=np.float32, format="csr")
    system = (identity - parents).tocsc()
    u = np.ones(size, np.float32)
    sliced = slice_matrix(parents, built.levels, simd.LANES, u.dtype)
    work = simd.zeros(size + simd.LANES, u.dtype)

    def compiled(u):
        work[:size] = u
        solve_in_place(sliced, work)
        return work[:size]

    solve = {
        "numba": compiled,
        "splu": splu(system, permc_spec="NATURAL", diag_pivot_thresh=0).solve,
        "spsolve_triangular": lambda u: spsolve_triangular(system, u, unit_diagonal=True),
        "csr per level": type(built)(built.levels, parents, identity).colour,
    }[way]
    assert np.allclose(system @ solve(u), u, atol=1e-3)
    benchmark(solve, u)
