"""Each mirror's actuators, from one bump for each column that all the stars must see alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from frim_gpu.control import registration as single
from frim_gpu.control.bumps import Bumps, Columns, Shape, far_power, row_errors, strongest_nodes
from frim_gpu.control.field.parallax import find_parallax, images, on_mirror
from frim_gpu.control.registration import Registration
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.system.measurement import MeasurementModel

_SOME, _CHUNK = 1000, 512  # Columns: that are enough for the parallax, and in memory at a time.


class Star(NamedTuple):
    """A sensor that is fine enough to show the actuators, with its rows of the matrix."""

    beam: Beam
    block: Any
    errors: Array


@dataclass(frozen=True, eq=False)
class Joint(Bumps):
    """Some columns as several stars see them. A place is an offset on the mirror from `first`."""

    parts: list[Columns]
    offsets: Array  # (S, A): of `first` from the middle of each star's window, as x + iy.
    factors: Array  # (S,): from the mirror's frame to each star's.
    first: Array
    values: Array

    @classmethod
    def around(
        cls,
        stars: Sequence[Star],
        columns: Array,
        first: Array,
        height: float,
        radius: int,
        pitch: float,
    ) -> "Joint":
        """Take the slopes around the images of some places, which are in metres from the axis."""
        parts, offsets, factors = [], [], []
        for beam, block, errors in stars:
            origin, step = on_mirror(beam, np.array([0, beam.sensor.pitch + 0j]), height)
            own = (first - origin) / (step - origin)
            nodes = (
                np.rint([own.real, own.imag]).T.clip(0, beam.sensor.mask.shape[::-1]).astype(int)
            )
            parts.append(Columns.around(beam.sensor, block[:, columns], errors, nodes, radius))
            offsets.append(own - nodes @ [1, 1j])
            factors.append(pitch / (step - origin))
        values = np.hstack([part.values for part in parts])
        return cls(parts, np.array(offsets), np.array(factors), first, values)

    def model(self, shape: Shape, places: Array) -> Array:
        own = self.offsets + self.factors[:, None] * (places @ [1, 1j])
        return np.hstack(
            [
                part.model(
                    shape._replace(width=shape.width * abs(f)), np.column_stack([z.real, z.imag])
                )
                for part, z, f in zip(self.parts, own, self.factors, strict=True)
            ]
        )

    def search(self, shape: Shape, usual: float | None) -> tuple[Array, Array]:
        model = self.model(shape, places := np.zeros((len(self.values), 2)))
        match, power = np.vecdot(model, self.values), np.vecdot(model, model)
        return places, match / (power + 1e-3 * power.max() + 1e-300)


class Found(NamedTuple):
    """The mirrors, the sensors as they are, and their weight on the ends of an edge."""

    mirrors: list[Registration]
    beams: list[Beam]
    corner: float


def register(
    model: MeasurementModel, matrix: Any, fine: Sequence[int], zonal: Array
) -> Found | str:
    """Find the mirrors among the `zonal` columns with the `fine` stars, or say why that fails."""
    blocks = [matrix[model.slices[k]] for k in fine]
    stars = [Star(model.beams[k], b, row_errors(b)) for k, b in zip(fine, blocks, strict=True)]
    some = np.flatnonzero(zonal)[:: 1 + len(zonal) // _SOME]
    seen = np.full((len(stars), len(zonal)), np.nan, complex)
    seen[:, some] = [images(s.beam.sensor, s.block[:, some], s.errors) for s in stars]
    if np.isfinite(seen).any(axis=0).sum() < single.LEAST_ACTUATORS // 2:
        return single.NOT_LOCAL
    parallax = find_parallax([star.beam for star in stars], seen)
    stars = [star._replace(beam=beam) for star, beam in zip(stars, parallax.beams, strict=True)]

    # A column between two mirrors' whole ones is fitted as one of each.
    firsts = [0, *(group[-1] + 1 for group in parallax.columns[:-1])]
    stops = [*(group[0] for group in parallax.columns[1:]), len(zonal)]
    fits = []
    for first, stop, height, whole in zip(
        firsts, stops, parallax.heights, parallax.columns, strict=True
    ):
        fit = _fit([s for s in stars if s.beam.sees(height)], np.arange(first, stop), whole, height)
        if isinstance(fit, str):
            return fit
        fits.append(fit)
    cuts = [0]
    for k in range(len(fits) - 1):
        doubtful = stops[k] - firsts[k + 1]
        lead = (
            fits[k].explained[len(fits[k].explained) - doubtful :]
            - fits[k + 1].explained[:doubtful]
        )
        cuts.append(firsts[k + 1] + int(np.argmax(np.append(0, np.cumsum(lead)))))
    mirrors = []
    for fit, first, start, stop in zip(fits, firsts, cuts, [*cuts[1:], len(zonal)], strict=True):
        own = slice(start - first, stop - first)
        alive = (fit.explained[own] > single.SEEN**2) & zonal[start:stop]
        if (fit.is_odd[own] & zonal[start:stop]).any():
            return single.NOT_LOCAL
        centres = np.column_stack([fit.places.real, fit.places.imag])[own] + model.centre
        shape = fit.shape._replace(
            width=fit.shape.width * stars[0].beam.sensor.pitch / model.sensor.pitch
        )
        mirror = single.conclude(model.sensor, shape, alive, centres, fit.gains[own], fit.misfit)
        if isinstance(mirror, str):
            return mirror
        mirrors.append(replace(mirror, height=float(fit.height)))
    beams = dict(zip(fine, parallax.beams, strict=True))
    return Found(
        mirrors, [beams.get(k, b) for k, b in enumerate(model.beams)], fits[0].shape.corner
    )


class _Fit(NamedTuple):
    height: float
    shape: Shape
    misfit: float
    places: Array
    gains: Array
    explained: Array  # The χ² that each bump takes away.
    is_odd: Array  # Whether a column is strong, and is no bump.


def _fit(stars: Sequence[Star], columns: Array, whole: Array, height: float) -> _Fit | str:
    """Fit some columns as actuators at a height. Their shape comes from the `whole` ones."""
    pitch = stars[0].beam.sensor.pitch
    peaks = [strongest_nodes(s.beam.sensor, s.block[:, columns], s.errors) for s in stars]
    width = float(np.median([peak[2] for peak in peaks]))
    if (radius := single.window_radius(width)) is None:
        return single.NOT_LOCAL
    best = np.argmax(
        [peak[1] * np.median(s.errors) ** 2 for peak, s in zip(peaks, stars, strict=True)], axis=0
    )

    def joint(chosen: Array, shape: Shape, usual: float | None) -> Joint:
        """Start from where the star that sees the most of each column has it."""
        first = np.zeros(len(chosen), complex)
        for k, (beam, block, errors) in enumerate(stars):
            if (own := best[chosen] == k).any():
                nodes = peaks[k][0][chosen[own]]
                near = Columns.around(
                    beam.sensor, block[:, columns[chosen[own]]], errors, nodes, radius
                )
                wider = shape._replace(
                    width=shape.width * pitch / beam.spacing(height) / beam.samples
                )
                places = (nodes + near.search(wider, usual)[0]) @ [1, 1j] * beam.sensor.pitch
                first[own] = on_mirror(beam, places, height)
        return Joint.around(stars, columns[chosen], first, height, radius, pitch)

    sample = (whole - columns[0])[:: max(1, len(whole) // single.SAMPLE)]
    some = joint(sample, Shape("gaussian", width, 1 / 3), None)
    shape, usual = single.shared_shape(some, width)
    models = some.refine(shape, *some.search(shape, usual), abs(usual), 4)[2]
    left = np.sum((some.values - models) ** 2)
    for part, own, (_, block, errors) in zip(
        some.parts, np.hsplit(models, len(stars)), stars, strict=True
    ):
        left += far_power(block[:, columns[sample]], errors, part.rows) - part.noise_power(own)
    if not (misfit := math.sqrt(max(left, 0) / np.sum(models**2))) <= single.MAX_MISFIT:
        return single.NOT_LOCAL
    found = []
    for start in range(0, len(columns), _CHUNK):
        chunk = joint(np.arange(start, min(start + _CHUNK, len(columns))), shape, usual)
        places, gains = chunk.search(shape, usual)
        places, gains, models = chunk.refine(shape, places, gains, abs(usual), 6)
        misses = np.sum((chunk.values - models) ** 2, axis=1)
        is_odd = misses > np.sum(models**2, axis=1) + 4 * models.shape[1]
        explained = np.sum(chunk.values**2, axis=1) - misses
        found.append((chunk.first + pitch * places @ [1, 1j], gains, explained, is_odd))
    return _Fit(height, shape, misfit, *map(np.concatenate, zip(*found, strict=True)))
