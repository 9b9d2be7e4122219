"""A night's figures as JSON can hold them."""

import math
from typing import Any

import numpy as np

from frim_gpu.formats.recording import STATES
from frim_gpu.support.checks import Array
from frim_gpu.support.json_values import as_json
from frim_gpu.telemetry.night.figures import Night

H_BAND = 1.65e-6
"""Metres."""

_BINS = 400


def summarise(night: Night) -> dict[str, Any]:
    """Return the figures, with None for what is unknown."""
    nanometres = 1e9 * (night.wavelength or math.nan) / (2 * math.pi)
    variance = night.seen + night.unseen
    shares = np.bincount(night.log.states, minlength=len(STATES)) / len(night.times)
    lines = [
        line._asdict() | {"rms_nm": nanometres * line.rms, "left_nm": nanometres * line.left}
        for line in night.vibrations
    ]
    faults = [
        {"start": night.times[start], "stop": night.times[stop - 1], "cause": cause}
        for start, stop, cause in night.log.faults
    ]
    figures = {
        "version": 1,
        "file": night.name,
        "frames": len(night.times),
        "duration": night.times[-1],
        "rate": night.rate,
        "wavelength": night.wavelength,
        "states": dict(zip(STATES, shares, strict=True)),
        "r0": night.r0,
        "noise": night.noise,
        "coherence_time": night.tau0,
        "residual": math.sqrt(variance),
        "residual_nm": nanometres * math.sqrt(variance),
        "seen_residual": math.sqrt(night.seen),
        "strehl": math.exp(-variance),
        "strehl_h": math.exp(-variance * ((night.wavelength or math.nan) / H_BAND) ** 2),
        "bandwidth": {name: spectra.bandwidth() for name, spectra in night.spectra.items()},
        "lines": lines,
        "faults": faults,
        "blocks": {name: night.blocks[name] for name in ("time", "r0", "noise", "residual")},
        "log": binned_log(night),
        "calibrations": night.calibrations,
        "notes": night.notes,
    }
    return dict(as_json(figures))


def binned_log(night: Night) -> dict[str, Array]:
    """Return the time, the share of each state, and the means of the log, in a few hundred bins."""
    count = len(night.times)
    starts = np.linspace(0, count, min(_BINS, count), endpoint=False).astype(int)
    columns = {"time": night.times}
    columns |= {name: night.log.states == code for code, name in enumerate(STATES)}
    columns |= night.log.columns
    sizes = np.diff(starts, append=count)
    return {name: np.add.reduceat(c, starts, dtype=float) / sizes for name, c in columns.items()}
