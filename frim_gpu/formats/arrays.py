"""Opening FITS, .npy, .npz and text files as arrays on disk. The content tells the format."""

import math
import zipfile
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from frim_gpu.conventions import parse_mask
from frim_gpu.formats.disk import DiskArray
from frim_gpu.formats.fits import open_fits, open_image
from frim_gpu.formats.npy import open_npy
from frim_gpu.formats.opening import naming, open_file, spool, starts_with
from frim_gpu.formats.text import parse_text
from frim_gpu.sensor import MAX_SUBAPERTURES, check_grid
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike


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
            return open_npy(file)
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
