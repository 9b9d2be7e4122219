"""One sensor of `serve`: its geometry, and how its stream's values become slopes in radians."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from frim_gpu.conventions import STACKED_MASKS, parse_mask, resolve_convention
from frim_gpu.formats.arrays import read_array
from frim_gpu.formats.masks import read_mask
from frim_gpu.rtc.config import Sensor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import blaming
from frim_gpu.system.operators import Conversion
from frim_gpu.telemetry.dataset import Source


def read_sensor(optics: Sensor, folder: Path, key: str) -> tuple[Array, ShackHartmann]:
    """Return the mask, which may be an index map, and the sensor of the table at `key`."""
    with blaming(f"{key}.mask" if optics.mask else f"{key}.obscuration"):
        if optics.mask is None:
            mask = ShackHartmann.annular(optics.subapertures, optics.obscuration).mask
        else:
            mask = read_mask(folder / optics.mask, optics.convention in STACKED_MASKS)
    return mask, ShackHartmann(parse_mask(mask)[0], optics.pitch)


class Feed:
    """Built from the table at `key`, for a phase at some `wavelength`."""

    def __init__(self, optics: Sensor, folder: Path, key: str, wavelength: float | None) -> None:
        self._folder = folder
        self._mask, self.sensor = read_sensor(optics, folder, key)
        with blaming(f"{key}.convention"):
            order = optics.model_dump(include={"layout", "order", "flip"})
            self._order = resolve_convention(optics.convention, 1.0, **order)
        longer = optics.wavelength / wavelength if optics.wavelength and wavelength else 1
        convention = replace(self._order, scale=self._order.scale * optics.scale * longer).in_unit(
            optics.unit, **optics.model_dump(include={"wavelength", "pitch", "plate_scale"})
        )
        self.source, self.factor = convention.mapping(self._mask)
        self.dark_is_zero = self._order.dark_is_zero
        self.reference = np.zeros(len(self.source), np.float32)
        if optics.reference:
            self.reference = self.per_slope(f"{key}.reference", optics.reference)

    def attach(self, raw: Array, is_alone: bool) -> None:
        """Take this part of the joint frame. A stream then goes to `buffer`."""
        self._raw, self.buffer = raw, raw if is_alone else raw.copy()
        self._bits, self._last_bits = self.buffer.data.cast("B"), bytearray(b"\xff" * raw.nbytes)
        self._last = np.frombuffer(self._last_bits, self.buffer.dtype)
        self.is_new = False

    def admit(self, has_come: bool, hold_repeats: bool) -> bool:
        """Pass the buffer on, or else NaN, and return whether it was a new frame."""
        # Light is noisy, so only a camera that has stopped can give the same bits again.
        self.is_new = has_come and not (hold_repeats and self._last_bits == self._bits)
        if self._raw is not self.buffer:
            np.copyto(self._raw, self.buffer if self.is_new else np.nan)
        return self.is_new

    def remember(self) -> None:
        """Keep the frame that was admitted, to compare the next with."""
        if self.is_new:
            np.copyto(self._last, self.buffer)

    def per_slope(self, key: str, name: str) -> Array:
        """Read a value for each slope, stored like a frame of the stream, into our order."""
        with blaming(key):
            values = self._read_frame(self._folder / name, key.rpartition(".")[2])
        return checks.finite_array(key, values).clip(-1e30, 1e30).astype(np.float32)

    def _read_frame(self, path: Path, name: str) -> Array:
        with suppress(ValueError):
            if (vector := read_array(path, name).squeeze()).shape == self.source.shape:
                return vector[self.source]
        with ExitStack() as stack:  # Pairs or maps, whose shape or names tell x from y.
            order = replace(self._order, scale=1.0, flip=None, dark_is_zero=False)
            stored = Source(path, order, mask=self._mask, markers=None).open(stack)
            if stored.frames.count != 1:
                raise ValueError(f"it must hold one frame, got {stored.frames.count}")
            return stored.read(0, 1)[0]


def conversion_of(feeds: Sequence[Feed]) -> Conversion:
    """Return that of the feeds' frames, one after another. It has no `scale` yet."""
    firsts = np.cumsum([0, *(len(feed.source) for feed in feeds)])
    sources = [first + feed.source for first, feed in zip(firsts, feeds, strict=False)]
    partners = [
        np.roll(own, len(own) // 2) if feed.dark_is_zero else np.full(len(own), -1)
        for own, feed in zip(sources, feeds, strict=True)
    ]
    return Conversion(
        source=np.concatenate(sources),
        partner=np.concatenate(partners) if any(f.dark_is_zero for f in feeds) else firsts[:0],
        reference=np.concatenate([feed.reference for feed in feeds]),
        factor=np.concatenate([feed.factor for feed in feeds]),
    )
