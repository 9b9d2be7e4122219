"""The reconstructor for one sensor."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from frim_gpu.priors import PRIORS, default_prior
from frim_gpu.priors.factor import Factor, Prior
from frim_gpu.sensor import Sensor, general_operator
from frim_gpu.solver import Solver
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.system import preconditioners
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.problem import SensorProblem, Tuning, control_matrix
from frim_gpu.system.setup import set_up, weigh, with_tracking
from frim_gpu.turbulence import Turbulence


class Reconstructor(Solver):
    """The minimum-variance estimate of the phase from Shack-Hartmann slopes, in O(N).

    Parameters
    ----------
    sensor : ShackHartmann or LensletArray
        The latter takes slower, general kernels, as does a subclass with another `matrix`.
    turbulence : Kolmogorov, VonKarman or Covariance
    noise : float or (2M,) array_like
        The standard deviation of a slope, in radians.
    prior : FRiM, ASAP or Factor, optional
        `FRiM()` by default, or `ASAP()` for a `LensletArray`. A built factor takes only r0 from
        `turbulence`. If it was learned, it is taken to stand for that r0.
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
    tracking : bool
        Make `step` one fixed pass with momentum: half the work of an iteration, and less error
        unless the wind is fast and the noise low. `iterations` still serves `reconstruct`, a step
        from zero, and one whose heaviest weight is under 1/4 or over 4.

    Attributes
    ----------
    sensor : ShackHartmann or LensletArray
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

    _problem: SensorProblem

    def __init__(
        self,
        sensor: Sensor,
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
        tracking: bool = False,
    ) -> None:
        operator = general_operator(sensor)
        if not isinstance(prior, Prior | Factor | None):
            raise TypeError(f"prior must be FRiM(), ASAP() or a built factor, got {prior!r}")
        super().__init__(
            turbulence, backend, dtype, iterations, tolerance, max_iterations, threads, device
        )
        checks.choice("preconditioner", preconditioner, preconditioners.KINDS)
        coarse = checks.flag("coarse", coarse)
        whitened = checks.choice("unknowns", unknowns, ("u", "w")) == "u"
        coarse = coarse and whitened and preconditioner == "optimal"
        self.tracking = checks.flag("tracking", tracking)
        if self.tracking and not coarse:
            raise ValueError("tracking needs the default unknowns, preconditioner and coarse")
        self.sensor = sensor
        self._noise = self._check_noise(noise)

        prior = prior or PRIORS[default_prior(sensor)]
        factor = prior if isinstance(prior, Factor) else prior.factor(sensor, turbulence)
        self._factor_r0 = factor.r0 or self._r0
        variance = float(turbulence.structure(sensor.pitch))
        self._factor_variance = variance * self._r0_ratio(self._r0) ** (5 / 3)
        problem = SensorProblem.build(
            sensor.grid, factor, self.dtype, *self._stop, whitened, operator
        )
        coarse = coarse and (self.tracking or iterations is not None)
        weights, ridge = self._weigh(self._noise, self._r0)
        self._problem, self._tuner = set_up(problem, weights, ridge, preconditioner, coarse)
        self._tuning = self._tune(self._noise, self._r0)  # Which refuses an extreme r0.
        if self.tracking:
            self._tuner = with_tracking(self._problem, self._tuner)
            self._tuning = self._tune(self._noise, self._r0)
        self._attach()

    def update(self, *, r0: float | None = None, noise: ArrayLike | None = None) -> None:
        """Change r0 (metres) or the noise (radians) between two frames, with no rebuild.

        It costs a few passes over the nodes, and keeps the warm start. A refused value changes
        nothing.
        """
        r0 = self._check_r0(r0)
        noise = self._noise if noise is None else self._check_noise(noise)
        with self._retuning(self._tune(noise, r0)):
            self._r0 = r0
            self._noise = noise

    def control_matrix(self) -> Array:
        """Return the dense equivalent of a converged solve, ((ny + 1)(nx + 1), 2M).

        `(matrix @ slopes).reshape(sensor.nodes.shape)` is the phase.
        """
        return control_matrix(self._problem, self._tuning)

    @property
    def noise(self) -> float | Array:
        """The noise in use, in radians: one number, or (2M,)."""
        return self._noise if self._noise.ndim else float(self._noise)

    def _measurement_model(self) -> MeasurementModel:
        variance = self._factor_variance * self._r0_ratio(self._r0) ** (-5 / 3)
        return MeasurementModel.single(self.sensor, self._noise, variance, self._problem.operator)

    def _weigh(self, noise: Array, r0: float | None) -> tuple[Array, float]:
        """Return the relative weights and the ridge."""
        weights, ridge = weigh(np.broadcast_to(noise, self.sensor.n_slopes), self._r0_ratio(r0))
        if not 1e-30 <= ridge <= 1e30:
            raise ValueError(f"noise {noise.min():g} is too extreme to solve with, at r0 {r0}")
        return weights, ridge

    def _tune(self, noise: Array, r0: float | None) -> Tuning:
        tuning = self._tuner.tune(*self._weigh(noise, r0))
        if not tuning.diagonal.min() > 1e-30:
            raise ValueError(f"r0 {r0} is too small to solve with, at pitch {self.sensor.pitch:g}")
        return tuning

    def _check_noise(self, noise: ArrayLike) -> Array:
        noise = checks.finite_array("noise", noise, unit="rad")
        if noise.shape not in ((), (self.sensor.n_slopes,)):
            raise ValueError(
                f"noise must be one number or {self.sensor.n_slopes}, one per slope, "
                f"got shape {noise.shape}"
            )
        checks.positive("noise", noise.min())
        return checks.frozen(noise.copy())
