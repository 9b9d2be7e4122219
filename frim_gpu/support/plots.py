"""What every figure shares. Matplotlib is an extra, imported only when a figure is made."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike, atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    """Return one, sized in inches."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("plots need Matplotlib: install frim-gpu's 'plot' extra") from error
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


@contextmanager
def figure(path: PathLike, width: float, height: float) -> Iterator["Figure"]:
    """Yield a figure, sized in inches, and save it if the block succeeds.

    A bad path or a missing Matplotlib shows on entry, so enter before a long computation.
    """
    canvas = new_figure(width, height)
    kind = Path(path).suffix.lower()
    checks.choice("a plot's file type", kind, (".png", ".pdf", ".svg", ".jpg"))
    with atomic_write(path) as file:
        yield canvas
        canvas.savefig(file, format=kind[1:])


def show_map(
    axes: "Axes", values: Array, inside: Array, title: str, unit: str, pitch: float
) -> None:
    """Draw a signed map of the pupil, with y upwards and the axes in metres."""
    shown = np.where(inside, values, np.nan)
    limit = float(np.nanmax(abs(shown), initial=0)) or 1.0
    height, width = np.array(inside.shape) * pitch / 2
    extent = (-width, width, -height, height)
    image = axes.imshow(
        shown, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent
    )
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)", facecolor="0.85")
    axes.figure.colorbar(image, ax=axes, label=unit, shrink=0.85)
