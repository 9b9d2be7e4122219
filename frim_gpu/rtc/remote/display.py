"""The picture of a running loop: its spots, slopes, phase and mirror, and its recent residual."""

import math
import textwrap
import time
from collections import deque
from typing import Any

import numpy as np

from frim_gpu.lenslet_array import spacing_of
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

SIZE = 13.0, 6.5
"""In inches."""

_HISTORY = 300  # Looks.
_MOST_ARROWS = 40  # Across the pupil.
_SIGNED = {"cmap": "RdBu_r", "origin": "lower", "interpolation": "nearest"}


class Display:
    """Draws a client's frames in a Matplotlib figure, with one of their sensors."""

    def __init__(self, figure: Any, sensor: int) -> None:
        self._figure = figure
        self._sensor = sensor
        self._residuals: deque[tuple[float, float]] = deque(maxlen=_HISTORY)
        self._layout: object = None
        self._axes: dict[str, Any] = {}
        self._artists: dict[str, Any] = {}

    def note(self, frame: dict[str, Any]) -> None:
        """Add a frame to the recent residual."""
        checks.integer("the sensor", self._sensor, 0, len(frame["lenslets"]) - 1)
        self._residuals.append((time.monotonic(), _rms(self._slopes(frame))))

    def draw(self, frame: dict[str, Any], status: dict[str, Any]) -> None:
        """Show a frame. The axes are laid out again only if the loop's geometry has changed."""
        image = frame["images"][self._sensor]
        lenslets = frame["lenslets"][self._sensor]
        places = frame["actuators"]
        layout = np.shape(image), *(None if a is None else a.tobytes() for a in (lenslets, places))
        if layout != self._layout:
            self._layout = layout
            self._figure.clear()
            names = [["spots", "slopes", "phase", "mirror"], ["residual"] * 4]
            self._axes = self._figure.subplot_mosaic(names, height_ratios=(2, 1))
            for axes in self._axes.values():
                axes.set_anchor("S")  # As a colour bar does, so that they all line up.
            self._artists = {}
        self._draw_spots(image)
        self._draw_slopes(lenslets, self._slopes(frame))
        self._draw_phase(frame["phase"])
        self._draw_mirror(frame["commands"], places)
        self._draw_residual()
        self._figure.suptitle(textwrap.fill(_headline(status), 150), parse_math=False)

    def _slopes(self, frame: dict[str, Any]) -> Array:
        if frame["slopes"] is None:
            return np.empty(0)
        ends = np.cumsum([lenslets.size for lenslets in frame["lenslets"]])
        return np.split(frame["slopes"], ends)[self._sensor]

    def _draw_spots(self, image: Array | None) -> None:
        if image is None:
            self._blank("spots", "no camera")
        else:
            self._picture("spots", image, "counts", cmap="gray", origin="lower").autoscale()

    def _draw_slopes(self, lenslets: Array | None, slopes: Array) -> None:
        if lenslets is None:
            self._blank("slopes", "no slopes yet")
            return
        axes = self._axes["slopes"]
        places = (lenslets - lenslets.min(axis=0)) / (spacing_of(lenslets) or 1)
        step = math.ceil((places.max() + 1) / _MOST_ARROWS)
        x, y = places.T
        blocks = (places + 0.25) // step if step > 1 else places
        shown = np.unique(blocks, axis=0, return_index=True)[1]
        is_lost = np.isnan(slopes).reshape(2, -1).any(axis=0)
        # An arrow of the RMS slope spans half the way to the next.
        arrows = step / 2 * np.nan_to_num(slopes, posinf=0, neginf=0) / (_rms(slopes) or 1)
        arrows = np.nan_to_num(arrows).reshape(2, -1)[:, shown]
        if "slopes" not in self._artists:
            scales = {"angles": "xy", "scale_units": "xy", "scale": 1}
            self._artists["slopes"] = axes.quiver(x[shown], y[shown], *arrows, **scales)
            (self._artists["lost"],) = axes.plot([], [], "rx", markersize=4)
            axes.set(aspect=1, xlim=(-1, x.max() + 1), ylim=(-1, y.max() + 1), xticks=[], yticks=[])
        self._artists["slopes"].set_UVC(*arrows)
        self._artists["lost"].set_data(x[is_lost], y[is_lost])
        axes.set_title(f"slopes, {is_lost.sum()} spots lost")

    def _draw_phase(self, phase: Array | None) -> None:
        if phase is None:
            self._blank("phase", "no phase yet")
            return
        phase = phase[len(phase) // 2] if phase.ndim == 3 else phase
        _centre_scale(self._picture("phase", phase, "rad", **_SIGNED), phase)

    def _draw_mirror(self, commands: Array, places: Array | None) -> None:
        axes = self._axes["mirror"]
        if places is None:
            if "mirror" not in self._artists:
                (self._artists["mirror"],) = axes.plot(commands, ".")
                axes.set(title="mirror", xlabel="command", box_aspect=1)
            self._artists["mirror"].set_ydata(commands)
            axes.relim()
            axes.autoscale_view()
            return
        is_known = np.isfinite(places).all(axis=1)
        if "mirror" not in self._artists:
            x, y, heights = places[is_known].T
            which = np.unique(heights, return_inverse=True)[1]  # Several go one above another.
            size = 2.2e4 / len(x) / (1 + which.max())
            points = axes.scatter(x, y + 1.15 * np.ptp(y) * which, size, 0 * x, "o", "RdBu_r")
            self._artists["mirror"] = points
            axes.set(title="mirror", aspect=1, xticks=[], yticks=[], facecolor="0.85")
            self._figure.colorbar(points, ax=axes, label="command", location="bottom")
        self._artists["mirror"].set_array(commands[is_known])
        _centre_scale(self._artists["mirror"], commands[is_known])

    def _draw_residual(self) -> None:
        axes = self._axes["residual"]
        if "residual" not in self._artists:
            (self._artists["residual"],) = axes.plot([], [], ".-")
            axes.set(xlabel="time (s)", ylabel="RMS slope (rad)")
        times, sizes = np.array(self._residuals).T
        self._artists["residual"].set_data(times - times[-1], sizes)
        top = 1.2 * np.max(np.nan_to_num(sizes)) or 1
        axes.set(xlim=(min(times[0] - times[-1], -1), 0), ylim=(0, top))

    def _picture(self, name: str, values: Array, unit: str, **style: Any) -> Any:
        if name not in self._artists:
            axes = self._axes[name]
            self._artists[name] = axes.imshow(values, **style)
            axes.set(title=name, xticks=[], yticks=[], facecolor="0.85")
            self._figure.colorbar(self._artists[name], ax=axes, label=unit, location="bottom")
        self._artists[name].set_data(values)
        return self._artists[name]

    def _blank(self, name: str, why: str) -> None:
        self._axes[name].set(title=why, xticks=[], yticks=[], box_aspect=1, facecolor="0.85")


def _centre_scale(artist: Any, values: Array) -> None:
    limit = float(np.max(abs(np.nan_to_num(values)), initial=0)) or 1.0
    artist.set_clim(-limit, limit)


def _rms(slopes: Array) -> float:
    present = slopes[np.isfinite(slopes)].astype(float)
    return float(np.sqrt(np.mean(present**2))) if len(present) else math.nan


def _headline(status: dict[str, Any]) -> str:
    parts = [status["loop"]]
    if status["needs"]:
        parts.append(f"needs {' and '.join(status['needs'])}")
    if status["busy"]:
        parts.append(f"busy with {status['busy']}")
    figures = {"gain": "gain {:.2g}", "delay": "delay {:.3g}", "rate": "{:.0f} Hz"}
    figures["r0"] = "r0 {:.3g} m"
    parts += [text.format(status[name]) for name, text in figures.items() if status[name]]
    if status["optical_gain"] != 1:
        parts.append(f"optical gain {status['optical_gain']:.2f}")
    return "  |  ".join(parts)
