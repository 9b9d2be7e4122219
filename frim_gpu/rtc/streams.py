"""The shared-memory streams, through their producers' stalls, restarts and crashes."""

import fcntl
import hashlib
import math
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.support.checks import Array

try:
    import pyshmem
except ImportError as error:
    raise ImportError("streams need pyshmem: install frim-gpu's 'rtc' extra") from error

TIMEOUT = 0.05
"""The seconds that a wait lasts, and so the time that it takes to notice a signal."""

Accept = Callable[[tuple[int, ...], np.dtype], Array]
"""Given a stream's shape and type, it returns the array that frames are copied to."""

_MAKE_ON_HOST = "create it with no gpu_device"
UNREADABLE = TimeoutError, pyshmem.InconsistentStreamError, pyshmem.StaleStreamError


def attach(name: str, readonly: bool = False) -> Any:
    """Open a stream, or return None if it is absent or only half made."""
    try:
        return pyshmem.open(name, gpu_device=False, readonly=readonly)
    except (FileNotFoundError, ValueError, pyshmem.StaleStreamError):
        description = _describe(name)
    if description.get("gpu_enabled") and not description["cpu_mirror"]:
        raise ValueError(f"stream {name!r} is on a GPU only; {_MAKE_ON_HOST}")
    return None


def create_for(name: str, frame: Array) -> Any:
    """Make a stream for frames like this one, which goes when it is closed."""
    pyshmem.unlink_quiet(name)
    return pyshmem.create(name, shape=frame.shape, dtype=frame.dtype, notify=True, auto_unlink=True)


def image_shape(name: str) -> tuple[int, ...] | None:
    """Return the rows and the columns of a stream, if it is there and has those."""
    sides = tuple(n for n in _describe(name).get("shape", ()) if n > 1)
    return sides if len(sides) == 2 else None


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


def _mend(stream: pyshmem.SharedMemory) -> None:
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

    present = (True,)

    def __init__(self, name: str, accept: Accept, spin: float) -> None:
        self._name = name
        self._accept = accept
        self.spin = spin
        self._stream: Any = None
        self.count = 0
        self.skipped = 0
        self.time = 0.0
        self.attachments = 0
        self.frame_id = 0
        self.is_labelled = False

    @property
    def restarts(self) -> int:
        """How often the stream was made again."""
        return max(0, self.attachments - 1)

    @property
    def is_attached(self) -> bool:
        """Whether the stream is there."""
        return self._stream is not None

    @property
    def has_news(self) -> bool:
        """Whether there is a frame to `take`."""
        return self._stream is not None and self._stream.count != self.count

    def read(self) -> bool:
        """Wait briefly for a new frame, copy it, and return whether there was one."""
        if self._stream is None:
            self.connect()
        if self._stream is None:
            time.sleep(TIMEOUT)
            return False
        # Waking from a sleep takes longer than a frame's work, so poll while frames are coming.
        while self._stream.count == self.count and 0 <= time.time() - self.time < self.spin:
            pass
        try:
            if self._stream.count == self.count:
                self._stream.wait_for_count(after=self.count, timeout=TIMEOUT)
        except TimeoutError:
            return self._check()
        except UNREADABLE:
            pass
        else:
            if self.take(TIMEOUT):
                return True
        time.sleep(TIMEOUT / 10)  # Its writer died in the middle of a frame.
        return self._check()

    def take(self, timeout: float) -> bool:
        """Copy the newest frame, and return whether it was whole and new."""
        try:
            frame = self._stream.read_publication(timeout=timeout, out=self._buffer)
        except UNREADABLE:
            return False
        if frame.count <= self.count:  # A frame half written, in a stream that needs mending.
            return False
        self.skipped = frame.count - self.count - 1
        self.count = frame.count
        self.time = frame.write_time
        self.is_labelled = self.is_labelled or frame.frame_id != 0
        self.frame_id = frame.frame_id if self.is_labelled else frame.count
        if self._flat is not self._raw:
            with np.errstate(over="ignore"):
                np.copyto(self._raw, self._flat)
        return True

    def revive(self) -> None:
        """Mend a silent stream, or attach to the one that now has its name."""
        if self._stream is not None:
            self._check()
        if self._stream is None:
            self.connect()

    def connect(self) -> None:
        """Attach if the stream is there. A wrong shape raises ValueError."""
        self._stream = stream = attach(self._name)  # Not read-only, or it could not be mended.
        if stream is None:
            return
        self._take_buffer()
        # A frame that has only just been written counts. An old one would steer the mirror wrong.
        self.count = max(0, stream.count - (stream.age < 4 * TIMEOUT))
        self.attachments += 1
        self.is_labelled = False

    def redirect(self, accept: Accept) -> None:
        """Copy the next frames to another array."""
        self._accept = accept
        if self._stream is not None:
            self._take_buffer()

    def close(self) -> None:
        """Let go of the stream."""
        if self._stream is not None:
            self._stream.close()
        self._stream = None

    def _take_buffer(self) -> None:
        stream = self._stream
        try:
            self._raw = self._accept(stream.shape, stream.dtype)
        except ValueError as error:
            actual = f"stream {self._name!r} is {stream.dtype} of shape {stream.shape}"
            raise ValueError(f"{actual}, but {error}") from error
        same = stream.dtype == self._raw.dtype
        self._flat = self._raw if same else np.zeros(self._raw.size, stream.dtype)
        self._buffer = self._flat.reshape(stream.shape)

    def _check(self) -> bool:
        description = _describe(self._name)
        if "damaged" in description:  # Nobody can open it until one who has it takes the lock.
            with suppress(TimeoutError), self._stream.locked(timeout=0):
                pass
        elif description.get("instance_id") != self._stream.instance_id:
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
        self._name = name
        self._shape = shape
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
        with suppress(*UNREADABLE):
            return stream.read(timeout=TIMEOUT)
        # A killed writer left a mixture of two frames, which is still nearer than zero.
        with suppress(TimeoutError), stream.locked(timeout=TIMEOUT):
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
            stream.acquire(timeout=TIMEOUT, poll_interval=1e-5)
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
                    with stream.locked(timeout=10 * TIMEOUT):
                        pass
                    stream.unlink()
            stream.close()
        self._path.unlink(missing_ok=True)
        os.close(self._marker)

    def _is_ours(self) -> bool:
        return bool(os.pread(self._marker, 64, 0) == self._stream.instance_id.encode())


class Outputs:
    """Each mirror's stream, written as one `Output` is."""

    def __init__(self, shapes: dict[str, tuple[int, ...]], values: Array) -> None:
        """The streams, by their names, take their parts of `values` in turn."""
        with ExitStack() as stack:
            self._outputs = [stack.enter_context(closing(Output(*item))) for item in shapes.items()]
            self.close = stack.pop_all().close
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        self._parts = list(zip(self._outputs, np.split(values, ends[:-1]), strict=True))
        self._next = 0

    def connect(self) -> Array | None:
        """Return what they all hold, or None if a lock hides that."""
        held = [output.connect() for output in self._outputs]
        whole = [values.ravel() for values in held if values is not None]
        return np.concatenate(whole) if len(whole) == len(held) else None

    def replaced(self) -> bool:
        """Whether any name now belongs to another stream."""
        return any(output.replaced() for output in self._outputs)

    def write(self, frame_id: int) -> float | None:
        """Return when the last was published. After None, a call goes on from the locked one."""
        while True:
            output, values = self._parts[self._next]
            if (published := output.write(values, frame_id)) is None:
                return None
            self._next = (self._next + 1) % len(self._parts)
            if not self._next:
                return published
