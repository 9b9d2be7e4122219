"""What the name of a column, an array or an extension says that it holds."""

import re
from enum import IntEnum
from typing import NamedTuple

from frim_gpu.units import LENGTHS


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
    unit: str | None


SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "day": 86400.0}

_SPELLINGS = {
    "s": "sec secs second seconds",
    "ms": "msec millis millisecond milliseconds",
    "us": "usec micros microsecond microseconds",
    "ns": "nsec nanos nanosecond nanoseconds",
    "min": "minute minutes",
    "h": "hour hours",
    "day": "days",
    "rad": "radian radians",
    "waves": "wave",
    "pixel": "px pix pixels",
    "arcsec": "arcsecs arcsecond arcseconds",
    "um": "micron microns",
    **dict.fromkeys(["mas", "mrad", "urad", "deg", "nm", "mm", "m"], ""),
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in [unit, *words.split()]}

# In order of precedence: "frame_time" is a time, and "slope_x_err" is no slope.
_WORDS = {
    Role.OTHER: "flux intensity intensities brightness background snr temp temperature weight "
    "weights noise err sigma std rms var quality flag flags status command commands dm gain "
    "exposure pitch wavelength mean phase",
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


def unit_of(text: object) -> str | None:
    """Return our name for a unit, with or without brackets, or None if it is not one."""
    return _UNITS.get(re.sub("[µμ\ufffd]", "u", str(text).strip(" ()[]").lower()))


def meaning(name: str) -> Meaning:
    """Take a name apart. Of a path in an HDF5 file, only the end counts."""
    *groups, name = re.sub("[µμ\ufffd]", "u", name).split("/")
    if name.lower() in ("x", "y", "data") and groups:
        name = f"{groups[-1]} {name}"
    elif groups and unit_of(name):  # As in "time/ms".
        name = f"{groups[-1]} ({name})"
    unit = next(filter(None, map(unit_of, _BRACKETS.findall(name))), None)
    name = _BRACKETS.sub(lambda inside: f" {inside[1]}" * inside[1].isdecimal(), name)
    words = [part for word in _WORD.findall(name) for part in _unglue(word.lower())]
    if len(words) > 1 and words[-1] in _UNITS:
        unit = _UNITS[words.pop()]
    index = next((int(word[-9:]) for word in reversed(words) if word.isdecimal()), None)
    axis = next((word for word in words if word in ("x", "y")), None)
    words = [word for word in words if not word.isdecimal() and word != axis]
    stem = " ".join(words)
    roles = {_ROLES.get(word) for word in words}
    role = next((role for role in _WORDS if role in roles), Role.UNKNOWN)
    if stem in _GRID_AXES and index is None:
        role, stem, axis = Role.POSITION, "", _GRID_AXES[stem]
    elif axis and not words:
        role = Role.POSITION if unit in LENGTHS else Role.AXIS
    elif axis and role in (Role.UNKNOWN, Role.COUNTER):
        role = next((_WITH_AXIS[word] for word in words if word in _WITH_AXIS), Role.AXIS)
    elif role == Role.UNKNOWN:
        role = _ALONE.get(stem, role)
    return Meaning(role, stem, axis, index, "day" if stem in ("mjd", "jd") else unit)


def _unglue(word: str) -> list[str]:
    """Split an axis from "sx", "slopey" or "xpos"."""
    for axis, rest in ((word[-1], word[:-1]), (word[0], word[1:])):
        if axis in "xy" and word not in _ROLES and (rest in _ROLES or rest in _WITH_AXIS):
            return [rest, axis]
    return [word]


def listing(names: list[str]) -> str:
    """Return some names for a message."""
    return ", ".join(map(repr, names[:8])) + ", …" * (len(names) > 8)
