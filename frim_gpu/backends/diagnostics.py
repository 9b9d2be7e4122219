"""Which back ends work on this machine, and how each kernel compares with NumPy."""

import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from itertools import product

import numpy as np
from scipy import sparse

from frim_gpu import __version__, backends
from frim_gpu.backends import parity
from frim_gpu.backends.cuda.backend import CudaBackend
from frim_gpu.backends.cuda.device import NOTHING, PATCH, VALUES, Device
from frim_gpu.backends.cuda.driver import find_driver
from frim_gpu.backends.protocol import BackendUnavailableError
from frim_gpu.priors import PRIORS
from frim_gpu.sensor import ShackHartmann
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.operators import Configuration, Operator
from frim_gpu.system.problem import SensorProblem, Tuning
from frim_gpu.system.setup import set_up, with_tracking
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
        backends.select("numba", *_trial("float32", "frim", "u"))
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
    backend = backends.select("numba", problem, tuning)[1]
    found = [parity.difference(backend, problem, tuning)]
    if tuning.tracking.step:
        found.append(parity.law_difference(backend.law(_trial_law(problem.sensor)), backend))
    return float(np.max(found))


def _cuda_difference(device: Device, most: int, problem: SensorProblem, tuning: Tuning) -> float:
    backend = CudaBackend(problem, tuning, device, most)
    if not tuning.tracking.step:
        return backend.difference()
    law = backend.untried_law(_trial_law(problem.sensor))
    return float(np.max([backend.difference(), backend.difference(law)]))


def _compare(
    label: str, measure: Callable[[SensorProblem, Tuning], float]
) -> Iterator[tuple[str, bool]]:
    forms = ("frim", "u"), ("asap", "u"), ("frim", "w"), ("frim", "control")
    for dtype, (prior, form) in product(parity.LIMITS, forms):
        try:
            difference = measure(*_trial(dtype, prior, form))
            faulty = not difference <= parity.LIMITS[dtype]
            verdict = f"{difference:.1e} from numpy: {'MISMATCH' if faulty else 'ok'}"
        except Exception as error:  # Whatever it is, the report must show it and go on.
            faulty = True
            verdict = f"FAILED: {type(error).__name__}: {error}"
        yield f"  {label}{dtype} {prior} {form}: {verdict}", faulty


def _trial(dtype: str, prior: str, form: str) -> tuple[SensorProblem, Tuning]:
    """The form is the unknowns, or "control" for tracking steps within a law."""
    whitened = form != "w"
    sensor = ShackHartmann(ShackHartmann.annular(26, 0.3).mask[3:])
    factor = PRIORS[prior].factor(sensor, Kolmogorov(1.0))
    problem = SensorProblem.build(sensor, factor, np.dtype(dtype), parity.ITERATIONS, 0.0, whitened)
    weights = np.ones(sensor.n_slopes)
    problem, tuner = set_up(problem, weights, 0.1, "optimal", coarse=whitened)
    tuner = with_tracking(problem, tuner) if form == "control" else tuner
    return problem, tuner.tune(weights, 0.1)


def _trial_law(sensor: ShackHartmann) -> Configuration:
    """Return a law whose commands are the phase."""
    model = MeasurementModel.single(sensor, np.ones(1), 1.0)
    identity = Operator.of(sparse.eye_array(sensor.nodes.size, format="csr"))
    return Configuration(
        shape=sensor.nodes.shape,
        depth=2,
        on_surface=True,
        through_fit=True,
        sizes=np.ones(sensor.nodes.size),
        distant=model.distant,
        watched=np.array([range(40), [-1] * 40]),
        fit=identity,
        shapes=identity,
        interaction=Operator.of(model.sensing),
        descent=Operator.of(model.sensing.T),
        sampling=identity,
        extension=Operator.zero(0, sensor.nodes.size),
        features=Operator.zero(0, 0),
    )
