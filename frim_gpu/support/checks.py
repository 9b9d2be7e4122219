"""Checks of user input, shared by every public entry point."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from frim_gpu.support.arrays import in_unit, unwrap

Array = NDArray[Any]
Seed = int | np.random.Generator | None

MAX_PIXELS = 2**26
"""The most pixels in an image."""


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, unit: str = ""
) -> float:
    """Return `value` as a finite float between `low` and `high`, both included.

    Here and below, a quantity is converted to `unit`. By default it must have none.
    """
    value = in_unit(name, value, unit)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    if not low <= float(value) <= high:
        bounds = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {bounds}, got {value}")
    return float(value)


def positive(name: str, value: Any, unit: str = "") -> float:
    """Return `value` as a finite float above zero."""
    result = number(name, value, unit=unit)
    if result <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return result


def length(name: str, value: Any) -> float:
    """Return `value` as a positive float in metres, whose powers and ratios cannot overflow."""
    return number(name, positive(name, value, "m"), 1e-30, 1e30)


def integer(name: str, value: Any, low: int = 1, high: int = 2**31 - 1) -> int:
    """Return `value` as an int between `low` and `high`, both included."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not low <= int(value) <= high:
        bound = f"at least {low}" if int(value) < low else f"at most {high}"
        raise ValueError(f"{name} must be {bound}, got {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return `value`, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def number_or_auto(name: str, value: Any, low: float, high: float) -> Any:
    """Return "auto", or else what `number` does."""
    if not isinstance(value, str):
        return number(name, value, low, high)
    if value != "auto":
        raise TypeError(f'{name} must be a number or "auto", got {value!r}')
    return value


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    """Return `value`, which must be one of `options`."""
    if not isinstance(value, str | None) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def real_array(
    name: str, values: ArrayLike, masked: float = np.nan, unit: str | None = ""
) -> Array:
    """Return `values` as a real array, with `masked` in place of its masked entries."""
    array = values if type(values) is np.ndarray else unwrap(name, values, unit, masked)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    return array


def finite_array(name: str, values: ArrayLike, unit: str | None = "") -> Array:
    """Return `values` as a float64 array with no NaN or infinity."""
    array = real_array(name, values, unit=unit).astype(np.float64, copy=False)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return array


def permutation(name: str, values: ArrayLike, size: int) -> Array:
    """Return `values`, which must hold each index below `size` once."""
    array = np.asarray(values)
    whole = array.dtype.kind in "iu" and array.shape == (size,)
    if not (whole and np.array_equal(np.sort(array), np.arange(size))):
        raise ValueError(f"{name} must be a permutation of the indices 0 to {size - 1}")
    return array


def frozen(array: Array) -> Array:
    """Make `array` read-only, and return it."""
    array.flags.writeable = False
    return array


def settle(owner: Any, **values: Any) -> None:
    """Store checked values in the fields of a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(owner, name, value)


def image_shape(shape: Any) -> tuple[int, int]:
    """Return the rows and the columns of a camera's image."""
    if np.shape(shape) != (2,):
        raise ValueError(f"an image must have rows and columns alone, got shape {shape}")
    rows, columns = (integer("an image's side", n, low=2, high=2**63) for n in shape)
    if rows * columns > MAX_PIXELS:
        raise ValueError(f"{rows}x{columns} is past the size limit of {MAX_PIXELS} pixels")
    return rows, columns
