"""Slopes from saved images, whose light may have little in common with the reference's.

Fixed windows suit a closed loop. In a saved frame the spots may have moved by whole lenslets, so
each is found on its own, and they are numbered before they are paired with the reference's.
"""

import warnings
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from frim_gpu.backends.windows import HEAVIEST, SATURATED, full_well
from frim_gpu.centroiding.centroider import Centroider
from frim_gpu.centroiding.patterns.lattice import ABERRATED, FLAT, find_lattice, in_row_order
from frim_gpu.centroiding.patterns.pairing import MAX_STRETCH, Reference, paired_cells
from frim_gpu.centroiding.patterns.pattern import NoPatternError, Pattern, find_pattern
from frim_gpu.centroiding.patterns.spots import windows_at
from frim_gpu.centroiding.patterns.walk import index_in
from frim_gpu.centroiding.pixels import calibration
from frim_gpu.formats.images import Images
from frim_gpu.formats.opening import naming
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.support.checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLE = 16  # Images from which the lit lenslets are found,
_LIT = 0.25  # and the share of them in which such a lenslet has a spot.
_REMEMBERED = 2**22  # Slopes. The noise and r0 take several passes over the frames.
_NAMED = 5  # Frames that are left out.
_STRAYS = 0.15  # The share of a frame's spots that may go unused with no warning.
_DOUBTFUL = 0.15  # A change in the spots' spacing that few wavefronts make.


class SavedImages(ABC):
    """Measures `images`, in pixels.

    Attributes
    ----------
    lenslets : ShackHartmann or LensletArray
        Those that the images light, with a pitch of 1.
    notes : list of str
        What was found, for the user to check.
    """

    _axis: complex
    _places: Array  # Of each lenslet's spot with a flat wavefront.

    def __init__(self, images: Images, lenslets: Lenslets, notes: list[str]) -> None:
        self.images = images
        self.lenslets = lenslets
        self.notes = notes
        self._remembered = lru_cache(_REMEMBERED // lenslets.n_slopes + 1)(self._measure)

    def measure(self, start: int, stop: int) -> Array:
        """Return (2, T, 2M): the slopes, and their weights."""
        return np.swapaxes([self._remembered(k) for k in range(start, stop)], 0, 1)

    def draw(self, axes: "Axes") -> None:
        """Draw the first image, with a line from each reference to its spot."""
        image = self.images.read(0)
        starts = self._places
        ends = starts + [1, 1j] @ self._remembered(0)[0].reshape(2, -1) * self._axis
        lines = np.column_stack([starts, ends, np.nan * ends]).ravel()
        left_out = np.append(starts[np.isnan(ends)], self._unused(0))
        step = max(image.shape) // 1024 + 1
        low, high = np.nanpercentile(image[::step, ::step].astype(float), [10, 99.8])
        extent = -0.5, image.shape[1] - 0.5, -0.5, image.shape[0] - 0.5
        shown = image[::step, ::step].astype(np.float32)
        axes.imshow(shown, "gray", vmin=low, vmax=high, origin="lower", extent=extent)
        axes.plot(lines.real, lines.imag, "r-", linewidth=0.6)
        axes.plot(ends.real, ends.imag, "r.", markersize=3, label=f"{np.isfinite(ends).sum()} used")
        axes.plot(
            left_out.real, left_out.imag, "cx", markersize=5, label=f"{len(left_out)} left out"
        )
        axes.legend(loc="upper right", fontsize="small")
        axes.set(title="Spots and their shifts", xlabel="x (pixels)", ylabel="y (pixels)")

    @abstractmethod
    def _measure(self, number: int) -> Array:
        """Return (2, 2M) float32: an image's slopes, with NaN for a lost spot, and weights."""

    def _unused(self, number: int) -> Array:
        """Return the places of an image's other spots."""
        return np.empty(0, complex)


class FixedWindows(SavedImages):
    """On a lattice that the user has stated, as for quad cells."""

    def __init__(self, images: Images, centroider: Centroider, has_reference: bool) -> None:
        count = len(centroider.positions)
        notes = [f"spots: {count} in fixed windows, {centroider.pitch:.2f} pixels apart"]
        if not has_reference:
            notes.append("no reference: the stated lattice stands in, centred on the image")
        super().__init__(images, centroider.sensor(1.0), notes)
        self._centroider = centroider
        self._axis = centroider.windows.axis
        self._places = centroider.positions @ [1, 1j]

    def _measure(self, number: int) -> Array:
        return np.array(self._centroider.measure(self.images.read(number)))


class FoundSpots(SavedImages):
    """Wherever the spots are. `options` are `Centroider`'s, and `name` is the reference's.

    With no reference a perfect lattice stands in, at their `pitch` or else at the images' own.
    """

    def __init__(self, images: Images, options: dict[str, Any], name: str) -> None:
        self.images = images
        self._read = lru_cache(1)(images.read)  # The spots and their saturation need one image.
        self._options = options
        has_maps = any(np.ndim(options.get(name, 0)) for name in ("dark", "flat", "bad"))
        dark, gain = calibration(images.shape if has_maps else (1, 1), options)
        self._dark = dark.astype(np.float32)
        self._gain = np.where(gain > 0, gain, np.nan).astype(np.float32)
        self._pitch: float | None = None  # In the last image that had spots.
        self._refused: set[int] = set()
        self._has_warned = False
        flat = None
        if "reference" in options:
            with naming(name):
                lattice, flat = find_lattice(find_pattern(self._light(options["reference"])), FLAT)
            self._reference = Reference(lattice, flat.cells, images.shape)
            self._pitch = abs(lattice.step)
        self._sample = self._take_sample(has_reference=flat is not None)
        cells, counts = np.unique(
            np.concatenate([cells for _, cells in self._sample.values()]), return_counts=True
        )
        cells = cells[counts >= _LIT * len(self._sample)]
        if flat is not None:
            cells = cells[index_in(flat.cells, cells) >= 0]
        self._cells = cells[in_row_order(cells)]
        notes = self._stand_in() if flat is None else self._take_places(flat)
        lattice = self._reference.lattice
        self._axis = lattice.axis
        whole = self._cells if flat is None else flat.cells
        super().__init__(images, lattice.sensor(self._cells, whole)[0], notes)

    def _take_sample(self, has_reference: bool) -> dict[int, tuple[Pattern, Array]]:
        """Return the spots and their cells in some of the images, unless none has any."""
        sample: dict[int, tuple[Pattern, Array]] = {}
        errors = []
        for number in np.unique(np.linspace(0, self.images.length - 1, _SAMPLE).astype(int)):
            try:
                pattern = self._find(number)
                if not (has_reference or sample):
                    lattice, first = find_lattice(pattern, ABERRATED)
                    self._reference = Reference(lattice, first.cells, self.images.shape)
                sample[int(number)] = pattern, paired_cells(pattern, self._reference)
            except NoPatternError as error:
                errors.append(error)
        if not sample:
            raise errors[0]
        return sample

    def _take_places(self, flat: Pattern) -> list[str]:
        self._places = flat.places[index_in(flat.cells, self._cells)]
        lattice = self._reference.lattice
        pattern, cells = next(iter(self._sample.values()))
        stretch = abs(lattice.fitted(cells, pattern.places).step / lattice.step) - 1
        if abs(stretch) > _DOUBTFUL:
            warnings.warn(
                f"the spots' spacing differs from the reference's by {stretch:+.0%}, which is a "
                "very large defocus, unless they are from another camera",
                stacklevel=1,
            )
        shift = np.mean(pattern.places - lattice.places(cells))
        return [
            f"spots: {len(self._cells)} lit of {len(flat.cells)}, {lattice}",
            f"the whole pattern has moved by ({shift.real:z.1f}, {shift.imag:z.1f}) pixels, and "
            "since it repeats, the tilt is known only up to whole lenslets",
        ]

    def _stand_in(self) -> list[str]:
        cells = np.concatenate([cells for _, cells in self._sample.values()])
        places = np.concatenate([pattern.places for pattern, _ in self._sample.values()])
        lattice = self._reference.lattice.fitted(cells, places)
        own = abs(lattice.step)
        pitch = self._options.get("pitch", own)
        if not abs(own - pitch) <= MAX_STRETCH * pitch:
            raise ValueError(f"its spots are {own:.1f} pixels apart, and --spot-pitch is {pitch:g}")
        middle = places.mean()
        origin = middle + (lattice.origin - middle) * pitch / own
        lattice = lattice._replace(origin=origin, step=lattice.step * pitch / own)
        self._reference = Reference(lattice, self._cells, self.images.shape)
        self._places = lattice.places(self._cells)
        hidden = "tilt" if "pitch" in self._options else "tilt and defocus (see --spot-pitch)"
        mean = "the mean " if self.images.length > 1 else ""
        return [
            f"spots: {len(self._cells)} lit, {lattice}",
            f"no reference: a perfect lattice stands in, which hides {mean}{hidden}, and leaves "
            "the sensor's own errors in the phase",
        ]

    def _measure(self, number: int) -> Array:
        result = np.zeros((2, 2, len(self._cells)), np.float32)
        result[0] = np.nan
        try:
            pattern, cells = self._paired(number)
        except NoPatternError as error:
            self._leave_out(number, error)
            return result.reshape(2, -1)
        lenslets = index_in(self._cells, cells)
        is_used = lenslets >= 0
        self._check_use(number, is_used.sum(), len(cells) + len(pattern.strays))
        places = pattern.places[is_used]
        shifts = (places - self._places[lenslets[is_used]]) / self._axis
        weights = np.minimum(pattern.flux[is_used] / np.median(pattern.flux), HEAVIEST)
        weights[self._is_saturated(number, places)] *= SATURATED
        result[0][:, lenslets[is_used]] = shifts.real, shifts.imag
        result[1][:, lenslets[is_used]] = weights
        return result.reshape(2, -1)

    def _unused(self, number: int) -> Array:
        if number in self._refused:
            return np.empty(0, complex)
        pattern, cells = self._paired(number)
        unpaired = pattern.places[index_in(self._cells, cells) < 0]
        return np.concatenate([pattern.strays, pattern.glows, unpaired])

    def _paired(self, number: int) -> tuple[Pattern, Array]:
        if number in self._sample:
            return self._sample[number]
        pattern = self._find(number)
        return pattern, paired_cells(pattern, self._reference)

    def _find(self, number: int) -> Pattern:
        pattern = find_pattern(self._light(self._read(number)), self._pitch)
        self._pitch = pattern.fit()[1].pitch
        return pattern

    def _light(self, image: Array) -> Array:
        light = image.astype(np.float32)
        light -= self._dark
        light *= self._gain
        if (threshold := self._options.get("threshold")) is not None:
            background = 0 if "dark" in self._options else np.nanpercentile(light, 25)
            light = np.maximum(light, background + threshold)
        return light

    def _is_saturated(self, number: int, places: Array) -> Array:
        image = self._read(number)
        most = full_well(self._options.get("saturation", np.inf), image.dtype)
        return np.asarray((windows_at(image, places, 1) >= most).any((1, 2)))

    def _leave_out(self, number: int, error: NoPatternError) -> None:
        if number not in self._refused and len(self._refused) < _NAMED:
            self._refused.add(number)
            more = "; no more of these will be named" if len(self._refused) == _NAMED else ""
            message = f"{self.images.name(number)} has no slopes, so its phase is 0: {error}{more}"
            warnings.warn(message, stacklevel=1)

    def _check_use(self, number: int, used: int, seen: int) -> None:
        if used < (1 - _STRAYS) * seen and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"only {used} of the {seen} spots in {self.images.name(number)} could be numbered "
                "and paired; --plot shows which",
                stacklevel=1,
            )
