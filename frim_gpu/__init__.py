"""Minimum-variance wavefront reconstruction for adaptive optics, in O(N)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from frim_gpu.backends.protocol import BackendUnavailableError as BackendUnavailableError
    from frim_gpu.centroiding.centroider import Centroider as Centroider
    from frim_gpu.conventions import Convention as Convention
    from frim_gpu.lenslet_array import LensletArray as LensletArray
    from frim_gpu.priors.asap.prior import ASAP as ASAP
    from frim_gpu.priors.factor import Factor as Factor
    from frim_gpu.priors.frim import FRiM as FRiM
    from frim_gpu.pyramid.pyramid import Pyramid as Pyramid
    from frim_gpu.reconstructor import Reconstructor as Reconstructor
    from frim_gpu.sensor import ShackHartmann as ShackHartmann
    from frim_gpu.solver import ConvergenceWarning as ConvergenceWarning
    from frim_gpu.turbulence import Covariance as Covariance
    from frim_gpu.turbulence import Kolmogorov as Kolmogorov
    from frim_gpu.turbulence import VonKarman as VonKarman
    from frim_gpu.units import optical_path as optical_path
    from frim_gpu.zernike import zernike_matrix as zernike_matrix

__version__ = "0.2.0"

# Each is imported when first used, so that the command can catch Ctrl-C while NumPy loads.
_HOMES = {
    "ASAP": "priors.asap.prior",
    "BackendUnavailableError": "backends.protocol",
    "Centroider": "centroiding.centroider",
    "Convention": "conventions",
    "ConvergenceWarning": "solver",
    "Covariance": "turbulence",
    "FRiM": "priors.frim",
    "Factor": "priors.factor",
    "Kolmogorov": "turbulence",
    "LensletArray": "lenslet_array",
    "Pyramid": "pyramid.pyramid",
    "Reconstructor": "reconstructor",
    "ShackHartmann": "sensor",
    "VonKarman": "turbulence",
    "optical_path": "units",
    "zernike_matrix": "zernike",
}

if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'frim_gpu' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"frim_gpu.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
