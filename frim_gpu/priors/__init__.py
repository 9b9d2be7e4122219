"""Priors: sparse factors K of the phase covariance, C ≈ K Kᵀ, built on the host in float64."""

from frim_gpu.priors.asap.prior import ASAP
from frim_gpu.priors.frim import FRiM

PRIORS = {"frim": FRiM(), "asap": ASAP()}
"""The priors that a command or a TOML file can name."""
