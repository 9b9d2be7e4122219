"""One sensor of `serve`: its geometry, and how its stream's values become slopes in radians."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.windows import pixel_type
from frim_gpu.centroiding.camera import build_centroider
from frim_gpu.centroiding.slope_computer import SlopeComputer
from frim_gpu.conventions import STACKED_MASKS, parse_mask, resolve_convention
from frim_gpu.formats.arrays import read_array
from frim_gpu.formats.centres import read_lenslet_array
from frim_gpu.formats.masks import read_mask
from frim_gpu.law.operators import Conversion
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.pyramid.pyramid import Pyramid
from frim_gpu.rtc.config import SensorTable
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import prefix_errors
from frim_gpu.telemetry.dataset import Source


class Optics(NamedTuple):
    """What a sensor's table describes."""

    mask: Array  # Boolean, or an index map.
    sensor: Lenslets
    slope_computer: SlopeComputer | None
    camera: dict[str, Any]  # Its options.


def read_sensor(
    optics: SensorTable, folder: Path, key: str, measured: Mapping[str, Any] | None = None
) -> Optics:
    """Read a table's files. What was `measured` of its camera takes the place of those."""
    mask, sensor = _read_lenslets(optics, folder, key)
    if optics.camera is None:
        return Optics(mask, sensor, None, {})
    with prefix_errors(f"{key}.camera"):
        options = optics.camera.load(folder) | dict(measured or {})
        if optics.camera.read_noise is not None:
            options["read_noise"] = optics.camera.read_noise
        if "reference" not in options:
            return Optics(sensor.slots, sensor, None, options)
        computer: SlopeComputer
        if optics.modulation is None:
            computer = build_centroider(options, sensor, "numpy", options["reference"].shape)
        else:
            computer = _build_pyramid(dict(options), optics.modulation)
    seen = sensor if optics.lenslets else computer.sensor(optics.pitch)
    if optics.mask and seen.describe() != sensor.describe():
        raise ValueError(f"{key}.mask is not that of the reference's {len(seen.centres)} spots")
    return Optics(seen.slots, seen, computer, options)


def _build_pyramid(options: dict[str, Any], modulation: float) -> Pyramid:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The log has it.
        return Pyramid.from_reference(
            options.pop("reference"), modulation, backend="numpy", **options
        )


def _read_lenslets(optics: SensorTable, folder: Path, key: str) -> tuple[Array, Lenslets]:
    """Return the mask as it is stored, and the sensor that the table states."""
    if optics.lenslets:
        with prefix_errors(f"{key}.lenslets"):
            array = read_lenslet_array(folder / optics.lenslets, optics.pitch, optics.lenslet_shape)
        return array.slots, array
    with prefix_errors(f"{key}.mask" if optics.mask else f"{key}.obscuration"):
        if optics.mask is None:
            mask = ShackHartmann.annular(optics.subapertures, optics.obscuration).mask
        else:
            mask = read_mask(folder / optics.mask, optics.convention in STACKED_MASKS)
    return mask, ShackHartmann(parse_mask(mask)[0], optics.pitch)


class Feed:
    """Built from the table at `key`, for a phase at some `wavelength`.

    Attributes
    ----------
    has_camera, is_pyramid : bool
        Whether the stream holds pixels. Their slopes then take the place of its own.
    slope_computer : Centroider, Pyramid or None
    is_bare : bool
        Whether that camera has no reference yet. Its `sensor` is then a guess, and gives no slopes.
    camera : dict
        Its options.
    image : 2-D ndarray
        The camera's last, in memory from `allocate`, once its stream has been accepted.
    """

    def __init__(
        self,
        optics: SensorTable,
        folder: Path,
        key: str,
        wavelength: float | None,
        measured: Mapping[str, Any] | None = None,
    ) -> None:
        self._folder = folder
        parts = read_sensor(optics, folder, key, measured)
        self._mask, self.sensor, self.slope_computer, self.camera = parts
        self.has_camera = optics.camera is not None
        self.is_pyramid = optics.modulation is not None
        self.is_bare = self.has_camera and not self.slope_computer
        self.image = np.zeros((0, 0))
        self.allocate: Callable[..., Array] = np.empty
        with prefix_errors(f"{key}.convention"):
            order = optics.model_dump(include={"layout", "order", "flip"})
            self._order = resolve_convention(optics.convention, 1.0, **order)
        longer = optics.wavelength / wavelength if optics.wavelength and wavelength else 1
        convention = replace(self._order, scale=self._order.scale * optics.scale * longer).in_unit(
            optics.unit, **optics.model_dump(include={"wavelength", "pitch", "plate_scale"})
        )
        self.source, self.factor = convention.mapping(self._mask)
        self.dark_is_zero = self._order.dark_is_zero
        self.reference = self.read_reference(optics, key)

    def read_reference(self, optics: SensorTable, key: str) -> Array:
        """Return the raw slopes that a table says to subtract, in our order."""
        if optics.reference and not self.is_bare:
            return self.per_slope(f"{key}.reference", optics.reference)
        return np.zeros(len(self.source), np.float32)

    def attach(self, raw: Array, weights: Array, is_alone: bool) -> None:
        """Take these parts of the joint frame."""
        self._weights = weights
        self._is_dark = np.zeros(len(raw), bool)
        self._raw = raw
        self.buffer = raw if is_alone else raw.copy()
        self._bits = self.buffer.data.cast("B")
        self._last_bits = bytearray(b"\xff" * raw.nbytes)
        self._last = np.frombuffer(self._last_bits, self.buffer.dtype)
        self.is_new = False

    def accept(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """Return the flat array that a stream's frames are to be copied to, or refuse it."""
        sides = tuple(n for n in shape if n > 1)
        is_real = dtype.kind in "iuf"
        if not self.has_camera:
            if math.prod(shape) != self.buffer.size or not is_real:
                hint = "; for a camera's pixels, give sensor.camera" if len(sides) == 2 else ""
                raise ValueError(f"the mask needs {self.buffer.size} real slopes{hint}")
            return self.buffer
        if self.slope_computer:
            rows, columns = self.slope_computer.shape
            if sides not in ((rows, columns), (rows * columns,)) or not is_real:
                raise ValueError(f"the reference has {rows}x{columns} real pixels")
        else:
            if len(sides) != 2 or not is_real:
                raise ValueError("a camera with no reference needs rows and columns of real pixels")
            rows, columns = checks.image_shape(sides)
            self.buffer.fill(np.nan)
        self.image = self.allocate((rows, columns), pixel_type(dtype))
        self.image.fill(0)
        return self.image.ravel()

    def fill_for_test(self, random: np.random.Generator) -> None:
        """Stand in for a stream's frame, with small random slopes or with random light."""
        if not self.slope_computer:
            slopes = random.normal(0, 0.1, len(self.source))
            self.buffer[self.source] = (self.reference + slopes / self.factor).clip(-1e30, 1e30)
            return
        image = self.slope_computer.lit_image(random)
        self.accept(image.shape, np.dtype(np.float32))[:] = image.ravel()

    def admit(self, has_come: bool, hold_repeats: bool) -> bool:
        """Pass the frame's slopes on, or else NaN, and return whether it was a new one."""
        if has_come and self.slope_computer:
            self.buffer[:], self._weights[:] = self.slope_computer.measure(self.image)
            if self._raw is not self.buffer:  # The loop may keep a dark spot's last slopes.
                np.copyto(self._weights, 1, where=np.isnan(self.buffer, out=self._is_dark))
        # Light is noisy, so only a camera that has stopped can give the same bits again.
        is_repeat = hold_repeats and not self.is_bare and self._last_bits == self._bits
        self.is_new = has_come and not is_repeat
        if self._raw is not self.buffer:
            np.copyto(self._raw, self.buffer if self.is_new else np.nan)
        return self.is_new

    def remember(self) -> None:
        """Keep the frame that was admitted, to compare the next with."""
        if self.is_new:
            np.copyto(self._last, self.buffer)

    def per_slope(self, key: str, name: str) -> Array:
        """Read a value for each slope, stored like a frame of the stream, into our order."""
        with prefix_errors(key):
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
    """Return the conversion of the feeds' frames, one after another. It has no `scale` yet."""
    firsts = np.cumsum([0, *(len(feed.source) for feed in feeds)])
    sources = [first + feed.source for first, feed in zip(firsts, feeds, strict=False)]
    partners = [
        np.roll(indices, len(indices) // 2) if feed.dark_is_zero else np.full(len(indices), -1)
        for indices, feed in zip(sources, feeds, strict=True)
    ]
    return Conversion(
        source=np.concatenate(sources),
        partner=np.concatenate(partners) if any(f.dark_is_zero for f in feeds) else firsts[:0],
        reference=np.concatenate([feed.reference for feed in feeds]),
        factor=np.concatenate([feed.factor for feed in feeds]),
    )
