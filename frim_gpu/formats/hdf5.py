"""HDF5 files, which include MATLAB's from version 7.3, through h5py."""

from contextlib import ExitStack
from typing import IO, Any

from frim_gpu.formats.contents import Contents, Read, Stored, Table, decode, from_records
from frim_gpu.formats.names import unit_of

SIGNATURE = b"\x89HDF\r\n\x1a\n"


def open_hdf5(file: IO[bytes], stack: ExitStack, matlab: bool = False) -> Contents:
    """List the numeric datasets by their paths. MATLAB stores each with its axes reversed."""
    import h5py

    arrays: dict[str, Stored] = {}
    tables: list[Table] = []

    def visit(path: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or path.startswith("#"):
            return
        if item.dtype.names and item.ndim == 1:
            kinds = {name: item.dtype[name] for name in item.dtype.names}
            fields = {n: (k.shape, None) for n, k in kinds.items() if k.base.kind in "biuf"}
            found = from_records(
                dict(fields), len(item), lambda n, rows: _own(item)[rows, n], stack
            )
            arrays.update({f"{path}/{name}": array for name, array in found.arrays.items()})
            tables.extend(filter(None, [found.table]))
        elif item.dtype.kind in "biuf" and item.attrs.get("MATLAB_class") != b"char":
            arrays[path] = _dataset(item, stack, matlab)

    stack.enter_context(h5py.File(file, "r")).visititems(visit)
    return Contents(arrays, tables[0] if len(tables) == 1 else None)


def _dataset(item: Any, stack: ExitStack, matlab: bool) -> Stored:
    def unpack() -> Read:
        return decode(item.shape, _own(item).__getitem__, stack, matlab).read

    unit = item.attrs.get("units", item.attrs.get("unit", ""))
    unit = unit_of(unit.decode(errors="replace") if isinstance(unit, bytes) else unit)
    stored = Stored(item.shape[::-1] if matlab else item.shape, unpack, unit)
    return stored.squeezed() if matlab else stored


def _own(item: Any) -> Any:
    if item.external or item.is_virtual:
        raise ValueError(f"{item.name} lies in other files, and only its own data are read")
    return item
