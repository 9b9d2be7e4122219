"""What this process may use of the machine, and what it must mend after a fork."""

import os
import sys
import weakref
from collections.abc import Callable
from typing import Any

_AFTER_FORK: weakref.WeakKeyDictionary[Any, Callable[[Any], None]] = weakref.WeakKeyDictionary()


def usable_cores() -> int:
    """Return the number of cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def after_fork(method: Any) -> None:
    """Call a bound method in each forked child, for as long as its object lives."""
    _AFTER_FORK[method.__self__] = method.__func__


def _mend() -> None:
    for owner, function in list(_AFTER_FORK.items()):
        function(owner)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_mend)


def require_streams(what: str) -> None:
    """Refuse a platform that has no streams in shared memory."""
    if sys.platform not in ("linux", "darwin"):
        raise ValueError(f"{what} runs on Linux and macOS, and this platform is {sys.platform}")
