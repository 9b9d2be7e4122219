"""A GPU through CuPy: finding it, compiling for it, and ordering work on its streams."""

import os
import threading
import weakref
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.protocol import BackendUnavailableError
from frim_gpu.support.checks import Array

OPTIONS = ("--std=c++17",)
REALS = {"float32": "float", "float64": "double"}
_COMMON, _MODELS = ("block", "operator"), ("slopes", "sensor", "rays", "stars")
_SOLVER, _LAW = ("sweep", "tile", "patch", "coarse", "team", *_MODELS, "solve"), ("guard", "law")
SOURCES = {
    "solve": _SOLVER,
    "control": (*_SOLVER, *_LAW, "control"),
    "prepare": _LAW,
    "centroids": ("exposure", "centroids"),
    "pyramid": ("exposure", "pyramid"),
}
"""The files of each kernel."""

NOTHING, VALUES, VECTORS, PATCH = range(4)
"""What a block keeps in shared memory: nothing of size, a tile's values, vectors too, or all."""

LEVELS = {"Sensor": (NOTHING, VALUES, PATCH), "Stars": (NOTHING, VALUES, VECTORS)}
"""Those that each measurement model is compiled for."""


class Instance(NamedTuple):
    """One instantiation of a template: its precision, and what is in shared memory."""

    dtype: str
    in_shared: int
    model: str = "Sensor"
    kernel: str = "solve"  # Or "control", which has the law around it.

    @property
    def name(self) -> str:
        index = "unsigned short" if self.in_shared else "unsigned"
        return f"{self.kernel}<{REALS[self.dtype]}, {index}, {self.in_shared}, {self.model}>"


def kernel_source(kernel: str = "solve") -> str:
    """Return the files of a kernel, or of an instantiation of one, as one text."""
    names = _COMMON + SOURCES[kernel.partition("<")[0]]
    package = Path(__file__).parents[2]
    folder = package / "kernels"  # Where the wheel puts them; in a checkout they are one up.
    folder = folder if folder.is_dir() else package.parent / "kernels"
    text = "\n".join((folder / f"{name}.cu").read_text("utf-8") for name in names)
    # CuPy writes the source out in the locale's encoding, and the comments hold formulas.
    return text.encode("ascii", "replace").decode()


class _Caller(threading.local):
    """A thread's own dealings with a device."""

    def __init__(self) -> None:
        self.depth = 0
        self.token = object()  # A thread's number may go to a later one.


class Device:
    """One GPU. Use its methods inside `with device as stream:`."""

    def __init__(self, index: int | None) -> None:
        try:
            import cupy
            import cupyx
        except ImportError as error:
            raise BackendUnavailableError(
                f"CuPy cannot be imported ({error}); install the 'cuda12' or 'cuda13' extra"
            ) from error
        if tuple(map(int, cupy.__version__.split(".")[:2])) < (14, 2):
            raise BackendUnavailableError(f"CuPy 14.2 is needed, and {cupy.__version__} is here")
        try:
            count = cupy.cuda.runtime.getDeviceCount()
        except RuntimeError as error:
            raise BackendUnavailableError(f"no usable CUDA device: {error}") from error
        if (index or 0) >= count:
            raise BackendUnavailableError(f"no CUDA device {index or 0}: there are {count}")
        self.cupy = cupy
        self.pinned = cupyx.empty_pinned
        self._context = cupy.cuda.Device(index)
        self.id = self._context.id
        self.properties = cupy.cuda.runtime.getDeviceProperties(self.id)
        if not self.properties["cooperativeLaunch"]:
            raise BackendUnavailableError("this GPU cannot make cooperative launches")
        with self._context:
            self.stream = cupy.cuda.get_current_stream()
            self._handover = cupy.cuda.Event(disable_timing=True)
            self._handover.record(self.stream)
        self._caller = _Caller()
        self._last_caller = self._caller.token
        self._borrowed: list[Any] = []
        self._kernels: dict[str, Any] = {}
        self._kept: deque[tuple[Any, list[Any]]] = deque()

    def __str__(self) -> str:
        p = self.properties
        return (
            f"{p['name'].decode()}, sm_{p['major']}{p['minor']}, {p['multiProcessorCount']} SMs, "
            f"{p['sharedMemPerBlockOptin'] // 1024} KB shared"
        )

    def __enter__(self) -> Any:
        """Make it current. Return the caller's stream, which now follows our work on any other."""
        caller = self._caller
        if caller.depth:
            caller.depth += 1
            return self.stream
        self._context.__enter__()
        is_another_thread = caller.token is not self._last_caller
        if is_another_thread:  # It may have no context, and the driver's own launch makes none.
            self.cupy.cuda.runtime.setDevice(self.id)
            self._last_caller = caller.token
        current = self.cupy.cuda.get_current_stream(self.id)
        # The per-thread default stream is one object, which names another stream in each thread.
        if current is not self.stream or is_another_thread:
            if not self.stream.ptr:
                self._handover.record(self.stream)
            current.wait_event(self._handover)
            self.stream = current
        caller.depth = 1
        return current

    def __exit__(self, *_: object) -> None:
        caller = self._caller
        caller.depth -= 1
        if caller.depth:
            return
        # Only the default stream is sure to be there next time, so mark our place in any other.
        if self.stream.ptr:
            self._handover.record(self.stream)
        if self._borrowed:
            self._kept.append((self.event(), self._borrowed))
            self._borrowed = []
        while self._kept and self._kept[0][0].done:
            self._kept.popleft()
        self._context.__exit__(None, None, None)

    def event(self) -> Any:
        """Return one that marks the work so far."""
        event = self.cupy.cuda.Event(disable_timing=True)
        event.record(self.stream)
        return event

    def borrow(self, view: Any) -> None:
        """Hold on to another library's array, until the work of this `with` block is done."""
        self._borrowed.append(view)

    def mapped(self, owner: object, length: int) -> Array:
        """Return zeros on the host, which kernels may write for as long as `owner` queues them."""
        values = self.pinned((length,), np.float64)
        values.fill(0)
        weakref.finalize(owner, _free_when_idle, self._context, os.getpid(), values).atexit = False
        return values

    def upload(self, array: Array) -> Any:
        """Copy an array to the device, as bytes if it has records. A spare value follows it."""
        flat = array.reshape(-1).view(np.uint8) if array.dtype.names else array.reshape(-1)
        return self.cupy.asarray(np.append(flat, np.zeros(1, flat.dtype)))

    def compile(self, name: str) -> Any:
        """Return an instantiation of a kernel, which may use all of a block's shared memory."""
        if name not in self._kernels:
            kernel = self._kernels[name] = self.cupy.RawModule(
                code=kernel_source(name),
                options=OPTIONS,
                name_expressions=[name],
                enable_cooperative_groups=True,
            ).get_function(name)
            kernel.max_dynamic_shared_size_bytes = self.properties["sharedMemPerBlockOptin"]
        return self._kernels[name]

    def check_room(self, needed: int) -> None:
        """Refuse a problem whose arrays, of this many bytes, would not fit."""
        free = (
            self.cupy.cuda.runtime.memGetInfo()[0]
            + self.cupy.get_default_memory_pool().free_bytes()
        )
        if needed > free:
            raise BackendUnavailableError(
                f"the problem needs {needed / 1e6:.3g} MB of GPU memory, and only "
                f"{free / 1e6:.3g} MB is free"
            )

    def resident_blocks(self, kernel: Any, threads: int, shared_bytes: int) -> int:
        """Return how many blocks can run at once."""
        occupancy = self.cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
        each = occupancy(kernel.kernel.ptr, threads, shared_bytes)
        return int(each * self.properties["multiProcessorCount"])


def _free_when_idle(context: Any, process: int, _: Array) -> None:
    """CuPy would hand pinned memory out again at once, with frames still to write to it."""
    if os.getpid() == process:  # A GPU cannot be used after a fork.
        context.synchronize()
