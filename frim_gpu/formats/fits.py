"""FITS images and tables: reading them from disk, and the header of the images that we write."""

import re
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

import numpy as np
from astropy.io import fits

from frim_gpu.formats.accounting import could_alter
from frim_gpu.formats.contents import (
    Contents,
    Read,
    Stored,
    Vet,
    decode,
    from_records,
    joined,
    unreadable,
)
from frim_gpu.formats.disk import CHUNK, DiskArray
from frim_gpu.formats.opening import check_room, spool
from frim_gpu.formats.stated_units import stated
from frim_gpu.support.checks import Array

SIGNATURE = b"SIMPLE  ="
BLOCK = 2880

_END = re.compile(rb"^(?:.{80})*?END {77}", re.DOTALL)
_APPLIED = re.compile(r"BSCALE|BUNIT|(TUNIT|TNULL)\d+")
_HEADER_BLOCKS = 10_000


def open_fits(file: IO[bytes], stack: ExitStack) -> fits.HDUList:
    """Read a FITS file's headers."""
    # Astropy wants a read-only file, and would close it.
    view = stack.enter_context(open(file.fileno(), "rb", buffering=0, closefd=False))  # noqa: SIM115
    view.seek(0)
    with warnings.catch_warnings(action="ignore"):  # Of missing padding, for one.
        return stack.enter_context(fits.open(view, memmap=False, lazy_load_hdus=False))


def unpack(stream: IO[bytes], stack: ExitStack, vet: Vet | None = None) -> IO[bytes]:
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
        check_room(left := header.data_size_padded)
        while left > 0 and (data := stream.read(min(left, CHUNK))):
            left -= file.write(data)
    file.seek(0)
    return file


def open_arrays(file: IO[bytes], stack: ExitStack) -> Contents:
    """List a file's images by name, and the columns of its tables."""
    hdus = open_fits(file, stack)
    names = [hdu.name for hdu in hdus]
    parts = {}
    for k, hdu in enumerate(hdus):
        name = hdu.name if hdu.name and names.count(hdu.name) == 1 else str(k)
        if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not hdu.is_image:
            parts[name] = _open_table(hdu, stack)
        elif hdu.is_image and hdu.shape:
            parts[name] = Contents({"": open_image(hdu, file, stack)})
        elif hdu.size:
            parts[name] = Contents({"": unreadable("is neither an image nor a table")})
    last = hdus[-1].fileinfo()
    file.seek(last["datLoc"] + last["datSpan"])
    if file.read(BLOCK).strip(b"\0 \n"):
        parts["what follows the last extension"] = Contents(
            {"": unreadable("is damaged or truncated")}
        )
    return joined(parts, () if hdus[0].size else _cards(hdus[0].header))


def open_image(hdu: fits.ImageHDU, file: IO[bytes], stack: ExitStack) -> Stored:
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

    return Stored(hdu.shape, reader, stated(header.get("BUNIT")), _cards(header))


def _open_table(hdu: fits.BinTableHDU, stack: ExitStack) -> Contents:
    def dtype(column: fits.Column) -> np.dtype:
        is_ragged = re.match(r"\d*[PQX]", str(column.format))
        return np.dtype(object) if is_ragged else hdu.columns.dtype[column.name]

    def read(name: str, rows: slice) -> Array:
        values = hdu.data[name][rows]
        null = hdu.columns[name].null
        return values if null is None else np.where(values == null, np.nan, values)

    fields = {column.name: (dtype(column), column.unit) for column in hdu.columns}
    return replace(
        from_records(fields, hdu.header["NAXIS2"], read, stack), cards=_cards(hdu.header)
    )


def _cards(header: fits.Header) -> tuple[str, ...]:
    """Return the cards that could change the values. The standard's are applied instead."""
    keys = (key for key in header if could_alter(key) and not _APPLIED.fullmatch(key))
    return tuple(f"the card {key} = {header[key]}" for key in keys)


def fits_header(
    shape: tuple[int, ...], dtype: np.dtype, cards: Mapping[str, tuple[Any, str]]
) -> bytes:
    """Return the header of an image, with `cards` that map a keyword to a value and a comment."""
    header = fits.PrimaryHDU(np.broadcast_to(dtype.type(0), shape)).header
    for keyword, (value, comment) in cards.items():
        header[keyword] = value, "" if isinstance(value, str) and len(value) >= 18 else comment
    return header.tostring().encode()
