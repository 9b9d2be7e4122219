"""Priors: sparse factors K of the phase covariance, C ≈ K Kᵀ, built on the host in float64."""

from pathlib import Path

from frim_gpu.lenslet_array import LensletArray
from frim_gpu.priors.asap.prior import ASAP
from frim_gpu.priors.factor import Factor, Prior
from frim_gpu.priors.frim import FRiM
from frim_gpu.sensor import Sensor

PRIORS = {"frim": FRiM(), "asap": ASAP()}
"""The priors that a command or a TOML file can name."""


def default_prior(sensor: Sensor) -> str:
    """Return a name in `PRIORS`. On a grid of half the pitch, FRiM leaves 7% more variance."""
    return "asap" if isinstance(sensor, LensletArray) else "frim"


def resolve_prior(name: str, folder: Path) -> Prior | Factor:
    """Return a prior by its name, or load a saved factor."""
    if name.lower() in PRIORS:
        return PRIORS[name.lower()]
    if not (folder / name).is_file():
        raise ValueError(f"the prior must be frim, asap or a saved factor, got {name!r}")
    return Factor.load(folder / name)
