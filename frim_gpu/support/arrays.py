"""What other libraries' arrays carry besides their numbers: a unit, and a mask.

They are recognised by their attributes, so that none of those libraries is imported.
"""

from typing import Any

import numpy as np

AS_GIVEN = None
"""In the place of a unit, for a value that may have any: it keeps its own."""

_PLAIN = {float, int, bool, np.float32, np.float64}


def in_unit(name: str, value: Any, unit: str | None) -> Any:
    """Return an Astropy or Pint quantity's number in `unit`, and any other value as it is."""
    if hasattr(value, "m_as"):
        stated = value.units
        convert = value.m_as
    elif hasattr(getattr(value, "unit", None), "to"):  # A Quantity, a table's column or NDData.
        stated = value.unit
        numbers = value.value if hasattr(value, "value") else value.data

        def convert(wanted: Any) -> Any:
            return np.asarray(getattr(numbers, "unmasked", numbers)) * stated.to(wanted)
    else:
        return value
    try:
        return convert(stated if unit is AS_GIVEN or (unit == "rad" and not str(stated)) else unit)
    except (TypeError, ValueError) as error:
        wanted = f"convertible to {unit}" if unit else "a pure number"
        raise ValueError(f"{name} must be {wanted}, got the unit '{stated}'") from error


def unwrap(name: str, values: Any, unit: str | None, masked: float) -> np.ndarray:
    """Return a plain array in `unit`, with `masked` in the place of each masked entry."""
    if isinstance(values, list | tuple):
        if not _PLAIN.issuperset(map(type, values)):
            values = [unwrap(name, item, unit, masked) for item in values]
        return np.asarray(values)
    if hasattr(values, "compute"):  # Dask keeps a mask only in its result.
        values = values.compute()
    numbers = in_unit(name, values, unit)
    if hasattr(numbers, "__dlpack__") and not hasattr(numbers, "__array__"):
        return np.from_dlpack(numbers)
    array = np.asanyarray(numbers)
    masks = (getattr(source, "mask", None) for source in (values, array))
    mask = next((m for m in masks if isinstance(m, np.ndarray | np.bool_ | bool)), False)
    array = np.asarray(getattr(array, "unmasked", array))
    return np.where(mask, masked, array) if np.any(mask) and array.dtype.kind in "biuf" else array
