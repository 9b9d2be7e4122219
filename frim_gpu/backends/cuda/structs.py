"""The structs that the kernel takes by value, laid out as C does."""

from typing import Any

import numpy as np
from scipy import sparse

from frim_gpu.backends.cuda.tiles.stages import thread_bits
from frim_gpu.law.operators import Operator
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import MAX_SLOPE, MAX_WEIGHT, Problem

_TERMS = 8  # The entries of a row that one thread of a product takes.
_TABLES = "starts", "columns", "values", "left", "right", "amounts"


def struct(real: np.dtype | None = None, /, **fields: Any) -> np.void:
    """Pack fields as C does: an int as int, a float as `real`, and a device array as a pointer."""

    def pack(value: Any) -> Any:
        if isinstance(value, np.void | np.uint64):
            return value
        if isinstance(value, int | np.integer):
            return np.int32(int(value))  # It raises if the value does not fit.
        if isinstance(value, float | np.floating):
            return np.dtype(real).type(value)
        return np.uint64(value.data.ptr)

    packed = {name: pack(value) for name, value in fields.items()}
    record = np.zeros(1, np.dtype([(name, v.dtype) for name, v in packed.items()], align=True))
    for name, value in packed.items():
        record[name] = value
    return record[0]


def argument(value: np.void) -> Array:
    """Return a struct as a `Launch` takes it."""
    return np.array([value], value.dtype)


def slopes_struct(problem: Problem, weights: Any) -> np.void:
    """Return the `Slopes` of kernels/slopes.cu."""
    limits = {"max_slope": MAX_SLOPE, "max_factor": MAX_WEIGHT}
    return struct(problem.dtype, weights=weights, count=problem.n_slopes, **limits)


def operator_tables(name: str, operator: Operator, dtype: np.dtype) -> dict[str, Array]:
    """Return the arrays of an `Operator` of kernels/operator.cu, each under a prefix."""
    rows = sparse.csr_array(operator.matrix)
    rows.check_format(full_check=True)
    if (entries := max(rows.nnz, operator.left.size, operator.right.size)) >= 2**31 - 2**16:
        raise ValueError(f"a matrix of {entries} entries is past the size limit of about 2^31")
    reals = rows.data, operator.left.T, operator.right, np.zeros(len(operator.right))
    arrays = (
        rows.indptr.astype(np.int32),
        rows.indices.astype(np.int32),
        *(a.astype(dtype) for a in reals),
    )
    return {f"{name}_{table}": array for table, array in zip(_TABLES, arrays, strict=True)}


def operator_struct(name: str, operator: Operator, arrays: dict[str, Any]) -> np.void:
    """Return its struct, given those arrays on the device."""
    rows, rank = operator.left.shape
    filled = np.count_nonzero(np.diff(sparse.csr_array(operator.matrix).indptr))
    usual = arrays[f"{name}_values"].size // max(filled, 1)
    return struct(
        **{table: arrays[f"{name}_{table}"] for table in _TABLES},
        result=arrays.get(f"{name}_result", np.uint64(0)),
        inner=arrays.get(f"{name}_inner", np.uint64(0)),
        rows=rows,
        inputs=operator.right.shape[1],
        rank=rank,
        bits=int(thread_bits(np.array(usual), _TERMS)),
        n_inner=len(operator.stages) - 1,
    )
