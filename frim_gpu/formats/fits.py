"""FITS images and tables: reading them from disk, and the header of the images that we write."""

import re
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from astropy.io import fits

from frim_gpu.formats.contents import Contents, Read, Stored, decode, from_records
from frim_gpu.formats.disk import CHUNK, DiskArray
from frim_gpu.formats.names import unit_of
from frim_gpu.formats.opening import spool
from frim_gpu.support.checks import Array

SIGNATURE = b"SIMPLE  ="
BLOCK = 2880

_END = re.compile(rb"^(?:.{80})*?END {77}", re.DOTALL)
_HEADER_BLOCKS = 10_000


def open_fits(file: IO[bytes], stack: ExitStack) -> Any:
    """Read a FITS file's headers."""
    # Astropy wants a read-only file, and would close it.
    view = stack.enter_context(open(file.fileno(), "rb", buffering=0, closefd=False))  # noqa: SIM115
    view.seek(0)
    with warnings.catch_warnings(action="ignore"):  # Of missing padding, for one.
        return stack.enter_context(fits.open(view, memmap=False, lazy_load_hdus=False))


def unpack(stream: IO[bytes], stack: ExitStack, vet: Any = None) -> IO[bytes]:
    """Unpack a gzipped file. `vet` sees the shape in each header before the data that follow."""
    file = spool(stack)
    while block := stream.read(BLOCK):
        blocks = [block]
        while not _END.search(block) and len(blocks) < _HEADER_BLOCKS and block:
            blocks.append(block := stream.read(BLOCK))
        file.write(b"".join(blocks))
        if not _END.search(block):
            break  # Padding or damage, which Astropy will tell apart.
        header = fits.Header.fromstring(b"".join(blocks))
        shape = tuple(header[f"NAXIS{k}"] for k in range(header["NAXIS"], 0, -1))
        if shape and vet:
            vet((*shape[:-1], shape[-1] + header.get("PCOUNT", 0)))
        left = header.data_size_padded
        while left > 0 and (data := stream.read(min(left, CHUNK))):
            left -= file.write(data)
    file.seek(0)
    return file


def open_arrays(file: IO[bytes], stack: ExitStack) -> Contents:
    """List a file's images by name, and the columns of its tables."""
    hdus = open_fits(file, stack)
    names = [hdu.name for hdu in hdus]
    arrays, tables = {}, []
    for k, hdu in enumerate(hdus):
        name = hdu.name if hdu.name and names.count(hdu.name) == 1 else str(k)
        if hdu.is_image and hdu.shape:
            arrays[name] = open_image(hdu, file, stack)
        elif isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            found = _open_table(hdu, stack)
            arrays |= {f"{name}/{column}": array for column, array in found.arrays.items()}
            tables += [found.table] if found.table else []
    return Contents(arrays, tables[0] if len(tables) == 1 else None)


def open_image(hdu: Any, file: IO[bytes], stack: ExitStack) -> Stored:
    """Open a FITS image of `file`. One that is scaled or compressed is decoded to disk."""
    header = hdu.header

    def reader() -> Read:
        if not isinstance(hdu, fits.CompImageHDU):
            bits = header["BITPIX"]
            dtype = np.dtype(f">{'f' if bits < 0 else 'u' if bits == 8 else 'i'}{abs(bits) // 8}")
            raw = DiskArray(file, hdu.fileinfo()["datLoc"], dtype, hdu.shape)
            if header.get("BSCALE", 1) == 1 and not header.get("BZERO") and "BLANK" not in header:
                return raw.read
        return decode(hdu.shape, hdu.section.__getitem__, stack).read

    return Stored(hdu.shape, reader, unit_of(header.get("BUNIT")))


def _open_table(hdu: Any, stack: ExitStack) -> Contents:
    columns = [column for column in hdu.columns if column.dtype.base.kind in "biuf"]
    columns = [column for column in columns if not re.match(r"\d*[PQX]", str(column.format))]

    def read(name: str, rows: slice) -> Array:
        values = hdu.data[name][rows]
        null = hdu.columns[name].null
        return values if null is None else np.where(values == null, np.nan, values)

    fields = {
        column.name: (hdu.columns.dtype[column.name].shape, column.unit) for column in columns
    }
    return from_records(fields, hdu.header["NAXIS2"], read, stack)


def fits_header(
    shape: tuple[int, ...], dtype: np.dtype, cards: Mapping[str, tuple[Any, str]]
) -> bytes:
    """Return the header of an image, with `cards` that map a keyword to a value and a comment."""
    header = fits.PrimaryHDU(np.broadcast_to(dtype.type(0), shape)).header
    for keyword, (value, comment) in cards.items():
        header[keyword] = value, "" if isinstance(value, str) and len(value) >= 18 else comment
    return header.tostring().encode()
