"""Accounting for a file: whatever it holds is read, is known to be harmless, or is named."""

import re
import warnings
from collections.abc import Collection

from frim_gpu.formats.contents import Contents
from frim_gpu.formats.names import Role, listing, meaning
from frim_gpu.support.files import PathLike

HARMLESS = frozenset({Role.CENTROID, Role.TIME, Role.COUNTER, Role.MASK, Role.OTHER})
"""Beside the slopes. Positions are not: they could give another order than the mask's."""

KNOWN = frozenset(Role) - {Role.UNKNOWN}
"""What is harmless beside an array that is not the slopes, such as a mask."""

_ALTERING = re.compile(
    r"unit|scal(e|ing)|factor|offset|gain|weight|fill|missing|null|valid|flag|status"
    r"|(\b|_)(sign|order|layout|flip)",
    re.IGNORECASE,
)


def could_alter(name: str) -> bool:
    """Whether the name of a card, an attribute or an array says how to read other values."""
    return bool(_ALTERING.search(name.rpartition("/")[2]))


def account(
    path: PathLike, contents: Contents, harmless: Collection[Role], cards: bool = True
) -> None:
    """Give one warning of all that has not been read, and of the `cards` of what has."""

    def matters(name: str, is_text: bool = False) -> bool:
        role = meaning(name).role if name.strip("0123456789") else Role.UNKNOWN
        if is_text and role > Role.REFERENCE:
            role = Role.OTHER
        return role not in harmless or (cards and could_alter(name))

    unread = contents.cards * cards
    for name, stored in contents.arrays.items():
        if stored.is_read:
            unread += stored.cards * cards
        elif matters(name, stored.is_text):
            unread += (f"{name!r}, which {stored.fault}" if stored.fault else repr(name),)
    if table := contents.table:
        unread += tuple(repr(name) for name in table.unread() if matters(name))
    report(path, unread)


def report(path: PathLike, unused: Collection[str]) -> None:
    """Warn of some things in a file, if there are any."""
    if unused:
        some = listing([*dict.fromkeys(unused)], str, "; ")
        warnings.warn(f"{path} also holds {some}. None of that is used", stacklevel=1)
