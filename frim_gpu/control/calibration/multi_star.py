"""Each mirror's actuators, from one bump for each column that all the stars must see alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from frim_gpu.control.calibration import registration as single
from frim_gpu.control.calibration.influence_fit import (
    InfluenceFit,
    LocalSlopes,
    Shape,
    far_power,
    row_errors,
    strongest_nodes,
)
from frim_gpu.control.calibration.parallax import find_parallax, images, on_mirror
from frim_gpu.control.calibration.registration import Registration
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.system.measurement import MeasurementModel

_SOME, _CHUNK = 1000, 512  # Columns: that are enough for the parallax, and in memory at a time.


class StarRows(NamedTuple):
    """A sensor that is fine enough to show the actuators, with its rows of the matrix."""

    beam: Beam
    block: Matrix
    errors: Array


@dataclass(frozen=True, eq=False)
class JointFit(InfluenceFit):
    """Some columns as several stars see them. A place is an offset on the mirror from `first`."""

    parts: list[LocalSlopes]
    offsets: Array  # (S, A): of `first` from the middle of each star's window, as x + iy.
    factors: Array  # (S,): from the mirror's frame to each star's.
    first: Array
    values: Array

    @classmethod
    def around(
        cls,
        stars: Sequence[StarRows],
        columns: Array,
        first: Array,
        height: float,
        radius: int,
        pitch: float,
    ) -> "JointFit":
        """Take the slopes around the images of some places, which are in metres from the axis."""
        parts = []
        offsets = []
        factors = []
        for beam, block, errors in stars:
            origin, step = on_mirror(beam, np.array([0, beam.grid.pitch + 0j]), height)
            start = (first - origin) / (step - origin)
            nodes = np.rint(_pairs(start)).clip(0, beam.grid.mask.shape[::-1]).astype(int)
            parts.append(LocalSlopes.around(beam.grid, block[:, columns], errors, nodes, radius))
            offsets.append(start - nodes @ [1, 1j])
            factors.append(pitch / (step - origin))
        values = np.hstack([part.values for part in parts])
        return cls(parts, np.array(offsets), np.array(factors), first, values)

    def model(self, shape: Shape, places: Array) -> Array:
        seen_at = self.offsets + self.factors[:, None] * (places @ [1, 1j])
        each = zip(self.parts, seen_at, abs(self.factors), strict=True)
        return np.hstack([part.model(shape.wider(by), _pairs(z)) for part, z, by in each])

    def search(self, shape: Shape, usual: float | None) -> tuple[Array, Array]:
        model = self.model(shape, places := np.zeros((len(self.values), 2)))
        match = np.vecdot(model, self.values)
        power = np.vecdot(model, model)
        return places, match / (power + 1e-3 * power.max() + 1e-300)


class MultiStarRegistration(NamedTuple):
    """The mirrors, the sensors as they are, and their weight on the ends of an edge."""

    mirrors: list[Registration]
    beams: list[Beam]
    corner: float


def register(
    model: MeasurementModel, matrix: Matrix, fine: Sequence[int], zonal: Array
) -> MultiStarRegistration | str:
    """Find the mirrors among the `zonal` columns with the `fine` stars, or say why that fails."""
    blocks = [matrix[model.slices[k]] for k in fine]
    stars = [StarRows(model.beams[k], b, row_errors(b)) for k, b in zip(fine, blocks, strict=True)]
    some = np.flatnonzero(zonal)[:: 1 + len(zonal) // _SOME]
    seen = np.full((len(stars), len(zonal)), np.nan, complex)
    seen[:, some] = [images(s.beam.grid, s.block[:, some], s.errors) for s in stars]
    if np.isfinite(seen).any(axis=0).sum() < single.LEAST_ACTUATORS // 2:
        return single.NOT_LOCAL
    parallax = find_parallax([star.beam for star in stars], seen)
    stars = [star._replace(beam=beam) for star, beam in zip(stars, parallax.beams, strict=True)]

    # A column between two mirrors' whole ones is fitted as one of each.
    firsts = [0, *(group[-1] + 1 for group in parallax.columns[:-1])]
    stops = [*(group[0] for group in parallax.columns[1:]), len(zonal)]
    fits = []
    for k, (height, whole) in enumerate(zip(parallax.heights, parallax.columns, strict=True)):
        below = [star for star in stars if star.beam.sees(height)]
        fit = _fit(below, np.arange(firsts[k], stops[k]), whole, height, model.grid.pitch)
        if isinstance(fit, str):
            return fit
        fits.append(fit)
    cuts = [0]
    for k, (earlier, following) in enumerate(pairwise(fits)):
        start = firsts[k + 1] - firsts[k]
        cuts.append(firsts[k] + _last_column(earlier, cuts[k] - firsts[k], following, start))
    mirrors = []
    for fit, first, start, stop in zip(fits, firsts, cuts, [*cuts[1:], len(zonal)], strict=True):
        columns = slice(start - first, stop - first)
        alive = (fit.explained[columns] > single.SEEN**2) & zonal[start:stop]
        if (fit.is_odd[columns] & zonal[start:stop]).any():
            return single.NOT_LOCAL
        centres = _pairs(fit.places[columns]) + model.grid.centre
        gains = fit.gains[columns]
        mirror = single.conclude(
            model.grid.centre, model.grid.pitch, fit.shape, alive, centres, gains, fit.misfit
        )
        if isinstance(mirror, str):
            return mirror
        mirrors.append(replace(mirror, height=float(fit.height)))
    beams = dict(enumerate(model.beams)) | dict(zip(fine, parallax.beams, strict=True))
    return MultiStarRegistration(mirrors, list(beams.values()), fits[0].shape.corner)


def _pairs(places: Array) -> Array:
    return np.column_stack([places.real, places.imag])


class _Fit(NamedTuple):
    height: float
    shape: Shape
    misfit: float
    places: Array
    gains: Array
    explained: Array  # The χ² that each bump takes away.
    is_odd: Array  # Whether a column is strong, and is no bump.


def _last_column(mirror: _Fit, first: int, following: _Fit, start: int) -> int:
    """Return where a mirror's columns stop, given its `first`, and the `start` of the next fit."""
    both = mirror.explained[start:], following.explained[: len(mirror.places) - start]
    ours, theirs = (np.where(part > single.SEEN**2, part, 0) for part in both)
    lead = np.append(0, np.cumsum(ours - theirs))
    places = np.where(mirror.explained > single.SEEN**2, mirror.places, np.nan)

    def asymmetry(stop: int) -> float:
        """In a symmetric mirror, the kth actuator lies opposite the kth from the end."""
        sums = places[first:stop] + places[first:stop][::-1]
        return float(np.std(sums[np.isfinite(sums)])) if np.isfinite(sums).any() else math.inf

    # Columns that no star sees could be of either.
    return min((start + np.flatnonzero(lead == lead.max())).tolist(), key=asymmetry)


def _fit(
    stars: Sequence[StarRows], columns: Array, whole: Array, height: float, pitch: float
) -> _Fit | str:
    """Fit some columns as actuators at a height. The `whole` ones give their shape, in pitches."""
    peaks = [
        strongest_nodes(ShackHartmann(s.beam.grid.mask), s.block[:, columns], s.errors)
        for s in stars
    ]
    width = float(np.median([peak[2] for peak in peaks]))
    if (radius := single.window_radius(width)) is None:
        return single.NOT_LOCAL
    width *= stars[0].beam.grid.pitch / pitch
    powers = [peak[1] * np.median(s.errors) ** 2 for peak, s in zip(peaks, stars, strict=True)]
    best = np.argmax(powers, axis=0)

    def joint(chosen: Array, shape: Shape, usual: float | None) -> JointFit:
        """Start from where the star that sees the most of each column has it."""
        first = np.zeros(len(chosen), complex)
        for k, (beam, block, errors) in enumerate(stars):
            if (is_best := best[chosen] == k).any():
                nodes = peaks[k][0][chosen[is_best]]
                values = block[:, columns[chosen[is_best]]]
                near = LocalSlopes.around(beam.grid, values, errors, nodes, radius)
                wider = shape.wider(pitch / beam.spacing(height) / beam.samples)
                places = (nodes + near.search(wider, usual)[0]) @ [1, 1j] * beam.grid.pitch
                first[is_best] = on_mirror(beam, places, height)
        return JointFit.around(stars, columns[chosen], first, height, radius, pitch)

    sample = (whole - columns[0])[:: max(1, len(whole) // single.SAMPLE)]
    some = joint(sample, Shape("gaussian", width, 1 / 3), None)
    shape, usual = single.shared_shape(some, width)
    models = some.refine(shape, *some.search(shape, usual), abs(usual), 4)[2]
    left = np.sum((some.values - models) ** 2)
    for star, part, star_models in zip(
        stars, some.parts, np.hsplit(models, len(stars)), strict=True
    ):
        left += far_power(star.block[:, columns[sample]], star.errors, part.rows)
        left -= part.noise_power(star_models)
    if not (misfit := math.sqrt(max(left, 0) / np.sum(models**2))) <= single.MAX_MISFIT:
        return single.NOT_LOCAL
    chunks = []
    for start in range(0, len(columns), _CHUNK):
        chunk = joint(np.arange(start, min(start + _CHUNK, len(columns))), shape, usual)
        places, gains = chunk.search(shape, usual)
        places, gains, models = chunk.refine(shape, places, gains, abs(usual), 6)
        chunks.append((chunk.first + pitch * places @ [1, 1j], gains, *chunk.judge(models)))
    return _Fit(height, shape, misfit, *map(np.concatenate, zip(*chunks, strict=True)))
