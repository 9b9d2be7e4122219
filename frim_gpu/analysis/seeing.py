"""The noise and r0, from the slopes alone.

The curl of the slopes holds only noise and aliasing, whose patterns over neighbouring nodes tell
them apart. Their divergence holds the turbulence too. It is a second difference of the phase, so
it is blind to tilt and to the outer scale.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu.analysis.stencils import Stencils, require_stencils, stencils_of, usable
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

_VALUES = 2**20  # The most subapertures times frames that each statistic looks at.
_BLOCKS = 8


class FewSlopesError(ValueError):
    """There are too few valid slopes to calibrate on."""


@dataclass(frozen=True)
class Calibration:
    """The `noise` of a slope, in radians, and `r0`, in metres at the slopes' wavelength."""

    noise: float
    r0: float


def calibrate(sensor: Lenslets, slopes: ArrayLike) -> Calibration:
    """Estimate the noise and r0 from open-loop slopes in radians, (2M,) or (T, 2M).

    The frames may be a time series or independent of each other. NaN is a missing slope.
    """
    require_stencils(sensor, "calibrate")
    frames = np.atleast_2d(checks.real_array("slopes", slopes, unit="rad"))
    if frames.shape[1:] != (sensor.n_slopes,) or not len(frames):
        raise ValueError(f"slopes must have shape (T, {sensor.n_slopes}), got {frames.shape}")
    return calibrate_stream(sensor, lambda start, stop: frames[start:stop], len(frames))


def calibrate_stream(
    sensor: Lenslets, read: Callable[[int, int], Array], count: int
) -> Calibration:
    """Calibrate on a bounded sample of the `count` frames that `read(start, stop)` gives."""
    noise, r0 = estimate(sensor, read, count)
    if r0 is None:
        raise ValueError("the slopes show no turbulence above their noise, so r0 is unknown")
    return Calibration(noise, r0)


def estimate_frames(sensor: Lenslets, frames: Array) -> tuple[float, float | None]:
    """Return what `estimate` does, for (T, 2M) frames in memory."""
    return estimate(sensor, lambda start, stop: frames[start:stop], len(frames))


def estimate(
    sensor: Lenslets, read: Callable[[int, int], Array], count: int
) -> tuple[float, float | None]:
    """Return the noise, and r0 unless the slopes show no turbulence."""
    stencils = stencils_of(sensor)

    def sample(statistic: Callable[[Array], Array], lag: int) -> Array:
        """Return a statistic of the frames or, with a lag, of their changes over it."""
        frames = min(count - lag, max(1, _VALUES // sensor.slots.size))
        blocks = min(_BLOCKS, frames)
        size = frames // blocks
        starts = np.linspace(0, count - lag - size, blocks).astype(int)
        slopes = np.vstack([usable(read(t, t + size)) for t in starts])
        if lag:
            later = np.vstack([usable(read(t + lag, t + lag + size)) for t in starts])
            slopes = (later - slopes) / np.sqrt(2)
        return _without_glitches(statistic(slopes))

    # Changes from frame to frame are free of static offsets, and of most of the aliasing.
    circulation = sample(stencils.curl, min(1, count - 1))
    if not np.nansum(circulation**2):
        circulation = sample(stencils.curl, 0)
    if np.isfinite(circulation).sum() < 16:
        raise FewSlopesError(
            "too few valid slopes to calibrate: it takes 16 groups of neighbouring lenslets"
        )
    variance = _white_part(stencils, circulation)

    def turbulent(lag: int) -> float:
        return _mean(sample(stencils.divergence, lag) ** 2) - variance

    # A static offset is told from turbulence only if the record outlasts the turbulence.
    lag = 0
    total = turbulent(0)
    if count >= 8:
        moving = turbulent(count // 2)
        if 0.1 * total < moving < 1.15 * turbulent(count // 4):
            lag = count // 2
            total = moving
    if not total > 0:
        return float(np.sqrt(variance)), None
    _, aliasing, averaged, pointwise = stencils.responses
    # Aliasing tells how far the sensor averages the gradient, which lowers the divergence.
    aliased = _mean(sample(stencils.curl, lag) ** 2) - variance
    share = np.clip(aliased / aliasing[0] * averaged / total, 0, 1)
    strength = total * (share / averaged + (1 - share) / pointwise)
    return float(np.sqrt(variance)), float(sensor.pitch * strength**-0.6)


def _mean(values: Array) -> float:
    return float(np.nansum(values) / max(np.isfinite(values).sum(), 1))


def _without_glitches(values: Array) -> Array:
    sizes = abs(values[np.isfinite(values)])
    typical = np.percentile(sizes, 95) if sizes.size else 0
    return np.where(abs(values) > 8 * typical, np.nan, values) if typical else values


def _white_part(stencils: Stencils, circulation: Array) -> float:
    """Return the variance of the noise. Aliasing is taken out only where it is evident."""
    measured = np.array([_mean(products) for products in stencils.lagged(circulation)])
    responses = stencils.responses
    inverse = np.linalg.pinv(np.column_stack([responses.white, responses.aliasing]))
    variance, strength = inverse @ measured
    uncertainty = (
        measured[0] * np.linalg.norm(inverse[1]) * np.sqrt(2 / np.isfinite(circulation).sum())
    )
    return float(measured[0] if strength < 3 * uncertainty else max(variance, 0))
