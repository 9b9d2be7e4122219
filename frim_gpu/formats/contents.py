"""What every format comes down to: named arrays, or a table of named columns."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from frim_gpu.formats.disk import CHUNK, DiskArray
from frim_gpu.formats.names import Meaning, meaning, unit_of
from frim_gpu.formats.opening import spool
from frim_gpu.support.checks import Array

Read = Callable[[int, int, int | None], Array]


@dataclass(frozen=True, eq=False)
class Stored:
    """An array whose shape is known before anything is unpacked.

    `open` is called once, and returns a function like `DiskArray.read`.
    """

    shape: tuple[int, ...]
    open: Callable[[], Read]
    unit: str | None = None

    def read(self, axis: int = 0, start: int = 0, stop: int | None = None) -> Array:
        """Return the slab from `start` to `stop` along `axis`; by default, everything."""
        return self._read(axis, start, stop)

    def squeezed(self) -> "Stored":
        """Return it without its axes of length 1."""
        kept = [axis for axis, length in enumerate(self.shape) if length != 1] or [0]
        dropped = tuple(set(range(len(self.shape))) - set(kept))

        def read(axis: int, start: int, stop: int | None) -> Array:
            return self.read(kept[axis], start, stop).squeeze(dropped)

        shape = tuple(self.shape[axis] for axis in kept) if self.shape else ()
        return Stored(shape, lambda: read, self.unit)

    @cached_property
    def _read(self) -> Read:
        return self.open()


def in_memory(values: Array, unit: str | None = None) -> Stored:
    """Return an array that has been read already."""

    def read(axis: int, start: int, stop: int | None) -> Array:
        return values[(*[slice(None)] * axis, slice(start, stop))]

    return Stored(values.shape, lambda: read, unit)


def decode(
    shape: tuple[int, ...], rows: Callable[[slice], Array], stack: ExitStack, fortran: bool = False
) -> DiskArray:
    """Copy what another library reads to a temporary file, some rows at a time."""
    file, dtype = spool(stack), np.asarray(rows(slice(0, 1))).dtype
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
    """

    values: Stored
    names: list[str]
    units: list[str]
    filled: Array
    faults: dict[int, str] = field(default_factory=dict)
    gaps: list[int] = field(default_factory=list)
    row_names: list[str] = field(default_factory=list)

    @cached_property
    def meanings(self) -> list[Meaning]:
        """What each name says, with the unit from the row of units if it has none."""
        units = map(unit_of, self.units or [""] * len(self.names))
        pairs = zip(map(meaning, self.names), units, strict=True)
        return [found._replace(unit=found.unit or unit) for found, unit in pairs]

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
            return read

        unit = self.meanings[chosen[0]].unit if self.names and chosen.size else None
        return Stored((self.values.shape[0], len(chosen)), check, unit)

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
    """A file's arrays by name, and its table if it has one. A lone array has the name ""."""

    arrays: dict[str, Stored] = field(default_factory=dict)
    table: Table | None = None


def from_records(
    fields: dict[str, tuple[tuple[int, ...], str | None]],
    count: int,
    read: Callable[[str, slice], Array],
    stack: ExitStack,
) -> Contents:
    """Return a binary table, given each field's shape and unit. Scalar fields form the table."""

    def array(name: str, shape: tuple[int, ...], unit: str | None) -> Stored:
        whole = (count, *shape)
        return Stored(whole, lambda: decode(whole, lambda rows: read(name, rows), stack).read, unit)

    if any(shape for shape, _ in fields.values()) or not fields:
        return Contents(
            {name: array(name, shape, unit_of(unit)) for name, (shape, unit) in fields.items()}
        )

    def rows(part: slice) -> Array:
        return np.column_stack([read(name, part) for name in fields])

    shape = (count, len(fields))
    units = [unit or "" for _, unit in fields.values()]
    values = Stored(shape, lambda: decode(shape, rows, stack).read)
    return Contents(table=Table(values, list(fields), units, np.ones(len(fields), bool)))
