"""Which back ends work on this machine, and how each kernel compares with NumPy."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from frim_gpu import backends
from frim_gpu.backends import parity
from frim_gpu.backends.cuda.backend import CudaBackend
from frim_gpu.backends.cuda.centroids import CudaCentroids
from frim_gpu.backends.cuda.device import NOTHING, PATCH, VALUES, Device
from frim_gpu.backends.cuda.driver import find_driver
from frim_gpu.backends.protocol import BackendUnavailableError
from frim_gpu.backends.windows import Windows, lay_out
from frim_gpu.law.operators import Configuration, Operator
from frim_gpu.priors import PRIORS
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.matrices import scatter
from frim_gpu.system.layered import setup as layered
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.system.layered.problem import LayeredProblem, build
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.problem import Problem, SensorProblem, Tuning
from frim_gpu.system.setup import set_up, with_tracking
from frim_gpu.turbulence import Kolmogorov

_FORMS = [("frim", "u"), ("asap", "u"), ("frim", "w"), ("frim", "control")]
_LAYERED = [("frim", "stars"), ("asap", "stars")]  # Numba would take minutes to compile these.


def examine(device_index: int | None) -> Iterator[tuple[str, bool]]:
    """Yield lines of a report, each with whether it shows a fault."""
    yield "numpy: works, and is the reference", False
    try:
        backends.select("numba", *_trial("float32", "frim", "u"))
    except BackendUnavailableError as error:
        yield f"numba: unavailable: {error}", False
    else:
        yield "numba: available", False
        yield from _compare("", _numba_difference, _FORMS)
        yield _judge("float32 centroids", "float32", partial(_centroid_difference, None))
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
        yield _judge("float32 centroids", "float32", partial(_centroid_difference, device))


def _numba_difference(problem: Problem, tuning: Tuning) -> float:
    backend = backends.select("numba", problem, tuning)[1]
    found = [parity.difference(backend, problem, tuning)]
    if tuning.tracking.step:
        found.append(parity.law_difference(backend.law(_trial_law(problem)), backend))
    return float(np.max(found))


def _cuda_difference(device: Device, most: int, problem: Problem, tuning: Tuning) -> float:
    backend = CudaBackend(problem, tuning, device, most)
    if isinstance(problem, SensorProblem) and not tuning.tracking.step:
        return backend.difference()
    law = backend.untried_law(_trial_law(problem))
    return float(np.max([backend.difference(), backend.difference(law)]))


def _compare(
    label: str, measure: Callable[[Problem, Tuning], float], forms: list[tuple[str, str]]
) -> Iterator[tuple[str, bool]]:
    for dtype, (prior, form) in product(parity.LIMITS, forms):
        trial = partial(lambda *case: measure(*_trial(*case)), dtype, prior, form)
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


def _centroid_difference(device: Device | None) -> float:
    places, ones = 7.3 * (np.argwhere(np.ones((9, 9))) + 1) @ [1j, 1], np.ones((74, 74))
    limits: Any = {"axis": 1j**0.1, "threshold": 0.1, "fraction": 0.01, "saturation": 200.0}
    windows = Windows((74, 74), **lay_out(places, 7, 3.0, ones, ones / 2), **limits)
    if device:
        return parity.centroid_difference(CudaCentroids(windows, device))
    return parity.centroid_difference(backends.select_centroids("numba", windows)[1])


def _trial(dtype: str, prior: str, form: str) -> tuple[Problem, Tuning]:
    """The form is the unknowns, "control" for tracking steps within a law, or "stars"."""
    if form == "stars":
        return _layered_trial(dtype, prior)
    whitened = form != "w"
    sensor = ShackHartmann(ShackHartmann.annular(26, 0.3).mask[3:])
    factor = PRIORS[prior].factor(sensor, Kolmogorov(1.0))
    problem = SensorProblem.build(sensor, factor, np.dtype(dtype), parity.ITERATIONS, 0.0, whitened)
    weights = np.ones(sensor.n_slopes)
    problem, tuner = set_up(problem, weights, 0.1, "optimal", coarse=whitened)
    tuner = with_tracking(problem, tuner) if form == "control" else tuner
    return problem, tuner.tune(weights, 0.1)


def _layered_trial(dtype: str, prior: str) -> tuple[Problem, Tuning]:
    """Two lasers with elongated spots, and a natural star, on two layers."""
    sensor, fractions = ShackHartmann.annular(9, 0.2), np.array([0.7, 0.3])
    beams = [
        Beam(sensor, np.array([x, 2e-5]), 9e4, 2, ignored) for x, ignored in ((4e-5, 2), (-4e-5, 3))
    ]
    beams.append(Beam(ShackHartmann(np.ones((2, 2)), 4.5), np.zeros(2), samples=9))
    targets, profile = [Beam(sensor, np.zeros(2))], (np.array([0, 1e4]), fractions)
    problem = build(
        *(beams, targets, sensor.nodes.shape, profile, PRIORS[prior], Kolmogorov(1.0)),
        *(np.dtype(dtype), parity.ITERATIONS, 0.0),
    )
    noise = np.ones(problem.n_slopes), np.full(problem.n_slopes // 2, 0.3)
    tuner = layered.set_up(problem, *noise, coarse=True)
    return tuner.problem, tuner.tune(*noise, 0.1, fractions[::-1])


def _trial_law(problem: Problem) -> Configuration:
    """Return a law whose commands are the phase."""
    sensor, count = problem.sensor, problem.n_slopes
    beams = getattr(problem, "beams", (Beam(sensor, np.zeros(2)),))
    model = MeasurementModel(sensor, problem.shape, beams, np.ones(count), (1.0,) * len(beams))
    identity = Operator.of(sparse.eye_array(sensor.nodes.size, format="csr"))
    reading, has_lasers = Operator.zero(0, 0), model.ignored.any()
    if isinstance(problem, LayeredProblem):
        reading = Operator.chain(problem.reading, scatter(sensor.nodes))
    return Configuration(
        shape=sensor.nodes.shape,
        depth=2,
        on_surface=True,
        through_fit=True,
        sizes=np.ones(sensor.nodes.size),
        distant=model.distant,
        watched=np.array([range(40), [-1] * 40]),
        jitter_reference=model.jitter_reference[: count * has_lasers],
        ngs_hold_frames=model.ngs_hold_frames[: count * has_lasers],
        lgs_check_indices=model.lgs_check_indices,
        reading=reading,
        fit=identity,
        shapes=identity,
        interaction=Operator.of(model.sensing),
        bias_projector=Operator.of(model.sensing.T),
        sampling=identity,
        extension=Operator.zero(0, sensor.nodes.size),
        features=Operator.zero(0, 0),
        recursion=problem.recursion,
    )
