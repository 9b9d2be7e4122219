"""Minimum-variance wavefront reconstruction for adaptive optics, in O(N)."""

from frim_gpu.backends.protocol import BackendUnavailableError
from frim_gpu.conventions import Convention
from frim_gpu.priors.frim import FRiM
from frim_gpu.reconstructor import ConvergenceWarning, Reconstructor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.turbulence import Covariance, Kolmogorov, VonKarman

__version__ = "0.1.0"

__all__ = [
    "BackendUnavailableError",
    "Convention",
    "ConvergenceWarning",
    "Covariance",
    "FRiM",
    "Kolmogorov",
    "Reconstructor",
    "ShackHartmann",
    "VonKarman",
]
