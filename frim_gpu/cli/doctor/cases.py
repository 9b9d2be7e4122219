"""Small solvers and loops that between them run every kernel, built as a user would build them."""

from typing import Any

import numpy as np

from frim_gpu.backends import parity
from frim_gpu.backends.pupils import Pupils
from frim_gpu.backends.windows import Windows
from frim_gpu.centroiding.centroider import Centroider
from frim_gpu.control import Mirror, PseudoOpenLoop
from frim_gpu.law.operators import Configuration
from frim_gpu.priors import PRIORS
from frim_gpu.pyramid.pyramid import Pyramid
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.solver import Solver
from frim_gpu.tomography import GuideStar, Tomography, elongated_noise
from frim_gpu.turbulence import Kolmogorov


def solver(dtype: str, prior: str, form: str) -> Solver:
    """The form is the unknowns, "control" for the one-pass step within a loop, or "stars"."""
    options: dict[str, Any] = {
        "prior": PRIORS[prior],
        "backend": "numpy",
        "dtype": dtype,
        "iterations": parity.ITERATIONS,
    }
    if form == "stars":
        return _tomography(options)
    sensor = ShackHartmann(ShackHartmann.annular(26, 0.3).mask[3:])
    unknowns = "w" if form == "w" else "u"
    tracking = form == "control"
    return Reconstructor(sensor, Kolmogorov(1.0), unknowns=unknowns, tracking=tracking, **options)


def law(estimator: Any) -> Configuration:
    """Return the law of a loop that predicts. With stars, its mirror is at a height."""
    if isinstance(estimator, Tomography):
        mirror = Mirror.for_field(estimator.sensor, 5e3, 10, pitch=2.0)
    else:
        mirror = Mirror.for_sensor(estimator.sensor, rings=1)
    return PseudoOpenLoop(estimator, mirror, predict=True).law.configuration


def windows() -> Windows:
    """Return a centroider's windows, with every option in use."""
    options: dict[str, Any] = {"dark": 1.0, "threshold": 0.1, "fraction": 0.01, "width": 3.0}
    options |= {"saturation": 200.0, "backend": "numpy"}
    return Centroider((84, 84), np.ones((9, 9)), 7.3, rotation=9.0, **options).windows


def _tomography(options: dict[str, Any]) -> Tomography:
    """Two lasers with elongated spots, and a natural star, on two layers."""
    sensor = ShackHartmann.annular(9, 0.2)
    noise = elongated_noise(sensor, 0.3)
    stars = [
        GuideStar(sensor, (8, 4), 9e4, noise),
        GuideStar(sensor, (-8, 4), 9e4, noise, ignore_focus=True),
        GuideStar(ShackHartmann(np.ones((2, 2)), 4.5)),
    ]
    tomography = Tomography(stars, Kolmogorov(1.0), [0, 1e4], [0.7, 0.3], **options)
    tomography.update(fractions=[0.3, 0.7])  # So that the layers' ridges differ.
    return tomography


def pupils() -> Pupils:
    """Return a pyramid's, which lie between the pixels."""
    centres = [[11.3, 12.0], [36.0, 11.6], [11.0, 35.5], [36.2, 36.0]]
    mask = ShackHartmann.annular(20, 0.2).mask
    return Pyramid(mask, 3.0, shape=(48, 48), centres=centres, dark=2.0, backend="numpy").pupils
