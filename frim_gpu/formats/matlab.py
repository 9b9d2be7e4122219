"""MATLAB files before version 7.3, through SciPy."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from scipy import io

from frim_gpu.formats.contents import Contents, Read, Stored, in_memory

_NUMERIC = ("double", "single", "logical", "int", "uint")


def open_matlab(file: IO[bytes], with_structs: bool) -> Contents:
    """List the numeric variables. A struct must be read whole, so that is optional."""
    try:
        variables = io.whosmat(file)
    except (io.matlab.MatReadError, IndexError) as error:
        raise ValueError(f"it is damaged or truncated ({error})") from error
    arrays = {}
    for name, shape, kind in variables:
        if kind.startswith(_NUMERIC):  # MATLAB has no vectors, only matrices of one row or column.
            arrays[name] = Stored(shape, partial(_read, file, name)).squeezed()
        elif kind == "struct" and with_structs:
            arrays |= _fields(name, _load(file, name, simplify_cells=True))
    return Contents(arrays)


def _load(file: IO[bytes], name: str, **options: bool) -> Any:
    return io.loadmat(file, variable_names=[name], **options)[name]


def _read(file: IO[bytes], name: str) -> Read:
    values = _load(file, name)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, but holds {values.dtype}")
    return in_memory(values).read


def _fields(path: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _fields(f"{path}/{name}", item)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield path, in_memory(value)
