"""Writing a long array to FITS or .npy, a chunk at a time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.formats.fits import fits_header
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike, atomic_write

_FITS_BLOCK = 2880


@contextmanager
def array_writer(
    path: PathLike, shape: tuple[int, ...], dtype: np.dtype, cards: Mapping[str, tuple[Any, str]]
) -> Iterator[Callable[[Array], object]]:
    """Yield a function that appends chunks. The file appears only if the block succeeds.

    `cards` maps FITS keywords to a value and a comment. A .npy file has no place for them.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".fits", ".fit", ".fts", ".npy"):
        raise ValueError(f"the output must end in .fits or .npy, got {path}")
    stored = dtype if suffix == ".npy" else dtype.newbyteorder(">")
    with atomic_write(path) as file:
        if suffix == ".npy":
            header = {"descr": stored.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        else:
            file.write(fits_header(shape, dtype, cards))
        yield lambda chunk: file.write(chunk.astype(stored).tobytes())
        if suffix != ".npy":
            file.write(bytes(-file.tell() % _FITS_BLOCK))
