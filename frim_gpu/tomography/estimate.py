"""The reconstructor for several guide stars."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from frim_gpu import backends
from frim_gpu.priors.factor import Prior
from frim_gpu.priors.frim import FRiM
from frim_gpu.sensor import ShackHartmann
from frim_gpu.solver import Solver
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.system.layered.problem import LayeredProblem, build
from frim_gpu.system.layered.setup import set_up
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.problem import Tuning
from frim_gpu.system.setup import weigh
from frim_gpu.tomography.stars import (
    GuideStar,
    beam_of,
    check_directions,
    check_fried,
    check_laser,
    check_noise,
    stack_noise,
)
from frim_gpu.turbulence import Turbulence
from frim_gpu.units import ARCSECOND

MAX_STARS = MAX_LAYERS = 64
MAX_DIRECTIONS = 1024

_WEAKEST = 1e-8  # The fraction that stands for an empty layer.
_WEAKEST_AT_SET_UP = 1e-3  # So that the preconditioner still serves if that layer grows.
_USUAL_ITERATIONS, _LOW_NOISE_ITERATIONS = 10, 100  # Of `inverse`, from zero.


@dataclass(frozen=True, eq=False)
class LayerPhase:
    """The estimate of one layer.

    Attributes
    ----------
    height : float
    x, y : 1-D ndarray
        The positions of its columns and its rows, in metres from the axis.
    phase : (len(y), len(x)) ndarray
        In radians, with zero mean, and NaN where no beam passes.
    """

    height: float
    x: Array
    y: Array
    phase: Array


class Tomography(Solver):
    """The minimum-variance estimate of the phase from several guide stars, in O(N).

    `reconstruct`, `step`, `reset` and `report` are as on a `Reconstructor`. Their slopes and
    weights are the stars' frames, one after another: (Σ 2M,) or (T, Σ 2M). To drop a star, make
    its slopes NaN.

    Parameters
    ----------
    stars : sequence of GuideStar
    turbulence : Kolmogorov, VonKarman or Covariance
        Of all the layers together, along the line of sight.
    heights : (L,) array_like
        The layers' distances along the line of sight, in metres.
    fractions : (L,) array_like
        Their relative strengths, Cn² dh. They are scaled to add up to 1.
    iterations : int, optional
        Run this many, for a fixed latency. By default, run until converged.
    directions : (2,) or (D, 2) array_like
        Where the phase is wanted, in arcseconds. A list gives a phase of (D, ny + 1, nx + 1).
    average : bool
        Give the mean over the `directions` instead, as a ground-layer mirror needs.
    sensor : ShackHartmann, optional
        The phase is on its nodes. By default it is the first star's.
    prior : FRiM or ASAP, optional
        For each layer. `FRiM()` by default.
    oversampling : int
        A layer's samples across a subaperture of the largest sensor, from 1 to 4. The Numba back
        end is tuned for 2.
    backend : {"auto", "cuda", "numba", "numpy"}
    dtype, tolerance, max_iterations, coarse, device
        As for a `Reconstructor`.
    threads : int
        How many share one frame on the Numba back end. More than the layers do not help.

    Attributes
    ----------
    stars : tuple of GuideStar
        As they were given. `noise` has what is in use.
    n_slopes : int
        Σ 2M.
    sensor, dtype, backend, skipped_backends
        As on a `Reconstructor`.
    """

    _problem: LayeredProblem

    def __init__(
        self,
        stars: Sequence[GuideStar],
        turbulence: Turbulence,
        heights: ArrayLike,
        fractions: ArrayLike,
        iterations: int | None = None,
        *,
        directions: ArrayLike = (0.0, 0.0),
        average: bool = False,
        sensor: ShackHartmann | None = None,
        prior: Prior | None = None,
        oversampling: int = 2,
        backend: str = "auto",
        dtype: DTypeLike = "float32",
        tolerance: float | None = None,
        max_iterations: int = 10_000,
        coarse: bool = True,
        threads: int = 1,
        device: int | None = None,
    ) -> None:
        super().__init__(
            turbulence, backend, dtype, iterations, tolerance, max_iterations, threads, device
        )
        self.stars = _check_stars(stars)
        self.sensor = self.stars[0].sensor if sensor is None else check_fried(sensor)
        if not isinstance(prior, Prior | None):
            raise TypeError(f"prior must be FRiM() or ASAP(), got {prior!r}")
        self.heights = checks.frozen(_check_heights(heights, self.stars))
        self._fractions = self._check_fractions(fractions)
        self._noise = tuple(np.asarray(star.noise) for star in self.stars)
        self._factor_variances = turbulence.structure([star.sensor.pitch for star in self.stars])
        coarse = checks.flag("coarse", coarse) and iterations is not None

        wanted = check_directions("directions", directions)
        checks.integer("the number of directions", wanted.size // 2, high=MAX_DIRECTIONS)
        targets = [Beam(self.sensor.grid, ARCSECOND * pair) for pair in wanted.reshape(-1, 2)]
        leading = () if checks.flag("average", average) else wanted.shape[:-1]
        beams = _beams(self.stars, checks.integer("oversampling", oversampling, high=4))
        profile = self.heights, np.maximum(self._fractions, _WEAKEST_AT_SET_UP)
        weights, correlations, _ = self._weigh(self._noise, self._r0)
        shape = (*leading, *self.sensor.nodes.shape)
        prior = prior or FRiM()
        problem = build(beams, targets, shape, profile, prior, turbulence, self.dtype, *self._stop)
        self._tuner = set_up(problem, weights, correlations, coarse)
        self._problem = self._tuner.problem
        self.n_slopes = problem.n_slopes
        self._tuning = self._tune(self._noise, self._r0, self._fractions)
        self._attach()

    def update(
        self, *, r0: float | None = None, noise: Any = None, fractions: ArrayLike | None = None
    ) -> None:
        """Change the turbulence or the noise between two frames, with no rebuild.

        It keeps the warm start. A refused value changes nothing.

        Parameters
        ----------
        r0 : float
            In metres.
        noise : float, (Σ 2M,) array_like, or sequence
            One number for all the slopes, one for each, or what a `GuideStar` takes for each star.
        fractions : (L,) array_like
            The layers' relative strengths. One may be 0.
        """
        r0 = self._check_r0(r0)
        noise = self._noise if noise is None else self._check_noise(noise)
        shares = self._fractions if fractions is None else self._check_fractions(fractions)
        with self._retuning(self._tune(noise, r0, shares)):
            self._r0 = r0
            self._noise = noise
            self._fractions = shares

    @property
    def layers(self) -> list[LayerPhase]:
        """The layers of the last frame that `reconstruct` or `step` solved."""
        backend = self._backend
        with self.lock:
            usable = np.isfinite(backend.outcome()[-1:, 1]).any()
            unknowns = backend.solution() if usable else np.zeros(self._problem.size)
        values = self._problem.recursion.colour(unknowns)
        phases = []
        for layer in self._problem.layers:
            grid = layer.grid
            inside = layer.problem.grid.nodes
            phase = np.where(
                inside, layer.amplitude * layer.problem.read_out(values[layer.nodes]), np.nan
            )
            x, y = (grid.corner[k] + grid.spacing * np.arange(grid.shape[1 - k]) for k in (0, 1))
            phases.append(LayerPhase(grid.height, x, y, phase))
        return phases

    @property
    def noise(self) -> tuple[float | Array, ...]:
        """Each star's noise in use, in the form in which it was given."""
        return tuple(noise if noise.ndim else float(noise) for noise in self._noise)

    @property
    def fractions(self) -> Array:
        """The layers' shares of the turbulence in use, (L,)."""
        return self._fractions

    def inverse(self, noise_share: float | None) -> Callable[[Array], Array]:
        """Return the map from a frame to the layers' nodes. This is for `PseudoOpenLoop`.

        With a `noise_share`, the noise is that share of the finest slopes' variance.
        """
        tuning = self._tuning
        problem = replace(self._problem, iterations=_USUAL_ITERATIONS)
        if noise_share:
            noise = [np.sqrt(noise_share * min(self.measurement.variances))] * len(self.stars)
            tuning = self._tune(noise, self._r0, np.maximum(self._fractions, _WEAKEST_AT_SET_UP))
            problem = replace(problem, iterations=_LOW_NOISE_ITERATIONS)
        name = "numpy" if self.backend == "numpy" else "host"
        backend = backends.select(name, problem, tuning, None, self._request[2])[1]
        phase = np.empty(problem.shape, self.dtype)

        def solve(slopes: Array) -> Array:
            size = abs(slopes).max() or 1
            backend.step((slopes / size).astype(self.dtype), None, phase, warm=False)
            return size * problem.recursion.colour(backend.solution())

        return solve

    def _measurement_model(self) -> MeasurementModel:
        variances = tuple(self._factor_variances * self._r0_ratio(self._r0) ** (-5 / 3))
        noise = stack_noise(self._noise, self.stars)[0]
        problem = self._problem
        return MeasurementModel(
            problem.grid, problem.shape, problem.beams, noise, variances, problem
        )

    def _weigh(self, noise: Sequence[Array], r0: float | None) -> tuple[Array, Array, float]:
        deviations, correlations = stack_noise(noise, self.stars)
        weights, ridge = weigh(deviations, self._r0_ratio(r0))
        if not (1e-20 <= ridge <= 1e20 and weights.min() >= 1e-30):
            span = f"{deviations.min():g} to {deviations.max():g}"
            raise ValueError(f"noise of {span} is too extreme to solve with, at r0 {r0}")
        return weights, correlations, ridge

    def _tune(self, noise: Sequence[Array], r0: float | None, fractions: Array) -> Tuning:
        tuning = self._tuner.tune(*self._weigh(noise, r0), np.maximum(fractions, _WEAKEST))
        if not tuning.diagonal.min() > 1e-30:
            raise ValueError(f"r0 {r0} is too small to solve with")
        return tuning

    def _check_fractions(self, fractions: ArrayLike) -> Array:
        values = np.atleast_1d(checks.finite_array("fractions", fractions))
        if values.shape != self.heights.shape:
            raise ValueError(
                f"fractions must be {len(self.heights)}, one for each height, got {values.shape}"
            )
        if values.min() < 0 or not values.any():
            raise ValueError(f"fractions must be 0 or more, and not all 0, got {values.tolist()}")
        values = values / values.max()
        return checks.frozen(values / values.sum())

    def _check_noise(self, noise: Any) -> tuple[Array, ...]:
        count = len(self.stars)
        ends = np.cumsum([star.sensor.n_slopes for star in self.stars])
        if not isinstance(noise, Sequence) and not np.ndim(noise):
            noise = [noise] * count
        elif len(noise) == self.n_slopes:
            noise = np.split(checks.finite_array("noise", noise, "rad"), ends[:-1])
        if len(noise) != count:
            raise ValueError(
                f"noise must be one number, one item for each of the {count} stars, or "
                f"{self.n_slopes} numbers, got {len(noise)}"
            )
        sensors = (star.sensor for star in self.stars)
        return tuple(map(checks.frozen, map(check_noise, noise, sensors)))


def _check_stars(stars: Any) -> tuple[GuideStar, ...]:
    if not isinstance(stars, Sequence) or not all(isinstance(s, GuideStar) for s in stars):
        raise TypeError(f"stars must be a list of GuideStar objects, got {type(stars).__name__}")
    if not stars:
        raise ValueError("there are no stars: tomography needs at least one GuideStar")
    checks.integer("the number of stars", len(stars), high=MAX_STARS)
    return tuple(stars)


def _check_heights(heights: ArrayLike, stars: Sequence[GuideStar]) -> Array:
    values = np.atleast_1d(checks.finite_array("heights", heights, "m")).copy()
    if values.ndim != 1 or not 0 < len(values) <= MAX_LAYERS:
        raise ValueError(f"heights must list 1 to {MAX_LAYERS} layers, got shape {values.shape}")
    checks.number("heights", values.min(), low=0)
    check_laser(min(star.height for star in stars), values)
    return values


def _beams(stars: Sequence[GuideStar], oversampling: int) -> list[Beam]:
    """Sample every sensor about as finely as the one with the most slopes."""
    spacing = max(stars, key=lambda star: star.sensor.n_slopes).sensor.pitch / oversampling
    return [beam_of(star, math.ceil(star.sensor.pitch / spacing * (1 - 1e-9))) for star in stars]
