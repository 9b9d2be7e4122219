"""Turbulence that renews itself in place, and so cannot be predicted from the wind."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from frim_gpu.simulation.atmosphere import Atmosphere, Layer
from frim_gpu.support.checks import Array
from frim_gpu.turbulence import VonKarman

_STRIDE = 7  # Pixels between the windows from which two frames take their fresh turbulence.


def boil(
    turbulence: VonKarman, shape: tuple[int, int], pixel: float, lifetime: float, seed: int
) -> Iterator[Array]:
    """Yield phases in radians, whose correlation falls by e in `lifetime` frames.

    Each is the last, faded, plus some fresh turbulence (Srinath et al., Opt. Express 23, 33335).
    A new screen for every frame would be slow to draw. Overlapping windows of one screen serve as
    well, since random signs leave them uncorrelated.
    """
    stream = Layer(speed=1.0, direction=35.0)
    fresh = Atmosphere(turbulence, shape, pixel, [stream], seed + 2**63)
    random = np.random.default_rng([seed, 4])
    kept = math.exp(-1 / lifetime)
    phase = fresh.phase(0.0)
    for frame in count(1):
        yield phase
        amount = random.choice([-1, 1]) * math.sqrt(1 - kept**2)
        phase = kept * phase + amount * fresh.phase(frame * _STRIDE * pixel)
