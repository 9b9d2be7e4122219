"""The mirrors' heights, and the sensors' true places, from where each star sees each actuator.

Positions are x + iy. The ray of a star in direction θ through the point p of the pupil meets a
mirror at p (1 − h / H) + h θ, and all the stars must agree on where an actuator is.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from frim_gpu.control.calibration.influence_fit import LocalSlopes, Shape, strongest_nodes
from frim_gpu.control.calibration.registration import window_radius
from frim_gpu.grid import Grid
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix
from frim_gpu.system.layered.geometry import Beam

_DISTINCT, _ASKEW = 0.5, 0.15  # Subapertures: between two mirrors' images, and of a sensor's rim.
_FEWEST = 3  # The actuators of a mirror that two stars must see well.
_WIDTHS, _CLEAR = np.geomspace(0.65, 3.8, 11), 12.0  # In subapertures; a signal-to-noise ratio.


def images(grid: Grid, block: Matrix, errors: Array) -> Array:
    """Return where a sensor sees each column, in its own frame, or NaN unless it sees it well.

    The mirrors are not told apart yet, so each column takes the width of bump that suits it.
    """
    nodes = strongest_nodes(ShackHartmann(grid.mask), block, errors)[0]
    best = np.full(len(nodes), _CLEAR**2)
    image_places = np.full((len(nodes), 2), -1.0)
    for width in _WIDTHS[max(grid.mask.shape) / 3 > _WIDTHS]:
        shape = Shape("gaussian", width, 1 / 4)
        columns = LocalSlopes.around(grid, block, errors, nodes, window_radius(width) or 1)
        places, gains = columns.search(shape, None)
        places, _, models = columns.refine(shape, places, gains, None, 3)
        explained = columns.judge(models)[0]
        image_places[explained > best] = (nodes + places)[explained > best]
        best = np.maximum(best, explained)
    inner = ndimage.binary_erosion(grid.nodes)
    is_inside = ndimage.map_coordinates(1.0 * inner, image_places.T[::-1], order=1) > 0.6
    return np.where(is_inside, grid.pitch * image_places @ [1, 1j], np.nan)


@dataclass(frozen=True, eq=False)
class Parallax:
    """Each mirror's height and its `columns` that were seen well, and the sensors as they are."""

    heights: Array
    columns: list[Array]
    beams: list[Beam]


def find_parallax(beams: Sequence[Beam], seen: Array) -> Parallax:
    """Take the (S, A) `images`. A sensor keeps the place that it was given unless that is wrong."""
    turns = _turns(beams, seen)
    beams, pitch = list(beams), min(beam.grid.pitch for beam in beams)
    turned = [replace(b, rotation=b.rotation + t) for b, t in zip(beams, turns, strict=True)]
    each, spread = _own_heights(turned, seen)
    known = np.flatnonzero(np.isfinite(each))
    if len(known) < _FEWEST:  # With no parallax, a height makes no difference to the stars.
        return Parallax(np.zeros(1), [np.flatnonzero(np.isfinite(seen).any(axis=0))], beams)
    groups = _split(known, each, _DISTINCT * pitch / spread)
    start = np.array([np.median(each[group]) for group in groups]) * spread
    points = seen[:, known]
    mirror = np.repeat(range(len(groups)), [*map(len, groups)])

    def solve(free: list[int]) -> tuple[float, Array, list[Beam]]:
        """The unknowns are in metres: of parallax, and at the rim of each free sensor."""

        def moved(values: Array) -> list[Beam]:
            changes = dict(zip(free, values[len(start) :].reshape(-1, 3), strict=True))
            return [_moved(b, *changes[k]) if k in changes else b for k, b in enumerate(beams)]

        def misses(values: Array) -> Array:
            h = values[mirror] / spread
            places = np.array(
                [on_mirror(b, p, h) for b, p in zip(moved(values), points, strict=True)]
            )
            # Judge them in the pupil. On a mirror near the lasers, every miss would be small.
            cones = np.array([1 - h / beam.height for beam in beams])
            apart = ((places - np.nanmean(places, axis=0)) / cones)[np.isfinite(points)]
            return np.concatenate([apart.real, apart.imag, 1e-3 * values[len(start) :]]) / pitch

        first = np.append(start, [(turns[k] * _radius(beams[k]), 0, 0) for k in free])
        best = optimize.least_squares(misses, first, loss="soft_l1", f_scale=0.1)
        return best.cost, best.x, moved(best.x)

    free: list[int] = []
    solution = solve(free)
    while len(free) < len(beams):
        trials = {k: solve([*free, k]) for k in range(len(beams)) if k not in free}
        k = min(trials, key=lambda k: trials[k][0])
        turn, *shift = trials[k][1][-3:]
        if abs(turn) + math.hypot(*shift) < _ASKEW * pitch or trials[k][0] > 0.9 * solution[0]:
            break
        free = [*free, k]
        solution = trials[k]
    return Parallax(solution[1][: len(start)] / spread, groups, solution[2])


def describe_misplaced(told: Sequence[Beam], true: Sequence[Beam]) -> Iterator[str]:
    """Yield a message for each sensor that is not where its `GuideStar` says."""
    for k, (stated, actual) in enumerate(zip(told, true, strict=True)):
        if (stated.rotation, stated.shift) != (actual.rotation, actual.shift):
            yield (
                f"the sensor of star {k} is turned or shifted otherwise than it was told: the "
                f"matrix shows {_place(actual)}, and the GuideStar has {_place(stated)}"
            )


def _place(beam: Beam) -> str:
    degrees = math.remainder(math.degrees(beam.rotation), 360)
    return f"rotation={degrees:z.2f}, shift=({beam.shift[0]:z.3f}, {beam.shift[1]:z.3f})"


def on_mirror(beam: Beam, points: Array, height: float | Array) -> Array:
    """Return where the rays through some points of a sensor's own frame are at a height."""
    pupil = beam.in_pupil(np.stack([points.real, points.imag], axis=-1)) @ [1, 1j]
    return pupil * (1 - height / beam.height) + height * complex(*beam.direction)


def _radius(beam: Beam) -> float:
    return beam.grid.pitch * max(beam.grid.mask.shape) / 2


def _moved(beam: Beam, turn: float, x: float, y: float) -> Beam:
    shift = beam.shift[0] + x, beam.shift[1] + y
    return replace(beam, rotation=beam.rotation + turn / _radius(beam), shift=shift)


def _turns(beams: Sequence[Beam], seen: Array) -> Array:
    """Return about how much further each sensor is turned than most. That needs no heights."""
    seen = seen[:, np.isfinite(seen).any(axis=0)]
    steps = np.diff([on_mirror(beam, row, 0.0) for beam, row in zip(beams, seen, strict=True)])
    steps = np.nan_to_num(np.exp(1j * np.angle(steps)))
    between = np.angle(steps.conj() @ steps.T)
    return between[:, abs(between).sum(axis=0).argmin()]


def _own_heights(beams: Sequence[Beam], seen: Array) -> tuple[Array, float]:
    """Return each column's height, or NaN, and the usual angle between the stars' rays."""
    low, high = (
        np.ma.masked_invalid([on_mirror(b, row, h) for b, row in zip(beams, seen, strict=True)])
        for h in (0.0, 1.0)
    )
    apart = low - low.mean(axis=0)
    angles = (high - low) - (high - low).mean(axis=0)
    power = (abs(angles) ** 2).sum(axis=0).filled(0)
    is_clear = power > max(power.max() / 16, 1e-12)
    product = (apart * angles.conj()).real.sum(axis=0).filled(0)
    return np.where(is_clear, -product / np.where(is_clear, power, 1), np.nan), power.max() ** 0.5


def _split(columns: Array, heights: Array, least: float) -> list[Array]:
    """Cut a run of columns wherever their height jumps."""
    values = ndimage.median_filter(heights[columns], _FEWEST, mode="mirror")
    before = np.arange(_FEWEST, len(values) - _FEWEST + 1)
    if not len(before):
        return [columns]
    sums = np.cumsum(values - values.mean())[before - 1]
    cut = before[np.argmax(sums**2 / (before * (len(values) - before)))]
    parts = _split(columns[:cut], heights, least), _split(columns[cut:], heights, least)
    ends = parts[0][-1], parts[1][0]
    if abs(np.median(heights[ends[0]]) - np.median(heights[ends[1]])) > least:
        return parts[0] + parts[1]
    return [*parts[0][:-1], np.concatenate(ends), *parts[1][1:]]
