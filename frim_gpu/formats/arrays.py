"""Opening a file of any format, which its content tells, and choosing an array in it by name."""

import gzip
import math
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import PurePosixPath
from typing import IO

import numpy as np

from frim_gpu.formats import fits, hdf5, npy
from frim_gpu.formats.accounting import KNOWN, account
from frim_gpu.formats.contents import Contents, Stored, Table, Vet
from frim_gpu.formats.matlab import open_matlab
from frim_gpu.formats.names import Role, listing, meaning
from frim_gpu.formats.opening import naming, open_file, spool, starts_with
from frim_gpu.formats.pictures import SUFFIXES, is_picture, open_picture
from frim_gpu.formats.text import parse_text
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike

_LABELS = Role.TIME, Role.COUNTER, Role.POSITION
_BINARY = ".fits", ".fit", ".fts", ".npy", ".npz", ".h5", ".hdf5", *SUFFIXES
_SMALL_FILE = 2**20  # Even at zlib's best ratio, it unpacks to no more than a gigabyte.


def open_contents(
    path: PathLike, file: IO[bytes], stack: ExitStack, vet: Vet | None = None, mask: bool = False
) -> Contents:
    """List what an open file holds, without unpacking it.

    A table of text, and a gzipped FITS file, must be unpacked even for that. `vet` is then
    given each shape as soon as it is known, and may refuse it.
    """
    packed = isinstance(file, gzip.GzipFile)
    with naming(path):
        if starts_with(file, npy.SIGNATURE):
            return npy.open_npy(file, stack, packed)
        if starts_with(file, fits.SIGNATURE):
            return fits.open_arrays(fits.unpack(file, stack, vet) if packed else file, stack)
        if is_picture(file):
            return open_picture(spool(stack, file) if packed else file, stack)
        matlab = starts_with(file, b"MATLAB ") or str(path).lower().endswith(".mat")
        if matlab or starts_with(file, b"PK\3\4") or hdf5.is_hdf5(file):
            return _open_archive(spool(stack, file) if packed else file, stack, vet, matlab)
        if str(path).lower().endswith(_BINARY):
            raise ValueError("it is truncated, or not of the format that its name says")
        return parse_text(file, spool(stack), vet, mask)


def _open_archive(file: IO[bytes], stack: ExitStack, vet: Vet | None, matlab: bool) -> Contents:
    if starts_with(file, b"MATLAB 7.3") or (hdf5.is_hdf5(file) and not starts_with(file, b"PK")):
        return hdf5.open_hdf5(file, stack, starts_with(file, b"MATLAB"))
    if matlab:
        size = file.seek(0, 2)
        _ = file.seek(0)
        return open_matlab(file, vet is None or size <= _SMALL_FILE)
    return npy.open_npz(file, stack)


def named(arrays: Iterable[str], key: str) -> str | None:
    """Return the name that a user means by `key`: in any case, and the end of a path will do."""
    for tail in (False, True):
        ends = {name: name.rpartition("/")[2] if tail else name for name in arrays}
        matches = [name for name, end in ends.items() if end.lower() == key.lower().strip("/")]
        if matches:
            return key if key in matches else only(matches, f"named {key!r}")
    return None


def only(names: list[str], what: str, flag: str = "") -> str:
    """Return the one name, or refuse to guess among several."""
    if len(names) > 1:
        hint = f"; choose one with {flag}" if flag else ""
        raise ValueError(f"it has several {what}: {listing(names)}{hint}")
    return names[0]


def candidates(arrays: dict[str, Stored]) -> dict[str, Stored]:
    """Return the arrays that a guess may take, by their best names: no text, no lone number."""
    best = {arrays[name]: name for name in sorted(arrays, key=lambda n: -meaning(n).role)}
    eligible = {
        name: stored
        for name, stored in arrays.items()
        if best[stored] == name and not stored.is_text
    }
    large = {
        name: stored
        for name, stored in eligible.items()
        if stored.fault or math.prod(stored.shape) != 1
    }
    return large or eligible


def take(arrays: dict[str, Stored], name: str) -> Stored:
    """Return an array with the unit that its name may state, or say why it cannot be read."""
    stored = arrays[name]
    if stored.fault:
        raise ValueError(f"{repr(name) if name else 'it'} {stored.fault}")
    return Stored(stored.shape, lambda: stored.read, stored.unit or meaning(name).unit)


def unclaimed(arrays: dict[str, Stored], wanted: Role | None = None) -> list[str]:
    """Return the arrays that might be what is wanted, since their names say nothing else."""

    def claimed(name: str) -> bool:
        role = meaning(name).role if name.strip("0123456789") else Role.UNKNOWN
        vector = len(arrays[name].squeezed().shape) <= 1
        return role != wanted and (
            role in (Role.MASK, Role.POSITION) or (vector and role in _LABELS)
        )

    free = [name for name in candidates(arrays) or arrays if not claimed(name)]
    # A FITS file's own array, and the one in a calibration file of pyRTC.
    usual = [name for name in free if name in ("PRIMARY", "data")]
    unknown = [n for n in free if meaning(n).role != Role.OTHER and math.prod(arrays[n].shape) > 1]
    return usual or unknown or free


def pick(
    contents: Contents, name: str, role: Role | None = None, exactly: bool = False, near: str = ""
) -> Stored:
    """Return the array called `name`, or else the one with this role, or else the only one.

    Among several with the role, the group that holds the array `near` has the say.
    """
    arrays = contents.arrays
    names = [n for n in candidates(arrays) if n and meaning(n).role == role]
    depths = {n: len({*PurePosixPath(n).parents} & {*PurePosixPath(near).parents}) for n in names}
    arrays = {
        n: array
        for n, array in arrays.items()
        if n not in names or depths[n] == max(depths.values())
    }
    if (match := named(arrays, name)) is not None:
        return take(arrays, match)
    names = [n for n in names if n in arrays] or unclaimed(arrays, role)
    if names and not exactly and not (contents.table and arrays[names[0]].is_text):
        return take(arrays, only(names, f"arrays, and none is named {name!r}"))
    if (table := contents.table) is not None and not exactly:
        return table.columns([0] if table.values.shape[1] == 1 else data_columns(table))
    raise ValueError(
        f"it has no array named {name!r}" + (f", only {listing([*arrays])}" if arrays else "")
    )


def data_columns(table: Table) -> Array:
    """Return a table's columns, without those named as labels or empty at either side."""
    filled = np.flatnonzero(table.filled)
    columns = np.arange(filled[0], filled[-1] + 1)
    if not table.names:
        return columns
    meanings = [table.meanings[k] for k in columns]
    unused = *_LABELS, Role.OTHER, Role.MASK
    # Many names with one stem, even "frame1, frame2, …", are the data. They go by their numbers.
    families: dict[str, list[tuple[int, int]]] = {}
    for column, column_meaning in zip(columns, meanings, strict=True):
        if column_meaning.number is not None and column_meaning.role != Role.OTHER:
            families.setdefault(column_meaning.stem, []).append((column_meaning.number, column))
    large = [family for family in families.values() if len(family) >= min(3, len(columns))]
    if len(large) == 1 and len(dict(large[0])) == len(large[0]) > len(columns) / 2:
        return np.array([column for _, column in sorted(large[0])])
    kept = columns[
        [
            column_meaning.role not in unused or column_meaning.number is not None
            for column_meaning in meanings
        ]
    ]
    if not kept.size:
        raise ValueError(f"it has no column of data, only {listing(table.names)}")
    return kept


def limited_to(limit: int) -> Vet:
    """Return a check that refuses any shape of more values than this."""

    def vet(shape: tuple[int, ...]) -> None:
        if math.prod(shape) > limit:
            raise ValueError(f"shape {shape} is past the size limit of {limit} values")

    return vet


def read_array(path: PathLike, name: str, limit: int = 2**29) -> Array:
    """Read a whole array of at most `limit` values."""
    with ExitStack() as stack:
        contents = open_contents(path, open_file(path, stack), stack, vet := limited_to(limit))
        with naming(path):
            stored = pick(contents, name)
            vet(stored.shape)
            values = stored.read()
        cards = (f"the unit {stored.unit}",) if stored.unit else ()
        account(path, replace(contents, cards=contents.cards + cards), KNOWN)
    return values
