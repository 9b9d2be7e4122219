"""The .npz file of a built factor."""

import tokenize
import zipfile
import zlib

import numpy as np
from scipy import sparse

from frim_gpu.priors.recursion import Recursion
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike, atomic_write

FORMAT_VERSION = 1

MAX_BYTES = 2**33
"""The most that a file may unpack to."""

# Each array's kind of number, and its number of axes.
_FIELDS = {
    "points": ("f", 2),
    "r0": ("f", 0),
    "order": ("i", 1),
    "levels": ("i", 1),
    "starts": ("i", 1),
    "parents": ("i", 1),
    "weights": ("f", 1),
    "gains": ("f", 1),
}


def save(
    path: PathLike, points: Array, r0: float | None, order: Array, recursion: Recursion
) -> None:
    """Write a factor with diagonal gains."""
    parents = recursion.parents
    with atomic_write(path) as file:
        np.savez(
            file,
            frim_gpu_factor=FORMAT_VERSION,
            points=points,
            r0=float(r0 or np.nan),
            order=order,
            levels=recursion.levels,
            starts=parents.indptr,
            parents=parents.indices,
            weights=parents.data,
            gains=recursion.gains.diagonal(),
        )


def load(path: PathLike) -> tuple[Array, float | None, Array, Recursion]:
    """Read what `save` wrote."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                stored = _read(archive)
        except (
            zipfile.BadZipFile,
            zlib.error,
            tokenize.TokenError,
            EOFError,
            OSError,
            MemoryError,
            RuntimeError,
        ) as error:
            raise ValueError(f"it is damaged or truncated ({error})") from error
    size = len(stored["gains"])
    parents = (stored["weights"], stored["parents"], stored["starts"])
    recursion = Recursion(
        stored["levels"],
        sparse.csr_array(parents, (size, size)),
        sparse.diags_array(stored["gains"], format="csr"),
    )
    r0 = float(stored["r0"])
    return stored["points"], None if np.isnan(r0) else r0, stored["order"], recursion


def _read(archive: zipfile.ZipFile) -> dict[str, Array]:
    def field(name: str, kind: str, axes: int) -> Array:
        if f"{name}.npy" not in archive.namelist():
            raise ValueError(f"it is not a whole frim-gpu factor: it lacks {name!r}")
        with archive.open(f"{name}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # The checksum is tested at the end.
        if (array.dtype.kind, array.ndim) != (kind, axes):
            raise ValueError(f"it is damaged: {name!r} is {array.dtype} of shape {array.shape}")
        return array.astype(f"{kind}8", copy=False)

    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise ValueError(f"it is past the size limit of {MAX_BYTES} bytes")
    version = int(field("frim_gpu_factor", "i", 0))
    if version != FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, and this frim-gpu reads up to {FORMAT_VERSION}; "
            "a newer one may open it"
        )
    return {name: field(name, *form) for name, form in _FIELDS.items()}
