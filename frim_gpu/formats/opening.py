"""Opening a file for random access, whatever it holds, and naming it in errors."""

import csv
import gzip
import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from astropy.io import fits

from frim_gpu.support.files import PathLike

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


def starts_with(file: IO[bytes], signature: bytes) -> bool:
    """Look at the first bytes of a file that is at its start."""
    head = file.read(len(signature))
    file.seek(0)
    return head == signature
