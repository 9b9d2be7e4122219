"""What the name of a column, an array or an extension says that it holds."""

import re
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from frim_gpu.formats.stated_units import factor, is_usual, stated


class Role(IntEnum):
    """The first four can be slopes, and an earlier one is taken before a later one."""

    SLOPE = 0
    CENTROID = 1
    AXIS = 2  # Just "x" or "y": slopes, unless there are others, and then positions.
    REFERENCE = 3
    POSITION = 4
    TIME = 5
    COUNTER = 6
    MASK = 7
    OTHER = 8  # Known, and of no use here.
    UNKNOWN = 9


class Meaning(NamedTuple):
    """A name taken apart. "slope_x12 (px)" has the stem "slope", an axis, a number and a unit."""

    role: Role
    stem: str
    axis: str | None
    number: int | None
    unit: str | None  # As it is written.


# In order of precedence: "frame_time" is a time, and "slope_x_err" is no slope.
_WORDS = {
    Role.OTHER: "flux intensity intensities brightness background snr temp temperature weight "
    "weights noise err sigma std rms var quality flag flags status command commands dm gain "
    "exposure pitch wavelength mean phase rate framerate fps",
    Role.REFERENCE: "ref refs reference",
    Role.TIME: "time times timestamp timestamps timing date datetime elapsed logged acquired utc "
    "mjd jd epoch",
    Role.MASK: "mask valid validity pupil",
    Role.SLOPE: "slope slopes grad grads gradient gradients measurements signal signals",
    Role.POSITION: "pos position positions coord coords centre center loc grid",
    Role.CENTROID: "centroid centroids cog",
    Role.COUNTER: "frame frames framenumber index idx id counter count cnt number num no unnamed "
    "step sample iteration seq",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
# These say something only beside an axis, as in "dx" or "lenslet_y".
_WITH_AXIS = (
    dict.fromkeys(["s", "d", "g", "tilt", "shift", "deviation", "displacement"], Role.SLOPE)
    | dict.fromkeys(["c", "spot"], Role.CENTROID)
    | dict.fromkeys(["i", "lenslet", "subap", "subaperture", "index", "idx"], Role.POSITION)
)
# And these only on their own.
_ALONE = (
    {"": Role.COUNTER, "t": Role.TIME, "s": Role.SLOPE, "seconds": Role.TIME}
    | dict.fromkeys(["n", "i", "j", "k", "lenslet", "subap", "subaperture", "spot"], Role.COUNTER)
    | dict.fromkeys(["tip", "tilt", "focus"], Role.OTHER)
)
_GRID_AXES = {"row": "y", "col": "x", "column": "x"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")


def meaning(name: str) -> Meaning:
    """Take a name apart. Of a path in an HDF5 file, only the end counts."""
    marked = [
        text for text in map(stated, _BRACKETS.findall(name)) if text and not text.isdecimal()
    ]
    unit = next(filter(is_usual, marked), marked[0] if marked else None)
    name = _BRACKETS.sub(lambda inside: f" {inside[1]}" * inside[1].isdecimal(), name)
    *groups, name = re.sub("[µμ\ufffd]", "u", name).split("/")
    if groups and (name.strip().lower() in ("x", "y", "data") or is_usual(name)):  # As "time/ms".
        name = f"{groups[-1]} {name}"
    words = [part for word in _WORD.findall(name) for part in _unglue(word.lower())]
    if len(words) > 1 and is_usual(words[-1]):
        unit = words.pop()
    index = next((int(word[-9:]) for word in reversed(words) if word.isdecimal()), None)
    axis = next((word for word in words if word in ("x", "y")), None)
    words = [word for word in words if not word.isdecimal() and word != axis]
    stem = " ".join(words)
    roles = {_ROLES.get(word) for word in words}
    role = next((role for role in _WORDS if role in roles), Role.UNKNOWN)
    if stem in _GRID_AXES and index is None:
        role, stem, axis = Role.POSITION, "", _GRID_AXES[stem]
    elif axis and not words:
        role = Role.POSITION if unit and is_usual(unit) and factor(unit, "m") else Role.AXIS
    elif axis and role in (Role.UNKNOWN, Role.COUNTER):
        role = next((_WITH_AXIS[word] for word in words if word in _WITH_AXIS), Role.AXIS)
    elif role == Role.UNKNOWN:
        role = _ALONE.get(stem, role)
    return Meaning(role, stem, axis, index, "day" if stem in ("mjd", "jd") else unit)


def group_of(name: str) -> str:
    """Return the path that leads to a name. A slash within brackets is a unit's."""
    return _BRACKETS.sub("", name).rpartition("/")[0]


def _unglue(word: str) -> list[str]:
    """Split an axis from "sx", "slopey" or "xpos"."""
    for axis, rest in ((word[-1], word[:-1]), (word[0], word[1:])):
        if axis in "xy" and word not in _ROLES and (rest in _ROLES or rest in _WITH_AXIS):
            return [rest, axis]
    return [word]


def listing(names: list[str], show: Callable[[str], str] = repr, between: str = ", ") -> str:
    """Return some names for a message."""
    rest = [f"and {len(names) - 8} more"] * (len(names) > 8)
    return between.join([*map(show, names[:8]), *rest])
