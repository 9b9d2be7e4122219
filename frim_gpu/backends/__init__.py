"""Back ends: one small protocol, and the choice among its implementations."""

import warnings
from importlib import import_module
from types import ModuleType

from frim_gpu.backends import parity
from frim_gpu.backends.centroids import Centroids
from frim_gpu.backends.cuda.backend import CudaBackend
from frim_gpu.backends.cuda.centroids import CudaCentroids
from frim_gpu.backends.cuda.device import Device
from frim_gpu.backends.cuda.pyramid import CudaPyramid
from frim_gpu.backends.numpy import NumpyBackend
from frim_gpu.backends.protocol import Backend, BackendUnavailableError
from frim_gpu.backends.pupils import Pupils
from frim_gpu.backends.pyramid import PyramidSlopes
from frim_gpu.backends.windows import Windows
from frim_gpu.system.layered.problem import as_one_layer
from frim_gpu.system.problem import Problem, SensorProblem, Tuning

NAMES = ("cuda", "numba", "numpy")
"""The back ends, in the order in which "auto" tries them."""

MAX_THREADS = 1024
"""The most threads that can be asked for."""


def select(
    name: str, problem: Problem, tuning: Tuning, device: int | None = None, threads: int = 1
) -> tuple[str, Backend, dict[str, str]]:
    """Build a back end. Return its name, itself, and why "auto" passed over the faster ones.

    "host" is "auto" without the GPU.
    """
    if name in NAMES:
        return name, _build(name, problem, tuning, device, threads), {}
    reasons: dict[str, str] = {}
    for candidate in NAMES[name == "host" : -1]:
        try:
            return candidate, _build(candidate, problem, tuning, device, threads), reasons
        except BackendUnavailableError as error:
            reasons[candidate] = str(error)
            if isinstance(error, parity.FaultyGpuError):
                warnings.warn(f"{error}; using the CPU", RuntimeWarning, stacklevel=4)
    return "numpy", NumpyBackend(problem, tuning), reasons


def select_centroids(name: str, windows: Windows) -> tuple[str, Centroids]:
    """Return the name of a centroider's back end, and that back end. "auto" is on the host."""
    if name == "cuda":
        return name, cuda_centroids(windows, Device(None))
    if module := _numba_module(name, "centroids"):
        return "numba", module.NumbaCentroids(windows)
    return "numpy", Centroids(windows)


def cuda_centroids(windows: Windows, device: Device) -> CudaCentroids:
    """Return CUDA's centroider once it has matched NumPy's in these very windows."""
    with parity.blaming_gpu():
        centroids = CudaCentroids(windows, device)
        parity.require("centroider", parity.centroid_difference(centroids), "float32")
    return centroids


def select_pyramid(name: str, pupils: Pupils) -> tuple[str, PyramidSlopes]:
    """Return the same for a pyramid. CUDA's has matched NumPy's in these very pupils."""
    if name == "cuda":
        device = Device(None)
        with parity.blaming_gpu():
            pyramid = CudaPyramid(pupils, device)
            parity.require("pyramid", parity.pyramid_difference(pyramid), "float32")
        return name, pyramid
    if module := _numba_module(name, "pyramid"):
        return "numba", module.NumbaPyramid(pupils)
    return "numpy", PyramidSlopes(pupils)


def _numba_module(name: str, module: str) -> ModuleType | None:
    """Return one of Numba's, unless the back end's `name` rules that out, or lets it be missing."""
    try:
        return None if name == "numpy" else import_module(f"frim_gpu.backends.numba.{module}")
    except ImportError as error:
        if name == "numba":
            raise BackendUnavailableError(f"Numba cannot be used: {error}") from error
        return None


def _build(
    name: str, problem: Problem, tuning: Tuning, device: int | None, threads: int
) -> Backend:
    if name != "numpy" and isinstance(problem, SensorProblem) and problem.operator is not None:
        if tuning.tracking.step or not problem.whitened:
            raise BackendUnavailableError(
                f'{name} has tracking and unknowns="w" only for a sensor in Fried geometry'
            )
        problem = as_one_layer(problem)
    if name == "cuda":
        return _proven_cuda(problem, tuning, device)
    if name == "numba":
        try:
            from frim_gpu.backends.numba.backend import NumbaBackend
        except ImportError as error:
            raise BackendUnavailableError(f"Numba cannot be used: {error}") from error
        return NumbaBackend(problem, tuning, threads)
    return NumpyBackend(problem, tuning)


def _proven_cuda(problem: Problem, tuning: Tuning, index: int | None) -> Backend:
    """Return the CUDA back end once it has matched NumPy on this very problem."""
    with parity.blaming_gpu():
        backend = CudaBackend(problem, tuning, Device(index))
        parity.require("solver", backend.difference(), problem.dtype)
    return backend
