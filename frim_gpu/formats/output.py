"""Writing a long array to FITS, .npy or CSV, a chunk at a time."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.formats.fits import BLOCK, fits_header
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike, atomic_write

FORMAT_VERSION = 1


@contextmanager
def array_writer(
    path: PathLike, shape: tuple[int, ...], dtype: np.dtype, cards: Mapping[str, tuple[Any, str]]
) -> Iterator[Callable[[Array], object]]:
    """Yield a function that appends chunks. The file appears only if the block succeeds.

    `cards` maps FITS keywords to a value and a comment. CSV has them as comments, above a line
    for each row of the array. A .npy file has no place for them.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".fits", ".fit", ".fts", ".npy", ".csv"):
        raise ValueError(f"the output must end in .csv, .fits or .npy, got {path}")
    cards = {"FRIMVERS": (FORMAT_VERSION, "version of this frim-gpu format"), **cards}
    cards = {key: (_printable(value), comment) for key, (value, comment) in cards.items()}
    with atomic_write(path) as file:
        if suffix == ".csv":
            cards["SHAPE"] = " ".join(map(str, shape)), "its last axis runs along a line"
            for key, (value, comment) in cards.items():
                file.write(f"# {key} = {value} / {comment}".removesuffix(" / ").encode() + b"\n")
            digits = f"%.{math.ceil(np.finfo(dtype).nmant * math.log10(2)) + 2}g"
            yield lambda chunk: np.savetxt(file, chunk.reshape(-1, shape[-1]), digits, ",")
        elif suffix == ".npy":
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            yield lambda chunk: file.write(chunk.astype(dtype).tobytes())
        else:
            file.write(fits_header(shape, dtype, cards))
            yield lambda chunk: file.write(chunk.astype(dtype.newbyteorder(">")).tobytes())
            file.write(bytes(-file.tell() % BLOCK))


def _printable(value: Any) -> Any:
    """FITS allows only printable ASCII, and a comment must stay on its line."""
    return value.encode("unicode_escape").decode() if isinstance(value, str) else value
