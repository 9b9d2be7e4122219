"""Stationary Gaussian fields by circulant embedding, after Kechagias, Helgason and Pipiras.

A covariance that is extended to a periodic one has the DFT as its eigenvectors. If no eigenvalue
is negative, filtered white noise is then an exact sample. The methods differ in the extension.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

from frim_gpu.support import checks
from frim_gpu.support.arrays import AS_GIVEN
from frim_gpu.support.checks import Array, Seed

EXACT = 1e-10
"""The largest covariance error, over the variance, that is rounding."""

MAX_POINTS = 2**26
"""The most points in an embedding."""

_OPTIMAL_POINTS = 2**20  # Beyond this, "auto" does not try the optimal embedding.


@dataclass(frozen=True, eq=False)
class Embedding:
    """A periodic field, whose corner has the wanted covariance to within `error`.

    Attributes
    ----------
    shape : tuple of int
        Of a sample.
    method : str
    eigenvalues : ndarray
        One for each point of the period. Negative ones count as zero in a sample.
    error : float
        The largest error in the samples' covariance, as a fraction of the variance.
    """

    shape: tuple[int, ...]
    method: str
    eigenvalues: Array
    error: float

    @property
    def negative(self) -> int:
        """The number of negative eigenvalues."""
        return int((self.eigenvalues < 0).sum())

    def sample(self, seed: Seed = None) -> Array:
        """Draw one field."""
        white = np.random.default_rng(seed).standard_normal(self.eigenvalues.shape)
        field = _inverse(fft.fftn(white) * np.sqrt(self.eigenvalues.clip(0)))
        return field[tuple(map(slice, self.shape))].copy()


def embed(
    covariance: Callable[..., Array],
    shape: int | Sequence[int],
    method: str = "auto",
    margin: float = 0.2,
) -> Embedding:
    """Embed a stationary covariance. If the result is not exact, a warning gives its error.

    Parameters
    ----------
    covariance : callable
        Takes an array of signed lags in pixels for each axis (y, then x), which broadcast.
    shape : int or sequence of int
        Of a sample.
    method : {"auto", "standard", "window", "optimal"}
        "window" fades the covariance out smoothly beyond the sample. "optimal" searches for the
        extension, by a log-barrier method. "auto" takes the cheapest that is exact.
    margin : float
        The width of the extension over that of the sample, for "window" and "optimal".
    """
    sizes = tuple(checks.integer("shape", n) for n in np.atleast_1d(shape).tolist())
    checks.choice("method", method, ("auto", "standard", "window", "optimal"))
    attempts = (
        _by_cost(sizes) if method == "auto" else [(method, checks.positive("margin", margin))]
    )
    best = None
    for attempt in attempts:
        embedding = _embed(covariance, sizes, *attempt)
        if embedding.error <= EXACT:
            return embedding
        best = embedding if best is None or embedding.error < best.error else best
    assert best is not None
    message = (
        f"the {best.method} embedding has {best.negative} negative eigenvalues, and its covariance "
        f"is off by up to {best.error:.1e} of the variance"
    )
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return best


def _by_cost(shape: tuple[int, ...]) -> Iterator[tuple[str, float]]:
    yield "standard", 0.0
    for margin in (0.2, 0.5, 1.0, 2.0, 4.0, 8.0):
        if math.prod(_period(shape, margin)) <= MAX_POINTS // 4:
            yield "window", margin
    for margin in (0.2, 1.0):
        if math.prod(_period(shape, margin)) <= _OPTIMAL_POINTS:
            yield "optimal", margin


def _period(shape: tuple[int, ...], margin: float) -> list[int]:
    return [fft.next_fast_len(2 * math.ceil(n * (1 + margin)) - 1, real=True) for n in shape]


def _embed(
    covariance: Callable[..., Array], shape: tuple[int, ...], method: str, margin: float
) -> Embedding:
    period = [2 * n - 1 for n in shape] if method == "standard" else _period(shape, margin)
    if math.prod(period) > MAX_POINTS:
        raise ValueError(f"an embedding of {period} is past the size limit of {MAX_POINTS} points")
    lags = np.ix_(*(np.rint(fft.fftfreq(m) * m) for m in period))
    target = np.broadcast_to(
        checks.finite_array("the covariance", covariance(*lags), unit=AS_GIVEN), period
    )
    variance = checks.positive("the covariance at lag 0", target.flat[0])
    inside = reduce(np.logical_and, (abs(lag) < n for lag, n in zip(lags, shape, strict=True)))

    extended = target
    if method != "standard":
        window = reduce(np.multiply, map(_window, lags, shape))
        # Fading to a constant takes less bending than fading to zero. It is only a piston.
        floor = max(0.0, np.average(target, weights=1 - window))
        extended = floor + (target - floor) * window
    eigenvalues = fft.fftn(extended).real
    if method == "optimal" and eigenvalues.min() < 0:
        eigenvalues = variance * _optimise(target / variance, inside, eigenvalues / variance)
    error = abs(_inverse(eigenvalues.clip(0)) - target)[inside].max() / variance
    return Embedding(shape, method, eigenvalues, float(error))


def _window(lag: Array, size: int) -> Array:
    """Return 1 over the sample's lags, and beyond them a fall to 0 with every derivative."""
    t = np.clip((abs(lag) - (size - 1)) / (lag.size / 2 - (size - 1)), 1e-9, 1 - 1e-9)
    return expit(1 / t - 1 / (1 - t))


def _inverse(spectrum: Array) -> Array:
    """Return the inverse DFT of a spectrum that has the symmetry of a real array's."""
    return fft.irfftn(spectrum[..., : spectrum.shape[-1] // 2 + 1], spectrum.shape)


def _optimise(target: Array, inside: Array, start: Array) -> Array:
    """Minimise the squared error at the lags inside, keeping every eigenvalue positive.

    The unknowns are the eigenvalues, so the barrier's Hessian is diagonal and the error's is a
    projection by two FFTs. Each weight of the barrier gets one damped Newton step, by CG.
    """
    shape = target.shape
    size = target.size

    def spectrum(lags: Array) -> Array:
        return size * _inverse(np.where(inside, lags, 0))  # The DFT of an even array.

    def newton(eigenvalues: Array, residual: Array, weight: float) -> Array:
        barrier = (weight / eigenvalues**2).ravel()
        hessian = LinearOperator(
            (size, size),
            lambda v: spectrum(_inverse(v.reshape(shape))).ravel() + barrier * v,
            dtype=float,
        )
        jacobi = LinearOperator((size, size), lambda v: v / (inside.mean() + barrier), dtype=float)
        descent = (weight / eigenvalues - residual).ravel()
        return cg(hessian, descent, rtol=1e-2, maxiter=40, M=jacobi)[0].reshape(shape)

    eigenvalues = np.maximum(start, 0) + abs(start.min()) / 100
    weight = float(np.median(eigenvalues)) ** 2
    for _ in range(80):
        residual = spectrum(_inverse(eigenvalues) - target)
        if (exact := eigenvalues - residual).min() >= 0:
            return exact
        step = newton(eigenvalues, residual, weight)
        # Only the eigenvalues that would cross zero are held back, not the whole step.
        eigenvalues = np.maximum(eigenvalues + step, eigenvalues / 3)
        weight *= 0.7
    return eigenvalues
