"""Algebra with a diagonal plus a low-rank covariance, in time linear in its size."""

import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from frim_gpu.support import checks
from frim_gpu.support.arrays import AS_GIVEN
from frim_gpu.support.checks import Array


class LowRankCovariance:
    """C = N + F Φ Fᵀ, for diagonal N and Φ.

    Parameters
    ----------
    variance : float or (n,) array_like
        N: the white noise.
    basis : (n, 2q) array_like
        F, from `Expansion.basis`.
    powers : (q,) array_like
        Φ, which a frequency's cosine and sine share. Some may be zero or negative.
    """

    def __init__(self, variance: ArrayLike, basis: ArrayLike, powers: ArrayLike) -> None:
        self._basis = checks.finite_array("basis", basis)
        noise = checks.finite_array("variance", variance, unit=AS_GIVEN)
        checks.positive("variance", noise.min())
        self._variance = np.broadcast_to(noise, len(self._basis))
        self._gram = self._basis.T @ (self._basis / self._variance[:, None])
        self._factorise(powers)

    def with_powers(self, powers: ArrayLike) -> Self:
        """Return the same covariance with other powers, at a cost that does not depend on n."""
        other = copy.copy(self)
        other._factorise(powers)
        return other

    def solve(self, values: ArrayLike) -> Array:
        """Return C⁻¹ values, for (n,) or (n, k) values (Eq. 3)."""
        white = checks.finite_array("values", values, unit=AS_GIVEN).T / self._variance
        inner = linalg.lu_solve(self._lu, (white @ self._basis * self._root).T, check_finite=False)
        return (white - (inner.T * self._root) @ self._basis.T / self._variance).T

    def log_determinant(self) -> float:
        """Return log det C."""
        return float(np.log(self._variance).sum() + np.log(abs(self._lu[0].diagonal())).sum())

    def least_squares(self, design: ArrayLike, values: ArrayLike) -> tuple[Array, Array]:
        """Fit (n, k) columns to (n,) values. Return k coefficients and their covariance."""
        weighted = self.solve(design).T
        covariance = np.linalg.inv(weighted @ np.asarray(design))
        data = checks.finite_array("values", values, unit=AS_GIVEN)
        return covariance @ weighted @ data, covariance

    def _factorise(self, powers: ArrayLike) -> None:
        both = np.tile(checks.finite_array("powers", powers, unit=AS_GIVEN), 2)
        if both.shape != self._basis.shape[1:]:
            raise ValueError(f"{both.size // 2} powers do not fit a basis of {self._basis.shape}")
        # Scaled by √|Φ|, the inner matrix needs no Φ⁻¹, which a red spectrum would ruin.
        self._root = np.sqrt(abs(both))
        inner = self._root[:, None] * self._gram * self._root + np.diag(np.where(both < 0, -1, 1))
        self._lu = linalg.lu_factor(inner, overwrite_a=True, check_finite=False)


def remove_trend(times: ArrayLike, values: ArrayLike, degree: int = 2) -> Array:
    """Project the polynomials of time up to `degree` out of (n,) or (n, k) values."""
    t = checks.finite_array("times", times, unit="s")
    values = checks.finite_array("values", values, unit=AS_GIVEN)
    scaled = (t - t.mean()) / (np.ptp(t) or 1)
    trends = np.linalg.qr(np.vander(scaled, checks.integer("degree", degree, low=0) + 1)).Q
    return values - trends @ (trends.T @ values)
