"""What a reconstructor and tomography share: handing checked frames and settings to a back end."""

import copy
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from frim_gpu import backends
from frim_gpu.backends.cuda.foreign import on_gpu
from frim_gpu.backends.staging import Staging
from frim_gpu.law.operators import Configuration
from frim_gpu.law.plain import Law
from frim_gpu.sensor import Sensor
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.machine import after_fork
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.problem import Problem, Tuning
from frim_gpu.turbulence import Turbulence, check_turbulence

_TOLERANCES = {"float32": 1e-5, "float64": 1e-9}

# Even a fixed number of iterations stops at this residual. What is left is rounding error,
# which more iterations would pour into the modes that the sensor cannot see.
_ROUNDING = {"float32": 1e-6, "float64": 1e-14}


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped short of its tolerance."""


@dataclass(frozen=True)
class Report:
    """How a solve went. For a batch, each field is a (T,) array.

    Attributes
    ----------
    iterations : int
        A tracking step counts as one.
    residual : float
        (rᵀ Q r / dᵀ W d)^½: the residual in the preconditioner's norm, relative to the slopes,
        after the last iteration, or before a tracking step. It is NaN for a frame with no usable
        slope, and infinite for one that overflowed. Both give a zero phase.
    converged : bool
        Whether the residual is within the tolerance.
    """

    iterations: Any
    residual: Any
    converged: Any


class Solver(ABC):
    """A subclass builds its `_problem` and `_tuning`, and then calls `_attach`."""

    sensor: Sensor
    tracking = False
    _problem: Problem
    _tuning: Tuning

    def __init__(
        self,
        turbulence: Turbulence,
        backend: str,
        dtype: DTypeLike,
        iterations: int | None,
        tolerance: float | None,
        max_iterations: int,
        threads: int,
        device: int | None = None,
    ) -> None:
        self._r0 = self._factor_r0 = check_turbulence(turbulence).r0
        checks.choice("backend", backend, ("auto", *backends.NAMES))
        if device is not None:
            device = checks.integer("device", device, low=0)
            checks.choice("with a device, backend", backend, ("auto", "cuda"))
            backend = "cuda"
        threads = checks.integer("threads", threads, high=backends.MAX_THREADS)
        self._request = backend, device, threads
        self.dtype = np.dtype(checks.choice("dtype", np.dtype(dtype).name, _TOLERANCES))
        if tolerance is None:
            tolerance = _TOLERANCES[self.dtype.name]
        floor = _ROUNDING[self.dtype.name]
        self._tolerance = checks.number("tolerance", tolerance, floor, 1)
        self._until_converged = iterations is None
        if iterations is None:
            self._stop = checks.integer("max_iterations", max_iterations), self._tolerance
        else:
            self._stop = checks.integer("iterations", iterations), floor

    def reconstruct(self, slopes: Any, *, weights: ArrayLike | None = None) -> Array:
        """Solve one frame or a batch, each from zero. The state of `step` is left alone.

        Parameters
        ----------
        slopes : (2M,) or (T, 2M) array_like
            In radians. One that is NaN, masked, infinite or beyond 1e9 is missing.
        weights : (2M,) or (T, 2M) array_like, optional
            Factors on 1 / noise² for this call, from 0 to 1e6.

        Returns
        -------
        (ny + 1, nx + 1) or (T, ny + 1, nx + 1) ndarray
            The phase in radians, with zero mean over `sensor.nodes` and 0 elsewhere. On the
            CUDA back end, slopes on the GPU give a CuPy phase, on CuPy's current stream.
        """
        staging = self._staging(slopes)
        if (
            weights is None
            and staging is self._host
            and staging.is_ready(slopes, staging.frame_shape)
        ):
            out = staging.empty_phase()
            with self.lock:
                self._backend.step(slopes, None, out, warm=False)
                self._finish(staging, batch=False)
            return out
        length = self._problem.n_slopes
        with self.lock, staging.context:
            checked = staging.slopes(slopes, batch=True)
            frames = staging.native(checked).reshape(-1, length)
            factors = None
            if weights is not None:
                factors = staging.weights(weights, checked.shape)
                factors = staging.native(factors).reshape(-1, length)
            out = staging.empty_phase(len(frames))
            self._backend.solve(frames, factors, out)
            staging.release(slopes, weights)
            self._finish(staging, batch=checked.ndim == 2)
        return out if checked.ndim == 2 else out[0]

    def step(self, slopes: Any, out: Any = None, *, weights: ArrayLike | None = None) -> Array:
        """Solve one frame, starting from the last step's solution.

        `slopes` and `weights` are (2M,), as for `reconstruct`. The phase goes to `out`, a float
        array of (ny + 1, nx + 1), which is returned. Given `out`, the compiled back ends
        allocate no array.
        """
        staging = self._staging(slopes)
        is_ready = staging.is_ready
        if (
            weights is None
            and is_ready(slopes, staging.frame_shape)
            and is_ready(out, staging.shape)
        ):
            with self.lock:
                self._backend.step(slopes, None, out)
                self._finish(staging, batch=False, warm=True)
            return out
        with self.lock, staging.context:
            frame, factors = staging.frame(slopes, weights)
            target = staging.empty_phase() if out is None else staging.out(out)
            phase = target if staging.is_native(target) else staging.phase_buffer
            self._backend.step(frame, factors, phase)
            if phase is not target:
                staging.xp.copyto(target, phase)
            staging.release(slopes, weights, out)
            self._finish(staging, batch=False, warm=True)
        return target if out is None else out

    def reset(self) -> None:
        """Make the next `step` start from zero."""
        with self.lock:
            self._backend.reset()

    def twin(self, backend: str, threads: int | None = None) -> Self:
        """Return a copy on another back end, or on the quickest of the "host". For `serve`."""
        twin = object.__new__(type(self))
        request = backend, None, threads or self._request[2]
        twin.__setstate__(self.__getstate__() | {"_request": request})
        return twin

    def resume_from(self, other: Any) -> None:
        """Take the warm start of a solver of the same system. For `serve`."""
        if self.backend == other.backend:
            self.resume(other.warm_start())

    def warm_start(self) -> list[Array]:
        """Return a copy of what the next `step` starts from. It is not public."""
        with self.lock:
            return self._backend.warm_start()

    def resume(self, warm_start: list[Array]) -> None:
        """Go back to such a start."""
        with self.lock:
            self._backend.resume(warm_start)

    def build_law(self, configuration: Configuration) -> Law:
        """Return a control law with `step` built in. This is for `PseudoOpenLoop`."""
        try:
            with self.lock:
                return self._backend.law(configuration)
        except backends.BackendUnavailableError as error:
            if self._request[0] != "auto" or self._gpu is None:
                raise
            warnings.warn(f"{error}; using the CPU", RuntimeWarning, stacklevel=5)
            self._request = "host", None, self._request[2]
            self._attach()
            self.skipped_backends["cuda"] = str(error)
            return self.build_law(configuration)

    def run_law(self, law: Law, slopes: Any, weights: Any) -> None:
        """Check a frame, and hand it to such a law."""
        staging = self._staging(slopes)
        with self.lock:
            if weights is None and staging.is_ready(slopes, staging.frame_shape):
                law.step(slopes, None)
            else:
                with staging.context:
                    law.step(*staging.frame(slopes, weights))
                    staging.release(slopes, weights)
            self._finish(staging, batch=False, warm=True)

    @property
    def system(self) -> tuple[Problem, Tuning]:
        """What a back end is built from. This is for `frim-gpu doctor`."""
        return self._problem, self._tuning

    @property
    def r0(self) -> float | None:
        """The Fried parameter in use, in metres."""
        return self._r0

    @property
    def report(self) -> Report:
        """How the last `reconstruct` or `step` went. Before the first, an empty batch."""
        outcome = self._backend.outcome()
        if not self._batch:
            return Report(int(outcome.item(0)), outcome.item(1), outcome.item(1) <= self._tolerance)
        iterations, residual = outcome.T
        return Report(iterations.astype(int), residual.copy(), residual <= self._tolerance)

    def __getstate__(self) -> dict[str, Any]:
        """The set-up and the warm start. A copy shares the former, which never changes."""
        unpickled = {"_backend", "_host", "_gpu", "lock", "measurement"}
        with self.lock:
            state = {name: value for name, value in vars(self).items() if name not in unpickled}
            return state | {"_warm_start": self._backend.warm_start()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        warm_start = vars(self).pop("_warm_start")
        self._attach()
        if self.backend == state["backend"]:  # On another machine, "auto" may choose another.
            self._backend.resume(warm_start)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.copy(self)

    def _attach(self) -> None:
        """Hand the finished set-up to a back end."""
        name, device, threads = self._request
        chosen = backends.select(name, self._problem, self._tuning, device, threads)
        self.backend, self._backend, self.skipped_backends = chosen
        self.measurement = self._measurement_model()
        self._host = Staging(self.measurement, self.dtype)
        gpu = self._backend.device
        self._gpu = Staging(self.measurement, self.dtype, gpu) if gpu else None
        self.lock = threading.Lock()  # Back ends release the GIL, and own their memory.
        self._batch = True
        after_fork(self._unlock)

    def _check_r0(self, r0: float | None) -> float | None:
        """Return the r0 that an update asks for, or else the present one."""
        if r0 is None:
            return self._r0
        if self._r0 is None:
            raise ValueError("r0 cannot change, because the turbulence was given without one")
        return checks.length("r0", r0)

    def _r0_ratio(self, r0: float | None) -> float:
        """Return r0 over that of the factor, or 1 if the turbulence has none."""
        return r0 / self._factor_r0 if r0 and self._factor_r0 else 1.0

    @contextmanager
    def _retuning(self, tuning: Tuning) -> Iterator[None]:
        """Adopt a tuning between two frames. The block records the settings that it came from."""
        with self.lock:
            self._backend.tune(tuning)
            self._tuning = tuning
            yield
            self.measurement = self._measurement_model()

    @abstractmethod
    def _measurement_model(self) -> MeasurementModel:
        """Return what a controller needs to know of the present settings."""

    def _unlock(self) -> None:
        """Give up a frame that another thread was solving when the process forked."""
        if self.lock.locked():
            self.lock = threading.Lock()
            if self._gpu is None:  # A GPU cannot be used after a fork at all.
                self._backend.reset()

    def _finish(self, staging: Staging, batch: bool, warm: bool = False) -> None:
        self._batch = batch
        # Looking at a GPU's outcome would make the caller wait for it.
        if not self._until_converged or staging is not self._host or (warm and self.tracking):
            return
        report = self.report
        if failed := np.count_nonzero(report.residual > self._tolerance):
            message = (
                f"{failed} of {np.size(report.residual)} frames did not converge: residual "
                f"{np.nanmax(report.residual):.1e} after {np.max(report.iterations)} iterations, "
                f"against a tolerance of {self._tolerance:.1e}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _staging(self, slopes: Any) -> Staging:
        gpu = self._gpu
        return gpu if gpu and (type(slopes) is gpu.array_type or on_gpu(slopes)) else self._host
