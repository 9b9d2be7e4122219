"""HDF5 files, which include MATLAB's from version 7.3, through h5py."""

import gzip
import posixpath
from contextlib import ExitStack
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from frim_gpu.formats.accounting import HARMLESS, could_alter
from frim_gpu.formats.contents import (
    Contents,
    Stored,
    decode,
    from_records,
    joined,
    of_type,
    unreadable,
)
from frim_gpu.formats.names import meaning
from frim_gpu.formats.stated_units import stated

if TYPE_CHECKING:
    import h5py

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ELSEWHERE = "lies in other files, and only this one's data are read"


def is_hdf5(file: IO[bytes]) -> bool:
    """Whether the signature is at the start, or after a user's block of up to a megabyte."""
    head = file.read(len(_SIGNATURE) + (2**10 if isinstance(file, gzip.GzipFile) else 2**20))
    file.seek(0)
    return any(head.startswith(_SIGNATURE, at) for at in (0, *(2**k for k in range(9, 21))))


def open_hdf5(file: IO[bytes], stack: ExitStack, matlab: bool = False) -> Contents:
    """List the datasets by their paths, under each of their names. No link leaves the file."""
    import h5py

    root = stack.enter_context(h5py.File(file, "r"))
    links = dict[str, Any]()
    root.visititems_links(links.__setitem__)
    parts = dict[str, Contents]()
    opened = dict[Any, Contents]()
    cards = _cards("", root)
    for path, link in links.items():
        if path.startswith("#") or posixpath.dirname(path) in parts:
            continue
        if isinstance(link, h5py.ExternalLink):
            parts[path] = _alone(unreadable(_ELSEWHERE))
        elif not isinstance(link, h5py.HardLink):
            continue
        elif isinstance(item := root[path], h5py.Dataset):
            if item not in opened:
                opened[item] = _dataset(path, item, stack, matlab)
            parts[path] = opened[item]
        elif "MATLAB_sparse" in item.attrs:
            parts[path] = _alone(unreadable("is a sparse matrix; save it with full()"))
        else:
            cards += _cards(path, item)
    for path, link in links.items():
        if isinstance(link, h5py.SoftLink):
            target = posixpath.normpath(posixpath.join("/", path, "..", link.path)).strip("/") + "/"
            under = {k: part for k, part in parts.items() if f"{k}/".startswith(target)}
            aliases = {path + k[len(target) - 1 :]: part for k, part in under.items()}
            parts |= aliases or {path: _alone(unreadable("is a link to nothing in this file"))}
    return joined(parts, cards)


def _dataset(path: str, item: "h5py.Dataset", stack: ExitStack, matlab: bool) -> Contents:
    from h5py import h5z

    filters = item.id.get_create_plist()
    if item.external or item.is_virtual:
        return _alone(unreadable(_ELSEWHERE))
    if not all(h5z.filter_avail(filters.get_filter(k)[0]) for k in range(filters.get_nfilters())):
        return _alone(unreadable("is compressed by a filter that h5py lacks"))
    if item.shape is None or "MATLAB_empty" in item.attrs:
        return _alone(unreadable("is empty", is_text=True))
    if item.dtype.names and item.ndim == 1:
        fields = {name: (item.dtype[name], None) for name in item.dtype.names}
        contents = from_records(dict(fields), len(item), lambda name, rows: item[rows, name], stack)
        return Contents(
            contents.arrays, contents.table, _cards(path, item, is_data=True, units=True)
        )
    is_text = item.attrs.get("MATLAB_class") == b"char" or (item.dtype.metadata or {}).get(
        "vlen"
    ) in (str, bytes)
    if refused := of_type(np.dtype(str) if is_text else item.dtype):
        return _alone(refused)
    unit = next((_text(item, key) for key in item.attrs if key.lower() in ("unit", "units")), None)
    shape = item.shape or (1,)
    rows = item.__getitem__ if item.shape else lambda _: np.reshape(item[()], 1)
    stored = Stored(
        shape[::-1] if matlab else shape,  # MATLAB stores its axes reversed.
        lambda: decode(shape, rows, stack, matlab).read,
        stated(unit),
        _cards(path, item, is_data=True, units=False),
    )
    return _alone(stored.squeezed() if matlab else stored)


def _cards(
    path: str, item: "h5py.HLObject", is_data: bool = False, units: bool = True
) -> tuple[str, ...]:
    """Return the attributes that could matter. On the data itself, any unknown number can."""

    def matters(key: str) -> bool:
        is_number = is_data and item.attrs.get_id(key).dtype.kind in "iuf" and "MATLAB" not in key
        return could_alter(key) or (is_number and meaning(key).role not in HARMLESS)

    keys = (key for key in item.attrs if units or key.lower() not in ("unit", "units"))
    return tuple(f"{path or '/'}'s {key} = {_text(item, key)[:40]}" for key in keys if matters(key))


def _text(item: "h5py.HLObject", key: str) -> str:
    values = np.ravel(item.attrs[key])[:8].tolist()
    words = (
        word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in values
    )
    return " ".join(dict.fromkeys(words))


def _alone(stored: Stored) -> Contents:
    return Contents({"": stored})
