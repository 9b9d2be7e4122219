"""What every format comes down to: named arrays, or a table of named columns."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from frim_gpu.formats.disk import CHUNK, DiskArray
from frim_gpu.formats.names import Meaning, meaning
from frim_gpu.formats.opening import check_room, spool
from frim_gpu.formats.stated_units import spelled, stated
from frim_gpu.support.checks import Array

Read = Callable[[int, int, int | None], Array]
Vet = Callable[[tuple[int, ...]], object]
"""Is shown a shape before its data are unpacked, and may refuse it."""


@dataclass(frozen=True, eq=False)
class Stored:
    """An array whose shape is known before anything is unpacked.

    `open` is called once, and returns a function like `DiskArray.read`.

    Attributes
    ----------
    unit : str or None
        As the file spells it.
    cards : tuple of str
        What else the file says that could change these values, and that is not applied.
    fault : str or None
        Why it cannot be read, such as "holds complex numbers". Its shape is then ().
    is_text : bool
        Whether that is only because it has no numbers.
    """

    shape: tuple[int, ...]
    open: Callable[[], Read]
    unit: str | None = None
    cards: tuple[str, ...] = ()
    fault: str | None = None
    is_text: bool = False

    @property
    def is_read(self) -> bool:
        """Whether any of it has been."""
        return "_read" in vars(self)

    def read(self, axis: int = 0, start: int = 0, stop: int | None = None) -> Array:
        """Return the slab from `start` to `stop` along `axis`; by default, everything."""
        return self._read(axis, start, stop)

    def squeezed(self) -> "Stored":
        """Return the array without its axes of length 1."""
        kept = [axis for axis, length in enumerate(self.shape) if length != 1] or [0]
        dropped = tuple(set(range(len(self.shape))) - set(kept))

        def read(axis: int, start: int, stop: int | None) -> Array:
            return self.read(kept[axis], start, stop).squeeze(dropped)

        shape = tuple(self.shape[axis] for axis in kept) if self.shape else ()
        return replace(self, shape=shape, open=lambda: read)

    @cached_property
    def _read(self) -> Read:
        return self.open()


def in_memory(values: Array, unit: str | None = None) -> Stored:
    """Return an array that has been read already."""

    def read(axis: int, start: int, stop: int | None) -> Array:
        return values[(*[slice(None)] * axis, slice(start, stop))]

    return Stored(values.shape, lambda: read, unit)


def unreadable(fault: str, is_text: bool = False) -> Stored:
    """Return something that is there, so that it can be named."""

    def refuse() -> Read:
        raise ValueError(f"it {fault}")

    return Stored((), refuse, fault=fault, is_text=is_text)


def of_type(dtype: np.dtype) -> Stored | None:
    """Return what stands for an array of this type, unless it holds real numbers."""
    if (kind := dtype.base.kind) in "biuf":
        return None
    held = "text" if kind in "SU" else dtype.base
    return unreadable(f"must hold real numbers, but holds {held}", is_text=kind in "SUMm")


def decode(
    shape: tuple[int, ...], rows: Callable[[slice], Array], stack: ExitStack, fortran: bool = False
) -> DiskArray:
    """Copy what another library reads to a temporary file, some rows at a time."""
    check_room(size := math.prod(shape))  # Even one row may be too much to look at.
    file = spool(stack)
    dtype = np.asarray(rows(slice(0, 1))).dtype
    check_room(size * dtype.itemsize)
    step = max(1, CHUNK // max(1, math.prod(shape[1:])))
    for start in range(0, shape[0], step):
        file.write(rows(slice(start, start + step)).astype(dtype, casting="safe").tobytes())
    return DiskArray(file, 0, dtype, shape[::-1] if fortran else shape, fortran)


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of numbers. Its other fields may be empty.

    Attributes
    ----------
    values : Stored
        (rows, columns), with NaN for a cell that is empty or holds text.
    names, units : list of str
        Of the columns.
    filled : (columns,) bool
        Whether each has a number.
    faults : dict of int to str
        For each column that has text in it, a message about the first such cell.
    gaps : list of int
        Where rows of empty cells were left out, as indices into the rows that were kept.
    row_names : list of str
        The text in the first column.
    used : set of str
        The names of the columns, or of the rows, that have been read.
    """

    values: Stored
    names: list[str]
    units: list[str]
    filled: Array
    faults: dict[int, str] = field(default_factory=dict)
    gaps: list[int] = field(default_factory=list)
    row_names: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)

    @cached_property
    def meanings(self) -> list[Meaning]:
        """What each name says, with the unit from the row of units if it has none."""
        units = map(stated, self.units or [""] * len(self.names))
        pairs = zip(map(meaning, self.names), units, strict=True)
        return [parsed._replace(unit=parsed.unit or unit) for parsed, unit in pairs]

    def columns(self, indices: list[int] | Array) -> Stored:
        """Return some columns, which must hold no text."""
        chosen = np.asarray(indices, np.int32)

        def read(axis: int, start: int, stop: int | None) -> Array:
            if axis == 0:
                return self.values.read(0, start, stop)[:, chosen]
            part = chosen[start:stop]
            return self.values.read(1, part.min(), part.max() + 1)[:, part - part.min()]

        def check() -> Read:
            if faulty := [k for k in self.faults if k in chosen]:
                raise ValueError(self.faults[faulty[0]])
            self.used.update(self.names[k] for k in chosen[: len(self.names)])
            return read

        return Stored((self.values.shape[0], len(chosen)), check, self.unit_of(chosen.tolist()))

    def unit_of(self, columns: list[int]) -> str | None:
        """Return the one unit of some columns. Several become a text that nothing converts."""
        stated = {self.meanings[k].unit for k in columns[: len(self.names)]}
        return " and ".join(sorted({spelled(u): u for u in stated if u}.values())) or None

    def unread(self) -> list[str]:
        """Return the names of what holds numbers and has not been read."""
        if not self.names:  # The names of rows count only if they chose what was read.
            return [name for name in self.row_names if self.used and name not in self.used]
        return [
            n for n, has in zip(self.names, self.filled, strict=True) if has and n not in self.used
        ]

    def column(self, index: int) -> Array:
        """Return one column, read a bounded number of rows at a time."""
        stored = self.columns([index])
        rows, width = self.values.shape
        step = max(1, CHUNK // width)
        return np.concatenate([stored.read(0, k, k + step)[:, 0] for k in range(0, rows, step)])

    def as_map(self) -> Array | None:
        """Return the cells with the empty rows put back, if they are few enough for a map."""
        if max(self.values.shape) > 2**13 or self.faults or self.names:
            return None
        return np.insert(self.values.read(), self.gaps, np.nan, axis=0)


@dataclass(frozen=True)
class Contents:
    """A file's arrays by name, any table, and its own `cards`. A lone array has the name ""."""

    arrays: dict[str, Stored] = field(default_factory=dict)
    table: Table | None = None
    cards: tuple[str, ...] = ()


def joined(parts: dict[str, Contents], cards: tuple[str, ...] = ()) -> Contents:
    """Return the parts of a file, under their names. Of several tables, each column is an array."""
    tables = {part.table for part in parts.values() if part.table}
    arrays: dict[str, Stored] = {}
    for path, part in parts.items():
        part_arrays = part.arrays
        cards = cards + part.cards
        if (table := part.table) and len(tables) > 1:
            part_arrays = part_arrays | {
                name: table.columns([k]).squeezed() for k, name in enumerate(table.names)
            }
        arrays |= {
            f"{path}/{name}" if name else path: stored for name, stored in part_arrays.items()
        }
    return Contents(arrays, tables.pop() if len(tables) == 1 else None, cards)


def from_records(
    fields: dict[str, tuple[np.dtype, str | None]],
    count: int,
    read: Callable[[str, slice], Array],
    stack: ExitStack,
) -> Contents:
    """Return a binary table, given each field's type and unit. Scalar fields form the table."""

    def array(name: str, dtype: np.dtype, unit: str | None) -> Stored:
        whole = (count, *dtype.shape)
        return Stored(
            whole, lambda: decode(whole, lambda rows: read(name, rows), stack).read, stated(unit)
        )

    others = {name: refused for name, (dtype, _) in fields.items() if (refused := of_type(dtype))}
    fields = {name: column for name, column in fields.items() if name not in others}
    if any(dtype.shape for dtype, _ in fields.values()) or not fields:
        return Contents(others | {name: array(name, *column) for name, column in fields.items()})

    def rows(part: slice) -> Array:
        return np.column_stack([read(name, part) for name in fields])

    shape = (count, len(fields))
    units = [unit or "" for _, unit in fields.values()]
    values = Stored(shape, lambda: decode(shape, rows, stack).read)
    return Contents(others, Table(values, list(fields), units, np.ones(len(fields), bool)))
