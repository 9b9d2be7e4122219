"""What all readers and writers share: text encodings, and files that appear whole or not at all."""

import codecs
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` if the block succeeds, and vanishes if it fails."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"cannot write {path}: it is not a regular file")
    with partial_file(target.parent) as partial:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)


@contextmanager
def partial_file(folder: Path) -> Iterator[Path]:
    """Yield a new, empty and hidden file, whose name is gone after the block."""
    partial = folder / f".{secrets.token_hex(6)}.partial"
    try:
        partial.touch(exist_ok=False)
        yield partial
    finally:
        partial.unlink(missing_ok=True)


def encoding_of(head: bytes) -> str:
    """Return the encoding that a file's first bytes show."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"
