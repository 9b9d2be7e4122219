"""The pictures of a simulation and of a sweep."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from frim_gpu.simulation.config import Config
from frim_gpu.simulation.loop import Result
from frim_gpu.support import plots
from frim_gpu.support.checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE = 13, 7
"""In inches."""


def draw(figure: "Figure", result: Result) -> None:
    """Draw each controller over time and across any field, and the first one's maps and PSF."""
    config = result.config
    top = ["time", "time", "field" if config.field_angles else "time"]
    name, first = next(iter(result.controllers.items()))
    top = ["time", "field", "map"] if first.field_map.size else top
    axes = figure.subplot_mosaic([[*top], ["before", "after", "psf"]], height_ratios=[3, 4])
    time = np.arange(config.frames) / config.rate
    axes["time"].semilogy(time, result.uncorrected.history_nm, color="0.5", label="uncorrected")
    for order, (label, p) in enumerate(result.controllers.items()):
        label += ": " + ("diverged" if p.diverged else f"Strehl {p.strehl:.3f}")
        axes["time"].semilogy(time, p.history_nm, label=label, lw=1, zorder=9 - order)
    axes["time"].set(xlabel="time (s)", ylabel="RMS wavefront error (nm)", xlim=(0, time[-1]))
    axes["time"].legend(loc="center right")
    if config.field_angles:
        for p in result.controllers.values():
            axes["field"].plot(config.field_angles, p.field_strehl, "o-", lw=1, ms=3)
        axes["field"].set(xlabel="angle from the axis (arcsec)", ylabel="Strehl ratio", ylim=(0, 1))

    if first.field_map.size:
        _draw_field(axes["map"], config, first.field_map, name)

    pixel = config.telescope.diameter / (len(first.residual_map_nm) - 1)
    for key, title, p in [
        ("before", "Turbulence", result.uncorrected),
        ("after", f"Residual, {name}", first),
    ]:
        values = p.residual_map_nm
        plots.show_map(axes[key], values, np.isfinite(values), title, "nm", pixel)

    edge = len(first.psf) / 4
    field = 0.8 * config.sensor.subapertures
    logarithm = np.log10(np.maximum(first.psf, 1e-12))
    extent = (-edge - 0.25, edge - 0.25) * 2
    image = axes["psf"].imshow(
        logarithm, origin="lower", cmap="inferno", vmin=-6, vmax=0, extent=extent
    )
    axes["psf"].set(
        title=f"Long exposure at {config.wavelength * 1e6:g} µm",
        xlabel="λ / D",
        ylabel="λ / D",
        xlim=(-field, field),
        ylim=(-field, field),
    )
    figure.colorbar(image, ax=axes["psf"], label="log₁₀ intensity", shrink=0.85)


def draw_sweep(figure: "Figure", results: Sequence[dict[str, Any]]) -> None:
    """Draw the Strehl ratio against the setting with the most values, as a mean over the seeds.

    Each controller has a line for each combination of the other settings. A loop that diverged
    counts as zero.
    """
    names = [name for name in results[0]["parameters"] if name != "seed"] or ["seed"]
    axis = max(names, key=lambda name: len({str(r["parameters"][name]) for r in results}))
    values = [result["parameters"][axis] for result in results]
    is_numeric = all(type(value) in (int, float) and np.isfinite(value) for value in values)
    curves: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    for result, value in zip(results, values, strict=True):
        others = [f"{name} = {result['parameters'][name]}" for name in names if name != axis]
        for controller, row in result.get("controllers", {}).items():
            curve = curves[_as_text(", ".join([controller, *others]))]
            curve[value if is_numeric else _as_text(str(value))].append(row["strehl"] or 0.0)
    axes = figure.subplots()
    for label, curve in curves.items():
        places = sorted(curve) if is_numeric else list(curve)
        axes.plot(places, [np.mean(curve[place]) for place in places], "o-", ms=4, label=label)
    if is_numeric and 0 < 30 * min(values) < max(values):
        axes.set_xscale("log")
    wavelengths = {result["wavelength_m"] for result in results if "wavelength_m" in result}
    where = f" at {wavelengths.pop() * 1e6:g} µm" if len(wavelengths) == 1 else ""
    axes.set(xlabel=axis, ylabel=f"Strehl ratio{where}", ylim=(0, 1))
    axes.grid(alpha=0.3)
    if curves:
        axes.legend()


def _as_text(label: str) -> str:
    """Matplotlib would take a part of it for a formula."""
    return label.replace("$", r"\$")


def _draw_field(axes: "Axes", config: Config, ratios: Array, name: str) -> None:
    half = max(config.field_angles)
    image = axes.imshow(ratios, origin="lower", extent=(-half, half) * 2, interpolation="bicubic")
    for marker, is_laser in (("+", True), ("*", False)):
        stars = [star for star in config.stars if np.isfinite(star.height) == is_laser]
        axes.plot([star.x for star in stars], [star.y for star in stars], marker, color="tab:red")
    axes.set(title=f"Strehl ratio, {name}", xlabel="arcsec", ylabel="arcsec", aspect="equal")
    axes.use_sticky_edges = False
    axes.margins(0.05)
    axes.figure.colorbar(image, ax=axes, shrink=0.85)
