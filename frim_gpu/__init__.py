"""Minimum-variance wavefront reconstruction for adaptive optics, in O(N)."""

from frim_gpu.backends.protocol import BackendUnavailableError
from frim_gpu.conventions import Convention
from frim_gpu.priors.asap.prior import ASAP
from frim_gpu.priors.factor import Factor
from frim_gpu.priors.frim import FRiM
from frim_gpu.reconstructor import ConvergenceWarning, Reconstructor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.turbulence import Covariance, Kolmogorov, VonKarman
from frim_gpu.zernike import zernike_matrix

__version__ = "0.1.0"

__all__ = [
    "ASAP",
    "BackendUnavailableError",
    "Convention",
    "ConvergenceWarning",
    "Covariance",
    "FRiM",
    "Factor",
    "Kolmogorov",
    "Reconstructor",
    "ShackHartmann",
    "VonKarman",
    "zernike_matrix",
]
