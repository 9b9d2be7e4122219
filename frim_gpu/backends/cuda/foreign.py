"""GPU arrays of other libraries, such as PyTorch and JAX, which CuPy can view where they lie."""

import ctypes
import sys
from typing import Any

import numpy as np

_DLPACK_GPU = 2, 13  # CUDA memory, and managed memory.
_FLAGS_OFFSET, _READ_ONLY = 24, 1  # In DLPack's DLManagedTensorVersioned.


def on_gpu(array: Any) -> bool:
    """Whether `array` lies in a GPU's memory."""
    if type(array) is np.ndarray:
        return False
    if hasattr(array, "__dlpack_device__"):
        return array.__dlpack_device__()[0] in _DLPACK_GPU
    return hasattr(array, "__cuda_array_interface__")


def is_writable(array: Any) -> bool:
    """Whether its library lets others write to it. CuPy does not look."""
    if hasattr(array, "__cuda_array_interface__"):
        return not array.__cuda_array_interface__["data"][1]
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    contents = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    try:
        capsule = array.__dlpack__(max_version=(1, 0))
        address = contents(capsule, b"dltensor_versioned")
    except (TypeError, ValueError):  # Before version 1, no read-only array could be exported.
        return True
    return not ctypes.c_uint64.from_address(address + _FLAGS_OFFSET).value & _READ_ONLY


def wait_for(array: Any, ours: Any) -> bool:
    """Make the current stream of an array's library wait for CuPy's. Return whether it could.

    DLPack has no call for that, but it is what a library does when it imports one of our arrays.
    """
    library: Any = sys.modules.get(type(array).__module__.partition(".")[0])
    if hasattr(array, "__array_namespace__"):
        library = array.__array_namespace__()
    if not hasattr(library, "from_dlpack"):
        return False
    library.from_dlpack(ours)
    return True
