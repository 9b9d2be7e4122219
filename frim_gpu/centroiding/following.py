"""Centroids of saved images, whose light may have little in common with the reference's.

A star has another background than a lamp, has hot pixels from its long exposure, may light only
some of the lenslets, and may be off centre by more than a window holds. Its halo also pulls a plain
centre of gravity toward the window's middle. So each window follows its spot, as in the iteratively
weighted centre of gravity of Baker and Moallem (2007). A place is x + iy, in pixels.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from frim_gpu.backends.centroids import measured
from frim_gpu.backends.windows import lay_out
from frim_gpu.centroiding.centroider import Centroider
from frim_gpu.centroiding.pixels import calibration, find_levels, least_flux
from frim_gpu.formats.images import Images
from frim_gpu.support.checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLE = 16  # Images from which the levels and the lit lenslets are found.
_UNLIT = 0.25  # A lenslet's flux over a usual one's, in all of those.
_HALO = 0.05  # Over the bright pixels of the spots.
_REACH = 4  # The largest common shift, in lenslets.
_ROUNDS, _SETTLED = 16, 1e-3  # The most moves of a window, and a move over the pitch that is none.


class SavedImages:
    """Measures `images` against the reference of a `centroider`, which had these `options`.

    Attributes
    ----------
    mask : (ny, nx) bool
        The reference's lenslets that these images light.
    """

    def __init__(self, images: Images, centroider: Centroider, options: dict[str, Any]) -> None:
        self.images = images
        self._centroider = centroider
        self._windows = centroider.windows
        self.mask = centroider.mask.copy()
        self._places = centroider.positions @ [1, 1j]
        self._follows = "pitch" not in options  # Quad cells cannot move.
        if not self._follows:
            return
        reference = options["reference"]
        self._calibrate(reference, reference, options)
        reference_spots = self._follow(reference, self._places)[0]
        self._places = np.where(np.isnan(reference_spots), self._places, reference_spots)
        numbers = np.unique(np.linspace(0, images.length - 1, _SAMPLE).astype(int))
        self._calibrate(images.read(numbers[len(numbers) // 2]), images.mean(numbers), options)
        flux = np.sum([self._measure(k)[1][: len(self._places)] for k in numbers], axis=0)
        if not flux.any():
            raise ValueError("it has no spot where the reference has one")
        self.mask[centroider.mask] = flux > _UNLIT * np.percentile(flux[flux > 0], 75)
        # A dim spot with six lit neighbours is within the pupil, and is only twinkling.
        around = ndimage.convolve(self.mask.astype(int), np.ones((3, 3)), mode="constant")
        self.mask |= (around >= 6) & centroider.mask
        self._places = self._places[self.mask[centroider.mask]]

    def measure(self, start: int, stop: int) -> Array:
        """Return (2, T, 2M): the slopes in pixels, and their weights."""
        return np.swapaxes([self._measure(k) for k in range(start, stop)], 0, 1)

    def notes(self) -> tuple[str, ...]:
        """Return what was found, for the user to check."""
        centroider = self._centroider
        lattice = (
            f"spots: {self.mask.sum()} lit of {centroider.mask.sum()}, "
            f"{centroider.pitch:.2f} pixels apart, turned by {centroider.rotation:z.2f} degrees; "
            f"threshold {self._windows.threshold:.3g}"
        )
        if not self._follows:
            return (lattice,)
        shift = self._common_shift(self.images.read(0))
        return lattice, (
            f"the windows follow the whole pattern, at first by ({shift.real:z.1f}, "
            f"{shift.imag:z.1f}) pixels, so the tilt is known only up to whole lenslets"
        )

    def draw(self, axes: "Axes") -> None:
        """Draw the first image, with its windows, and a line from each reference to its spot."""
        image = self.images.read(0)
        w = self._windows
        starts = self._places
        ends = starts + [1, 1j] @ self._measure(0)[0].reshape(2, -1) * w.axis
        centres = starts + (self._common_shift(image) if self._follows else 0)
        squares = centres[:, None] + w.side / 2 * (1 + 1j) * np.array([1, 1j, -1, -1j, 1, np.nan])
        lines = np.column_stack([starts, ends, np.nan * ends])
        low, high = np.nanpercentile(image.astype(np.float64), [10, 99.8])
        axes.imshow(image, origin="lower", cmap="gray", vmin=low, vmax=high)
        for z, style in ((squares, "c-"), (lines, "r-"), (ends, "r.")):
            axes.plot(z.real.ravel(), z.imag.ravel(), style, linewidth=0.5, markersize=1.5)
        axes.set(title="Windows and shifts", xlabel="x (pixels)", ylabel="y (pixels)")

    def _calibrate(self, image: Array, mean: Array, options: dict[str, Any]) -> None:
        """The noise is that of one image, and a hot pixel stands out best in the mean of many."""
        light, _, threshold, _ = find_levels(image, options)
        noise = threshold / 3
        if "threshold" not in options:  # A star's halo reaches lenslets that have no spot.
            threshold = max(threshold, _HALO * float(np.percentile(light, 99)))
        least = least_flux(threshold, noise, self._windows.side**2)
        self._windows = replace(self._windows, threshold=threshold, least_flux=least)
        levels = find_levels(mean, options)._asdict()
        self._dark, self._gain = calibration(mean.shape, options | levels)

    def _measure(self, number: int) -> tuple[Array, Array]:
        image = self.images.read(number)
        if not self._follows:
            return measured(self._windows, image)
        spots, weights = self._follow(image, self._places + self._common_shift(image))
        shifts = (spots - self._places) / self._windows.axis
        return np.append(shifts.real, shifts.imag), weights

    def _follow(self, image: Array, starts: Array) -> tuple[Array, Array]:
        """Return the spots' places and weights. A window that goes over to a neighbour is lost."""
        w = self._windows
        pitch = self._centroider.pitch
        places = starts
        is_lost = np.zeros(len(starts), bool)
        # A wide taper finds the spot, and a narrow one keeps the neighbours' halos out.
        for number in range(_ROUNDS):
            width = max(pitch / 8, 1.5) * (1 if number else 2)
            tables = lay_out(places, w.side, width, self._dark, self._gain)
            tables["gain"][is_lost] = 0
            slopes, weights = measured(replace(w, **tables), image)
            moves = [1, 1j] @ slopes.reshape(2, -1) * w.axis
            offsets = (places + moves - starts) / w.axis
            is_lost = ~(np.maximum(abs(offsets.real), abs(offsets.imag)) < pitch / 2)
            places = np.where(is_lost, starts, places + moves)
            if number and np.mean(abs(moves) > _SETTLED * pitch) < 0.02:
                break
        return np.where(is_lost, np.nan * 1j, places), weights * ~np.tile(is_lost, 2)

    def _common_shift(self, image: Array) -> complex:
        """Return the shift of the whole pattern.

        The phase of the lattice's own frequency gives it within a lenslet. Whole lenslets are
        added only to bring more spots into the windows.
        """
        light = np.nan_to_num((image - self._dark) * self._gain, posinf=0)
        light[light < self._windows.threshold] = 0
        step = self._centroider.pitch * self._windows.axis
        (y, x) = map(np.arange, light.shape)
        part = 0j
        for axis in (step, 1j * step):
            k = 2 * np.pi / axis
            wave = np.exp(-1j * k.imag * y) @ light @ np.exp(1j * k.real * x)
            part += axis * np.angle(wave / np.exp(1j * (k * self._places).real).sum()) / (2 * np.pi)
        whole = np.arange(-_REACH, _REACH + 1)
        shifts = (part + step * (whole + 1j * whole[:, None])).ravel()
        z = shifts[:, None] + self._places
        boxes = ndimage.uniform_filter(light, self._windows.side, mode="constant")
        caught = ndimage.map_coordinates(boxes, [z.imag, z.real], order=0)
        spots = caught.sum(axis=1) / (np.percentile(caught, 90) or 1)
        return complex(min(shifts[spots >= spots.max() - 1], key=abs))
