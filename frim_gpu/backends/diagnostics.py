"""Which back ends work on this machine, and how each kernel compares with NumPy."""

import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from itertools import product

import numpy as np

from frim_gpu import __version__, backends
from frim_gpu.backends import parity
from frim_gpu.backends.cuda.backend import CudaBackend
from frim_gpu.backends.cuda.device import NOTHING, PATCH, VALUES, Device
from frim_gpu.backends.cuda.driver import find_driver
from frim_gpu.backends.protocol import BackendUnavailableError
from frim_gpu.priors import PRIORS
from frim_gpu.sensor import ShackHartmann
from frim_gpu.system.problem import SensorProblem, Tuning
from frim_gpu.system.setup import set_up
from frim_gpu.turbulence import Kolmogorov


def environment() -> list[str]:
    """Describe the machine and the packages, with nothing that identifies a user."""
    packages = {dist.name.lower(): dist.version for dist in metadata.distributions() if dist.name}
    for_gpu = sorted(name for name in packages if name.startswith(("cupy", "nvidia-cuda-nvrtc")))
    versions = (
        f"{name} {packages[name]}" if name in packages else f"no {name}"
        for name in ["numpy", "scipy", "numba", *(for_gpu or ["cupy"])]
    )
    return [
        f"frim-gpu {__version__}, Python {platform.python_version()}",
        f"{platform.system()} {platform.machine()}, {find_driver() or 'no NVIDIA GPU'}",
        ", ".join(versions),
    ]


def examine(device_index: int | None) -> Iterator[tuple[str, bool]]:
    """Yield lines of a report, each with whether it shows a fault."""
    yield "numpy: works, and is the reference", False
    try:
        backends.select("numba", *_trial("float32", "frim", True))
    except BackendUnavailableError as error:
        yield f"numba: unavailable: {error}", False
    else:
        yield "numba: available", False
        yield from _compare("", _numba_difference)
    try:
        device = Device(device_index)
    except BackendUnavailableError as error:
        if driver := find_driver():
            yield (
                f"cuda: FAILED: {error}. This machine needs the 'cuda{driver.toolkit}' extra",
                True,
            )
        else:
            yield f"cuda: unavailable: {error}", False
    else:
        yield f"cuda: {device}", False
        for most, name in {PATCH: "patch", VALUES: "values", NOTHING: "nothing"}.items():
            yield from _compare(f"{name} shared, ", partial(_cuda_difference, device, most))


def _numba_difference(problem: SensorProblem, tuning: Tuning) -> float:
    return parity.difference(backends.select("numba", problem, tuning)[1], problem, tuning)


def _cuda_difference(device: Device, most: int, problem: SensorProblem, tuning: Tuning) -> float:
    return CudaBackend(problem, tuning, device, most).difference(tuning)


def _compare(
    label: str, measure: Callable[[SensorProblem, Tuning], float]
) -> Iterator[tuple[str, bool]]:
    for dtype, (prior, unknowns) in product(
        parity.LIMITS, [("frim", "u"), ("asap", "u"), ("frim", "w")]
    ):
        try:
            difference = measure(*_trial(dtype, prior, unknowns == "u"))
            faulty = not difference <= parity.LIMITS[dtype]
            verdict = f"{difference:.1e} from numpy: {'MISMATCH' if faulty else 'ok'}"
        except Exception as error:  # Whatever it is, the report must show it and go on.
            faulty = True
            verdict = f"FAILED: {type(error).__name__}: {error}"
        yield f"  {label}{dtype} {prior} {unknowns}: {verdict}", faulty


def _trial(dtype: str, prior: str, whitened: bool) -> tuple[SensorProblem, Tuning]:
    sensor = ShackHartmann(ShackHartmann.annular(26, 0.3).mask[3:])
    factor = PRIORS[prior].factor(sensor, Kolmogorov(1.0))
    problem = SensorProblem.build(sensor, factor, np.dtype(dtype), parity.ITERATIONS, 0.0, whitened)
    weights = np.ones(sensor.n_slopes)
    problem, tuner = set_up(problem, weights, 0.1, "optimal", coarse=whitened)
    return problem, tuner.tune(weights, 0.1)
