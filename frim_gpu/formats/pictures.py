"""PNG, TIFF and BMP files, through Pillow. The first row is the top one."""

import warnings
from contextlib import ExitStack
from typing import IO

import numpy as np

from frim_gpu.formats.contents import Contents, Stored, decode
from frim_gpu.support.checks import Array

_SIGNATURES = b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_GREY = "1", "L", "I", "F"


def is_picture(file: IO[bytes]) -> bool:
    """Whether a file starts as one."""
    head = file.read(10)
    file.seek(0)
    return head.startswith(_SIGNATURES) or (head[:2], head[6:]) == (b"BM", bytes(4))


def open_picture(file: IO[bytes], stack: ExitStack) -> Contents:
    """Read the header. A TIFF's pages are frames."""
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"):  # Of its size, which has our own limit.
            picture = stack.enter_context(Image.open(file, formats=["PNG", "TIFF", "BMP"]))
    except Image.DecompressionBombError as error:
        raise ValueError(f"it is past the size limit of an image: {error}") from error
    except Image.UnidentifiedImageError as error:
        raise ValueError("it is damaged, or has pixels that Pillow cannot read") from error
    shape = getattr(picture, "n_frames", 1), picture.height, picture.width

    def page(number: int) -> Array:
        picture.seek(number)
        if (picture.height, picture.width) != shape[1:]:
            raise ValueError(f"its pages differ in size, as page {number + 1} does")
        if picture.mode.partition(";")[0] in _GREY:
            return np.asarray(picture)
        if any(";16" in str(tile.args) for tile in picture.tile):
            raise ValueError("its 16-bit colours would be cut to 8 bits; save it in grey")
        colours = np.asarray(picture.convert("RGB"))
        if np.ptp(colours, axis=2).any():
            warnings.warn("a picture in colour is read as the sum of its channels", stacklevel=1)
            return colours.sum(axis=2, dtype=np.uint16)
        return colours[..., 0]

    def pages(part: slice) -> Array:
        return np.array([page(number) for number in range(shape[0])[part]])

    return Contents({"": Stored(shape, lambda: decode(shape, pages, stack).read).squeezed()})
