"""PNG, TIFF, BMP, JPEG and PGM files, through Pillow. The first row is the top one."""

import re
import warnings
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from frim_gpu.formats.contents import Contents, Stored, decode
from frim_gpu.support.checks import Array

SUFFIXES = ".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg", ".pgm", ".ppm"

_FORMATS = ["PNG", "TIFF", "BMP", "JPEG", "PPM"]
_SIGNATURES = b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\xff\xd8\xff"
_NETPBM = re.compile(rb"P[2356]\s+(#|\d+\s+\d+\s)")
_GREY = "1", "L", "I", "F"


def is_picture(file: IO[bytes]) -> bool:
    """Whether a file starts as one."""
    head = file.read(32)
    file.seek(0)
    is_bitmap = head[:2] == b"BM" and head[6:10] == bytes(4)
    return head.startswith(_SIGNATURES) or is_bitmap or bool(_NETPBM.match(head))


def open_picture(file: IO[bytes], stack: ExitStack) -> Contents:
    """Read the header. A TIFF's pages are frames."""
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"):  # Of its size, which has our own limit.
            picture = stack.enter_context(Image.open(file, formats=_FORMATS))
    except Image.DecompressionBombError as error:
        raise ValueError(f"it is past the size limit of an image: {error}") from error
    except Image.UnidentifiedImageError as error:
        raise ValueError("it is damaged, or has pixels that Pillow cannot read") from error
    shape = getattr(picture, "n_frames", 1), picture.height, picture.width
    tiles = list(picture.tile)  # Pillow drops them once it has read the pixels.

    def page(number: int) -> Array:
        picture.seek(number)
        if (picture.height, picture.width) != shape[1:]:
            raise ValueError(f"its pages differ in size, as page {number + 1} does")
        if tiles[0].codec_name.startswith("ppm"):
            return _netpbm_counts(file, picture, tiles[0])
        if picture.mode.partition(";")[0] in _GREY:
            return np.asarray(picture)
        if any(";16" in str(tile.args) for tile in picture.tile):
            raise ValueError("its 16-bit colours would be cut to 8 bits; save it in grey")
        return grey(np.asarray(picture.convert("RGB")))

    def pages(part: slice) -> Array:
        return np.array([page(number) for number in range(shape[0])[part]])

    return Contents({"": Stored(shape, lambda: decode(shape, pages, stack).read).squeezed()})


def grey(colours: Array) -> Array:
    """Return the sum of the first three channels, or just one if they are all the same."""
    red, green, blue = (colours[..., k] for k in range(3))
    if np.array_equal(red, green) and np.array_equal(red, blue):
        return red
    warnings.warn("an image in colour is read as the sum of its channels", stacklevel=1)
    return red.astype(np.uint16 if red.dtype == np.uint8 else np.float32) + green + blue


def _netpbm_counts(file: IO[bytes], picture: Any, tile: Any) -> Array:
    """Return the camera's own counts. Pillow would stretch those of 12 bits to 16."""
    shape = picture.height, picture.width, len(picture.getbands())
    file.seek(tile.offset)
    if tile.codec_name == "ppm_plain":
        values = np.array(re.sub(rb"#.*", b"", file.read()).split(), np.uint16)
    else:
        dtype = np.dtype(">u2" if tile.args[-1] > 255 else "u1")
        data = file.read(dtype.itemsize * int(np.prod(shape)))
        values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
    if values.size != np.prod(shape):
        raise ValueError("it is truncated")
    pixels = values.reshape(shape)
    return grey(pixels) if shape[2] > 1 else pixels[..., 0]
