"""Opening FITS, .npy, .npz and text files as arrays on disk. The content tells the format."""

import csv
import gzip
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

from frim_gpu.checks import Array
from frim_gpu.conventions import parse_mask
from frim_gpu.files import PathLike
from frim_gpu.sensor import check_grid
from frim_gpu.telemetry.disk import DiskArray
from frim_gpu.telemetry.text import parse_text

# What the parsers of other libraries raise on a damaged file.
_DAMAGE = (
    OSError,
    EOFError,
    KeyError,
    TypeError,
    NotImplementedError,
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


def open_array(
    path: PathLike, stack: ExitStack, name: str, key: str | None = None, n_slopes: int | None = None
) -> DiskArray:
    """Open the array in a file, which stays open as long as `stack`.

    Of several arrays, take the one called `key`, which must exist, or else the one called `name`.
    """
    file: IO[bytes] = stack.enter_context(open(path, "rb"))  # noqa: SIM115

    def spool(source: Any = None) -> IO[bytes]:
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        if source is not None:
            shutil.copyfileobj(source, copy)
            copy.seek(0)
        return copy

    with naming(path):
        if not file.seekable():
            file = spool(file)
        if _starts_with(file, b"\x1f\x8b"):
            file = spool(gzip.GzipFile(fileobj=file))
        if _starts_with(file, b"PK"):
            with zipfile.ZipFile(file) as archive:
                members = {
                    m.removesuffix(".npy"): m for m in archive.namelist() if m.endswith(".npy")
                }
                file = spool(archive.open(_pick(members, name, key)))
        if _starts_with(file, b"\x93NUMPY"):
            return _open_npy(file)
        if _starts_with(file, b"SIMPLE  ="):
            with warnings.catch_warnings(action="ignore"):  # Of missing padding, for one.
                hdus = stack.enter_context(fits.open(_duplicate(file, stack), memmap=False))
                images = {
                    (hdu.name if [h.name for h in hdus].count(hdu.name) == 1 else "") or str(k): hdu
                    for k, hdu in enumerate(hdus)
                    if hdu.is_image and hdu.shape
                }
                return open_image(_pick(images, name, key), file, spool())
        if str(path).lower().endswith((".fits", ".npy", ".npz")):
            raise ValueError("it is damaged or truncated: it lacks its format's signature")
        return parse_text(file, spool(), n_slopes)


def read_mask(path: PathLike) -> Array:
    """Read and check a boolean mask or an index map."""
    with ExitStack() as stack:
        stored = open_array(path, stack, "mask")
        with naming(path):
            shape = stored.shape[-2:] if set(stored.shape[:-2]) == {1} else stored.shape
            check_grid(shape)
            if len(shape) != 2:
                raise ValueError(f"mask must be 2-D, got shape {shape}")
            mask = stored.read().reshape(shape)
            parse_mask(mask)
    return mask


def open_image(hdu: Any, file: IO[bytes], spool: IO[bytes]) -> DiskArray:
    """Open a FITS image of `file`. One that is scaled or compressed is decoded into `spool`."""
    header = hdu.header
    if not isinstance(hdu, fits.CompImageHDU):
        bits = header["BITPIX"]
        dtype = np.dtype(f">{'f' if bits < 0 else 'u' if bits == 8 else 'i'}{abs(bits) // 8}")
        raw = DiskArray(file, hdu.fileinfo()["datLoc"], dtype, hdu.shape)
        if header.get("BSCALE", 1) == 1 and not header.get("BZERO") and "BLANK" not in header:
            return raw
    rows = max(1, 2**20 // int(np.prod(hdu.shape[1:])))
    for start in range(0, hdu.shape[0], rows):
        spool.write(hdu.section[start : start + rows].astype(np.float64).tobytes())
    return DiskArray(spool, 0, np.dtype(np.float64), hdu.shape)


def _duplicate(file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """Return a read-only view of `file`, as Astropy wants, that does not close it."""
    return stack.enter_context(open(file.fileno(), "rb", buffering=0, closefd=False))


def _starts_with(file: IO[bytes], signature: bytes) -> bool:
    head = file.read(len(signature))
    file.seek(0)
    return head == signature


def _pick(arrays: dict[str, Any], name: str, key: str | None) -> Any:
    wanted = (key or name).lower()
    if matches := [array for found, array in arrays.items() if found.lower() == wanted]:
        return matches[0]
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
