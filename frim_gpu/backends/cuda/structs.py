"""The structs that the kernel takes by value, laid out as C does."""

from typing import Any

import numpy as np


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


def argument(value: np.void) -> Any:
    """Return a struct as a `Launch` takes it."""
    return np.array([value], value.dtype)
