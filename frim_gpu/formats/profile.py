"""A table of turbulent layers."""

import re
from contextlib import ExitStack

import numpy as np

from frim_gpu.formats.arrays import limited_to, open_contents
from frim_gpu.formats.contents import Table
from frim_gpu.formats.opening import naming, open_file
from frim_gpu.formats.stated_units import factor
from frim_gpu.support.files import PathLike

_LARGEST = 2**16  # Values.

# Each key of a layer, the words that name its column, and its unit.
_COLUMNS = {
    "direction": ("direction dir angle azimuth theta", "deg"),
    "speed": ("speed velocity wind v", "m/s"),
    "height": ("height altitude alt h z", "m"),
    "fraction": ("fraction strength weight share cn2 cn2dh j", None),
}


def read_profile(path: PathLike) -> list[dict[str, float]]:
    """Return a row for each layer, by the names of its columns. One of no strength is left out."""
    with ExitStack() as stack:
        contents = open_contents(path, open_file(path, stack), stack, limited_to(_LARGEST))
        with naming(path):
            table = contents.table
            if table is None or not table.names:
                raise ValueError(f"its columns need names, such as {', '.join(_COLUMNS)}")
            limited_to(_LARGEST)(table.values.shape)
            columns = _read_columns(table)
    rows = np.column_stack(list(columns.values())).tolist()
    layers = [dict(zip(columns, row, strict=True)) for row in rows]
    return [layer for layer in layers if layer["fraction"]]


def _read_columns(table: Table) -> dict[str, np.ndarray]:
    columns = {}
    for k, name in enumerate(table.names):
        bare, *marked = re.split(r"[(\[]", name.lower().replace("²", "2").replace("^", ""))
        words = set(re.findall(r"[a-z]+2?(?:dh)?", bare))
        keys = [key for key, (names, _) in _COLUMNS.items() if words & set(names.split())]
        if not keys:
            if table.filled[k] and not words <= {"layer", "index", "unnamed", "n", "no"}:
                raise ValueError(f"its column {name!r} is none of {', '.join(_COLUMNS)}")
            continue
        if (key := keys[0]) in columns:
            raise ValueError(f"it has two columns of {key}")
        stated = marked[0].strip(" )]") if marked else table.meanings[k].unit
        stated = stated or next(iter(words & {"km", "ft", "rad"}), None)
        unit = _COLUMNS[key][1]
        if not (scale := factor(stated, unit) if stated and unit else 1.0):
            raise ValueError(f"its column {name!r} cannot be converted to {unit}")
        columns[key] = scale * table.column(k).astype(float)
        if not np.isfinite(columns[key]).all():
            raise ValueError(f"its column {name!r} has an empty cell")
    if "fraction" not in columns:
        raise ValueError("it needs a column of each layer's strength, such as 'fraction' or 'cn2'")
    return columns
