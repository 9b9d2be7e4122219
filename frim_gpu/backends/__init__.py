"""Back ends: one small protocol, and the choice among its implementations."""

from frim_gpu.backends.numpy import NumpyBackend
from frim_gpu.backends.protocol import Backend, BackendUnavailableError
from frim_gpu.problem import Problem, Tuning

NAMES = ("numba", "numpy")
"""The back ends, in the order in which "auto" tries them."""


def select(name: str, problem: Problem, tuning: Tuning) -> tuple[str, Backend, dict[str, str]]:
    """Build a back end. Return its name, itself, and why "auto" passed over the faster ones."""
    if name != "auto":
        return name, _build(name, problem, tuning), {}
    reasons: dict[str, str] = {}
    for candidate in NAMES[:-1]:
        try:
            return candidate, _build(candidate, problem, tuning), reasons
        except BackendUnavailableError as error:
            reasons[candidate] = str(error)
    return "numpy", NumpyBackend(problem, tuning), reasons


def _build(name: str, problem: Problem, tuning: Tuning) -> Backend:
    if name == "numba":
        try:
            from frim_gpu.backends.numba.backend import NumbaBackend
        except ImportError as error:
            raise BackendUnavailableError(f"Numba cannot be used: {error}") from error
        return NumbaBackend(problem, tuning)
    return NumpyBackend(problem, tuning)
