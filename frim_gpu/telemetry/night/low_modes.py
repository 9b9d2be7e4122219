"""Tip, tilt and focus: from slopes to their series, and from those to spectra and lines."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from frim_gpu.law.resonators import NAMES
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.support.checks import Array
from frim_gpu.temporal.lines import Spectrum, finest_spectrum, spectrum_of

_LONGEST = 2048  # Frames in a segment.
_SMOOTHING = 64  # The rejection is a running median over one part in this many of its bins.


class LowModeFit:
    """The least-squares fit of a sensor's slopes by modes of 1 radian RMS over its lenslets."""

    def __init__(self, sensor: Lenslets) -> None:
        # In pitches, and at some points across each lenslet, so that a lone one has a size too.
        x, y = (sensor.centres - sensor.centres.mean(axis=0)).T / sensor.pitch
        across = np.linspace(-3, 3, 4) / 8
        wide_x = x[:, None, None] + across[:, None]
        wide_y = y[:, None, None] + across
        zero = np.zeros(len(x))
        tip = np.append(zero + 1, zero) / wide_x.std()
        tilt = np.append(zero, zero + 1) / wide_y.std()
        focus = 2 * np.append(x, y) / np.std(wide_x**2 + wide_y**2)
        self.slopes = np.column_stack([tip, tilt, focus])
        self._products = np.einsum("mi,mj->mij", self.slopes, self.slopes).reshape(-1, 9)

    def __call__(self, frames: Array) -> Array:
        """Return the (T, 3) modes of (T, 2M) slopes, or NaN where too many are missing."""
        is_present = np.isfinite(frames)
        normal = (is_present @ self._products).reshape(-1, 3, 3)
        sums = np.where(is_present, frames, 0) @ self.slopes
        modes = np.einsum("tij,tj->ti", np.linalg.pinv(normal, hermitian=True), sums)
        is_seen = normal.diagonal(axis1=1, axis2=2) > 0
        return np.where(is_seen, modes, np.nan)


class VibrationLine(NamedTuple):
    """A line, in Hz and radians RMS. `left` is what the closed loop leaves of it, or NaN."""

    mode: str
    frequency: float
    rms: float
    left: float


class ModeSpectra(NamedTuple):
    """Those of one mode. The `rejection` is the ratio of two powers, in the frames of `closed`."""

    open_loop: Spectrum | None
    closed: Spectrum | None
    rejection: Array | None

    def bandwidth(self) -> float:
        """Return the frequency in Hz at which the rejection first reaches 1, or NaN."""
        if self.closed is None or self.rejection is None:
            return np.nan
        smooth = ndimage.median_filter(self.rejection, len(self.rejection) // _SMOOTHING | 1)
        past = int((smooth >= 1).argmax())
        if not past:
            return np.nan
        around = slice(past - 1, past + 1)
        return float(np.interp(1, smooth[around], self.closed.frequencies[around]))


def spectra_of(sky: Array, left: Array, rate: float) -> dict[str, ModeSpectra]:
    """Take the (T, 3) series in open loop, and what a closed loop `left`. NaN is a gap."""
    spectra = {}
    for name, whole, residual in zip(NAMES, sky.T, left.T, strict=True):
        closed = finest_spectrum(residual, rate, _LONGEST)
        rejection = None
        if closed:
            same = np.where(np.isfinite(residual), whole, np.nan)
            if uncorrected := spectrum_of(same, rate, 2 * len(closed.density), closed.least_share):
                rejection = closed.density / np.maximum(uncorrected.density, 1e-300)
        spectra[name] = ModeSpectra(finest_spectrum(whole, rate, _LONGEST), closed, rejection)
    return spectra


def vibrations_in(spectra: dict[str, ModeSpectra]) -> list[VibrationLine]:
    """Return the lines of the open loop, the largest first, or else those of the closed one."""
    found = []
    for name, (sky, closed, rejection) in spectra.items():
        if (spectrum := sky or closed) is None:
            continue
        for bins in spectrum.peaks():
            frequency, rms = spectrum.line(bins)
            if sky is None:
                found.append(VibrationLine(name, frequency, np.nan, rms))
            elif closed is None or rejection is None:
                found.append(VibrationLine(name, frequency, rms, np.nan))
            else:
                shares = np.interp(sky.frequencies[bins], closed.frequencies, rejection)
                left = float(np.sqrt(shares @ sky.excess(bins)))
                found.append(VibrationLine(name, frequency, rms, left))
    return sorted(found, key=lambda line: -np.nanmax([line.rms, line.left]))
