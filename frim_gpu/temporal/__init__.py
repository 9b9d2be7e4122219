"""Time series with gaps and uneven time stamps, through low-rank covariances.

The method is that of van Haasteren & Vallisneri, "Low-rank approximations for large stationary
covariance matrices" (2014). Equation numbers are theirs.
"""

from frim_gpu.temporal.expansions import Expansion
from frim_gpu.temporal.power_law import PowerLawFit, fit_power_law
from frim_gpu.temporal.woodbury import LowRankCovariance, remove_trend

__all__ = ["Expansion", "LowRankCovariance", "PowerLawFit", "fit_power_law", "remove_trend"]
