"""Figures as JSON can hold them."""

import math
from typing import Any

import numpy as np


def as_json(value: Any) -> Any:
    """Return plain lists and floats, with None for each number that JSON does not have."""
    if isinstance(value, dict):
        return {name: as_json(each) for name, each in value.items()}
    if isinstance(value, list | np.ndarray):
        return [as_json(each) for each in value]
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    return value
