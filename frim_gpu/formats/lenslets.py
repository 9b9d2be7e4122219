"""Tables with a row for each lenslet, whose other columns say where it is and in which frame."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from frim_gpu.formats.arrays import only
from frim_gpu.formats.contents import Table
from frim_gpu.formats.frames import Frames
from frim_gpu.formats.names import Role, listing
from frim_gpu.formats.slopes import Slopes
from frim_gpu.formats.stated_units import factor
from frim_gpu.grid import check_grid
from frim_gpu.lenslet_array import LensletArray, check_centres, spacing_of
from frim_gpu.support.checks import Array


class LensletTable(NamedTuple):
    """The frames of such a table, the mask that they go with, and its pitch in metres if known."""

    frames: Frames
    mask: Array
    pitch: float | None
    array: LensletArray | None = None  # If they were given a shape. Its pitch is their spacing.


def read_lenslets(slopes: Slopes, valid: Array | None, shape: str | None) -> LensletTable | None:
    """Read a table by its positions, its frame numbers and its column of valid spots.

    Return None if it is not such a table, or is just one frame in the mask's order. With the
    lenslets' `shape`, they may be at any places.
    """
    table = slopes.table
    if table is None or len(slopes.parts) != 2 or len(slopes.columns) != 2:
        return None
    rows = table.values.shape[0]
    having = partial(_having, table, slopes.columns)
    axes = position_columns(table, slopes.columns)
    starts = (np.flatnonzero(np.diff(table.column(k))) + 1 for k in having(Role.COUNTER, Role.TIME))
    each = next((int(s[0]) for s in starts if s.size and s[0] > 2 and _are_even(s, rows)), rows)
    flags = having(Role.MASK)[:1]
    pitch = None
    array = None
    columns = table.columns([*slopes.columns, *axes, *flags])
    first = columns.read(0, 0, each)
    if axes:
        usable = first[:, -1] > 0 if flags else np.isfinite(first[:, :2]).all(axis=1)
        if valid is None and not usable.any():
            empty = [table.names[k] for k in slopes.columns if not table.filled[k]]
            raise ValueError(
                "every slope is missing" + (f": {listing(empty)} is empty" if empty else "")
            )
        if shape and valid is None:
            sources = np.flatnonzero(usable)
            step = spacing_of(check_centres(first[:, 2:4]))
            array = LensletArray(first[sources, 2:4], step, shape)
            valid = array.slots
        else:
            cells, step = _on_grid(first[:, 2:4])
            valid, sources = _place(cells, np.asarray(usable), valid)
        pitch = step * (factor(table.unit_of(axes), "m") or 0) or None
    elif valid is not None and valid.sum() == each and (flags or each < rows):
        sources = np.arange(each)
    else:
        return None

    def read(start: int, stop: int) -> Array:
        part = columns.read(0, start * each, stop * each).reshape(stop - start, each, -1)
        if axes and not np.allclose(part[..., 2:4], first[:, 2:4], 0, step / 4):
            raise ValueError("every frame must list the same lenslets, in the same order")
        pairs = np.where(part[..., -1:] > 0, part[..., :2], np.nan) if flags else part[..., :2]
        pairs = np.where(sources[:, None] >= 0, pairs[:, sources], np.nan)
        return pairs.transpose(0, 2, 1).reshape(stop - start, -1)

    frames = Frames(
        read, rows // each, each == rows, True, bool(axes), table.unit_of(slopes.columns)
    )
    return LensletTable(frames, valid, pitch, array)


def _having(table: Table, taken: Sequence[int], *roles: Role) -> list[int]:
    # A position that holds text is kept, so that its cell is named.
    has = table.filled.copy()
    has[[*table.faults]] |= Role.POSITION in roles
    others = sorted(set(range(len(table.names))) - set(taken))
    return [k for k in others if table.meanings[k].role in roles and has[k]]


def position_columns(table: Table, taken: Sequence[int] = ()) -> list[int]:
    """Return the columns of x and y, or none. Lengths go before a lenslet's row and column."""
    candidates = _having(table, taken, Role.POSITION) or _having(table, taken, Role.AXIS)
    names = table.names
    meanings = table.meanings
    candidates = [k for k in candidates if meanings[k].unit] or candidates
    axes = [[names[k] for k in candidates if meanings[k].axis == axis] for axis in "xy"]
    if not all(axes):
        return []
    return [names.index(only(matches, "columns of positions")) for matches in axes]


def _are_even(starts: Array, rows: int) -> bool:
    return np.array_equal(starts, np.arange(starts[0], rows, starts[0])) and not rows % starts[0]


def _on_grid(points: Array) -> tuple[Array, float]:
    """Return the row and column of (x, y) points on a square grid, and its step."""
    if len(points) < 2 or not np.isfinite(points).all():
        raise ValueError("every lenslet must have a position")
    step = spacing_of(points)
    if not step > 0:
        raise ValueError("its positions repeat, and no column tells the frames apart")
    offsets = points - points.min(axis=0)
    cells = np.empty(points.shape)
    for axis in range(2):  # Counting the gaps keeps an error in the step from adding up.
        order = np.argsort(offsets[:, axis])
        cells[order, axis] = np.rint(np.diff(offsets[order, axis], prepend=0) / step).cumsum()
    offsets = offsets - offsets.mean(axis=0)
    centred = cells - cells.mean(axis=0)
    step = np.sum(offsets * centred) / (np.sum(centred**2) or 1)
    distinct = len(np.unique(cells, axis=0)) == len(cells)
    if not (distinct and abs(offsets - step * centred).max() < step / 4):
        raise ValueError(
            "its positions must be distinct, and on a square grid along x and y; for lenslets at "
            "any other places, give --lenslet-shape"
        )
    check_grid(tuple(int(n) + 1 for n in cells.max(axis=0)))
    return cells[:, ::-1].astype(np.intp), float(f"{step:.7g}")


def _place(cells: Array, usable: Array, valid: Array | None) -> tuple[Array, Array]:
    """Return the mask, and the row of the table for each of its subapertures, or -1."""
    rows = np.full(cells.max(axis=0) + 1, -1)
    rows[tuple(cells.T)] = np.arange(len(cells))
    if valid is None:
        valid = np.append(usable, False)[rows]
    elif rows.shape != valid.shape:  # The mask may have a border.
        inside = np.argwhere(valid)
        low = inside.min(axis=0)
        high = inside.max(axis=0) + 1
        if rows.shape != tuple(high - low):
            raise ValueError(
                f"its positions span {rows.shape}, and the mask {tuple((high - low).tolist())}"
            )
        rows = np.pad(rows, np.transpose([low, valid.shape - high]), constant_values=-1)
    return valid, rows[valid]
