"""The two shared-memory streams, through their producers' stalls, restarts and crashes."""

import fcntl
import hashlib
import math
import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.support.checks import Array

try:
    import pyshmem
except ImportError as error:
    raise ImportError("streams need pyshmem: install frim-gpu's 'rtc' extra") from error

PATIENCE = 0.05
"""The seconds that a wait lasts, and so the time that it takes to notice a signal."""

_MAKE_ON_HOST = "create it with no gpu_device"
_UNREADABLE = TimeoutError, pyshmem.InconsistentStreamError, pyshmem.StaleStreamError


def attach(name: str, readonly: bool = False) -> Any:
    """Open a stream, or return None if it is absent or only half made."""
    try:
        return pyshmem.open(name, gpu_device=False, readonly=readonly)
    except (FileNotFoundError, ValueError, pyshmem.StaleStreamError):
        found = _describe(name)
    if found.get("gpu_enabled") and not found["cpu_mirror"]:
        raise ValueError(f"stream {name!r} is on a GPU only; {_MAKE_ON_HOST}")
    return None


def generation(name: str) -> str | None:
    """Return the identity of the stream that now has this name."""
    return _describe(name).get("instance_id")


def _describe(name: str) -> dict[str, Any]:
    """A stream is "damaged" while half made, or if a process was killed as it took the lock."""
    try:
        return dict(pyshmem.stat(name))
    except FileNotFoundError:
        return {}
    except ValueError:
        return {"damaged": True}


def _mend(stream: Any) -> None:
    """Mark as abandoned a write whose writer was killed.

    A stream's sequence is odd during a write. If the next writer begins before any reader has
    noticed the kill, it is odd between writes for ever after, and nobody can read the stream.
    """
    if stream.write_sequence % 2:
        with suppress(TimeoutError, InterruptedError), stream.locked(timeout=0):
            if stream.write_sequence > 0 and stream.write_sequence % 2:
                with stream.write_view_locked():
                    raise InterruptedError


def has_live_owner(name: str) -> bool:
    """Whether a stream exists whose creator still runs, or which is still being written."""
    stream = attach(name, readonly=True)
    if stream is None:
        return False
    with stream:
        return bool(stream.producer_alive() or stream.age < 1)


class Input:
    """The newest frame of a stream that someone else writes.

    Attributes
    ----------
    count, skipped, time
        Of the last frame: its number, the frames passed over before it, and when it was written.
    frame_id : int
        Its producer's label for it or, if that sets none, its number.
    """

    def __init__(self, name: str, raw: Array, spin: float) -> None:
        self._name, self._raw, self._spin = name, raw, spin
        self._stream: Any = None
        self.count, self.skipped, self.time, self.attachments = 0, 0, 0.0, 0
        self.frame_id, self._labelled = 0, False

    def read(self) -> bool:
        """Wait briefly for a new frame, copy it to `raw`, and return whether there was one."""
        if self._stream is None:
            self.connect()
        if self._stream is None:
            time.sleep(PATIENCE)
            return False
        # Waking from a sleep takes longer than a frame's work, so poll while frames are coming.
        while self._stream.count == self.count and 0 <= time.time() - self.time < self._spin:
            pass
        try:
            if self._stream.count == self.count:
                self._stream.wait_for_count(after=self.count, timeout=PATIENCE)
            frame = self._stream.read_publication(timeout=PATIENCE, out=self._buffer)
        except TimeoutError:
            return self._check()
        except _UNREADABLE:
            time.sleep(PATIENCE / 10)  # Its writer died in the middle of a frame.
            return self._check()
        if frame.count <= self.count:  # A frame half written, in a stream that needs mending.
            return self._check()
        self.skipped = frame.count - self.count - 1
        self.count = frame.count
        self.time, self._labelled = frame.write_time, self._labelled or frame.frame_id != 0
        self.frame_id = frame.frame_id if self._labelled else frame.count
        if self._flat is not self._raw:
            with np.errstate(over="ignore"):
                np.copyto(self._raw, self._flat)
        return True

    def connect(self) -> None:
        """Attach if the stream is there. A wrong shape raises ValueError."""
        self._stream = stream = attach(self._name)  # Not read-only, or it could not be mended.
        if stream is None:
            return
        if math.prod(stream.shape) != self._raw.size or stream.dtype.kind not in "iuf":
            raise ValueError(
                f"stream {self._name!r} is {stream.dtype} of shape {stream.shape}, but the mask "
                f"needs {self._raw.size} real slopes"
            )
        same = stream.dtype == self._raw.dtype
        self._flat = self._raw if same else np.zeros(self._raw.size, stream.dtype)
        self._buffer = self._flat.reshape(stream.shape)
        # A frame that has only just been written counts. An old one would steer the mirror wrong.
        self.count = max(0, stream.count - (stream.age < 4 * PATIENCE))
        self.attachments += 1
        self._labelled = False

    def close(self) -> None:
        """Let go of the stream."""
        if self._stream is not None:
            self._stream.close()
        self._stream = None

    def _check(self) -> bool:
        found = _describe(self._name)
        if "damaged" in found:  # Nobody can open it until a process that has it takes the lock.
            with suppress(TimeoutError), self._stream.locked(timeout=0):
                pass
        elif found.get("instance_id") != self._stream.instance_id:
            self.close()
        else:
            _mend(self._stream)
        return False


class Output:
    """A stream that is written here: someone else's if it exists, and otherwise our own.

    A marker file records which one we made, and its lock says that we are alive. So after a
    kill, the next controller knows the leftover as its own, and two never write at once.
    """

    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        self._name, self._shape = name, shape
        self._stream: Any = None
        folder = "/dev/shm" if os.path.isdir("/dev/shm") else tempfile.gettempdir()
        self._path = Path(folder, f"frim-gpu-{hashlib.sha256(name.encode()).hexdigest()[:16]}")
        self._marker = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            fcntl.flock(self._marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._marker)
            raise ValueError(f"another controller is writing to stream {name!r}") from None

    def connect(self) -> Array | None:
        """Attach or create. Return what the stream holds, or None if its lock hides that."""
        if self._stream is not None:
            self._stream.close()
        self._stream = None
        self._stream = stream = attach(self._name)
        if stream and stream.gpu_enabled:  # A write from the host would reach only its copy.
            raise ValueError(f"the output stream {self._name!r} is on a GPU; {_MAKE_ON_HOST}")
        if stream and (
            math.prod(stream.shape) != math.prod(self._shape) or stream.dtype not in ("f4", "f8")
        ):
            if not self._is_ours():
                raise ValueError(
                    f"stream {self._name!r} is {stream.dtype} of shape {stream.shape}, but the "
                    f"output is float32 or float64 of shape {self._shape}"
                )
            stream.unlink()
            stream = None
        if stream is None:
            if "damaged" in _describe(self._name):
                if not os.pread(self._marker, 64, 0):
                    raise ValueError(f"stream {self._name!r} is damaged; create it again")
                pyshmem.unlink(self._name)
            self._stream = stream = pyshmem.create(self._name, shape=self._shape, notify=True)
            os.pwrite(self._marker, stream.instance_id.encode(), 0)
        self._identity = stream.instance_id
        self._cast = None if stream.dtype == np.float32 else np.zeros(math.prod(stream.shape))
        _mend(stream)
        with suppress(*_UNREADABLE):
            return stream.read(timeout=PATIENCE)
        # A killed writer left a mixture of two frames, which is still nearer than zero.
        with suppress(TimeoutError), stream.locked(timeout=PATIENCE):
            return stream.read(safe=False).copy()
        return None

    def replaced(self) -> bool:
        """Whether the name now belongs to another stream, as after a corrector's restart."""
        return generation(self._name) not in (self._identity, None)

    def write(self, values: Array, frame_id: int) -> float | None:
        """Publish, and return when. Return None if another process keeps the stream locked."""
        stream = self._stream
        if self._cast is not None:
            np.copyto(self._cast, values)
            values = self._cast
        try:
            stream.acquire(timeout=PATIENCE, poll_interval=1e-5)
        except TimeoutError:
            return None
        try:
            stream.write_locked(values.reshape(stream.shape), frame_id=frame_id)
        finally:
            stream.release()
        if stream.write_sequence % 2:  # Another writer was killed, and ours cannot be read.
            _mend(stream)
            return None
        return float(stream.write_time)

    def close(self) -> None:
        """Remove what is ours, and leave what is not."""
        if stream := self._stream:
            if self._is_ours() and generation(self._name) == stream.instance_id:
                with suppress(TimeoutError):  # Removing a locked stream would wait for ever.
                    with stream.locked(timeout=10 * PATIENCE):
                        pass
                    stream.unlink()
            stream.close()
        self._path.unlink(missing_ok=True)
        os.close(self._marker)

    def _is_ours(self) -> bool:
        return bool(os.pread(self._marker, 64, 0) == self._stream.instance_id.encode())
