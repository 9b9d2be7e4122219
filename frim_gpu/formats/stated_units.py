"""The units that files state. They stay text until needed, and Astropy then parses them."""

import re
from functools import lru_cache

from astropy import units

_SPELLINGS = {
    r"[µμ\ufffd]": "u",
    r"[()\[\]]": "",
    r"\b(milli|micro|nano)s\b": r"\1second",
    r"(?<=[a-z]{3})s\b": "",
    r"\b(\w*(?<!arc))sec(ond)?\b": r"\1s",
    r"met(re|er)\b": "m",
    r"radian\b": "rad",
    r"milli-?(?=arc)arcsec(ond)?": "mas",
    r"milli-?": "m",
    r"centi-?": "c",
    r"micro(?!n\b)-?": "u",
    r"nano-?": "n",
    r"\bpx\b": "pixel",
    r"\b(wave|lambda)\b": "cycle",
}
_USUAL = re.compile(
    r"[mun]?(s|rad)|[cmun]?m|micron|mas|arc(sec(ond)?|min(ute)?)|deg(ree)?|pix(el)?|cycle"
    r"|min(ute)?|h(our)?|day"
)


@lru_cache(4096)
def spelled(text: str) -> str:
    """Return a unit as Astropy spells it: "Milliradians" is "mrad"."""
    text = text.lower()
    for theirs, ours in _SPELLINGS.items():
        text = re.sub(theirs, ours, text)
    return text.strip()


def is_usual(text: str) -> bool:
    """Whether a word is a unit even with nothing to mark it as one, as in "sx_mrad"."""
    return not text.isdecimal() and bool(_USUAL.fullmatch(spelled(text)))


def stated(text: object) -> str | None:
    """Return what a card or a cell says of a unit, or None if it is blank, a dash or 1."""
    text = str(text or "").strip(" ()[]-")
    return None if text in ("", "1") else text


@lru_cache(4096)
def factor(text: str | None, wanted: str) -> float | None:
    """Return a unit in another, if it is of that kind. A ratio such as um/mm is an angle."""
    if text is None or len(text) > 80:
        return None
    unit = units.Unit(spelled(text), parse_strict="silent")
    if "/" in text and unit.is_equivalent(""):
        unit *= units.rad
    return float(unit.to(spelled(wanted))) if unit.is_equivalent(spelled(wanted)) else None
