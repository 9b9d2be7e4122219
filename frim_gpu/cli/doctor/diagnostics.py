"""Which back ends work on this machine, and how each kernel compares with NumPy."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product

import numpy as np

from frim_gpu import backends
from frim_gpu.backends import parity
from frim_gpu.backends.cuda.backend import CudaBackend
from frim_gpu.backends.cuda.centroids import CudaCentroids
from frim_gpu.backends.cuda.device import NOTHING, PATCH, VALUES, Device
from frim_gpu.backends.cuda.driver import find_driver
from frim_gpu.backends.cuda.pyramid import CudaPyramid
from frim_gpu.backends.protocol import BackendUnavailableError
from frim_gpu.cli.doctor import cases
from frim_gpu.law.operators import Configuration
from frim_gpu.system.problem import Problem, Tuning

_FORMS = [("frim", "u"), ("asap", "u"), ("frim", "w"), ("frim", "control")]
_LAYERED = [("frim", "stars"), ("asap", "stars")]  # Numba would take minutes to compile these.


def examine(device_index: int | None) -> Iterator[tuple[str, bool]]:
    """Yield lines of a report, each with whether it shows a fault."""
    yield "numpy: works, and is the reference", False
    try:
        backends.select("numba", *_case("float32", "frim", "u")[:2])
    except BackendUnavailableError as error:
        yield f"numba: unavailable: {error}", False
    else:
        yield "numba: available", False
        yield from _compare("", _numba_difference, _FORMS)
        yield from _compare_cameras(None)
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
        for most, name in {PATCH: "most", VALUES: "values", NOTHING: "nothing"}.items():
            yield from _compare(
                f"{name} shared, ", partial(_cuda_difference, device, most), _FORMS + _LAYERED
            )
        yield from _compare_cameras(device)


@cache
def _case(dtype: str, prior: str, form: str) -> tuple[Problem, Tuning, Configuration | None]:
    solver = cases.solver(dtype, prior, form)
    law = cases.law(solver) if form in ("control", "stars") else None
    return *solver.system, law


def _numba_difference(problem: Problem, tuning: Tuning, law: Configuration | None) -> float:
    backend = backends.select("numba", problem, tuning)[1]
    differences = [parity.difference(backend, problem, tuning)]
    if law:
        differences.append(parity.law_difference(backend.law(law), backend))
    return float(np.max(differences))


def _cuda_difference(
    device: Device, most: int, problem: Problem, tuning: Tuning, law: Configuration | None
) -> float:
    backend = CudaBackend(problem, tuning, device, most)
    differences = [backend.difference()]
    if law:
        differences.append(backend.difference(backend.untried_law(law)))
    return float(np.max(differences))


def _compare(
    label: str, measure: Callable[..., float], forms: list[tuple[str, str]]
) -> Iterator[tuple[str, bool]]:
    for dtype, (prior, form) in product(parity.LIMITS, forms):
        trial = partial(lambda *case: measure(*_case(*case)), dtype, prior, form)
        yield _judge(f"{label}{dtype} {prior} {form}", dtype, trial)


def _judge(label: str, dtype: str, measure: Callable[[], float]) -> tuple[str, bool]:
    try:
        difference = measure()
        faulty = not difference <= parity.LIMITS[dtype]
        verdict = f"{difference:.1e} from numpy: {'MISMATCH' if faulty else 'ok'}"
    except Exception as error:  # Whatever it is, the report must show it and go on.
        faulty = True
        verdict = f"FAILED: {type(error).__name__}: {error}"
    return f"  {label}: {verdict}", faulty


def _compare_cameras(device: Device | None) -> Iterator[tuple[str, bool]]:
    yield _judge("float32 centroids", "float32", partial(_centroid_difference, device))
    yield _judge("float32 pyramid", "float32", partial(_pyramid_difference, device))


def _pyramid_difference(device: Device | None) -> float:
    if device:
        return parity.pyramid_difference(CudaPyramid(cases.pupils(), device))
    return parity.pyramid_difference(backends.select_pyramid("numba", cases.pupils())[1])


def _centroid_difference(device: Device | None) -> float:
    if device:
        return parity.centroid_difference(CudaCentroids(cases.windows(), device))
    return parity.centroid_difference(backends.select_centroids("numba", cases.windows())[1])
