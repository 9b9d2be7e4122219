"""Telling from an array's shape how it holds frames of slopes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from frim_gpu.formats.contents import Stored
from frim_gpu.formats.stated_units import spelled
from frim_gpu.support.checks import Array


@dataclass(frozen=True)
class Frames:
    """A source of slopes, in its own convention."""

    read: Callable[[int, int], Array]  # Returns frames `start` to `stop`, as (T, 2M).
    count: int
    single: bool = False  # One frame, with no time axis.
    split: bool = False  # The shape or the names already tell the two components apart.
    maps: bool = False  # They already tell where each subaperture is.
    unit: str | None = None  # That the file states.
    times: Callable[[], Array | None] = field(default=lambda: None)  # In seconds, if known.
    numbers: Callable[[], Array | None] = field(default=lambda: None)  # Of the frames, if known.
    weights: Callable[[int, int], Array | None] = field(default=lambda *_: None)  # As `read` does.
    first: int = 0  # The file's frames that come before these.
    is_residual: bool = False  # Whether a closed loop's mirror could not be taken out of them.


class ShapeError(ValueError):
    """An array's shape fits no way of storing a mask's slopes."""


class _Form(NamedTuple):
    """One way to store a frame."""

    shape: tuple[int, ...]
    unfolded: tuple[int, ...]  # The same, with an axis of its own for the two components.
    component_axis: int


def pair_frames(x: Frames, y: Frames) -> Frames:
    """Join the x slopes and the y slopes of two arrays."""
    if (x.count, x.maps) != (y.count, y.maps):
        raise ValueError(
            f"the x and y slopes must have one form and length, got {x.count} and {y.count} frames"
        )
    if x.unit and y.unit and spelled(x.unit) != spelled(y.unit):
        raise ValueError(f"the x and y slopes must have one unit, got {x.unit} and {y.unit}")
    both = replace(x, split=True, unit=x.unit or y.unit)
    return replace(both, read=lambda *span: np.hstack([x.read(*span), y.read(*span)]))


def find_frames(
    array: Stored, valid: Array, along: str | None = None, components: int = 2
) -> Frames:
    """Match an array's shape to a mask. Time runs `along` "rows", "columns", or whichever fits."""
    ny, nx = valid.shape
    m = int(valid.sum())
    c = components
    forms = [
        _Form((c * m,), (c, m), 0),
        _Form((c, m), (c, m), 0),
        _Form((m, c), (m, c), 1),
        _Form((c, ny, nx), (c, ny, nx), 0),
        _Form((c * ny, nx), (c, ny, nx), 0),
        _Form((ny, c * nx), (ny, c, nx), 1),
        _Form((ny, nx, c), (ny, nx, c), 2),
    ]
    shape = array.shape
    readings: list[tuple[int | None, tuple[int, ...]]] = [(None, shape)]
    if len(shape) > 1:
        if along != "columns":
            readings.append((0, shape[1:]))
        if along != "rows":
            readings.append((len(shape) - 1, shape[:-1]))
    matches = {
        axis: form for axis, frame in readings for form in forms[::-1] if form.shape == frame
    }
    if not matches and 1 in shape and len(shape) > 1:  # Stream loggers add axes of length 1.
        with suppress(ShapeError):
            return find_frames(array.squeezed(), valid, along, components)
    if not matches:
        raise ShapeError(
            f"shape {shape} does not fit a {ny}x{nx} mask with {m} valid subapertures: expected "
            f"{c * m} slopes per frame, in {along or 'rows or columns'}, or {ny}x{nx} maps"
        )
    if len(shape) == 2 and {0, 1} <= matches.keys() and None not in matches:
        raise ValueError(
            f"shape {shape} is ambiguous; say whether frames are rows or columns with --frames"
        )
    axis, form = next(iter(matches.items()))
    single = axis is None
    maps = len(form.unfolded) == 3
    axis = axis or 0

    def read(start: int, stop: int) -> Array:
        slab = array.read() if single else np.moveaxis(array.read(axis, start, stop), axis, 0)
        slab = np.moveaxis(slab.reshape(-1, *form.unfolded), 1 + form.component_axis, 1)
        return (slab[..., valid] if maps else slab).reshape(len(slab), -1)

    return Frames(read, 1 if single else shape[axis], single, len(form.shape) > 1, maps, array.unit)
