"""The host side of the control law on a GPU. `backends/law.py` says what it does."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from frim_gpu.backends import guard, law
from frim_gpu.backends.cuda.device import REALS, Device
from frim_gpu.backends.cuda.structs import struct
from frim_gpu.backends.law import Law, Solve
from frim_gpu.backends.state import BATCH, RATES, TRACE
from frim_gpu.support.checks import Array
from frim_gpu.system.operators import Configuration, Operator

SOURCES = "block", "control"
THREADS = 128

_LONG_ROW = 64  # From this many entries on, a warp shares a row of a product.
_GUARD = "decay", "rate", "excess", "growth", "patience", "swing", "steady", "working", "keep"
_CONSTANTS = "largest_tilt", "least_trust", "largest_offset", "recent", "unsteady"
_DOUBLE = np.dtype(np.float64)


def kernel_names(dtype: str) -> list[str]:
    """Return the instantiation of each kernel in a precision."""
    return [f"{name}<{REALS[dtype]}>" for name in ("form", "command", "prepare")]


class CudaLaw(Law):
    """The law on CuPy's current stream. Only `put` and `get` wait for the GPU.

    `outcome` is the solver's, on the device. The kernels read it there.
    """

    def __init__(
        self, configuration: Configuration, dtype: np.dtype, solve: Solve, gpu: Device, outcome: Any
    ) -> None:
        self.device, self.xp, self._outcome = gpu, gpu.cupy, outcome
        self._uploads: list[Any] = []
        super().__init__(configuration, dtype, solve)

    @contextmanager
    def context(self) -> Iterator[None]:
        with self.device.context:
            self.device.stream()
            yield

    def put(self, target: Any, values: Any) -> None:
        values = np.ascontiguousarray(np.broadcast_to(values, target.shape), target.dtype)
        if values.size:
            target.set(values, stream=self.device.stream())
        self.device.stream().synchronize()  # The copy may read from a temporary.

    def get(self, source: Any) -> Array:
        return source.get(stream=self.device.stream())

    def _build(self, operators: dict[str, Operator]) -> None:
        c, device = self.configuration, self.device
        self.alarm = device.pinned((1,), _DOUBLE)  # Which a GPU can write at the same address.
        self.alarm[0] = 0
        products = {name: self._operator(operator) for name, operator in operators.items()}
        products["feature_rows"] = products.pop("features")
        self.argument = struct(
            _DOUBLE,
            **self.state._asdict(),
            alarm=np.uint64(self.alarm.ctypes.data),
            outcome=self._outcome,
            distant=self._upload(c.distant, np.int32),
            watched=self._upload(c.watched, np.int32),
            **products,
            guard=struct(_DOUBLE, **{name: getattr(guard, name.upper()) for name in _GUARD}),
            on_surface=c.on_surface,
            through_fit=c.through_fit,
            width=c.shape[1],
            n_watched=c.watched.shape[1],
            trace_depth=TRACE,
            batch=BATCH,
            **{n: getattr(law, n.upper()) for n in ("period", "wait", "ramp", *_CONSTANTS)},
            **dict(zip(("first_rate", "second_rate", "third_rate"), RATES, strict=True)),
        )
        names = kernel_names(self.dtype.name)
        module = device.module(SOURCES, names, cooperative=True)
        self._kernels = [module.get_function(name) for name in names]
        resident = min(device.resident_blocks(kernel, THREADS, 0) for kernel in self._kernels)
        self._blocks = min(resident, -(-len(self.state.opened) // THREADS) + 1)

    def _form(self, slopes: Any, weights: Any) -> None:
        given = weights is not None
        self._launch(0, self.clock, slopes, weights if given else slopes, np.int32(given))

    def _command(self, usable: bool) -> None:
        self._launch(1)

    def _prepare(self) -> None:
        self._launch(2, self.clock)

    def _launch(self, kernel: int, *arguments: Any) -> None:
        self._kernels[kernel]((self._blocks,), (THREADS,), (self.argument, *arguments))

    def _operator(self, operator: Operator) -> np.void:
        rows = sparse.csr_array(operator.matrix)
        rows.check_format(full_check=True)
        if (entries := max(rows.nnz, operator.left.size, operator.right.size)) >= 2**31:
            raise ValueError(f"a matrix of {entries} entries is past the size limit of {2**31 - 1}")
        return struct(
            starts=self._upload(rows.indptr, np.int32),
            columns=self._upload(rows.indices, np.int32),
            values=self._upload(rows.data, self.dtype),
            left=self._upload(operator.left.T, self.dtype),
            right=self._upload(operator.right, self.dtype),
            amounts=self._upload(np.zeros(len(operator.right)), self.dtype),
            rows=rows.shape[0],
            inputs=operator.right.shape[1],
            rank=len(operator.right),
            long_rows=bool(rows.nnz > _LONG_ROW * rows.shape[0]),
        )

    def _upload(self, array: Array, dtype: Any) -> Any:
        """A struct holds only the address, so keep the copy alive. None of them is empty."""
        self._uploads.append(self.xp.asarray(np.append(array, 0).astype(dtype)))
        return self._uploads[-1]
