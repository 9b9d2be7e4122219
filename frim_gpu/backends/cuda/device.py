"""A GPU through CuPy: finding it, compiling for it, and ordering work on its streams."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.protocol import BackendUnavailableError
from frim_gpu.support.checks import Array

OPTIONS = ("--std=c++17",)
REALS = {"float32": "float", "float64": "double"}
SOLVER = "block", "sweep", "tile", "patch", "coarse", "solve"

NOTHING, VALUES, PATCH = range(3)
"""What a block keeps in shared memory: nothing of size, a tile's values, or its whole patch."""


class Instance(NamedTuple):
    """One instantiation of the solver's template: its precision, and what is in shared memory."""

    dtype: str
    in_shared: int

    @property
    def name(self) -> str:
        index = "unsigned short" if self.in_shared else "unsigned"
        return f"solve<{REALS[self.dtype]}, {index}, {self.in_shared}>"


def kernel_source(names: Sequence[str] = SOLVER) -> str:
    """Return some files of kernels as one text."""
    package = Path(__file__).parents[2]
    folder = package / "kernels"  # Where the wheel puts them; in a checkout they are one up.
    folder = folder if folder.is_dir() else package.parent / "kernels"
    text = "\n".join((folder / f"{name}.cu").read_text("utf-8") for name in names)
    # CuPy writes the source out in the locale's encoding, and the comments hold formulas.
    return text.encode("ascii", "replace").decode()


class Device:
    """One GPU. Use its methods inside `with device.context:`."""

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
        self.cupy, self.pinned = cupy, cupyx.empty_pinned
        self.context = cupy.cuda.Device(index)
        self.properties = cupy.cuda.runtime.getDeviceProperties(self.context.id)
        if not self.properties["cooperativeLaunch"]:
            raise BackendUnavailableError("this GPU cannot make cooperative launches")
        with self.context:
            self._stream = cupy.cuda.get_current_stream()
            self._handover = cupy.cuda.Event(disable_timing=True)
        self._uploads: list[Any] = []

    def __str__(self) -> str:
        p = self.properties
        return (
            f"{p['name'].decode()}, sm_{p['major']}{p['minor']}, {p['multiProcessorCount']} SMs, "
            f"{p['sharedMemPerBlockOptin'] // 1024} KB shared"
        )

    def stream(self) -> Any:
        """Return the caller's stream, after making it wait for our work on any other."""
        current = self.cupy.cuda.get_current_stream()
        if current.ptr != self._stream.ptr:
            self._handover.record(self._stream)
            current.wait_event(self._handover)
            self._stream = current
        return current

    def upload(self, array: Array, dtype: Any) -> Any:
        """Copy an array to the device, where it lives as long as this object."""
        # A struct holds only the address, so the array must be kept alive here.
        self._uploads.append(self.cupy.asarray(np.ascontiguousarray(array, dtype)))
        return self._uploads[-1]

    def upload_records(self, records: Array) -> Any:
        """Do the same with a structured array, as bytes."""
        return self.upload(records.view(np.uint8), np.uint8)

    def module(self, files: Sequence[str], names: list[str], cooperative: bool = False) -> Any:
        """Return a module with these instantiations of the templates in some files."""
        return self.cupy.RawModule(
            code=kernel_source(files),
            options=OPTIONS,
            name_expressions=names,
            enable_cooperative_groups=cooperative,
        )

    def compile(self, instance: Instance) -> Any:
        """Return a solver that may use all of a block's shared memory."""
        kernel = self.module(SOLVER, [instance.name], cooperative=True).get_function(instance.name)
        kernel.max_dynamic_shared_size_bytes = self.properties["sharedMemPerBlockOptin"]
        return kernel

    def resident_blocks(self, kernel: Any, threads: int, shared_bytes: int) -> int:
        """Return how many blocks can run at once."""
        occupancy = self.cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
        each = occupancy(kernel.kernel.ptr, threads, shared_bytes)
        return int(each * self.properties["multiProcessorCount"])
