"""The messages between a client and `serve`, over a Unix socket that only its owner can open.

A message is `_HEAD`, a JSON object, and then the bytes of the arrays that the object lists. A
connection carries one request, any news of its progress, and one reply.
"""

import hashlib
import json
import math
import os
import socket
import stat
import struct
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.support.files import PathLike

VERSION = 1

MAX_REQUEST, MAX_REPLY = 2**24, 2**32
"""The most bytes of arrays in a message."""

_HEAD = struct.Struct("<4sII")  # `_MAGIC`, the version, and the bytes of JSON.
_MAGIC = b"FRIM"
_TEXT_SHARE = 2**8  # JSON gets this much less, since parsing it holds up the loop's thread.
_TYPES = "|u1", "<u2", "<i2", "<u4", "<i4", "<i8", "<f4", "<f8", "|b1"

Message = dict[str, Any]
"""Its values are arrays, or whatever JSON holds."""


def address_of(config: PathLike) -> Path:
    """Return the socket of the `serve` that runs a file, in a folder that is this user's alone."""
    folder = Path(f"/tmp/frim-gpu-{os.getuid()}")  # Not TMPDIR, which two shells need not share.
    folder.mkdir(0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{folder} must be a folder that only you can open")
    return folder / hashlib.sha256(os.fsencode(Path(config).resolve())).hexdigest()[:24]


def send(connection: socket.socket, message: Message, limit: int) -> None:
    """Send a message whose arrays have at most `limit` bytes."""
    arrays = {}
    for name, value in message.items():
        if isinstance(value, np.ndarray):
            arrays[name] = np.ascontiguousarray(value, None if value.dtype.str in _TYPES else "<f8")
    listed = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    values = {name: value for name, value in message.items() if name not in arrays}
    text = json.dumps({"values": values, "arrays": listed}).encode()
    _check_size(len(text), sum(array.nbytes for array in arrays.values()), limit)
    connection.sendall(_HEAD.pack(_MAGIC, VERSION, len(text)) + text)
    for array in arrays.values():
        connection.sendall(array.reshape(-1).view(np.uint8).data)


def receive(connection: socket.socket, limit: int) -> Message:
    """Return the next message. A garbled one raises ValueError, and one cut short an OSError."""
    magic, version, length = _HEAD.unpack(_read(connection, _HEAD.size))
    if magic != _MAGIC:
        raise ValueError("the message is not one of frim-gpu's")
    if version != VERSION:
        raise ValueError(f"the message has version {version}, and this frim-gpu takes {VERSION}")
    _check_size(length, 0, limit)
    message, listed = _parse(_read(connection, length))
    sizes = [np.dtype(kind).itemsize * math.prod(shape) for kind, shape in listed.values()]
    _check_size(length, sum(sizes), limit)
    for (name, (kind, shape)), size in zip(listed.items(), sizes, strict=True):
        message[name] = np.frombuffer(_read(connection, size), kind).reshape(shape)
    return message


def _parse(text: bytearray) -> tuple[Message, dict[str, Any]]:
    try:
        whole = json.loads(text)
        values = dict(whole["values"])
        listed = dict(whole["arrays"])
        for kind, shape in listed.values():
            if kind not in _TYPES or not all(type(side) is int and side >= 0 for side in shape):
                raise ValueError("an array's type or shape is not allowed")
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise ValueError(f"the message is garbled: {error}") from None
    return values, listed


def _check_size(text: int, arrays: int, limit: int) -> None:
    for size, most in ((text, limit // _TEXT_SHARE), (arrays, limit)):
        if size > most:
            raise ValueError(f"a message of {size} bytes is past the size limit of {most}")


def _read(connection: socket.socket, size: int) -> bytearray:
    data = bytearray(size)
    left = memoryview(data)
    while left:
        if not (count := connection.recv_into(left)):
            raise ConnectionResetError("the other end has gone")
        left = left[count:]
    return data
