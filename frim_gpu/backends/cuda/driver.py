"""What NVIDIA's driver says of this machine, without CuPy.

It needs only the standard library, so that the Makefile can run it before anything is installed.
As a script it prints the major version of CUDA to install, or nothing if there is no GPU.
"""

import ctypes
import sys
from typing import Any, NamedTuple

_NO_GPU = 34, 100  # The library is a stub, or there is no device.
_MAJOR, _MINOR = 75, 76  # The attributes of the compute capability.


class Driver(NamedTuple):
    """A driver, and its GPUs with their compute capabilities. If it has none, it cannot start."""

    version: tuple[int, int]  # The newest CUDA that it supports.
    gpus: list[tuple[str, tuple[int, int]]]

    def __str__(self) -> str:
        gpus = ", ".join(f"{name} (sm_{major}{minor})" for name, (major, minor) in self.gpus)
        major, minor = self.version
        return f"{gpus or 'a GPU that does not start'}, driver for CUDA {major}.{minor}"

    @property
    def toolkit(self) -> int:
        """The major version of CUDA to use. CUDA 13 compiles for nothing older than sm_75."""
        recent = all(capability >= (7, 5) for _, capability in self.gpus)
        return 13 if self.version >= (13, 0) and recent else 12


def find_driver() -> Driver | None:
    """Return the driver, or None on a machine with no NVIDIA GPU."""
    try:
        cuda = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None
    if (status := cuda.cuInit(0)) in _NO_GPU:
        return None

    def ask(function: Any, *arguments: int) -> int:
        answer = ctypes.c_int()
        function(ctypes.byref(answer), *arguments)
        return answer.value

    gpus = []
    for index in range(0 if status else ask(cuda.cuDeviceGetCount)):
        device = ask(cuda.cuDeviceGet, index)
        name = ctypes.create_string_buffer(256)
        cuda.cuDeviceGetName(name, len(name), device)
        major, minor = (ask(cuda.cuDeviceGetAttribute, key, device) for key in (_MAJOR, _MINOR))
        gpus.append((name.value.decode(errors="replace"), (major, minor)))
    version = ask(cuda.cuDriverGetVersion)
    return Driver((version // 1000, version % 1000 // 10), gpus) if gpus or status else None


if __name__ == "__main__":
    driver = find_driver()
    print(driver.toolkit if driver else "")
