"""A file of slopes together with its sensor and its convention."""

import gzip
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import IO, NamedTuple

import numpy as np

from frim_gpu import units
from frim_gpu.analysis.misfit import better_conventions
from frim_gpu.centroiding.saved import SavedImages
from frim_gpu.conventions import Convention, parse_mask
from frim_gpu.formats import fits, masks, recording
from frim_gpu.formats.accounting import HARMLESS, account, report
from frim_gpu.formats.aot import AotSensor, is_aot
from frim_gpu.formats.arrays import open_contents
from frim_gpu.formats.contents import Contents, in_memory
from frim_gpu.formats.disk import CHUNK
from frim_gpu.formats.frames import Frames, find_frames, pair_frames
from frim_gpu.formats.images import ImageReading, vet_image
from frim_gpu.formats.lenslets import read_lenslets
from frim_gpu.formats.markers import without_markers
from frim_gpu.formats.names import Role, listing
from frim_gpu.formats.opening import naming, open_file, spool, starts_with
from frim_gpu.formats.recording import RecordingFile
from frim_gpu.formats.slopes import Slopes, find_slopes, to_frames
from frim_gpu.formats.stated_units import factor
from frim_gpu.formats.times import own_numbers, own_times
from frim_gpu.lenslet_array import LensletArray, Lenslets
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike
from frim_gpu.telemetry.images import ImageSource
from frim_gpu.telemetry.open_loop import open_loop

_LARGE = 2**25  # From this many values, a gzipped image must fit the mask before it is unpacked.

_Part = tuple[PathLike, Slopes, str]  # A file, its slopes, and the key of one of their `parts`.


@dataclass(frozen=True)
class Dataset:
    """Frames on disk, and what it takes to turn them into frim-gpu's slopes."""

    path: PathLike
    frames: Frames
    mask: Array  # Boolean, or an index map.
    sensor: Lenslets
    convention: Convention
    pitch_known: bool
    notes: list[str]  # What was taken from the file, or assumed, for the user to check.
    images: SavedImages | None = None  # If the slopes are measured in a camera's images.
    recording: RecordingFile | None = None  # If they are from one.
    wavelength: float | None = None  # That the user or the file states.

    def spans(self) -> Iterator[tuple[int, int]]:
        """Yield the start and the stop of a bounded number of frames at a time."""
        step = max(1, CHUNK // (2 * self.sensor.nodes.size))
        for start in range(0, self.frames.count, step):
            yield start, min(start + step, self.frames.count)

    def read(self, start: int, stop: int) -> Array:
        """Return (T, 2M) slopes in radians."""
        with naming(self.path):
            return self.convention.convert(self.frames.read(start, stop), self.mask)

    def sample(self) -> Array:
        """Return some frames from all over the file, as it has them."""
        count = min(self.frames.count, max(1, CHUNK // 16 // self.mask.size), 64)
        times = np.linspace(0, self.frames.count - 1, count).astype(int)
        with naming(self.path):
            return np.vstack([self.frames.read(t, t + 1) for t in times])

    def better_conventions(self) -> list[Convention]:
        """Return the conventions that would fit far better, and equally well."""
        better = better_conventions(self.sample(), self.mask, self.sensor, self.convention)
        possible = (c for c in better if not (self.frames.split and "interleaved" in c.layout))
        return [c for c in possible if not self.frames.maps or c.order == "row"]


class _Found(NamedTuple):
    frames: Frames
    mask: Array
    pitch: float | None = None
    named: str | None = None  # "xy" or "yx", if names give the order of the components.
    notes: tuple[str, ...] = ()
    images: SavedImages | None = None
    lenslets: Lenslets | None = None  # At any pitch, if the mask does not tell all of them.
    recording: RecordingFile | None = None
    wavelength: float | None = None


class _NoMaskError(ValueError):
    """Nothing says where the slopes' lenslets are."""


@dataclass(frozen=True)
class Source:
    """Where slopes are and how to read them. The fields are the command's flags."""

    path: PathLike
    convention: Convention
    layout_given: bool = False
    mask: PathLike | Array | None = None
    stacked_mask: bool = False
    threshold: float = 0.5
    pitch: float | None = None
    unit: str | None = None
    wavelength: float | None = None
    plate_scale: float | None = None
    y_path: PathLike | None = None
    key: str | None = None
    y_key: str | None = None
    times_key: str | None = None
    along: str | None = None
    markers: Sequence[float] | None = ()  # Besides the usual ones. None looks for none at all.
    sensor: str | None = None
    open_loop: bool = True
    delay: float | None = None
    mirror_sign: str = "minus"
    images: ImageSource | None = None  # If the file is said to hold them.
    lenslets: LensletArray | None = None  # In the place of a mask.
    lenslet_shape: str | None = None  # If a table's positions need not be on a grid.

    def open(self, stack: ExitStack) -> Dataset:
        """Open the files, which stay open as long as `stack`."""
        mask = self.lenslets.slots if self.lenslets else self.mask
        if not isinstance(mask, np.ndarray | None):
            mask = masks.read_mask(mask, self.stacked_mask, self.threshold)
        source = self._find(open_file(self.path, stack), mask, stack)
        frames = source.frames
        mask = source.mask
        notes = list(source.notes)
        if not frames.count:
            raise ValueError(f"{self.path}: it holds no frames")
        pitch = self.pitch or (self.lenslets.pitch if self.lenslets else source.pitch)
        if self.pitch is None:
            how = "assumed; --pitch sets it" if pitch is None else "from the file"
            notes.append(f"pitch {pitch or 1:g} m: {how}")
        lenslets = self.lenslets or source.lenslets or ShackHartmann(parse_mask(mask)[0])
        sensor = lenslets.with_pitch(pitch or 1.0)

        convention = self.convention
        if frames.maps:
            mask = sensor.slots
            convention = replace(convention, order="row")
        if frames.split:
            layout = "yx" if convention.layout.endswith("yx") else "xy"
            if source.named and self.layout_given and layout != source.named:
                warnings.warn(f"--layout {layout} overrides the names in the file", stacklevel=1)
            layout = layout if self.layout_given else source.named or layout
            convention = replace(convention, layout=layout)
        convention = self._in_unit(convention, frames.unit, pitch, notes)
        dataset = Dataset(self.path, frames, mask, sensor, convention, pitch is not None, notes)
        wavelength = self.wavelength or source.wavelength
        return replace(
            dataset, images=source.images, recording=source.recording, wavelength=wavelength
        )

    def _in_unit(
        self, convention: Convention, stated: str | None, pitch: float | None, notes: list[str]
    ) -> Convention:
        """Apply the user's unit, or else the file's if it can be converted."""
        optics = {"wavelength": self.wavelength, "plate_scale": self.plate_scale, "pitch": pitch}
        given = self.unit or (None if self.plate_scale is None else "pixel")
        if given:
            if stated and not math.isclose(factor(stated, given.removesuffix("-tilt")) or 0, 1):
                warnings.warn(f"--unit {given} overrides the file's {stated}", stacklevel=1)
            return convention.in_unit(given, **optics)
        if stated is None:
            return convention
        if abs(convention.scale) != 1:
            notes.append(f"unit {stated}: left to --scale")
        elif factor(stated, "waves") == 1:
            notes.append("unit waves: from the file")
            return convention.in_unit("waves")
        elif (angle := factor(stated, "rad")) == 1 and "/" not in stated:
            taken = "unit rad: taken as a phase difference; for an angle, give --unit rad-tilt"
            warnings.warn(taken, stacklevel=1) if self.wavelength else notes.append(taken)
        elif self.wavelength and (angle or factor(stated, "pixel")):
            if not angle or pitch is None:
                raise units.MissingError(stated, "pitch" if angle else "plate_scale")
            notes.append(f"unit {stated}: from the file, taken as the wavefront's tilt")
            return replace(convention, scale=convention.scale * angle).in_unit("rad-tilt", **optics)
        else:  # A length could be a spot's shift as well as a path, so it takes the user's word.
            flags = "--plate-scale, --pitch" if factor(stated, "pixel") else "--unit"
            advice = f"give {flags} and --wavelength, or --scale"
            warnings.warn(
                f"the slopes are in {stated}, and are read as radians; {advice}", stacklevel=1
            )
        return convention

    def _find(self, file: IO[bytes], mask: Array | None, stack: ExitStack) -> _Found:
        with naming(self.path):
            recorded = starts_with(file, recording.SIGNATURE)
            aot = is_aot(file)
            if (recorded or aot) and isinstance(file, gzip.GzipFile):
                file = fits.unpack(file, stack) if aot else spool(stack, file)
            if recorded:
                return self._recorded(RecordingFile(file))
            if aot:
                telemetry = AotSensor(file, stack, self.sensor)
                mask = telemetry.mask() if mask is None else mask
                frames = without_markers(telemetry.frames(parse_mask(mask)[0].sum()), self.markers)
                if self.open_loop:
                    frames = open_loop(telemetry, frames, self.delay, self.mirror_sign)
                report(self.path, telemetry.unapplied())
                notes = (f"slopes: those of sensor {telemetry.name!r}",)
                found = _Found(frames, mask, telemetry.pitch(), notes=notes)
                return found._replace(wavelength=telemetry.wavelength())
        if self.delay is not None:
            raise ValueError(f"--delay is for AOT telemetry, and {self.path} is not")
        contents = self._contents(self.path, file, mask, stack)
        if self.images:
            measured = self._measure(self.images, contents, mask, stack)
        else:
            measured = self._slopes(contents, mask, stack)
        count = measured.frames.count

        def times() -> Array | None:
            with naming(self.path):
                return own_times(contents, self.times_key, count)

        frames = replace(
            measured.frames, times=times, numbers=partial(own_numbers, contents, count)
        )
        return measured._replace(frames=frames)

    def _recorded(self, file: RecordingFile) -> _Found:
        number = file.sensor_number(self.sensor)
        sensor = file.header.sensors[number]
        frames = without_markers(file.frames(number, self.open_loop), self.markers)
        note = f"slopes: the {'open-loop' if self.open_loop else 'measured'} ones"
        found = _Found(frames, sensor.slots, sensor.pitch, notes=(note,), lenslets=sensor)
        wavelength = file.header.settings.get("sensor.wavelength")
        return found._replace(recording=file, wavelength=wavelength)

    def _contents(
        self, path: PathLike, file: IO[bytes], mask: Array | None, stack: ExitStack
    ) -> Contents:
        def vet(shape: tuple[int, ...]) -> None:
            if self.images:
                vet_image(shape)
            elif mask is not None and self.key is None and math.prod(shape) > _LARGE:
                components = 2 if self.y_path is None else 1
                unread = in_memory(np.broadcast_to(0.0, shape))
                find_frames(unread, parse_mask(mask)[0], self.along, components)

        return open_contents(path, file, stack, vet if starts_with(file, b"SIMPLE") else None)

    def _measure(
        self, source: ImageSource, contents: Contents, mask: Array | None, stack: ExitStack
    ) -> _Found:
        """Read images."""
        stated = self.lenslets or (None if mask is None else ShackHartmann(parse_mask(mask)[0]))
        reading = ImageReading(self.key or "frames", self.key is not None, along=self.along)
        images = source.open(self.path, contents, reading, stated, stack)
        both = lru_cache(1)(images.measure)
        count = images.images.length
        frames = Frames(lambda *span: both(*span)[0], count, count == 1, True, True, "pixel")
        frames = replace(frames, weights=lambda *span: both(*span)[1])
        lenslets = images.lenslets
        return _Found(frames, lenslets.slots, None, None, tuple(images.notes), images, lenslets)

    def _slopes(self, contents: Contents, mask: Array | None, stack: ExitStack) -> _Found:
        """Read slopes or, if nothing gives them a mask, images that show a lattice of spots."""
        files = {self.path: contents}
        try:
            with naming(self.path):
                found = self._plain(self._parts(files, mask, stack), contents, mask)
        except ValueError as error:
            if not (isinstance(error.__cause__, _NoMaskError) and self._could_be_images):
                raise
            try:
                return self._measure(ImageSource(), contents, None, stack)
            except ValueError as other:
                why = str(other).removeprefix(f"{self.path}: ")
                raise ValueError(f"{error}. Nor is it a camera's: {why}") from other
        for path, held in files.items():  # A key has chosen among the other slopes.
            account(path, held, HARMLESS | {Role.SLOPE} if self.key else HARMLESS)
        return found._replace(frames=without_markers(found.frames, self.markers))

    @property
    def _could_be_images(self) -> bool:
        is_in_order = not self.layout_given and self.convention.order == "row"
        return is_in_order and self.unit in (None, "pixel") and not (self.y_path or self.y_key)

    def _plain(self, parts: list[_Part], contents: Contents, mask: Array | None) -> _Found:
        """Read a file that is neither a recording nor AOT telemetry."""
        names = [name for _, slopes, _ in parts for name in slopes.names if name]
        notes: tuple[str, ...] = (
            f"slopes: {listing([*dict.fromkeys(names)]) or 'the numbers, which have no names'}",
        )
        if mask is None and masks.holds_mask(contents):
            mask = masks.load_mask(contents, self.stacked_mask, self.threshold, "".join(names[:1]))
        valid = None if mask is None else parse_mask(mask)[0]
        together = parts[0][1] is parts[-1][1]
        named = ("".join(part for _, _, part in parts) if together else "") or None
        if together and (lenslets := read_lenslets(parts[0][1], valid, self.lenslet_shape)):
            mask = lenslets.mask if lenslets.frames.maps or mask is None else mask
            return _Found(lenslets.frames, mask, lenslets.pitch, named, notes, None, lenslets.array)
        if valid is None:
            maps = [slopes.cells or slopes.parts[part][0] for _, slopes, part in parts]
            if maps[0].shape != maps[-1].shape:  # Only one of them ends its lines in a delimiter.
                maps = [slopes.parts[part][0] for _, slopes, part in parts]
            valid = masks.implied_mask(maps)
            if valid is None:
                problem = "it does not hold its own mask, so give slopes one with --mask"
                if contents.table and contents.table.faults:
                    raise ValueError(f"{problem}. Also, {min(contents.table.faults.items())[1]}")
                raise _NoMaskError(problem)
            notes += (f"mask: the {valid.sum()} subapertures that are not NaN",)
        components = []
        for path, slopes, part in parts:
            with naming(path):
                components.append(to_frames(slopes, part, valid, self.along, len(parts) == 1))
        frames = components[0] if len(parts) == 1 else pair_frames(*components)
        return _Found(frames, valid if mask is None else mask, None, named, notes)

    def _parts(
        self, files: dict[PathLike, Contents], mask: Array | None, stack: ExitStack
    ) -> list[_Part]:
        """Find each component, or both together. A second file is added to `files`."""
        contents = files[self.path]
        if self.y_path is None and self.y_key is None:
            slopes = find_slopes(contents, self.key)
            return [(self.path, slopes, part) for part in slopes.parts]
        y_path = self.y_path or self.path
        y_contents = contents
        one_file = os.path.samefile(y_path, self.path)
        if not one_file:
            y_contents = files[y_path] = self._contents(
                y_path, open_file(y_path, stack), mask, stack
            )
        x = find_slopes(contents, self.key, "x")
        with naming(y_path):
            y = find_slopes(y_contents, self.y_key or self.key, "y")
        if one_file and "" in x.parts and (self.y_key or self.key) == self.key:
            raise ValueError("the same array would be both x and y; name the other with --y-key")
        if x.table is y.table and len(x.columns) == len(y.columns) == 1:
            parts = dict(zip("xy", [*x.parts.values(), *y.parts.values()], strict=True))
            both = Slopes(parts, x.names + y.names, x.table, x.columns + y.columns)
            return [(self.path, both, part) for part in parts]
        return [(self.path, x, next(iter(x.parts))), (y_path, y, next(iter(y.parts)))]
