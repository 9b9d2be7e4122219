"""Other ways to reconstruct the same frames."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import fft
from scipy.sparse.linalg import cg

from frim_gpu.backends.cuda.device import Device
from frim_gpu.benchmark.timing import Contender, alternating, gpu_clock
from frim_gpu.benchmark.workload import Solve, Workload
from frim_gpu.grid import numbering
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import factorise

DENSE = "dense product"
DENSE_BATCH = "dense product, batch"
DIRECT = "sparse direct solve"
MULTIGRID = "CG with PyAMG, from zero to 5%"

_DENSE_BYTES = 2e9  # The largest matrix that is timed.
_TRUE_MATRIX = 2500  # Past this many nodes, computing the matrix would take longer than the rest.
_SPARSE_NODES, _MULTIGRID_NODES = 70_000, 25_000  # The latter is also past the dense matrix.


def peers(work: Workload, gpu: bool) -> Iterator[Contender]:
    """Yield the peers that are practical at this size, with cuBLAS if there is a `gpu`."""
    frames = work.slopes[:2]
    transform = fourier(work)
    yield Contender("FFT", alternating(transform, frames), work.error(transform))
    if work.sensor.nodes.size > _SPARSE_NODES:
        return

    rec = Reconstructor(work.sensor, work.turbulence, work.noise, backend="numpy")
    problem = rec._problem
    tuning = rec._tuning
    data, prior = problem.sparse_terms(tuning.weights)
    system = (data + tuning.ridge * prior).tocsr()
    transposed = problem.sensing.T.tocsr()
    factors = factorise(system)

    def direct(slopes: Array) -> Array:
        return factors.solve(transposed @ slopes)[problem.index]

    converged = work.error(direct)
    yield Contender(DIRECT, alternating(direct, frames), converged)

    if work.sensor.nodes.size > _MULTIGRID_NODES:
        return
    with suppress(ImportError):
        cycle = _multigrid(system, problem.factor.points[problem.factor.order])

        def multigrid(count: int, slopes: Array) -> Array:
            return cg(system, transposed @ slopes, rtol=0, maxiter=count, M=cycle)[0][problem.index]

        count = work.fewest_iterations(lambda k: partial(multigrid, k))
        solve = partial(multigrid, count)
        yield Contender(
            MULTIGRID, alternating(solve, frames), work.error(solve), facts={"iterations": count}
        )

    yield from _dense(work, rec, converged, gpu)


def fourier(work: Workload) -> Solve:
    """Return a Wiener filter for the Fried geometry, after Poyneer, Gavel and Brase (2002).

    Outside the pupil, x slopes are continued along y and y slopes along x, and a seam makes each
    row and column periodic. That is only approximate at the rim, which sets its error.
    """
    sensor = work.sensor
    n = len(work.sensor.mask)
    size = fft.next_fast_len(n + 2, real=True)
    number = numbering(sensor.mask)

    def continued(mask: Array, index: Array) -> Array:
        rows = np.arange(size)[:, None]
        nearest = [valid[abs(rows - valid).argmin(axis=1)] for valid in map(np.flatnonzero, mask.T)]
        return index[np.transpose(nearest), np.arange(n)]

    sources = (
        continued(sensor.mask, number),
        continued(sensor.mask.T, number.T).T + number.max() + 1,
    )
    y = np.exp(2j * np.pi * fft.fftfreq(size))[:, None]
    x = np.exp(2j * np.pi * fft.rfftfreq(size))
    response = np.array([(x - 1) * (y + 1) / 2, (y - 1) * (x + 1) / 2])
    frequency = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size))
    ridge = work.noise**2 / 0.0229 * frequency ** (11 / 3) + 1e-12
    wiener = (response.conj() / ((abs(response) ** 2).sum(axis=0) + ridge)).astype(np.complex64)

    def solve(slopes: Array) -> Array:
        maps = np.zeros((2, size, size), np.float32)
        maps[0, :, :n] = slopes[sources[0]]
        maps[1, :n] = slopes[sources[1]]
        maps[0, :, n], maps[1, n] = -maps[0].sum(axis=1), -maps[1].sum(axis=0)
        return fft.irfft2((fft.rfft2(maps) * wiener).sum(axis=0), (size, size))[: n + 1, : n + 1]

    return solve


def _multigrid(system: Any, points: Array) -> Any:
    import pyamg

    system = system.copy()
    system.indices, system.indptr = system.indices.astype(np.int32), system.indptr.astype(np.int32)
    unseen = np.column_stack([np.ones(len(points)), (-1) ** points.sum(axis=1)])  # Piston, waffle.
    return pyamg.smoothed_aggregation_solver(system, unseen).aspreconditioner()


def _dense(work: Workload, rec: Reconstructor, converged: float, gpu: bool) -> Iterator[Contender]:
    """The product by the pupil's rows of the control matrix, on all cores."""
    inside = work.sensor.nodes
    shape = int(inside.sum()), work.sensor.n_slopes
    if 4 * shape[0] * shape[1] > _DENSE_BYTES:
        return
    true = shape[0] <= _TRUE_MATRIX
    # Its time does not depend on its entries, and its error is that of the direct solve.
    matrix = rec.control_matrix()[inside.ravel()] if true else np.full(shape, 1e-3, np.float32)
    out = np.empty(shape[0], np.float32)
    phase = np.zeros(inside.shape)

    def solve(slopes: Array) -> Array:
        phase[inside] = matrix @ slopes
        return phase.copy()

    error = work.error(solve) if true else converged
    facts = {"memory_mb": matrix.nbytes / 1e6, "stand_in_matrix": not true}
    yield Contender(
        DENSE,
        alternating(matrix.dot, work.slopes[:2], out),
        error,
        facts=facts,
        settle=0.2,
    )
    batch = work.batch
    phases = np.empty((len(batch), shape[0]), np.float32)
    call = partial(np.matmul, batch, matrix.T, out=phases)
    yield Contender(DENSE_BATCH, call, error, len(batch), facts=facts, settle=0.2)
    if not gpu:
        return
    try:
        cupy = Device(None).cupy
        arrays = [cupy.asarray(a) for a in (matrix, work.slopes[0], out, batch, phases)]
        call = partial(cupy.dot, *arrays[:3])
        many = _on_tensor_cores(cupy, arrays[0], *arrays[3:])
        call()
        many()
    except Exception as failure:  # cuBLAS may be absent, and CuPy's errors share no base class.
        warnings.warn(f"no row for cuBLAS: {type(failure).__name__}: {failure}", stacklevel=1)
    else:
        yield Contender(f"{DENSE}, cuBLAS, no transfer", call, error, 1, gpu_clock(cupy), facts)
        name = f"{DENSE_BATCH}, cuBLAS TF32, no transfer"
        yield Contender(name, many, error, len(batch), gpu_clock(cupy), facts)


def _on_tensor_cores(cupy: Any, matrix: Any, slopes: Any, phases: Any) -> Callable[[], Any]:
    """Return a batch's product in TF32, if the GPU has it. That rounds far below the noise."""
    linalg = cupy._core._routines_linalg  # CuPy's public switch is read only as it is imported.

    def product() -> Any:
        usual = linalg.get_compute_type(np.float32)
        linalg.set_compute_type(np.float32, linalg.COMPUTE_TYPE_TF32)
        try:
            return cupy.dot(slopes, matrix.T, phases)
        finally:
            linalg.set_compute_type(np.float32, usual)

    return product
