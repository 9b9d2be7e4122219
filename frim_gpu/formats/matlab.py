"""MATLAB files before version 7.3, through SciPy."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np
from scipy import io, sparse

from frim_gpu.formats.contents import Contents, Read, Stored, in_memory, of_type, unreadable

_NUMERIC = ("double", "single", "logical", "int", "uint", "sparse")


def open_matlab(file: IO[bytes], with_structs: bool) -> Contents:
    """List the variables. A struct must be read whole, so that is optional."""
    try:
        variables = _list(file)
    except (io.matlab.MatReadError, IndexError) as error:
        raise ValueError(f"it is damaged or truncated ({error})") from error
    arrays = {}
    for name, shape, kind in variables:
        if kind.startswith(_NUMERIC):  # MATLAB has no vectors, only matrices of one row or column.
            arrays[name] = Stored(shape, partial(_read, file, name)).squeezed()
        elif kind == "struct" and with_structs:
            arrays |= _fields(name, _load(file, name, simplify_cells=True))
        else:
            large = " too large to search; save the array on its own" if kind == "struct" else ""
            arrays[name] = unreadable(
                f"is a MATLAB {kind}{large}", is_text=kind in ("char", "object")
            )
    return Contents(arrays)


def _list(file: IO[bytes]) -> list[tuple[str, tuple[int, ...], str]]:
    """Return each variable's name, shape and class."""
    try:
        variables = io.whosmat(file)
    except TypeError:
        # SciPy cannot list a string, a table or any other object, which has no shape.
        variables = []
        for name, single in io.matlab.varmats_from_mat(file):
            try:
                variables += io.whosmat(single)
            except TypeError:
                variables.append((_object_name(single) or name, (), "object"))
    return [variable for variable in variables if variable[0] != "__function_workspace__"]


def _object_name(single: IO[bytes]) -> str | None:
    """SciPy keeps it in a field of the object, and calls the variable "None"."""
    with suppress(LookupError, TypeError, ValueError):
        return str(io.loadmat(single)["None"]["s0"][0].decode())
    return None


def _load(file: IO[bytes], name: str, **options: bool) -> Any:
    return io.loadmat(file, variable_names=[name], **options)[name]


def _read(file: IO[bytes], name: str) -> Read:
    if (stored := _stored(_load(file, name))).fault:
        raise ValueError(f"{name!r} {stored.fault}")
    return stored.read


def _fields(path: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _fields(f"{path}/{name}", item)
    elif isinstance(value, list):
        yield path, unreadable("is a MATLAB cell or an array of structs")
    else:
        yield path, _stored(value)


def _stored(value: Any) -> Stored:
    if sparse.issparse(value):
        return of_type(value.dtype) or Stored(value.shape, lambda: in_memory(value.toarray()).read)
    return of_type(np.asarray(value).dtype) or in_memory(np.atleast_1d(value))
