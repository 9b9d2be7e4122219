"""The few CuPy calls that the back end makes, on emulated devices."""

import ctypes
import re
import sys
import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np

from tests.emulator import compiler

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

    def __init__(self, order="shuffled", sanitise=False, **properties):
        self.order, self.sanitise = order, sanitise
        self.properties = PROPERTIES | properties
        self.device, self.stream = 0, Stream(0)
        self.counts, self.launches, self.waits = Counter(), [], []
        self.destroyed, self.busy = set(), False
        self.compute_type, self.memory = 0, 2**34
        self.allocated = 0
        self.edit = lambda code: code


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
        self._values, self.device = values, device
        self.shape, self.dtype, self.flags = values.shape, values.dtype, values.flags
        self.ndim, self.size = values.ndim, values.size
        self.data = SimpleNamespace(ptr=values.ctypes.data, device_id=device.id)
        self.__cuda_array_interface__ = values.__array_interface__

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._values)

    def __getitem__(self, key):
        return ndarray(self._values[key], self.device)

    def reshape(self, *shape):
        return ndarray(self._values.reshape(*shape), self.device)

    @property
    def T(self):
        return ndarray(self._values.T, self.device)

    def fill(self, value):
        assert value == 0, "any other value would compile a kernel"
        self._values.fill(value)

    def set(self, arr, stream=None):
        self._transfer(arr, "to device")
        self._values[...] = arr

    def get(self, stream=None, order="C", out=None, blocking=True):
        out = np.empty(self.shape, self.dtype) if out is None else out
        self._transfer(out, "to host")
        out[...] = self._values
        return out

    def _transfer(self, host, direction):
        assert (host.dtype, host.shape) == (self.dtype, self.shape)
        assert host.flags.c_contiguous
        assert self.flags.c_contiguous
        machine.counts[direction] += 1


def empty_pinned(shape, dtype=float, order="C"):
    machine.counts["allocations"] += 1
    values = np.empty(shape, dtype)
    machine.allocated += values.nbytes
    values.reshape(-1).view(np.uint8)[:] = 0xFF  # NaN, so that reading it shows.
    return values


def empty(shape, dtype=float, order="C"):
    return ndarray(empty_pinned(shape, dtype), Device())


def zeros(shape, dtype=float, order="C"):
    array = empty(shape, dtype)
    array.fill(0)
    return array


def asarray(a, dtype=None, order=None):
    array = empty(a.shape, dtype or a.dtype)
    array._values[...] = a
    return array


def from_dlpack(array, *, device=None, copy=None):
    return array.__dlpack__(stream=machine.stream.ptr)  # The stand-in's capsule is the array.


def copyto(dst, src, casting="same_kind", where=None):
    np.copyto(dst._values, src._values, casting)


class Device:
    def __init__(self, device=None):
        self.id, self._previous = machine.device if device is None else device, []

    def __enter__(self):
        self._previous.append(machine.device)
        machine.device = self.id

    def __exit__(self, *_):
        machine.device = self._previous.pop()


class Stream:
    def __init__(self, ptr):
        self.ptr = ptr

    def wait_event(self, event):
        machine.waits.append((self.ptr, event.stream.ptr))

    def synchronize(self):
        machine.counts["synchronisations"] += 1


class Event:
    def __init__(self, block=False, disable_timing=False, interprocess=False):
        self.stream = None

    def record(self, stream=None):
        self.stream = stream or machine.stream
        assert self.stream.ptr not in machine.destroyed

    @property
    def done(self):
        return not machine.busy

    def synchronize(self):
        assert self.stream is not None


def get_elapsed_time(start_event, end_event):
    return float("nan")  # The emulator never gives a speed.


def dot(a, b, out=None):
    np.dot(a._values, b._values, out._values)


def get_compute_type(dtype):
    return machine.compute_type


def set_compute_type(dtype, compute_type):
    machine.compute_type = compute_type


def multiply(*arrays):
    np.multiply(*(array._values for array in arrays))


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
        self._bound = int(re.search(r"MAX_THREADS = (\d+)", module.code)[1])
        self.kernel = SimpleNamespace(ptr=id(self))
        self.max_dynamic_shared_size_bytes = 48 * 1024
        machine.counts["compilations"] += 1
        _KERNELS[id(self)] = self

    def _run(self, blocks, threads, shared, stream, parameters):
        self._refuse_if_invalid(blocks, threads, shared, stream)
        shape = [blocks, threads, shared, self._module.cooperative]
        shape += [ORDERS.index(machine.order), len(machine.launches)]
        barriers, shape = (ctypes.c_long * 2)(), (ctypes.c_long * 6)(*shape)
        if error := self._library.launch(ctypes.c_void_p(parameters), shape, barriers):
            raise RuntimeError(error.decode())
        record = {"name": self._name, "blocks": blocks, "threads": threads, "shared": shared}
        record |= {"stream": stream, "device": machine.device}
        machine.launches.append(
            SimpleNamespace(**record, block_barriers=barriers[0], grid_barriers=barriers[1])
        )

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
    _KERNELS[f]._run(grid_dim_x, block_dim_x, shared_mem_bytes, stream, kernel_params)


def namespace(*members, **named):
    return SimpleNamespace(**{member.__name__: member for member in members}, **named)


cupyx = namespace(empty_pinned)
cupy = namespace(
    *(ndarray, empty, zeros, asarray, from_dlpack, copyto, dot, multiply, RawModule, RawKernel),
    get_default_memory_pool=get_default_memory_pool,
    cuda=namespace(
        *(Device, Stream, Event, get_current_stream, get_elapsed_time),
        runtime=namespace(getDeviceCount, getDeviceProperties, memGetInfo),
        driver=namespace(occupancyMaxActiveBlocksPerMultiprocessor, launchCooperativeKernel),
    ),
    _core=namespace(
        _routines_linalg=namespace(get_compute_type, set_compute_type, COMPUTE_TYPE_TF32=7)
    ),
    __name__="cupy",
    __version__="14.2.0",
)
