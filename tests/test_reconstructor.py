import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import frim_gpu as fg
from tests import oracles

SENSOR = fg.ShackHartmann.annular(12, 0.3)
TURBULENCE = fg.Kolmogorov(1.0)
SLOPES = np.random.default_rng(0).normal(size=(800, SENSOR.n_slopes))


def build(**options):
    return fg.Reconstructor(SENSOR, TURBULENCE, **{"backend": "numba", **options})


def test_the_control_matrix_is_the_converged_solve():
    rec = build(dtype="float64")
    rec.update(r0=0.5, noise=np.linspace(0.2, 1, SENSOR.n_slopes))
    found = (rec.control_matrix() @ SLOPES[0]).reshape(SENSOR.nodes.shape)
    assert oracles.relative(found, rec.reconstruct(SLOPES[0])) < 1e-6


def test_an_update_converges_like_a_rebuild():
    rec = build(iterations=4)
    rec.update(r0=0.3, noise=2.0)
    rebuilt = fg.Reconstructor(SENSOR, fg.Kolmogorov(0.3), 2.0, backend="numba", iterations=4)
    assert oracles.relative(rec.reconstruct(SLOPES[0]), rebuilt.reconstruct(SLOPES[0])) < 1e-4


def test_a_refused_update_changes_nothing():
    rec = build()
    before = rec.reconstruct(SLOPES[0])
    for change in ({"r0": 2.0, "noise": -1}, {"r0": 0, "noise": 1.0}, {"r0": 1e300}):
        with pytest.raises(ValueError, match=r"r0|noise"):
            rec.update(**change)
    assert (rec.r0, rec.noise) == (1.0, 0.3)
    assert np.array_equal(rec.reconstruct(SLOPES[0]), before)


def test_threads_do_not_change_a_result():
    rec = build(iterations=3)
    weights = abs(SLOPES[::-1])
    with ThreadPoolExecutor(4) as pool:
        singles = list(pool.map(lambda d, w: rec.reconstruct(d, weights=w), SLOPES, weights))
    assert np.array_equal(rec.reconstruct(SLOPES, weights=weights), singles)


class OnlyDLPack:
    """An array of a library that NumPy does not know."""

    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


def test_any_array_with_dlpack_will_do():
    rec, phase = build(iterations=2), np.zeros(SENSOR.nodes.shape)
    out = OnlyDLPack(phase)
    assert rec.step(OnlyDLPack(SLOPES[0]), out) is out
    assert np.array_equal(phase, rec.reconstruct(OnlyDLPack(SLOPES[:2]))[0])
    phase.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        rec.step(SLOPES[0], out)


@pytest.mark.parametrize("dtype", ["f4", ">f4", "f8"])
def test_step_allocates_no_array(dtype):
    sensor = fg.ShackHartmann.annular(64)
    rec = fg.Reconstructor(sensor, TURBULENCE, backend="numba")
    slopes, weights = np.ones((2, sensor.n_slopes), dtype)
    out = rec.step(slopes)
    tracemalloc.start()
    rec.step(slopes, out=out, weights=weights.astype("f4", copy=False) if dtype == "f4" else None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < out.nbytes / 4


def run_python(code, **environment):
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_everything_works_without_numba():
    output = run_python(
        "import sys; sys.modules['numba'] = sys.modules['cupy'] = None\n"
        "import frim_gpu as fg\n"
        "rec = fg.Reconstructor(fg.ShackHartmann([[1]]), fg.Kolmogorov(0.01))\n"
        "print(rec.backend, rec.reconstruct([2, 0]).round(2).tolist(), rec.skipped_backends)"
    )
    assert output.startswith("numpy [[-1.0, 1.0], [-1.0, 1.0]]")
    assert "Numba cannot be used" in output


@pytest.mark.slow
def test_no_vector_access_leaves_its_array(tmp_path):
    code = """
import numpy as np, frim_gpu as fg
for shape in [(1, 1), (2, 63), (31, 32), (64, 3), (33, 65), (30, 30), (130, 129)]:
    for prior, unknowns in [(fg.FRiM(), "u"), (fg.FRiM(), "w"), (fg.ASAP(), "u")]:
        sensor = fg.ShackHartmann(np.ones(shape, bool))
        rec = fg.Reconstructor(sensor, fg.Kolmogorov(1), backend="numba", iterations=1,
                               prior=prior, unknowns=unknowns)
        ones = np.ones(sensor.n_slopes)
        assert rec.step(ones, weights=ones).any() and rec.step(ones).any()
"""
    run_python(code, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path), NUMBA_OPT="0")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0}, "noise must be positive"),
        ({"noise": np.nan}, "noise must be finite"),
        ({"noise": [1, 2]}, "one per slope"),
        ({"noise": "1"}, "real numbers"),
        ({"backend": "gpu"}, "backend must be one of"),
        ({"dtype": "int32"}, "dtype must be one of"),
        ({"iterations": 0}, "at least 1"),
        ({"iterations": 2.5}, "whole number"),
        ({"prior": fg.FRiM}, "prior must be"),
        ({"prior": fg.FRiM().factor(fg.ShackHartmann.annular(16), TURBULENCE)}, "another grid"),
        ({"threads": 0}, "threads must be at least 1"),
        ({"coarse": "no"}, "coarse must be true or false"),
        ({"unknowns": "v"}, "unknowns must be one of"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.reconstruct(SLOPES[0, 1:]), rf"\({SENSOR.n_slopes},\).*got \(\d+,\)"),
        (lambda r: r.reconstruct(SLOPES[0] * 1j), "real numbers"),
        (lambda r: r.step(SLOPES[:2]), "must have shape"),
        (lambda r: r.step(SLOPES[0], out=np.zeros((3, 3))), "out must have shape"),
        (lambda r: r.step(SLOPES[0], out=np.zeros((13, 13), int)), "float array"),
        (lambda r: r.step(SLOPES[0], out=np.broadcast_to(0.0, (13, 13))), "read-only"),
        (lambda r: r.step(SLOPES[0], weights=SLOPES[0]), "weights must be between"),
        (lambda r: r.step(SLOPES[0], weights=SLOPES[0] * np.nan), "weights must be between"),
        (lambda r: r.reconstruct(SLOPES[:3], weights=abs(SLOPES[:2])), "slopes' shape"),
    ],
)
def test_bad_frames_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(build())
