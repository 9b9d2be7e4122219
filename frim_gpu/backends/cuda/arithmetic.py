"""The control law's vector operations on a GPU. `backends/arithmetic.py` says what each does."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from frim_gpu.backends.arithmetic import (
    FICKLE,
    LARGEST_OFFSET,
    LARGEST_TILT,
    RECENT,
    STENCIL,
    Arithmetic,
)
from frim_gpu.backends.cuda.backend import CudaBackend
from frim_gpu.backends.cuda.device import REALS
from frim_gpu.backends.products import Product
from frim_gpu.support.checks import Array

SOURCES = "block", "control"

_THREADS, _WARP = 128, 32
_LONG_ROW = 64  # From this many entries on, a warp shares a row of a product.


def kernel_names(dtype: str) -> dict[str, str]:
    """Return the instantiation of each kernel in a precision."""
    real = REALS[dtype]
    plain = "judge", "admit", "blend", "integrate", "settle"
    return {name: f"{name}<{real}>" for name in plain} | {
        "correlate": f"correlate<{real}, {STENCIL}>",
        "short_rows": f"multiply<{real}, 1>",
        "long_rows": f"multiply<{real}, {_WARP}>",
    }


class CudaArithmetic(Arithmetic):
    """The operations on CuPy's current stream. Only `put`, `get` and `held` wait for the GPU."""

    def __init__(self, dtype: np.dtype, backend: CudaBackend) -> None:
        self.dtype, self._backend, self._device = dtype, backend, backend.device
        self.xp = self._device.cupy
        names = kernel_names(dtype.name)
        with self.turn():
            module = self._device.module(SOURCES, list(names.values()))
            self._kernels = {key: module.get_function(name) for key, name in names.items()}
            self._held = self.xp.zeros(1, np.int32)

    @property
    def held(self) -> bool:  # type: ignore[override]
        with self.turn():
            return bool(self.get(self._held)[0])

    @contextmanager
    def turn(self) -> Iterator[None]:
        with self._device.context:
            self._device.stream()
            yield

    def zeros(self, *shape: int) -> Any:
        return self.xp.zeros(shape, self.dtype)

    def put(self, target: Any, values: Array) -> None:
        values = np.ascontiguousarray(values, self.dtype)
        target.set(values, stream=self._device.stream())
        self._device.stream().synchronize()  # The copy may read from a temporary.

    def get(self, source: Any, out: Array | None = None) -> Array:
        return source.get(stream=self._device.stream(), out=out)

    def product(self, matrix: Any, width: int | None = None) -> Product:
        rows = sparse.csr_array(matrix)
        rows.check_format(full_check=True)
        if rows.nnz >= 2**31:
            raise ValueError(
                f"a matrix of {rows.nnz} entries is past the size limit of {2**31 - 1}"
            )
        parts = (
            (rows.indptr, "i4"),
            (np.append(rows.indices, 0), "i4"),
            (np.append(rows.data, 0), self.dtype),
        )
        tables = [self.xp.asarray(part.astype(kind)) for part, kind in parts]
        count = rows.shape[0]
        if rows.nnz < _LONG_ROW * count:
            return partial(self._launch, "short_rows", count, count, *tables)
        return partial(self._launch, "long_rows", _WARP * count, count, *tables)

    def judge(self, outcome: Any) -> None:
        self._launch("judge", 1, self._backend.device_outcome, self._held)

    def admit(self, slopes: Any, weights: Any, *rest: Any) -> None:
        given = len(weights) > 0
        sizes = (len(slopes) // 2, int(given))
        limits = (LARGEST_TILT, LARGEST_OFFSET)
        self._launch(
            "admit", len(slopes), *sizes, *limits, slopes, weights if given else slopes, *rest
        )

    def blend(self, out: Any, *terms: Any) -> None:
        self._launch("blend", len(out), len(out), len(terms[-1]), self._held, out, *terms)

    def integrate(self, commands: Any, *rest: Any) -> None:
        self._launch("integrate", len(commands), len(commands), self._held, commands, *rest)

    def settle(self, bias: Any, *rest: Any) -> None:
        self._launch("settle", _THREADS, len(bias), RECENT, FICKLE, bias, *rest)

    def correlate(self, planes: Any, taps: Any, *rest: Any) -> None:
        count = len(rest[-1])
        self._launch("correlate", count, count, len(taps), planes, taps, *rest)

    def _launch(self, name: str, threads: int, *arguments: Any) -> None:
        casts: dict[type, Any] = {int: np.int32, float: self.dtype.type}
        packed = [casts[type(a)](a) if type(a) in casts else a for a in arguments]
        self._kernels[name]((-(-threads // _THREADS),), (_THREADS,), tuple(packed))
