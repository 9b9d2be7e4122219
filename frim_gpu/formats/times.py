"""The times and the numbers of frames, from the columns or arrays that are named so."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from frim_gpu.formats.accounting import KNOWN, account
from frim_gpu.formats.arrays import limited_to, named, only, open_contents
from frim_gpu.formats.contents import Contents, Stored
from frim_gpu.formats.names import Meaning, Role, listing, meaning
from frim_gpu.formats.opening import naming, open_file
from frim_gpu.formats.stated_units import factor, is_usual
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike

_MAX_COLUMNS = 64  # Of an array that holds the times among other things.

_Series = dict[str, tuple[Meaning, Callable[[], Array]]]


def read_times(path: PathLike, key: str | None, count: int) -> Array:
    """Read a time in seconds for each of `count` frames, from a file that is there for them."""
    with ExitStack() as stack:
        vet = limited_to(_MAX_COLUMNS * count)
        contents = open_contents(path, open_file(path, stack), stack, vet)
        with naming(path):
            if not (series := _series(contents, count)):
                held = [contents.table.values] if contents.table else [*contents.arrays.values()]
                shape = held[0].shape if held else "nothing"
                raise ValueError(f"it must hold a time for each of {count} frames, got {shape}")
            if (times := _times(series, key)) is not None:
                account(path, contents, KNOWN)
                return times
            free = [name for name, (parsed, _) in series.items() if parsed.role == Role.UNKNOWN]
            if not free:
                raise ValueError(f"it has no times, only {listing([*series])}; give --rate")
            times = _seconds(*series[only(free, "columns that could be the times", "--times-key")])
    account(path, contents, KNOWN)
    if (times % 1 == 0).all():
        warnings.warn(f"{path} holds whole numbers, which are taken as seconds", stacklevel=1)
    return times


def own_times(contents: Contents, key: str | None, count: int) -> Array | None:
    """Return the times in seconds that a file of slopes holds beside them, if any."""
    return _times(_series(contents, count), key)


def own_numbers(contents: Contents, count: int) -> Array | None:
    """Return the rising frame numbers that it holds, if any."""
    series = _series(contents, count).values()
    counters = (
        read() for parsed, read in series if parsed.role == Role.COUNTER and "frame" in parsed.stem
    )
    return next((numbers for numbers in counters if (np.diff(numbers) > 0).all()), None)


def _series(contents: Contents, count: int) -> _Series:
    """Return whatever has one value for each frame. A column with no name goes by its number."""
    series: _Series = {}
    alone = len(contents.arrays) == 1
    for name, stored in contents.arrays.items():
        shape = stored.squeezed().shape
        unit = stored.unit
        if shape == (count,):
            parsed = _meaning(name)
            series[name] = parsed._replace(unit=parsed.unit or unit), stored.squeezed().read
        elif alone and len(shape) == 2 and shape[0] == count and shape[1] <= _MAX_COLUMNS:
            series = {
                str(k + 1): (_meaning(""), partial(_column, stored.squeezed(), k))
                for k in range(shape[1])
            }
    if (table := contents.table) is None:
        return series
    if table.values.shape[0] == 1 < count:
        row = table.columns(np.flatnonzero(table.filled)).squeezed()
        return {"1": (_meaning(""), row.read)} if row.shape == (count,) else series
    if table.values.shape[0] % count == 0:
        each = table.values.shape[0] // count  # More than 1 with a row for each lenslet.
        columns = np.flatnonzero(table.filled).tolist()
        clocks = [k for k, parsed in enumerate(table.meanings) if parsed.role == Role.TIME]
        if not table.filled[clocks].any():  # Times that are only text are then named as such.
            columns += [k for k in clocks if k in table.faults]
        for k in columns if each == 1 or table.names else []:
            name, parsed = (
                (table.names[k], table.meanings[k]) if table.names else ("", _meaning(""))
            )
            series[name or str(k + 1)] = parsed, partial(_every, table.column, k, each)
    return series


def _meaning(name: str) -> Meaning:
    return meaning(name or "unknown")


def _column(stored: Stored, index: int) -> Array:
    return stored.read()[:, index]


def _every(column: Callable[[int], Array], index: int, step: int) -> Array:
    blocks = column(index).reshape(-1, step)
    if (blocks != blocks[:, :1]).any() and step > 1:
        raise ValueError(f"it has {blocks.size} times for {len(blocks)} frames")
    return blocks[:, 0]


def _times(series: _Series, key: str | None) -> Array | None:
    if key is not None:
        if (name := named(series, key)) is None:
            raise ValueError(f"it has no times named {key!r}, only {listing([*series])}")
        return _seconds(*series[name])
    clocks = {name: _seconds(*item) for name, item in series.items() if item[0].role == Role.TIME}
    if not clocks:
        return None
    first = next(iter(clocks.values()))
    slack = 0.01 * np.ptp(first) / len(first)
    if not all(np.ptp(clock - first) <= slack for clock in clocks.values()):
        only([*clocks], "columns of times, which disagree", "--times-key")
    return first


def _seconds(parsed: Meaning, read: Callable[[], Array]) -> Array:
    if (scale := factor(parsed.unit or "s", "s")) is None:
        if is_usual(str(parsed.unit)):
            raise ValueError(f"its times are in {parsed.unit}, which is not a unit of time")
        warnings.warn(f"times in {parsed.unit!r} are taken as seconds", stacklevel=1)
    return read().astype(np.float64) * (scale or 1)
