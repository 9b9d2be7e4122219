"""From an image to its numbered spots, with the checks that they are a lattice."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from frim_gpu.centroiding.patterns.cleaning import CleanImage
from frim_gpu.centroiding.patterns.spots import Peaks, ScaleSpace, centroids
from frim_gpu.centroiding.patterns.walk import (
    TOLERANCE,
    Steps,
    Walk,
    find_steps,
    index_in,
    most_regular,
)
from frim_gpu.support.checks import Array

FEWEST = 4
"""Spots."""

_FINEST = 3.0  # The least pitch to try, in pixels.
_SURE = 32  # So many spots are no lattice by chance, and no finer one need be sought.
_NARROW = 6.0  # At a smaller pitch, the median leaves nothing of the spots.
_FAINT = 0.025  # The least height, over a usual spot's.
_DIM = 0.2  # On the pupil's rim, the least height over that of the brightest neighbour.
_EXPLAINED = 0.7  # The least share of the sure spots that must be numbered,
_FILLED = 0.5  # and of their neighbouring cells that must have a spot.
_SCATTER = 0.16  # The most that a usual spot may miss its place by, in pitches.
_SLIPS = 0.05  # The largest share of the spots that may be out of step with their neighbours.


class NoPatternError(ValueError):
    """An image has no spots that can be used."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """The `cells`, `places` and `flux` of the numbered spots.

    The `strays` are the places of the other clear peaks, and `glows` those that were too dim.
    """

    cells: Array
    places: Array
    flux: Array
    strays: Array
    glows: Array

    def fit(self) -> tuple[complex, Steps]:
        """Return the place of cell 0 and the steps of the nearest even lattice."""
        terms = np.column_stack([np.ones(len(self.cells)), self.cells.real, self.cells.imag])
        origin, column, row = map(complex, np.linalg.lstsq(terms, self.places)[0])
        return origin, Steps(column, row)

    def numbered_along(self, steps: Steps) -> Self:
        """Return the pattern with its cells counted along two other steps of its lattice."""
        own = self.fit()[1]
        change = Steps(*np.rint(steps.cells_in(np.array(own))))
        return replace(self, cells=change.span(self.cells) + 0.0)


def find_pattern(image: Array, pitch: float | None = None) -> Pattern:
    """Return the spots of an image, whose `pitch` may be roughly known. NaN is a bad pixel."""
    clean = CleanImage(image)
    blunt = ScaleSpace(clean.median, clean.noise)
    if pitch is not None:
        with suppress(NoPatternError):
            return _find_at(clean, blunt, pitch)
    sharp = ScaleSpace(clean.light, clean.noise)
    return _find_at(clean, blunt, _find_pitch(blunt, sharp, min(image.shape)))


def _find_at(clean: CleanImage, blunt: ScaleSpace, pitch: float) -> Pattern:
    light = clean.light
    if pitch >= _NARROW and (peaks := blunt.peaks(pitch)).is_sure.sum() >= FEWEST:
        light = clean.cleaned(peaks.places[peaks.is_sure], pitch)
    rough = _number(ScaleSpace(light, clean.noise).peaks(pitch))
    spacing = rough.fit()[1].pitch
    places, flux = centroids(light, rough.places, spacing)
    is_spot = (flux > 0) & (abs(places - rough.places) < TOLERANCE / 2 * spacing)
    _require_enough(is_spot.sum())
    strays = np.append(rough.strays, rough.places[~is_spot])
    return Pattern(rough.cells[is_spot], places[is_spot], flux[is_spot], strays, rough.glows)


def _find_pitch(blunt: ScaleSpace, sharp: ScaleSpace, side: int) -> float:
    """Return the spots' pitch. Only narrow ones are sought without the median."""
    pitches = side / 2 / np.sqrt(2) ** np.arange(2 * np.log2(max(side / 2 / _FINEST, 1)))
    wide = _try(blunt, pitches[pitches >= _NARROW])
    narrow = [] if wide and wide[-1].spots >= _SURE else _try(sharp, pitches)
    if not narrow and not wide:
        raise NoPatternError("the image shows no lattice of spots: it is too small")
    best = max(wide + narrow, key=lambda attempt: (attempt.spots, attempt.power))
    # The pieces of a pupil can seem a small lattice, when its true spots cannot be numbered.
    rivals = [a for a in wide if a.peaks > 3 * best.spots and a.height > best.height]
    if rivals and best.spots < _SURE:
        best = max(rivals, key=lambda attempt: attempt.power)
    if isinstance(best.outcome, NoPatternError):
        raise best.outcome
    return best.outcome.fit()[1].pitch


class _Attempt(NamedTuple):
    """What came of seeking spots at one pitch."""

    outcome: Pattern | NoPatternError
    peaks: int  # Those that are sure,
    height: float  # their usual height,
    power: float  # and a measure of them all that favours no pitch.

    @property
    def spots(self) -> int:
        """How many were numbered."""
        return len(self.outcome.cells) if isinstance(self.outcome, Pattern) else 0


def _try(scales: ScaleSpace, pitches: Array) -> list[_Attempt]:
    """Try ever finer pitches, so that the spots' rings and side lobes are never taken for them."""
    attempts: list[_Attempt] = []
    for pitch in pitches:
        peaks = scales.peaks(pitch)
        outcome: Pattern | NoPatternError
        try:
            outcome = _number(peaks)
        except NoPatternError as error:
            outcome = error
        sure = peaks.heights[peaks.is_sure]
        attempts.append(_Attempt(outcome, len(sure), peaks.usual, pitch * sure.sum()))
        if attempts[-1].spots >= _SURE:
            break
    return attempts


def _number(peaks: Peaks) -> Pattern:
    """Return the peaks that are spots of one lattice, with their heights as their flux."""
    is_kept = peaks.heights >= _FAINT * peaks.usual
    places = peaks.places[is_kept]
    heights = peaks.heights[is_kept]
    is_sure = peaks.is_sure[is_kept]
    _require_enough(is_sure.sum())
    if (steps := find_steps(places[is_sure])) is None:
        raise _unnumbered(is_sure.sum(), "they lie at no regular steps")
    walk = Walk(places, steps, np.flatnonzero(is_sure)[most_regular(places[is_sure], steps)])

    spots = walk.numbered
    misses = walk.misses()
    is_in_step = misses < TOLERANCE
    explained = is_sure[spots[is_in_step]].sum()
    if explained < max(_EXPLAINED * is_sure.sum(), FEWEST):
        raise _unnumbered(is_sure.sum(), f"only {explained} lie on one lattice")
    if np.median(misses) > _SCATTER or np.mean(~is_in_step[is_sure[spots]]) > _SLIPS:
        raise _unnumbered(is_sure.sum(), "they are too far out of step with their neighbours")
    spots = _without_dim_rim(spots[is_in_step], walk, heights, is_sure)
    _require_enough(len(spots))
    spots = _without_islands(spots, walk, is_sure)
    _require_enough(len(spots))
    around = index_in(walk.cells[spots], walk.cells[spots, None] + walk.neighbours)
    if np.mean(around >= 0) < _FILLED:
        raise _unnumbered(is_sure.sum(), "their lattice would be mostly empty")
    is_sure[spots] = False
    glows = np.setdiff1d(walk.numbered[~is_sure[walk.numbered]], spots)
    return Pattern(walk.cells[spots], places[spots], heights[spots], places[is_sure], places[glows])


def _without_dim_rim(spots: Array, walk: Walk, heights: Array, is_sure: Array) -> Array:
    """Peel off the glow and the specks beside the pupil. A dim spot within it is only twinkling."""
    while len(spots):
        cells = walk.cells[spots]
        around = index_in(cells, cells[:, None] + walk.ring)
        brightest = np.where(around >= 0, heights[spots][around], 0).max(axis=1)
        is_on_rim = np.mean(around < 0, axis=1) > 0.3
        is_glow = is_on_rim & (heights[spots] < _DIM * brightest)
        neighbours = np.sum(around >= 0, axis=1)
        is_speck = neighbours < np.where(is_sure[spots], 1, 3)
        if not (is_glow | is_speck).any():
            break
        spots = spots[~is_glow & ~is_speck]
    return spots


def _without_islands(spots: Array, walk: Walk, is_sure: Array) -> Array:
    """Keep the groups of neighbouring spots that have several sure ones."""
    cells = walk.cells[spots]
    around = index_in(cells, cells[:, None] + walk.ring)
    links = np.nonzero(around >= 0)[0], around[around >= 0]
    graph = sparse.coo_array((np.ones(len(links[0])), links), (len(spots), len(spots)))
    groups = connected_components(graph)[1]
    return spots[np.bincount(groups, is_sure[spots])[groups] >= FEWEST]


def _require_enough(count: int) -> None:
    if count < FEWEST:
        few = f"too few, under {FEWEST}" if count else "no spot at all"
        raise NoPatternError(f"the image shows no lattice of spots: it has {few}")


def _unnumbered(count: int, why: str) -> NoPatternError:
    return NoPatternError(
        f"the image shows no lattice of spots: its {count} peaks cannot be numbered, since {why}"
    )
