"""The r0 and the noise to reconstruct with, when the user gives neither or only one.

The prior shrinks whatever it thinks unlikely. An r0 from `calibrate` suits turbulence, but it
comes from the slopes' divergence, which astigmatism and many other aberrations lack. So it is used
only if it also explains the slopes' power, and that is spread evenly. Otherwise the prior is made
too weak to shrink anything.
"""

from typing import NamedTuple

import numpy as np

from frim_gpu.analysis.seeing import FewSlopesError, estimate
from frim_gpu.analysis.stencils import usable
from frim_gpu.support import checks
from frim_gpu.telemetry.dataset import Dataset

_SLOPE_VARIANCE = 6.88 * 2 ** (5 / 6) / 2  # Of Kolmogorov turbulence, with r0 equal to the pitch.
_TURBULENT = 0.25, 3.0  # The slopes' power over what r0 predicts. The outer scale lowers it.
_KURTOSIS = 6.0  # That of turbulence is 3. A poke, which moves only a few spots, has far more.


class Statistics(NamedTuple):
    """r0 in metres, the noise in radians, and a line on each that was not given."""

    r0: float
    noise: float
    notes: list[str]


def choose_statistics(dataset: Dataset, r0: float | None, noise: float | None) -> Statistics:
    """Fill in r0 and the noise."""
    pitch = dataset.sensor.pitch
    notes = []
    r0 = None if r0 is None else checks.length("r0", r0)
    noise = None if noise is None else checks.positive("noise", noise)
    if r0 is not None and noise is not None:
        return Statistics(r0, noise, [])
    slopes = usable(dataset.convention.convert(dataset.sample(), dataset.mask))
    power = np.nansum(slopes**2) / max(np.isfinite(slopes).sum(), 1)

    def r0_for(variance: float) -> float:
        return float(pitch * (variance / _SLOPE_VARIANCE) ** -0.6) if variance > 1e-24 else pitch

    if noise is not None:
        if max(power, noise**2) <= _TURBULENT[1] * _SLOPE_VARIANCE:
            return Statistics(pitch, noise, [f"r0 {pitch:g} m: assumed, from the pitch"])
        r0 = r0_for(max(10 * power, 100 * noise**2))
        return Statistics(
            r0, noise, [f"r0 {r0:.4g} m: assumed, small enough for such large slopes"]
        )

    try:
        noise, estimated_r0 = estimate(dataset.sensor, dataset.read, dataset.frames.count)
        how = "estimated"
    except FewSlopesError as error:
        noise = 0.01 * np.sqrt(power)
        estimated_r0 = None
        how = f"assumed, because {error}"
    both = ""
    if r0 is None:
        predicted = _SLOPE_VARIANCE * (pitch / estimated_r0) ** (5 / 3) if estimated_r0 else np.inf
        explained = _TURBULENT[0] < (power - noise**2) / predicted < _TURBULENT[1]
        if estimated_r0 and explained and np.nanmean(slopes**4) < _KURTOSIS * power**2:
            r0 = estimated_r0
            both = f"r0 {estimated_r0:.4g} m and "
        else:
            r0 = r0_for(max(10 * power, 100 * noise**2))
            notes.append(f"r0 {r0:.4g} m: assumed, because the slopes are not those of turbulence")
    # Synthetic slopes can have no noise at all, and then nothing would hold the unseen modes.
    noise = max(noise, 0.01 * (pitch / r0) ** (5 / 6))
    return Statistics(r0, noise, [*notes, f"{both}noise {noise:.4g} rad: {how}"])
