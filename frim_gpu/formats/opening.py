"""Opening a file, whatever it holds, and naming it in errors."""

import csv
import errno
import gzip
import os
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
    csv.Error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
    fits.VerifyError,
)


class FileError(ValueError):
    """A fault whose message already names its file."""


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Turn a failure to parse `path` into a ValueError that names the file."""
    try:
        yield
    except FileError:
        raise
    except ValueError as error:
        raise FileError(f"{path}: {error}") from error
    except _DAMAGE as error:
        if getattr(error, "errno", None) in (None, errno.EINVAL):  # That is a seek to nowhere.
            raise FileError(f"{path}: it is damaged or truncated ({error})") from error
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            folder = tempfile.gettempdir()
            raise FileError(f"no room to unpack {path} in {folder}; set TMPDIR") from error
        raise FileError(f"{path}: {getattr(error, 'strerror', error)}") from error
    except (MemoryError, Warning):
        raise
    except Exception as error:  # The file may be sound, and use what we or a library lack.
        raise FileError(f"{path}: it cannot be read ({type(error).__name__}: {error})") from error


def check_room(size: int) -> None:
    """Refuse to unpack more bytes than the temporary folder has room for."""
    if size > (free := shutil.disk_usage(folder := tempfile.gettempdir()).free):
        raise ValueError(
            f"no room to unpack {size / 1e9:.3g} GB in {folder}, which has {free / 1e9:.3g} free; "
            "set TMPDIR"
        )


def spool(stack: ExitStack, source: IO[bytes] | None = None) -> IO[bytes]:
    """Return a temporary file that lasts as long as `stack`, with a copy of `source` in it."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    if isinstance(source, gzip.GzipFile):
        packed: Any = source.fileobj
        place = packed.tell()
        packed.seek(-4, os.SEEK_END)
        check_room(int.from_bytes(packed.read(4), "little"))  # Its size, modulo 4 GiB.
        packed.seek(place)
    if source is not None:
        shutil.copyfileobj(source, copy)
        copy.seek(0)
    return copy


def open_file(path: PathLike, stack: ExitStack) -> IO[bytes]:
    """Open a file that can be rewound, even if it is a pipe. A gzipped one becomes a stream."""
    file: Any = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    with naming(path):
        if not file.seekable():
            file = spool(stack, file)
        if starts_with(file, b"\x1f\x8b"):
            file = stack.enter_context(gzip.GzipFile(fileobj=file, mode="rb"))
            starts_with(file, b"?")  # So that a damaged start is named here.
    return file


def starts_with(file: IO[bytes], signature: bytes) -> bool:
    """Look at the first bytes of a file that is at its start."""
    head = file.read(len(signature))
    file.seek(0)
    return head == signature
