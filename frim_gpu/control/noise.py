"""The noise that a reconstructor should assume when it runs in a loop."""

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu.sensor import Sensor
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.turbulence import Turbulence, check_turbulence

MODEL_ERROR = 0.3
"""What the Fried model misses of an averaged gradient, in rad² per (pitch / r0)^(5/3)."""

FIRST_GAIN = 0.7
"""The gain with which `gain="auto"` starts."""


def loop_noise(
    sensor: Sensor, turbulence: Turbulence, noise: ArrayLike, gain: float | str
) -> float | Array:
    """Return the `noise` to give a reconstructor that runs in a loop, in radians.

    A loop averages frames, so less noise gets through than one frame holds, and a reconstructor
    that was told of all of it would smooth too much. Aliasing is added, since it stays.

    Parameters
    ----------
    sensor : ShackHartmann
    turbulence : Kolmogorov, VonKarman or Covariance
    noise : float or (2M,) array_like
        The standard deviation of a slope in one frame, in radians.
    gain : float or "auto"
        The `PseudoOpenLoop`'s.
    """
    single = checks.finite_array("noise", noise, "rad")
    gain = checks.number_or_auto("gain", gain, 0, 2)
    checks.number("noise", single.min(), low=0)
    r0 = check_turbulence(turbulence).r0
    strength = (sensor.pitch / r0) ** (5 / 3) if r0 else turbulence.structure(sensor.pitch) / 6.88
    return assumed_noise(single, gain, MODEL_ERROR * float(strength))


def assumed_noise(noise: ArrayLike, gain: float | str, floor: float) -> float | Array:
    """Return what a loop lets through of one frame's noise, with `floor` rad² added.

    Both are standard deviations, or both are (M, 2, 2) covariances.
    """
    single = np.asarray(noise)
    if single.ndim == 3:
        return passed_noise(gain) * single + floor * np.eye(2)
    result = np.sqrt(passed_noise(gain) * single**2 + floor)
    return result if result.ndim else float(result)


def passed_noise(gain: float | str) -> float:
    """Return the share of a frame's noise variance that a loop lets through."""
    gain = FIRST_GAIN if isinstance(gain, str) else min(gain, 1)
    return gain / (2 - gain)
