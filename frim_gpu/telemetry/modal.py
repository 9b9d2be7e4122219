"""One Zernike mode over time, and the picture of its fitted spectrum."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import signal

from frim_gpu.reconstructor import Reconstructor
from frim_gpu.support.checks import Array
from frim_gpu.telemetry.dataset import Dataset
from frim_gpu.temporal import PowerLawFit, remove_trend
from frim_gpu.turbulence import Kolmogorov

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase


def series(dataset: Dataset, row: Array) -> Array:
    """Return a row of the Zernike matrix times each frame's phase, or NaN if it was dropped."""
    sensor = dataset.sensor
    # A weak prior, so that the series is hardly filtered.
    rec = Reconstructor(sensor, Kolmogorov(sensor.pitch), noise=0.3, tolerance=1e-4)
    parts = []
    for span in dataset.spans():
        phases = rec.reconstruct(dataset.read(*span), weights=dataset.frames.weights(*span))
        values = phases.reshape(len(phases), -1) @ row
        parts.append(np.where(np.isfinite(rec.report.residual), values, np.nan))
    return np.concatenate(parts)


def draw(figure: "FigureBase", times: Array, values: Array, fit: PowerLawFit, name: str) -> None:
    """Draw the series, and the fit over a periodogram."""
    left, right = figure.subplots(1, 2)
    left.plot(times - times[0], values, lw=0.6)
    left.set(xlabel="time (s)", ylabel=f"{name} (rad)", title=name)

    # Gaps would leak the strong low frequencies everywhere, so for the picture they are bridged.
    kept = np.isfinite(values)
    t = times[kept] - times[kept][0]
    y = remove_trend(times[kept], values[kept])
    ticks = np.arange(min(t[-1] * fit.rate, 4 * len(t))) / fit.rate
    even = y[np.searchsorted((t[1:] + t[:-1]) / 2, ticks)]
    frequency, power = signal.welch(even, fit.rate, nperseg=len(even) // 4)
    frequency = frequency[1:-1]
    power = power[1:-1]
    right.loglog(frequency, power, color="0.7", lw=0.6, label="periodogram, gaps bridged")
    right.loglog(
        frequency,
        fit.spectrum(frequency),
        label=f"fit: index {fit.index:.2f}, noise {fit.noise:.3g} rad",
    )
    right.set(xlabel="frequency (Hz)", ylabel="rad² / Hz", title="Spectrum")
    right.legend()
