"""FITS images: reading them from disk, and the header of those that we write."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from astropy.io import fits

from frim_gpu.formats.disk import DiskArray
from frim_gpu.formats.opening import spool

FORMAT_VERSION = 1


def open_fits(file: IO[bytes], stack: ExitStack) -> Any:
    """Read a FITS file's headers."""
    # Astropy wants a read-only file, and would close it.
    view = stack.enter_context(open(file.fileno(), "rb", buffering=0, closefd=False))  # noqa: SIM115
    view.seek(0)
    with warnings.catch_warnings(action="ignore"):  # Of missing padding, for one.
        return stack.enter_context(fits.open(view, memmap=False, lazy_load_hdus=False))


def open_image(hdu: Any, file: IO[bytes], stack: ExitStack) -> DiskArray:
    """Open a FITS image of `file`. One that is scaled or compressed is decoded to disk."""
    header = hdu.header
    if not isinstance(hdu, fits.CompImageHDU):
        bits = header["BITPIX"]
        dtype = np.dtype(f">{'f' if bits < 0 else 'u' if bits == 8 else 'i'}{abs(bits) // 8}")
        raw = DiskArray(file, hdu.fileinfo()["datLoc"], dtype, hdu.shape)
        if header.get("BSCALE", 1) == 1 and not header.get("BZERO") and "BLANK" not in header:
            return raw
    decoded = spool(stack)
    rows = max(1, 2**20 // int(np.prod(hdu.shape[1:])))
    for start in range(0, hdu.shape[0], rows):
        decoded.write(hdu.section[start : start + rows].astype(np.float64).tobytes())
    return DiskArray(decoded, 0, np.dtype(np.float64), hdu.shape)


def fits_header(
    shape: tuple[int, ...], dtype: np.dtype, cards: Mapping[str, tuple[Any, str]]
) -> bytes:
    """Return the header of an image, with `cards` that map a keyword to a value and a comment."""
    header = fits.PrimaryHDU(np.broadcast_to(dtype.type(0), shape)).header
    header["FRIMVERS"] = FORMAT_VERSION, "version of this frim-gpu format"
    for keyword, (value, comment) in cards.items():
        if isinstance(value, str):  # FITS allows only printable ASCII.
            value = value.encode("unicode_escape").decode()
            comment = comment if len(value) < 18 else ""
        header[keyword] = value, comment
    return header.tostring().encode()
