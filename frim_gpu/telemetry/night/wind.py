"""The wind's effective speed, from how fast the slopes change. It gives the coherence time.

A slope's structure function in time is that in space, at the distance that the wind has blown. Near
0.4 of a subaperture it grows as that distance to the power 5/3. So there the layers add up just as
they do in τ₀ = 0.314 r₀ / v, whatever their directions and the outer scale.
"""

from functools import cache

import numpy as np
from scipy import special

from frim_gpu.support.checks import Array

_BEST, _FARTHEST = 0.4, 1.0  # Subapertures.
_LONGEST_LAG = 256  # Frames.


def wind_speed(slopes: Array, strength: float, noise: float) -> float:
    """Return it in subapertures a frame, or NaN.

    Parameters
    ----------
    slopes : (T, K) ndarray
        Some open-loop slopes in consecutive frames, without their tilt. NaN is missing.
    strength : float
        (pitch / r0)^(5/3).
    noise : float
    """
    distances, structure = _structure_function()
    lags = []
    blown = []
    for lag in np.unique(np.geomspace(1, min(_LONGEST_LAG, len(slopes) // 2), 17).round()):
        squares = (slopes[int(lag) :] - slopes[: -int(lag)]) ** 2
        if not (count := np.isfinite(squares).sum()):
            return np.nan
        turbulent = (np.nansum(squares) / count - 2 * noise**2) / strength
        lags.append(lag)
        blown.append(np.interp(turbulent, structure, distances))
        if blown[-1] >= _BEST:
            break
    if lags == [1]:
        return blown[0] if blown[0] < _FARTHEST else np.nan
    if blown[-1] < _BEST:
        return np.nan
    return _BEST / float(np.interp(_BEST, blown[-2:], lags[-2:]))


@cache
def _structure_function() -> tuple[Array, Array]:
    """Return distances, and the mean square change of a slope over each, if r0 is the pitch."""
    distances = np.linspace(0, 1.2 * _FARTHEST, 61)
    frequencies = np.geomspace(1e-3, 30, 1000)
    angles = (np.arange(16) + 0.5) * np.pi / 64
    along, across = (np.outer(frequencies, turn(angles)) for turn in (np.cos, np.sin))
    averaging = np.mean((np.sinc(along) * np.sinc(across)) ** 2, axis=1)
    density = 0.0229 * frequencies ** (-11 / 3) * 2 * (np.pi * frequencies) ** 2 * averaging
    changes = 2 * (1 - special.j0(2 * np.pi * np.outer(distances, frequencies)))
    return distances, np.trapezoid(changes * density * 2 * np.pi * frequencies, frequencies)
