"""A night's two pictures."""

from typing import TYPE_CHECKING

import numpy as np

from frim_gpu.formats.recording import STATES
from frim_gpu.telemetry.night.figures import Night
from frim_gpu.telemetry.night.summary import binned_log

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = "#4c9f70", "#b8bec4", "#d1495b", "#edae49", "#8d5a97", "#30638e"  # Of the states.


def draw_history(figure: "Figure", night: Night) -> None:
    """Draw the loop's state, and each figure that is known, over time."""
    log = binned_log(night)
    blocks = night.blocks
    unknown = np.full(len(log["time"]), np.nan)
    curves = {
        "gain": (log["time"], log.get("gain", unknown)),
        "flux (counts)": (log["time"], log.get("flux", unknown)),
        "saturated (%)": (log["time"], 100 * log.get("saturated", unknown)),
        "r0 (m)": (blocks["time"], blocks["r0"]),
        "τ0 (ms)": (blocks["time"], 1e3 * blocks["tau0"]),
        "noise (rad)": (blocks["time"], blocks["noise"]),
        "residual (rad)": (blocks["time"], blocks["residual"]),
    }
    curves = {name: curve for name, curve in curves.items() if np.isfinite(curve[1]).any()}
    figure.set_figheight(1.6 + 1.15 * len(curves))
    top, *rows = figure.subplots(1 + len(curves), sharex=True, squeeze=False)[:, 0]
    top.stackplot(log["time"], [log[name] for name in STATES], labels=STATES, colors=_COLOURS)
    top.set(ylabel="state", yticks=[], xlim=(0, night.times[-1]), ylim=(0, 1))
    top.legend(ncols=len(STATES), loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    for axes, (name, (times, values)) in zip(rows, curves.items(), strict=True):
        axes.plot(times, values, ".-" if times is blocks["time"] else "-")
        axes.set(ylabel=name, ylim=(0, 1.15 * values[np.isfinite(values)].max() or 1))
        for start, stop, _ in night.log.faults[:100]:
            axes.axvspan(night.times[start], night.times[stop - 1], color=_COLOURS[2], alpha=0.15)
    [top, *rows][-1].set(xlabel="time (s)")
    figure.align_ylabels()


def draw_spectra(figure: "Figure", night: Night) -> None:
    """Draw each low mode's spectra with its lines, and its rejection below."""
    columns = figure.subplots(2, len(night.spectra), sharex=True, sharey="row").T
    for (above, below), (name, spectra) in zip(columns, night.spectra.items(), strict=True):
        above.set(title=name, xscale="log", yscale="log")
        below.set(xlabel="frequency (Hz)")
        for label, spectrum in (("open loop", spectra.open_loop), ("closed loop", spectra.closed)):
            if spectrum and spectrum.density.any():
                above.plot(spectrum.frequencies, spectrum.density, lw=0.8, label=label)
        for line in night.vibrations:
            if line.mode == name:
                above.axvline(line.frequency, color="0.6", lw=0.6, ls=":")
        if spectra.closed and spectra.rejection is not None:
            decibels = 10 * np.log10(spectra.rejection.clip(1e-10))
            below.plot(spectra.closed.frequencies, decibels, lw=0.8, color="0.3")
            below.axhline(0, color="0.6", lw=0.6)
            below.axvline(spectra.bandwidth(), color=_COLOURS[2], lw=0.8)
    columns[0, 0].set(ylabel="rad² / Hz")
    columns[0, 1].set(ylabel="closed over open loop (dB)")
    if columns[0, 0].get_legend_handles_labels()[0]:
        columns[0, 0].legend(frameon=False)
