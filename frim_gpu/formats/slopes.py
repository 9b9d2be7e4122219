"""Finding the slopes among a file's arrays or columns. Where there are names, they decide."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np

from frim_gpu.formats.arrays import candidates, data_columns, named, only, take, unclaimed
from frim_gpu.formats.contents import Contents, Stored, Table, in_memory
from frim_gpu.formats.frames import Frames, ShapeError, find_frames
from frim_gpu.formats.names import Meaning, Role, group_of, listing, meaning
from frim_gpu.support.checks import Array


@dataclass(frozen=True)
class Slopes:
    """Slopes in a file, before they meet a mask.

    Attributes
    ----------
    parts : dict of str to list of Stored
        Under "x" and "y", in the file's order, or under "" if no name tells them apart. Each
        list holds the ways to read it, in order of preference.
    names : list of str
        Of the arrays, the columns or the rows that they are, if they have any.
    table : Table or None
        If they are some of its columns, and others may give their positions or times.
    columns : list of int
        Those columns.
    cells : Stored or None
        A table with no names as a map, with its empty rows and columns.
    """

    parts: dict[str, list[Stored]]
    names: list[str]
    table: Table | None = None
    columns: list[int] = field(default_factory=list)
    cells: Stored | None = None


def find_slopes(contents: Contents, key: str | None, axis: str | None = None) -> Slopes:
    """Find a file's slopes: those called `key`, if given, and only those of `axis`, if given."""
    arrays = contents.arrays
    table = contents.table
    known = [*candidates(arrays)]
    if key is not None and named(arrays, key) not in (None, *known):
        known = [*arrays]
    if group := _choose(known, [meaning(name) for name in known], key, axis):
        sets = {a: [known[k] for k in places] for a, places in sorted(group.items())}
        chosen = {a: only(names, "sets of slopes", "--key") for a, names in sets.items()}
        return Slopes({a: [take(arrays, name)] for a, name in chosen.items()}, [*chosen.values()])
    others = any(not arrays[name].fault for name in known)
    if table is not None and (table_slopes := _in_table(table, key, axis, others)):
        return table_slopes
    if key is not None:
        names = [*arrays, *(table.names if table else [])]
        raise ValueError(f"it has nothing named {key!r}" + f", only {listing(names)}" * any(names))
    if not (names := unclaimed(arrays)):
        raise ValueError(
            "it has no array of slopes" + (f", only {listing([*arrays])}" if arrays else "")
        )
    name = only(names, "arrays that could be the slopes", "--key")
    return Slopes({"": [take(arrays, name)]}, [name])


def to_frames(slopes: Slopes, part: str, valid: Array, along: str | None, both: bool) -> Frames:
    """Return the first reading of a part that fits a mask. It holds `both` components or one."""
    readings = slopes.parts[part]
    errors = []
    if slopes.cells is not None:
        ny, nx = valid.shape
        maps = [(2 * ny, nx), (ny, 2 * nx)] if both else [(ny, nx)]
        rows, columns = slopes.cells.shape
        spare = (rows, columns - 1) in maps and np.isnan(slopes.cells.read(1, -1)).all()
        if (rows, columns) in maps or spare:  # A delimiter may end each line.
            readings = [in_memory(slopes.cells.read(1, 0, columns - int(spare)))]
    for stored in readings:
        try:
            frames = find_frames(stored, valid, along, 1 + both)
        except ShapeError as error:
            errors.append(error)
        else:
            frames.read(0, min(1, frames.count))  # Any fault in the data shows here.
            return frames
    if slopes.table and slopes.table.faults:  # That column was taken for labels.
        raise ShapeError(f"{next(iter(slopes.table.faults.values()))}, and so {errors[0]}")
    raise errors[0]


def _choose(
    names: list[str], meanings: list[Meaning], key: str | None, axis: str | None
) -> dict[str, list[int]]:
    """Return the places of the names that are slopes, by axis and in the order of their numbers."""
    groups: dict[tuple[str, str, Role, bool], list[int]] = {}
    for k, (name, parsed) in enumerate(zip(names, meanings, strict=True)):
        if name and parsed.role <= Role.REFERENCE:
            groups.setdefault(
                (group_of(name), parsed.stem, parsed.role, bool(parsed.axis)), []
            ).append(k)
    if key is not None:
        if (meant := named(names, key)) is None:
            return {}
        place = names.index(meant)
        members = next((group for group in groups.values() if place in group), [])
        if not meanings[place].axis or not members:
            return {"": [place]}
        if len({meanings[k].number for k in members}) > 1 and len(members) <= 4:  # sx1, sx2, …
            members = [k for k in members if meanings[k].number == meanings[place].number]
    elif groups:
        best = min(role for _, _, role, _ in groups)
        rivals = [group for label, group in groups.items() if label[2] == best]
        exact = [group for group in rivals if names[group[0]].lower() == "slopes"]
        rivals = exact or rivals
        first = only([names[group[0]] for group in rivals], "sets of slopes", "--key")
        members = next(group for group in rivals if names[group[0]] == first)
    else:
        return {}
    by_axis: dict[str, list[int]] = {}
    for k in members:
        by_axis.setdefault(meanings[k].axis or "", []).append(k)
    for places in by_axis.values():
        places.sort(key=lambda k: meanings[k].number or 0)
    if "" in by_axis or {axis or "x", axis or "y"} <= by_axis.keys():
        return {a: places for a, places in by_axis.items() if a in ("", axis) or axis is None}
    ((has, places),) = by_axis.items()
    hint = "" if axis else "; give the other with --y-slopes or --y-key"
    raise ValueError(f"by its name, {names[places[0]]!r} holds only {has} slopes{hint}")


def _in_table(table: Table, key: str | None, axis: str | None, others: bool) -> Slopes | None:
    if group := _choose(table.names, table.meanings, key, axis):
        parts = {a: [table.columns(places).squeezed()] for a, places in group.items()}
        columns = [k for places in group.values() for k in places]
        return Slopes(parts, [table.names[k] for k in columns], table, columns)
    rows = table.row_names
    if not table.names and (group := _choose(rows, [meaning(name) for name in rows], key, axis)):
        values = table.columns(data_columns(table)).read()
        table.used.update(names := [rows[k] for places in group.values() for k in places])
        unit = meaning(names[0]).unit
        return Slopes(
            {a: [in_memory(values[chosen].T, unit).squeezed()] for a, chosen in group.items()},
            names,
        )
    if key is not None or others:
        return None
    cells = table.as_map()
    names = [table.names[k] for k in data_columns(table)[: len(table.names)]]
    return Slopes(
        {"": _readings(table)}, names, table, cells=None if cells is None else in_memory(cells)
    )


def _readings(table: Table) -> list[Stored]:
    """Return the ways to read a table whose names, if any, do not say which columns are slopes."""
    columns = data_columns(table)
    if table.names and (columns[-1] == len(table.names) - 1 or table.faults):
        return [table.columns(columns).squeezed()]
    data = columns[1:] if not table.names and _is_label(table, columns) else columns
    # A slope that is always missing leaves an empty column, and so does a delimiter at the end.
    empty = ~table.filled
    empty[list(table.faults)] = empty[columns.min() : columns.max() + 1] = False
    sides = np.flatnonzero(empty).astype(np.int32)
    first = empty[: columns.min()].sum()
    widest = np.concatenate([sides[:first], data, sides[first:]], dtype=np.int32)
    end = first + len(data)
    width = len(widest)
    spans = dict.fromkeys(product([first, 0], [end, width, max(end, width - 1)]))
    return [table.columns(widest[start:stop]).squeezed() for start, stop in spans]


def _is_label(table: Table, columns: Array) -> bool:
    """Whether the first column rises evenly, like frame numbers or times, and the next does not."""
    if len(columns) < 2 or table.values.shape[0] < 3:
        return False
    steps = np.diff(table.values.read(0, 0, min(20, table.values.shape[0]))[:, columns[:2]], axis=0)
    even = (steps > 0).all(axis=0) & (np.ptp(steps, axis=0) <= 1e-3 * abs(steps[0]))
    return bool(even[0] and (steps[0, 0] == 1 or (len(steps) > 2 and not even[1])))
