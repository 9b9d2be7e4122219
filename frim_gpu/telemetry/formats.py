"""Opening FITS, .npy, .npz and text files as arrays on disk. The content tells the format."""

import csv
import gzip
import math
import shutil
import tempfile
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
from astropy.io import fits

from frim_gpu.conventions import parse_mask
from frim_gpu.sensor import MAX_SUBAPERTURES, check_grid
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike
from frim_gpu.telemetry.disk import DiskArray
from frim_gpu.telemetry.text import parse_text

# What the parsers of other libraries raise on a damaged file.
_DAMAGE = (
    OSError,
    EOFError,
    KeyError,
    TypeError,
    RuntimeError,
    csv.Error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
    fits.VerifyError,
)


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Turn a failure to parse `path` into a ValueError that names the file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except _DAMAGE as error:
        raise ValueError(f"{path}: it is damaged or truncated ({error})") from error


def spool(stack: ExitStack, source: Any = None) -> IO[bytes]:
    """Return a temporary file that lasts as long as `stack`, with a copy of `source` in it."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    if source is not None:
        shutil.copyfileobj(source, copy)
        copy.seek(0)
    return copy


def open_file(path: PathLike, stack: ExitStack) -> IO[bytes]:
    """Open a file for random access, even if it is a pipe or gzipped."""
    file: IO[bytes] = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    with naming(path):
        if not file.seekable():
            file = spool(stack, file)
        return spool(stack, gzip.GzipFile(fileobj=file)) if starts_with(file, b"\x1f\x8b") else file


def open_array(
    path: PathLike,
    file: IO[bytes],
    stack: ExitStack,
    name: str,
    key: str | None = None,
    n_slopes: int | None = None,
) -> DiskArray:
    """Find the array in an open file.

    Of several arrays, take the one called `key`, which must exist, or else the one called `name`.
    """
    with naming(path):
        if starts_with(file, b"PK"):
            with zipfile.ZipFile(file) as archive:
                members = {m[:-4]: m for m in archive.namelist() if m.endswith(".npy")}
                file = spool(stack, archive.open(_pick(members, name, key)))
        if starts_with(file, b"\x93NUMPY"):
            return _open_npy(file)
        if starts_with(file, b"SIMPLE  ="):
            hdus = open_fits(file, stack)
            names = [hdu.name for hdu in hdus]
            images = {
                hdu.name if hdu.name and names.count(hdu.name) == 1 else str(k): hdu
                for k, hdu in enumerate(hdus)
                if hdu.is_image and hdu.shape
            }
            return open_image(_pick(images, name, key), file, stack)
        if str(path).lower().endswith((".fits", ".npy", ".npz")):
            raise ValueError("it is damaged or truncated: it lacks its format's signature")
        return parse_text(file, spool(stack), n_slopes)


def read_array(path: PathLike, name: str, limit: int = 2**29) -> Array:
    """Read a whole array of at most `limit` values."""
    with ExitStack() as stack:
        stored = open_array(path, open_file(path, stack), stack, name)
        if math.prod(stored.shape) > limit:
            raise ValueError(
                f"{path}: shape {stored.shape} is past the size limit of {limit} values"
            )
        return stored.read()


def read_mask(path: PathLike, stacked: bool = False) -> Array:
    """Read and check a boolean mask or an index map, which may be `stacked` as (2n, n)."""
    mask = read_array(path, "mask", 2 * MAX_SUBAPERTURES**2)
    with naming(path):
        if set(mask.shape[:-2]) == {1}:
            mask = mask.reshape(mask.shape[-2:])
        if stacked and mask.ndim == 2 and len(mask) == 2 * mask.shape[1]:
            mask, other = np.split(mask, 2)
            if not np.array_equal(mask, other):
                raise ValueError("its halves, the masks of x and of y, must be the same")
        check_grid(mask.shape)
        parse_mask(mask)
    return mask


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


def starts_with(file: IO[bytes], signature: bytes) -> bool:
    """Look at the first bytes of a file that is at its start."""
    head = file.read(len(signature))
    file.seek(0)
    return head == signature


def _pick(arrays: dict[str, Any], name: str, key: str | None) -> Any:
    wanted = (key or name).lower()
    if matches := [array for found, array in arrays.items() if found.lower() == wanted]:
        return matches[0]
    # A FITS file's own array, and the one in a calibration file of pyRTC.
    if key is None and (usual := arrays.keys() & {"PRIMARY", "data"}):
        return arrays[usual.pop()]
    if not arrays:
        raise ValueError("it holds no array; a spreadsheet must be saved as CSV")
    if key is None and len(arrays) == 1:
        return next(iter(arrays.values()))
    hint = "; choose one with --key" if name == "slopes" else ""
    raise ValueError(f"it has no array named {wanted!r}, only {', '.join(map(repr, arrays))}{hint}")


def _open_npy(file: IO[bytes]) -> DiskArray:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return DiskArray(file, file.tell(), dtype, shape, fortran)
