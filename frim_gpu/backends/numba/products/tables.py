"""The one type in which every layout keeps a matrix."""

from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.support.checks import Array

ZERO, DENSE, RUNS, GATHER, COLLECT, SPREAD, SEGMENTS = range(7)


class Tables(NamedTuple):
    """Each layout says what its arrays hold, and leaves the others empty."""

    layout: int
    width: int
    starts: Array
    places: Array
    weights: Array
    shorts: Array
    pairs: Array


def tables(layout: int, dtype: np.dtype, width: int = 0, **arrays: Any) -> Tables:
    """Return tables with flat copies of these arrays, each of which starts on a cache line."""
    copies = []
    kinds: tuple[Any, ...] = "u4", "u4", dtype, "i2", dtype
    for name, kind in zip(Tables._fields[2:], kinds, strict=True):
        values = np.asarray(arrays.get(name, ()))
        copies.append(simd.zeros(values.size, np.dtype(kind)))
        copies[-1].reshape(values.shape)[...] = values
    return Tables(layout, width, *copies)
