"""Shack-Hartmann telemetry in the AOT standard's FITS files."""

import re
from contextlib import ExitStack
from typing import IO, Any, NamedTuple

import numpy as np
from astropy.io import fits

from frim_gpu.formats.contents import Stored
from frim_gpu.formats.fits import BLOCK, SIGNATURE, open_fits, open_image
from frim_gpu.formats.frames import Frames
from frim_gpu.grid import check_grid
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

_NULL = -32768  # A frame number that is not known.


def is_aot(file: IO[bytes]) -> bool:
    """Whether a file's header declares the standard."""
    head = file.read(4 * BLOCK)
    file.seek(0)
    return head.startswith(SIGNATURE) and b"AOT-VERS=" in head


class Clock(NamedTuple):
    """The frame numbers and the time stamps of an image's first axis. Either may be unknown."""

    numbers: Array | None
    times: Array | None


class AotSensor:
    """One sensor of a file. aotpy does not check shapes, so they are all checked here.

    Attributes
    ----------
    slopes : Stored
        (T, 2, M).
    loops : list of dict
        Each loop that the sensor drives, with the columns of both its tables.
    clock : Clock
    """

    def __init__(self, file: IO[bytes], stack: ExitStack, name: str | None) -> None:
        self._file = file
        self._stack = stack
        self._hdus = open_fits(file, stack)
        sensors = {
            row["UID"]: row
            for row in self._rows("AOT_WAVEFRONT_SENSORS")
            if row["TYPE"] == "Shack-Hartmann" and row["MEASUREMENTS"]
        }
        if not sensors and "AOT_WAVEFRONT_SENSORS" not in self._hdus:
            raise ValueError("it is truncated: it has no table of sensors")
        if not sensors:
            raise ValueError("it has no Shack-Hartmann sensor with measurements")
        if name not in sensors and (name is not None or len(sensors) > 1):
            raise ValueError(f"choose a sensor with --sensor: {', '.join(map(repr, sensors))}")
        self._row = sensors[name] if name else next(iter(sensors.values()))
        self.name = str(self._row["UID"])
        self.slopes = self.image(self._row["MEASUREMENTS"])
        if len(self.slopes.shape) != 3 or self.slopes.shape[1] != 2:
            raise ValueError(f"measurements must have shape (T, 2, M), got {self.slopes.shape}")
        ours = f"ROWREF<{self.name}>"
        inputs = {
            r["UID"]: r for r in self._rows("AOT_LOOPS_CONTROL") if r["INPUT_SENSOR_UID"] == ours
        }
        self.loops = [
            row | inputs[row["UID"]] for row in self._rows("AOT_LOOPS") if row["UID"] in inputs
        ]
        self.clock = self.clock_of(self._row["MEASUREMENTS"], self.loops)

    def unapplied(self) -> list[str]:
        """Return what the file holds for this sensor that could change its slopes."""
        columns = "REF_MEASUREMENTS", "OPTICAL_GAIN"
        return [*(name.lower() for name in columns if self._row.get(name)), *self.slopes.cards]

    def mask(self) -> Array:
        """Return the index map."""
        if not self._row["SUBAPERTURE_MASK"]:
            raise ValueError(f"sensor {self.name!r} has no mask; give one with --mask")
        stored = self.image(self._row["SUBAPERTURE_MASK"])
        check_grid(stored.shape)
        return stored.read()

    def pitch(self) -> float | None:
        """Return the subapertures' size in metres, which only our own exports state."""
        name = self._row["SUBAPERTURE_MASK"]
        stated = self._hdu(name).header.get("PITCH") if name else None
        is_ours = stated is not None and "FRIMVERS" in self._hdu(name).header
        return checks.length("its PITCH", stated) if is_ours else None

    def wavelength(self) -> float | None:
        """Return the sensor's, in metres, if it is stated."""
        stated = float(self._row.get("WAVELENGTH", 0))
        return stated if stated > 0 else None

    def frames(self, n_valid: int) -> Frames:
        """Return the slopes as they were measured."""
        count, _, stored_count = self.slopes.shape
        if stored_count != n_valid:
            raise ValueError(
                f"the mask has {n_valid} valid subapertures, and the slopes {stored_count}"
            )
        numbers, times = self.clock
        if times is None and self.loops and self.loops[0]["FRAMERATE"] > 0:
            times = (np.arange(count) if numbers is None else numbers) / self.loops[0]["FRAMERATE"]

        def read(start: int, stop: int) -> Array:
            return self.slopes.read(0, start, stop).reshape(-1, 2 * stored_count)

        read(0, 0)
        unit = self.slopes.unit
        return Frames(
            read, count, split=True, unit=unit, times=lambda: times, numbers=lambda: numbers
        )

    def image(self, reference: str) -> Stored:
        """Open an image that a table refers to."""
        return open_image(self._hdu(reference), self._file, self._stack)

    def clock_of(self, image: str, loops: list[dict[str, Any]]) -> Clock:
        """Return an image's own clock, or else the first of these loops' that is as long."""
        hdu = self._hdu(image)
        clocks = {f"ROWREF<{row['UID']}>": row for row in self._rows("AOT_TIME")}

        def rising(values: Any) -> Array | None:
            array = np.asarray(values, float)
            usable = (
                array.shape == hdu.shape[:1] and _NULL not in array and (np.diff(array) > 0).all()
            )
            return array if usable else None

        for name in [hdu.header.get("TIME_UID"), *(loop["TIME_UID"] for loop in loops)]:
            if name in clocks:
                clock = Clock(
                    *(rising(clocks[name][key]) for key in ("FRAME_NUMBERS", "TIMESTAMPS"))
                )
                if any(part is not None for part in clock):
                    return clock
        return Clock(None, None)

    def _rows(self, table: str) -> list[dict[str, Any]]:
        data = self._hdus[table].data if table in self._hdus else []
        return [{name: row[name] for name in row.array.names} for row in data]

    def _hdu(self, reference: str) -> fits.ImageHDU:
        if not (match := re.fullmatch(r"INTREF<(.+)>", reference)):
            raise ValueError(
                f"{reference!r} lies outside the file, and only its own images are read"
            )
        if match[1] not in self._hdus:
            raise ValueError(f"it is truncated: its image {match[1]!r} is not there")
        return self._hdus[match[1]]
