"""The object that users hold: it checks input, and hands frames to a back end."""

import copy
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from frim_gpu import backends
from frim_gpu.backends.cuda.backend import CudaBackend
from frim_gpu.backends.cuda.foreign import on_gpu
from frim_gpu.backends.protocol import Outlook
from frim_gpu.backends.staging import Staging
from frim_gpu.priors.factor import Factor, Prior, locate
from frim_gpu.priors.frim import FRiM
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.machine import after_fork
from frim_gpu.system import preconditioners
from frim_gpu.system.problem import Problem, Tuning, control_matrix
from frim_gpu.system.setup import set_up, weigh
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
    residual : float
        (rᵀ Q r / dᵀ W d)^½: the residual in the preconditioner's norm, relative to the slopes,
        after the last iteration. It is NaN for a frame with no usable slope, and infinite for
        one that overflowed. Both give a zero phase.
    converged : bool
        Whether the residual is within the tolerance.
    """

    iterations: Any
    residual: Any
    converged: Any


class Reconstructor:
    """The minimum-variance estimate of the phase from Shack-Hartmann slopes, in O(N).

    Parameters
    ----------
    sensor : ShackHartmann
    turbulence : Kolmogorov, VonKarman or Covariance
    noise : float or (2M,) array_like
        The standard deviation of a slope, in radians.
    prior : FRiM, ASAP or Factor, optional
        `FRiM()` by default. A built factor takes only r0 from `turbulence`. If it was learned,
        it is taken to stand for that r0.
    backend : {"auto", "cuda", "numba", "numpy"}
        "auto" takes the fastest that works here.
    dtype : {"float32", "float64"}
        The precision of the solve and of its result. Set-up is always in float64.
    iterations : int, optional
        Run this many, for a fixed latency. By default, run until converged.
    tolerance : float, optional
        The `Report.residual` that counts as converged: 1e-5 in float32, 1e-9 in float64.
    max_iterations : int
        Where a solve that does not converge gives up, with a `ConvergenceWarning`.
    unknowns : {"u", "w"}
        Solve for the whitened phase u = K⁻¹ w, or, far more slowly, for the phase itself.
    preconditioner : {"optimal", "jacobi", None}
    coarse : bool
        With fixed `iterations` and the default of the last two, end with an exact solve for the
        widest modes, and learn those that spiders hide. False gives the paper's method.
    threads : int
        How many share one frame on the Numba back end. They change no bit of the result.
    device : int, optional
        The GPU to use, which implies the CUDA back end. By default, CuPy's current one.

    Attributes
    ----------
    sensor : ShackHartmann
    dtype : numpy.dtype
    backend : str
        The back end in use.
    skipped_backends : dict of str to str
        Why "auto" passed over each faster back end.

    Examples
    --------
    >>> import frim_gpu as fg
    >>> sensor = fg.ShackHartmann.annular(16, obscuration=0.3, pitch=0.5)
    >>> rec = fg.Reconstructor(sensor, fg.Kolmogorov(r0=0.5), noise=0.1)
    >>> phase = rec.reconstruct(np.repeat([2.0, 0.0], sensor.n_slopes // 2))
    >>> print(f"{phase[8, 16] - phase[8, 0]:.0f} rad")
    32 rad
    """

    def __init__(
        self,
        sensor: ShackHartmann,
        turbulence: Turbulence,
        noise: ArrayLike = 0.3,
        prior: Prior | Factor | None = None,
        backend: str = "auto",
        dtype: DTypeLike = "float32",
        iterations: int | None = None,
        *,
        tolerance: float | None = None,
        max_iterations: int = 10_000,
        unknowns: str = "u",
        preconditioner: str | None = "optimal",
        coarse: bool = True,
        threads: int = 1,
        device: int | None = None,
    ) -> None:
        if not isinstance(sensor, ShackHartmann):
            raise TypeError(f"sensor must be a ShackHartmann, got {type(sensor).__name__}")
        if not isinstance(prior, Prior | Factor | None):
            raise TypeError(f"prior must be FRiM(), ASAP() or a built factor, got {prior!r}")
        checks.choice("backend", backend, ("auto", *backends.NAMES))
        if device is not None:
            device = checks.integer("device", device, low=0)
            checks.choice("with a device, backend", backend, ("auto", "cuda"))
            backend = "cuda"
        checks.choice("preconditioner", preconditioner, preconditioners.KINDS)
        coarse = checks.flag("coarse", coarse)
        threads = checks.integer("threads", threads, high=backends.MAX_THREADS)
        self._request = backend, device, threads
        whitened = checks.choice("unknowns", unknowns, ("u", "w")) == "u"
        self.sensor = sensor
        self.dtype = np.dtype(checks.choice("dtype", np.dtype(dtype).name, _TOLERANCES))
        if tolerance is None:
            tolerance = _TOLERANCES[self.dtype.name]
        floor = _ROUNDING[self.dtype.name]
        self._tolerance = checks.number("tolerance", tolerance, floor, 1)
        self._until_converged = iterations is None
        if iterations is None:
            stop = checks.integer("max_iterations", max_iterations), self._tolerance
        else:
            stop = checks.integer("iterations", iterations), floor
        self._r0 = check_turbulence(turbulence).r0
        self._noise = self._check_noise(noise)
        self._seeing = float(turbulence.structure(sensor.pitch)), self._r0

        prior = prior or FRiM()
        factor = prior if isinstance(prior, Factor) else prior.factor(sensor, turbulence)
        self._factor_r0 = factor.r0 or self._r0
        problem = Problem(sensor, factor, locate(factor, sensor), whitened, self.dtype, *stop)
        coarse = coarse and iterations is not None and whitened and preconditioner == "optimal"
        balance = self._weigh(self._noise, self._r0)
        self._problem, self._tuner = set_up(problem, *balance, preconditioner, coarse)
        self._tuning = self._tune(self._noise, self._r0)
        self._attach()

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
        if weights is None and self._host.is_ready(slopes, out := self._host.empty_phase()):
            with self._lock:
                self._backend.step(slopes, None, out, warm=False)
                self._finish(self._host, batch=False)
            return out
        staging, length = self._staging(slopes), self.sensor.n_slopes
        with self._lock, staging.context:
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
        if weights is None and self._host.is_ready(slopes, out):
            with self._lock:
                self._backend.step(slopes, None, out)
                self._finish(self._host, batch=False)
            return out
        staging = self._staging(slopes)
        with self._lock, staging.context:
            frame, factors = staging.frame(slopes, weights)
            target = staging.empty_phase() if out is None else staging.out(out)
            phase = target if staging.is_native(target) else staging.phase_buffer
            self._backend.step(frame, factors, phase)
            if phase is not target:
                staging.xp.copyto(target, phase)
            staging.release(slopes, weights, out)
            self._finish(staging, batch=False)
        return target if out is None else out

    def reset(self) -> None:
        """Make the next `step` start from zero."""
        with self._lock:
            self._backend.reset()

    def update(self, *, r0: float | None = None, noise: ArrayLike | None = None) -> None:
        """Change r0 (metres) or the noise (radians) between two frames, with no rebuild.

        It costs a few passes over the nodes, and keeps the warm start. A refused value changes
        nothing.
        """
        if r0 is not None and self._r0 is None:
            raise ValueError("r0 cannot change, because the turbulence was given without one")
        r0 = self._r0 if r0 is None else checks.length("r0", r0)
        noise = self._noise if noise is None else self._check_noise(noise)
        tuning = self._tune(noise, r0)
        with self._lock:
            self._backend.tune(tuning)
            self._r0, self._noise, self._tuning = r0, noise, tuning
            self._publish()

    def control_matrix(self) -> Array:
        """Return the dense equivalent of a converged solve, ((ny + 1)(nx + 1), 2M).

        `(matrix @ slopes).reshape(sensor.nodes.shape)` is the phase.
        """
        return control_matrix(self._problem, self._tuning)

    @property
    def r0(self) -> float | None:
        """The Fried parameter in use, in metres."""
        return self._r0

    @property
    def noise(self) -> float | Array:
        """The noise in use, in radians: one number, or (2M,)."""
        return self._noise if self._noise.ndim else float(self._noise)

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
        own = {"_backend", "_host", "_gpu", "_lock", "_outlook"}
        with self._lock:
            state = {name: value for name, value in vars(self).items() if name not in own}
            return state | {"_warm_start": self._backend.warm_start()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        warm_start = vars(self).pop("_warm_start")
        self._attach()
        if self.backend == state["backend"]:  # On another machine, "auto" may choose another.
            self._backend.resume(warm_start)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Reconstructor":
        return copy.copy(self)

    def _attach(self) -> None:
        """Hand the finished set-up to a back end."""
        name, device, threads = self._request
        chosen = backends.select(name, self._problem, self._tuning, device, threads)
        self.backend, self._backend, self.skipped_backends = chosen
        frames = self.sensor.n_slopes, self.sensor.nodes.shape, self.dtype
        self._host, self._gpu = Staging(*frames), None
        if isinstance(self._backend, CudaBackend):
            self._gpu = Staging(*frames, self._backend.device)
        self._publish()
        self._lock = threading.Lock()  # Back ends release the GIL, and own their memory.
        self._batch = True
        after_fork(self._unlock)

    def _publish(self) -> None:
        variance, r0 = self._seeing
        variance *= (r0 / self._r0) ** (5 / 3) if r0 and self._r0 else 1
        self._outlook = Outlook(self._backend, self._noise, variance)

    def _unlock(self) -> None:
        """Give up a frame that another thread was solving when the process forked."""
        if self._lock.locked():
            self._lock = threading.Lock()
            if self._gpu is None:  # A GPU cannot be used after a fork at all.
                self._backend.reset()

    def _weigh(self, noise: Array, r0: float | None) -> tuple[Array, float]:
        """Return the relative weights and the ridge."""
        calm = r0 / self._factor_r0 if r0 and self._factor_r0 else 1.0
        weights, ridge = weigh(np.broadcast_to(noise, self.sensor.n_slopes), calm)
        if not 1e-30 <= ridge <= 1e30:
            raise ValueError(f"noise {noise.min():g} is too extreme to solve with, at r0 {r0}")
        return weights, ridge

    def _tune(self, noise: Array, r0: float | None) -> Tuning:
        tuning = self._tuner.tune(*self._weigh(noise, r0))
        if not tuning.diagonal.min() > 1e-30:
            raise ValueError(f"r0 {r0} is too small to solve with, at pitch {self.sensor.pitch:g}")
        return tuning

    def _finish(self, staging: Staging, batch: bool) -> None:
        self._batch = batch
        # Looking at a GPU's outcome would make the caller wait for it.
        if not self._until_converged or staging is not self._host:
            return
        report = self.report
        if failed := np.count_nonzero(report.residual > self._tolerance):
            message = (
                f"{failed} of {np.size(report.residual)} frames did not converge: residual "
                f"{np.nanmax(report.residual):.1e} after {np.max(report.iterations)} iterations, "
                f"against a tolerance of {self._tolerance:.1e}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _check_noise(self, noise: ArrayLike) -> Array:
        noise = checks.finite_array("noise", noise, unit="rad")
        if noise.shape not in ((), (self.sensor.n_slopes,)):
            raise ValueError(
                f"noise must be one number or {self.sensor.n_slopes}, one per slope, "
                f"got shape {noise.shape}"
            )
        checks.positive("noise", noise.min())
        return checks.frozen(noise.copy())

    def _staging(self, slopes: Any) -> Staging:
        return self._gpu if self._gpu and on_gpu(slopes) else self._host
