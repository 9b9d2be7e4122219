"""The report as a program holds it."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from frim_gpu import units
from frim_gpu.conventions import Convention
from frim_gpu.support import checks
from frim_gpu.support.files import PathLike, atomic_write
from frim_gpu.telemetry.dataset import Dataset, Source
from frim_gpu.telemetry.night.figures import Night, study
from frim_gpu.telemetry.night.page import page_of
from frim_gpu.telemetry.night.summary import summarise


class NightReport:
    """What `report` has found."""

    def __init__(self, night: Night) -> None:
        self._night = night

    def summary(self) -> dict[str, Any]:
        """Return the figures, as `--json` prints them: in metres, seconds, Hz and radians RMS."""
        return summarise(self._night)

    def save(self, path: PathLike) -> None:
        """Write one page of HTML, with its plots inside. It needs Matplotlib."""
        with atomic_write(path) as file:
            file.write(page_of(self._night).encode(errors="replace"))


def report(
    path: PathLike,
    *,
    sensor: str | int | None = None,
    rate: float | None = None,
    pitch: float | None = None,
    wavelength: float | None = None,
    scale: float = 1.0,
    progress: bool = False,
) -> NightReport:
    """Study a recording or an AOT file of any length, in bounded memory.

    Parameters
    ----------
    path : path
    sensor : str or int, optional
        Which one, if there are several: its name, or in a recording its number.
    rate, pitch, wavelength : float, optional
        In Hz and metres, in the place of the file's own.
    scale : float
        The radians across a subaperture for a unit of the file's slopes.
    progress : bool
        Show a bar, on a terminal.
    """
    name = None if sensor is None else str(sensor)
    source = Source(
        path,
        Convention(scale=scale),
        pitch=None if pitch is None else checks.length("pitch", pitch),
        wavelength=None if wavelength is None else units.check_wavelength(wavelength),
        sensor=name,
    )

    def opener(open_loop: bool, stack: ExitStack) -> Dataset:
        return replace(source, open_loop=open_loop).open(stack)

    return NightReport(study(opener, name, rate, progress))
