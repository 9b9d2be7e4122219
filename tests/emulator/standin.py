"""The few CuPy calls that the back end makes, on emulated devices.

They keep the rules of a real driver. A launch needs its thread to have a context, and it runs only
when the host waits. Pinned memory is used again as soon as it is freed.
"""

import ctypes
import re
import sys
import threading
import weakref
from collections import Counter
from functools import partial
from types import SimpleNamespace

import numpy as np

from tests.emulator import compiler
from tests.emulator.driver import PinnedPool, Queue

ORDERS = ("forward", "reverse", "shuffled")
PROPERTIES = {
    "name": b"emulator",
    "major": 8,
    "minor": 0,
    "multiProcessorCount": 3,
    "sharedMemPerBlockOptin": 99 * 1024,
    "cooperativeLaunch": 1,
}


class Machine:
    """The settings of the emulation, and a record of what it was asked to do."""

    def __init__(self, order="shuffled", sanitise=False, depth=1024, **properties):
        self.order, self.sanitise = order, sanitise
        self.properties = PROPERTIES | properties
        self.device, self.stream = 0, Stream(0)
        self.counts, self.launches, self.waits = Counter(), [], []
        self.destroyed = set()
        self.queue = Queue(depth)
        self.pool = PinnedPool()
        self.thread = threading.local()
        self.compute_type, self.memory = 0, 2**34
        self.allocated = 0
        self.edit = lambda code: code

    def bind(self):
        """Give this thread a context, as most calls of the runtime do."""
        self.thread.has_context = True

    def put(self, work):
        self.bind()
        self.queue.put(work)

    def synchronize(self):
        self.bind()
        self.counts["synchronisations"] += 1
        self.queue.wait()


machine = None


def install(monkeypatch, **settings):
    """Put the stand-in where `import cupy` finds it, and return its machine."""
    monkeypatch.setattr(sys.modules[__name__], "machine", Machine(**settings))
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setitem(sys.modules, "cupyx", cupyx)
    return machine


class ndarray:
    """Device memory. Like CuPy's, it refuses to become a NumPy array unasked."""

    def __init__(self, values, device):
        self._memory = values
        self._queue = machine.queue
        self.device = device
        self.shape, self.dtype, self.flags = values.shape, values.dtype, values.flags
        self.ndim, self.size = values.ndim, values.size
        self.data = SimpleNamespace(ptr=values.ctypes.data, device_id=device.id)
        self.__cuda_array_interface__ = values.__array_interface__

    def __del__(self):
        self._queue.hold(self._memory)

    @property
    def _values(self):
        """For a test to look at."""
        self._queue.wait()
        return self._memory

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._memory)

    def __getitem__(self, key):
        return ndarray(self._memory[key], self.device)

    def reshape(self, *shape):
        return ndarray(self._memory.reshape(*shape), self.device)

    @property
    def T(self):
        return ndarray(self._memory.T, self.device)

    def fill(self, value):
        assert value == 0, "any other value would compile a kernel"
        machine.put(partial(self._memory.fill, value))

    def set(self, arr, stream=None):
        self._transfer(arr, "to device")
        pinned = machine.pool.unleased(arr)  # Only from that is the copy made later.
        machine.put(partial(np.copyto, self._memory, arr.copy() if pinned is None else pinned))

    def get(self, stream=None, order="C", out=None, blocking=True):
        out = np.empty(self.shape, self.dtype) if out is None else out
        self._transfer(out, "to host")
        machine.bind()
        out[...] = self._values
        return out

    def _transfer(self, host, direction):
        assert (host.dtype, host.shape) == (self.dtype, self.shape)
        assert host.flags.c_contiguous
        assert self.flags.c_contiguous
        machine.counts[direction] += 1


def _count(values):
    machine.counts["allocations"] += 1
    machine.allocated += values.nbytes
    return values


def empty_pinned(shape, dtype=float, order="C"):
    return _count(machine.pool.empty(shape, dtype))


def empty(shape, dtype=float, order="C"):
    values = _count(np.empty(shape, dtype))
    values.reshape(-1).view(np.uint8)[:] = 0xFF  # NaN, so that reading it shows.
    return ndarray(values, Device())


def zeros(shape, dtype=float, order="C"):
    array = empty(shape, dtype)
    array.fill(0)
    return array


def asarray(a, dtype=None, order=None):
    array = empty(a.shape, dtype or a.dtype)
    staging = machine.pool.empty(array.shape, array.dtype)
    staging[...] = a
    machine.put(partial(np.copyto, array._memory, staging))
    return array


def from_dlpack(array, *, device=None, copy=None):
    return array.__dlpack__(stream=machine.stream.ptr)  # The stand-in's capsule is the array.


def copyto(dst, src, casting="same_kind", where=None):
    source = getattr(src, "_memory", src)
    where = True if where is None else where._memory
    machine.put(partial(_quietly, np.copyto, dst._memory, source, casting, where))


def isnan(*arrays):
    result = empty(arrays[0].shape, bool)
    machine.put(partial(np.isnan, arrays[0]._memory, result._memory))
    return result


def _quietly(function, *arguments):
    with np.errstate(all="ignore"):
        function(*arguments)


class Device:
    def __init__(self, device=None):
        self.id, self._previous = machine.device if device is None else device, []
        self._machine = machine  # A finalizer may wait on it after its test has ended.

    def __enter__(self):
        self._previous.append(machine.device)
        machine.device = self.id

    def __exit__(self, *_):
        setDevice(self._previous.pop())

    def synchronize(self):
        self._machine.synchronize()


def setDevice(device):
    machine.bind()
    machine.device = device


class Stream:
    def __init__(self, ptr):
        self.ptr = ptr

    def wait_event(self, event):
        machine.bind()
        machine.waits.append((self.ptr, event.stream.ptr))

    def synchronize(self):
        machine.synchronize()


class Event:
    def __init__(self, block=False, disable_timing=False, interprocess=False):
        self.stream = None
        self._place = 0

    def record(self, stream=None):
        self.stream = stream or machine.stream
        assert self.stream.ptr not in machine.destroyed
        machine.bind()
        self._place = machine.queue.issued

    @property
    def done(self):
        return machine.queue.done >= self._place

    def synchronize(self):
        machine.queue.wait(self._place)


def get_elapsed_time(start_event, end_event):
    return float("nan")  # The emulator never gives a speed.


def dot(a, b, out=None):
    machine.put(partial(np.dot, a._memory, b._memory, out._memory))


def get_compute_type(dtype):
    return machine.compute_type


def set_compute_type(dtype, compute_type):
    machine.compute_type = compute_type


def multiply(*arrays):
    machine.put(partial(np.multiply, *(array._memory for array in arrays)))


def get_current_stream(device_id=-1):
    return machine.stream


def memGetInfo():
    return machine.memory, machine.memory


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


def getDeviceCount():
    return 2


def getDeviceProperties(device):
    return machine.properties


def occupancyMaxActiveBlocksPerMultiprocessor(func, blockSize, dynamicSMemSize):
    shared = machine.properties["sharedMemPerBlockOptin"] // max(dynamicSMemSize, 1)
    return min(1024 // blockSize, shared, 2)


class RawModule:
    def __init__(
        self, code=None, *, options=(), enable_cooperative_groups=False, name_expressions=None
    ):
        self.code, self.names = machine.edit(code), name_expressions
        self.cooperative = enable_cooperative_groups

    def get_function(self, name):
        assert name in self.names
        return RawKernel(self, name)


class RawKernel:
    def __init__(self, module, name):
        self._library = compiler.build(module.code, name, machine.sanitise)
        self._module, self._name, self._device = module, name, machine.device
        self._machine = machine  # A finalizer may run its launches after its test has ended.
        self._bound = int(re.search(r"MAX_THREADS = (\d+)", module.code)[1])
        self.kernel = SimpleNamespace(ptr=id(self))
        self.max_dynamic_shared_size_bytes = 48 * 1024
        machine.counts["compilations"] += 1
        _KERNELS[id(self)] = self

    def _launch(self, blocks, threads, shared, stream, parameters):
        """Copy the arguments, and return."""
        self._refuse_if_invalid(blocks, threads, shared, stream)
        sizes = [int(size) for size in self._library.signature().split()]
        sources = (ctypes.c_void_p * len(sizes)).from_address(parameters)
        pairs = zip(sources, sizes, strict=True)
        copies = [ctypes.create_string_buffer(ctypes.string_at(*pair)) for pair in pairs]
        launch = SimpleNamespace(name=self._name, blocks=blocks, threads=threads, shared=shared)
        launch.stream = stream
        launch.device = machine.device
        machine.launches.append(launch)

        def run():
            table = (ctypes.c_void_p * len(sizes))(*map(ctypes.addressof, copies))
            barriers = self._run(blocks, threads, shared, stream, ctypes.addressof(table))
            launch.block_barriers, launch.grid_barriers = barriers

        machine.queue.put(run)

    def _run(self, blocks, threads, shared, stream, parameters):
        self._machine.queue.wait()
        shape = [blocks, threads, shared, self._module.cooperative]
        shape += [ORDERS.index(self._machine.order), self._machine.queue.done]
        barriers = (ctypes.c_long * 2)()
        arguments = ctypes.c_void_p(parameters), (ctypes.c_long * 6)(*shape), barriers
        if error := self._library.launch(*arguments):
            raise RuntimeError(error.decode())
        return barriers

    def _refuse_if_invalid(self, blocks, threads, shared, stream):
        each = occupancyMaxActiveBlocksPerMultiprocessor(0, max(threads, 1), shared)
        resident = each * machine.properties["multiProcessorCount"]
        allowed = self.max_dynamic_shared_size_bytes
        faults = {
            "invalid block size": not 0 < threads <= self._bound or threads % 32,
            "empty grid": blocks < 1,
            "too much shared memory": not (
                shared <= allowed <= max(machine.properties["sharedMemPerBlockOptin"], 48 * 1024)
            ),
            "cooperative launch too large": blocks > resident,
            "no context in this thread": not hasattr(machine.thread, "has_context"),
            "wrong device": self._device != machine.device,
            "a destroyed stream": stream in machine.destroyed,
        }
        for fault, present in faults.items():
            if present:
                raise RuntimeError(f"launch refused: {fault}")


_KERNELS = weakref.WeakValueDictionary()


def launchCooperativeKernel(
    f,
    grid_dim_x,
    grid_dim_y,
    grid_dim_z,
    block_dim_x,
    block_dim_y,
    block_dim_z,
    shared_mem_bytes,
    stream,
    kernel_params,
):
    assert grid_dim_y == grid_dim_z == block_dim_y == block_dim_z == 1
    _KERNELS[f]._launch(grid_dim_x, block_dim_x, shared_mem_bytes, stream, kernel_params)


def namespace(*members, **named):
    return SimpleNamespace(**{member.__name__: member for member in members}, **named)


cupyx = namespace(empty_pinned)
cupy = namespace(
    *(ndarray, empty, zeros, asarray, from_dlpack, copyto, dot, multiply, isnan),
    *(RawModule, RawKernel),
    get_default_memory_pool=get_default_memory_pool,
    cuda=namespace(
        *(Device, Stream, Event, get_current_stream, get_elapsed_time),
        runtime=namespace(getDeviceCount, getDeviceProperties, memGetInfo, setDevice),
        driver=namespace(occupancyMaxActiveBlocksPerMultiprocessor, launchCooperativeKernel),
    ),
    _core=namespace(
        _routines_linalg=namespace(get_compute_type, set_compute_type, COMPUTE_TYPE_TF32=7)
    ),
    __name__="cupy",
    __version__="14.2.0",
)
