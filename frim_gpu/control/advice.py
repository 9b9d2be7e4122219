"""What a loop should assume, and whether its parts agree well enough to be safe."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu.control.kriging import resampler
from frim_gpu.control.law import Law
from frim_gpu.control.mirror import Mirror
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.turbulence import Turbulence, check_turbulence

MODEL_ERROR = 0.3
"""What the Fried model misses of an averaged gradient, in rad² per (pitch / r0)^(5/3)."""

_SAFE_GROWTH = 1.12


def loop_noise(
    sensor: ShackHartmann, turbulence: Turbulence, noise: ArrayLike, gain: float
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
    gain : float
        That of the `PseudoOpenLoop`.
    """
    single = checks.finite_array("noise", noise, "rad")
    gain = checks.number("gain", gain, 0, 2)
    checks.number("noise", single.min(), low=0)
    r0 = check_turbulence(turbulence).r0
    strength = (sensor.pitch / r0) ** (5 / 3) if r0 else turbulence.structure(sensor.pitch) / 6.88
    result = np.sqrt(passed_noise(gain) * single**2 + MODEL_ERROR * strength)
    return result if result.ndim else float(result)


def passed_noise(gain: float) -> float:
    """Return the share of a frame's noise variance that a loop lets through."""
    return min(gain, 1) / (2 - min(gain, 1))


def warn_if_unsafe(reconstructor: Reconstructor, mirror: Mirror | None, law: Law) -> None:
    """Warn if a law's fit and its interaction matrix disagree so much that it can run away."""
    samples = resampler(reconstructor.sensor, mirror.centres) if mirror and law.reuse else None

    def fit(phase: Array) -> Array:
        """Return where the loop ends up, which a local fit takes frames to reach."""
        return mirror.fit(samples @ phase) if mirror and samples is not None else law.fit @ phase

    if (growth := _disagreement(reconstructor, fit, law.interaction)) > _SAFE_GROWTH:
        warnings.warn(
            f"the mirror and the interaction matrix disagree by {(growth - 1) / 2:.0%}, so the "
            "commands can run away; PseudoOpenLoop.from_interaction makes them agree",
            stacklevel=3,
        )


def _disagreement(
    reconstructor: Reconstructor, fit: Callable[[Array], Array], interaction: Any
) -> float:
    """Return the spectral radius of 2 F R D − I, which is at most 1 for a safe loop.

    F R D is what a command comes back as when the sensor does not answer it, as when its spots
    saturate. If that is larger than the command, the commands run away.
    """
    solver = copy.copy(reconstructor)
    growth = []
    commands = fit(np.random.default_rng(0).standard_normal(solver.sensor.nodes.size).cumsum())
    for _ in range(16):
        slopes = interaction @ commands.astype(interaction.dtype)
        if not (size := np.sqrt(np.mean(slopes.astype(np.float64) ** 2))) > 0:
            return 0.0
        solver.reset()
        for _ in range(4):  # A few iterations at a time come near to the linear R.
            phase = solver.step(slopes / size)
        commands = 2 * fit(phase.ravel()) - commands / size
        growth.append(size)
    return float(np.exp(np.mean(np.log(growth[-6:]))))
