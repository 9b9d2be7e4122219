"""NumPy's .npy and .npz files. Neither is ever unpickled."""

import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import IO

import numpy as np

from frim_gpu.formats.contents import Contents, Stored, from_records, joined, of_type, unreadable
from frim_gpu.formats.disk import DiskArray
from frim_gpu.formats.opening import check_room, spool
from frim_gpu.support.checks import Array

SIGNATURE = b"\x93NUMPY"


def open_npy(file: IO[bytes], stack: ExitStack, packed: bool = False) -> Contents:
    """Read the header of an array, or of a table of records. If `packed`, it is a stream."""
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(file)
    offset = file.tell()

    def on_disk(kind: np.dtype, shape: tuple[int, ...]) -> DiskArray:
        check_room(packed * math.prod(shape) * kind.itemsize)
        source = (spool(stack, file), 0) if packed else (file, offset)
        return DiskArray(*source, kind, shape, fortran)

    if not dtype.names or len(shape) != 1 or dtype.hasobject:
        if not packed:
            on_disk(dtype, shape)  # This costs nothing, and names a wrong type or a short file.
        return Contents({"": of_type(dtype) or Stored(shape, lambda: on_disk(dtype, shape).read)})
    records = cache(partial(on_disk, np.dtype(np.uint8), (*shape, dtype.itemsize)))
    fields = {name: (dtype[name], None) for name in dtype.names}
    return from_records(dict(fields), shape[0], partial(_field, records, dtype), stack)


def open_npz(file: IO[bytes], stack: ExitStack) -> Contents:
    """Read the header of each array in an archive."""
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise ValueError("it is a zip file with no .npy in it; unpack it, or save a sheet as CSV")
    if any(member.flag_bits & 1 for member in members):
        raise ValueError("it is encrypted")
    parts = {m.filename: Contents({"": unreadable("is not a .npy")}) for m in archive.infolist()}
    for member in members:
        del parts[member.filename]
        opened = stack.enter_context(archive.open(member))
        parts[member.filename.removesuffix(".npy")] = open_npy(opened, stack, packed=True)
    return joined(parts)


def _field(records: Callable[[], DiskArray], dtype: np.dtype, name: str, rows: slice) -> Array:
    return records().read(0, rows.start, rows.stop).view(dtype)[name][:, 0]
