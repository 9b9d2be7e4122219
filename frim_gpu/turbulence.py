"""Isotropic models of the phase statistics. Distances are in metres, and phase in radians."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gamma, kv

from frim_gpu.support import checks
from frim_gpu.support.checks import Array

_NU = 5 / 6

# Piston is never measured, and a variance far above the structure function only costs digits.
_MAX_PISTON = 30.0


class Turbulence(ABC):
    """The statistics of a stationary, isotropic phase.

    Attributes
    ----------
    r0 : float or None
        The Fried parameter in metres, which sets the wavelength of every phase and slope.
    """

    r0: float | None

    @abstractmethod
    def structure(self, distance: ArrayLike) -> Array:
        """Return the mean squared phase difference at each distance, in rad²."""

    @abstractmethod
    def variance(self, extent: float) -> float:
        """Return a variance, in rad², that is valid for points up to `extent` metres apart."""


@dataclass(frozen=True)
class Kolmogorov(Turbulence):
    """Turbulence with the structure function 6.88 (r / r0)^(5/3), for `r0` in metres."""

    r0: float

    def __post_init__(self) -> None:
        checks.settle(self, r0=checks.length("r0", self.r0))

    def structure(self, distance: ArrayLike) -> Array:
        """Return the mean squared phase difference at each distance, in rad²."""
        return 6.88 * (_metres(distance) / self.r0) ** (5 / 3)

    def variance(self, extent: float) -> float:
        """Return a stand-in for the infinite variance, in rad².

        It is twice that of FRiM's Eq. 20, whose covariance has a negative eigenvalue.
        """
        return float(self.structure(extent))


@dataclass(frozen=True)
class VonKarman(Turbulence):
    """Kolmogorov turbulence that saturates at an outer scale. Both lengths are in metres."""

    r0: float
    outer_scale: float = 25.0

    def __post_init__(self) -> None:
        checks.settle(self, r0=checks.length("r0", self.r0))
        checks.settle(self, outer_scale=checks.length("outer_scale", self.outer_scale))

    def covariance(self, distance: ArrayLike) -> Array:
        """Return the covariance of the phase at each distance, in rad²."""
        return self._variance - self.structure(distance) / 2

    def structure(self, distance: ArrayLike) -> Array:
        """Return the mean squared phase difference at each distance, in rad²."""
        x = 2 * np.pi * _metres(distance) / self.outer_scale
        far = np.maximum(x, 0.01)
        bessel = 1 - 2 * (far / 2) ** _NU * kv(_NU, far) / gamma(_NU)
        # Near zero that difference cancels, so its series takes over.
        q = (np.minimum(x, 0.01) / 2) ** 2
        series = gamma(1 - _NU) * sum(
            q ** (k + _NU) / (gamma(k + 1) * gamma(k + 1 + _NU))
            - q ** (k + 1) / (gamma(k + 2) * gamma(k + 2 - _NU))
            for k in range(3)
        )
        return 2 * self._variance * np.where(x < 0.01, series, bessel)

    def variance(self, extent: float) -> float:
        """Return the variance in rad², less the bulk of the piston of a very large outer scale."""
        return min(self._variance, _MAX_PISTON * float(self.structure(extent)))

    @property
    def _variance(self) -> float:
        constant = gamma(11 / 6) * gamma(_NU) * (24 / 5 * gamma(6 / 5)) ** _NU / np.pi ** (8 / 3)
        return float(constant / 2 * (np.float64(self.outer_scale) / self.r0) ** (5 / 3))


@dataclass(frozen=True)
class Covariance(Turbulence):
    """A user's own isotropic covariance.

    Parameters
    ----------
    function : callable
        Maps an array of distances in metres, zero included, to covariances in rad².
    r0 : float, optional
        The Fried parameter that `function` stands for, in metres. It lets
        `Reconstructor.update` rescale the covariance as r0^(-5/3).
    """

    function: Callable[[Array], ArrayLike]
    r0: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must be callable, got {self.function!r}")
        if self.r0 is not None:
            checks.settle(self, r0=checks.length("r0", self.r0))
        checks.positive("the covariance at distance 0", self.variance(0.0))

    def covariance(self, distance: ArrayLike) -> Array:
        """Return the covariance of the phase at each distance, in rad²."""
        distance = _metres(distance)
        values = checks.finite_array("the covariance", self.function(distance.ravel()), "rad**2")
        if values.size != distance.size:
            raise ValueError(
                f"the covariance function gave {values.size} values for {distance.size} distances"
            )
        return values.reshape(distance.shape)

    def structure(self, distance: ArrayLike) -> Array:
        """Return the mean squared phase difference at each distance, in rad²."""
        return 2 * (self.covariance(0.0) - self.covariance(distance))

    def variance(self, extent: float) -> float:
        """Return the covariance at distance zero, in rad²."""
        return float(self.covariance(0.0))


def check_turbulence(turbulence: object) -> Turbulence:
    """Return `turbulence`, which must be one of the models."""
    if not isinstance(turbulence, Turbulence):
        raise TypeError(
            f"turbulence must be a Kolmogorov, VonKarman or Covariance, got {turbulence!r}"
        )
    return turbulence


def _metres(distance: ArrayLike) -> Array:
    return checks.real_array("distance", distance, unit="m").astype(np.float64, copy=False)
