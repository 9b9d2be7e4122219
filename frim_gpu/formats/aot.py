"""Shack-Hartmann telemetry in the AOT standard's FITS files."""

import re
import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

import numpy as np

from frim_gpu.formats.disk import DiskArray
from frim_gpu.formats.fits import open_fits, open_image
from frim_gpu.formats.frames import Frames
from frim_gpu.sensor import check_grid
from frim_gpu.support.checks import Array


def is_aot(file: IO[bytes]) -> bool:
    """Whether a file's header declares the standard."""
    head = file.read(4 * 2880)
    file.seek(0)
    return head.startswith(b"SIMPLE  =") and b"AOT-VERS=" in head


class AotSensor:
    """One sensor of a file. aotpy does not check shapes, so they are all checked here."""

    def __init__(self, file: IO[bytes], stack: ExitStack, name: str | None) -> None:
        self._file, self._stack, self._hdus = file, stack, open_fits(file, stack)
        sensors = {
            row["UID"]: row
            for row in self._rows("AOT_WAVEFRONT_SENSORS")
            if row["TYPE"] == "Shack-Hartmann" and row["MEASUREMENTS"]
        }
        if not sensors:
            raise ValueError("it has no Shack-Hartmann sensor with measurements, or is truncated")
        if name not in sensors and (name is not None or len(sensors) > 1):
            raise ValueError(f"choose a sensor with --sensor: {', '.join(map(repr, sensors))}")
        self._row = sensors[name] if name else next(iter(sensors.values()))
        self._slopes = self._image(self._row["MEASUREMENTS"])
        if len(self._slopes.shape) != 3 or self._slopes.shape[1] != 2:
            raise ValueError(f"measurements must have shape (T, 2, M), got {self._slopes.shape}")

    def mask(self) -> Array:
        """Return the index map."""
        if not self._row["SUBAPERTURE_MASK"]:
            raise ValueError(f"sensor {self._row['UID']!r} has no mask; give one with --mask")
        stored = self._image(self._row["SUBAPERTURE_MASK"])
        check_grid(stored.shape)
        return stored.read()

    def frames(self, n_valid: int, open_loop: bool) -> Frames:
        """Return the slopes. With `open_loop`, each closed loop's mirror is taken out of them."""
        count, _, found = self._slopes.shape
        if found != n_valid:
            raise ValueError(f"the mask has {n_valid} valid subapertures, and the slopes {found}")
        ours = f"ROWREF<{self._row['UID']}>"
        inputs = {
            r["UID"]: r for r in self._rows("AOT_LOOPS_CONTROL") if r["INPUT_SENSOR_UID"] == ours
        }
        loops = [row for row in self._rows("AOT_LOOPS") if row["UID"] in inputs]
        times, numbers = self._clock(self._row["MEASUREMENTS"], loops, count)
        frames = Frames(
            lambda *span: self._slopes.read(0, *span).reshape(-1, 2 * found), count, split=True
        )
        for loop in loops if open_loop else []:
            if loop["STATUS"] == "Closed":
                frames = self._without_mirror(frames, numbers, loop, inputs[loop["UID"]])
        if times is None and loops and loops[0]["FRAMERATE"] > 0:
            times = numbers / loops[0]["FRAMERATE"]
        return replace(frames, times=lambda: times)

    def _without_mirror(self, frames: Frames, numbers: Array, loop: Any, control: Any) -> Frames:
        """Subtract the sensor's response to the commands of `delay` frames before."""
        known = {
            "commands": loop["COMMANDS"],
            "interaction matrix": control["INTERACTION_MATRIX"],
            "delay": loop["DELAY"] >= 0,
        }
        if absent := [name for name, present in known.items() if not present]:
            message = (
                f"loop {loop['UID']!r} is closed but has no {absent[0]}: the slopes are residuals"
            )
            warnings.warn(message, stacklevel=1)
            return frames
        commands, stored = self._image(loop["COMMANDS"]), self._image(control["INTERACTION_MATRIX"])
        expected = (self._slopes.shape[2], 2, commands.shape[-1])
        if len(commands.shape) != 2 or stored.shape != expected:
            raise ValueError(
                f"loop {loop['UID']!r}: commands must be (T, A) and the interaction matrix "
                f"{expected}, got {commands.shape} and {stored.shape}"
            )
        response = stored.read().transpose(2, 1, 0).reshape(expected[2], -1).astype(np.float64)
        _, sent = self._clock(loop["COMMANDS"], [loop], commands.shape[0])
        if abs(sent[0] - numbers[0]) + abs(sent[-1] - numbers[-1]) > 2 * np.ceil(loop["DELAY"]):
            raise ValueError(
                f"loop {loop['UID']!r}: the {len(sent)} commands do not cover the {frames.count} "
                "measurements; --residual reads the slopes without them"
            )
        place = np.interp(numbers - loop["DELAY"], sent, np.arange(len(sent)))

        def read(start: int, stop: int) -> Array:
            part = place[start:stop]
            first, below, above = (
                int(part[0]),
                np.floor(part).astype(int),
                np.ceil(part).astype(int),
            )
            near, fraction = commands.read(0, first, above[-1] + 1), (part - below)[:, None]
            shapes = (1 - fraction) * near[below - first] + fraction * near[above - first]
            return frames.read(start, stop) - shapes @ response

        return replace(frames, read=read)

    def _clock(self, image: str, loops: list[Any], count: int) -> tuple[Array | None, Array]:
        """Return an image's time stamps, if it has any, and its frame numbers."""
        references = [self._hdu(image).header.get("TIME_UID"), *(row["TIME_UID"] for row in loops)]
        clocks = {f"ROWREF<{row['UID']}>": row for row in self._rows("AOT_TIME")}

        def first(column: str) -> Array | None:
            found = (
                np.asarray(clocks[name][column], float) for name in references if name in clocks
            )
            return next((a for a in found if a.shape == (count,) and (np.diff(a) > 0).all()), None)

        numbers = first("FRAME_NUMBERS")
        return first("TIMESTAMPS"), np.arange(count) if numbers is None else numbers

    def _rows(self, table: str) -> list[Any]:
        return list(self._hdus[table].data) if table in self._hdus else []

    def _hdu(self, reference: str) -> Any:
        if not (match := re.fullmatch(r"INTREF<(.+)>", reference)):
            raise ValueError(
                f"{reference!r} lies outside the file, and only its own images are read"
            )
        return self._hdus[match[1]]

    def _image(self, reference: str) -> DiskArray:
        return open_image(self._hdu(reference), self._file, self._stack)
