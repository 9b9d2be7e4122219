"""Masks of valid subapertures: in a file, or implied by maps that are NaN outside the pupil."""

from contextlib import ExitStack

import numpy as np

from frim_gpu.conventions import parse_mask
from frim_gpu.formats.accounting import KNOWN, account
from frim_gpu.formats.arrays import candidates, limited_to, open_contents, pick
from frim_gpu.formats.contents import Contents, Stored
from frim_gpu.formats.disk import CHUNK
from frim_gpu.formats.names import Role, meaning
from frim_gpu.formats.opening import naming, open_file
from frim_gpu.grid import MAX_SUBAPERTURES, check_grid
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike


def read_mask(path: PathLike, stacked: bool = False, threshold: float = 0.5) -> Array:
    """Read a mask from a file, as `load_mask` does."""
    with ExitStack() as stack:
        contents = open_contents(path, open_file(path, stack), stack, _vet, mask=True)
        with naming(path):
            mask = load_mask(contents, stacked, threshold)
    account(path, contents, KNOWN, cards=False)
    return mask


def holds_mask(contents: Contents) -> bool:
    """Whether one of a file's arrays is named as a mask."""
    return any(name and meaning(name).role == Role.MASK for name in candidates(contents.arrays))


def load_mask(contents: Contents, stacked: bool, threshold: float, near: str = "") -> Array:
    """Return a boolean mask or an index map, from one that may be `stacked` as (2n, n).

    A mask with one value besides zero, such as 255, is boolean. One of lit fractions is valid
    from `threshold` on.
    """
    stored = pick(contents, "mask", Role.MASK, near=near)
    _vet(stored.shape)
    whole = None if contents.arrays or contents.table is None else contents.table.as_map()
    mask = stored.read() if whole is None or not _has_blank_border(whole) else whole
    if set(mask.shape[:-2]) == {1}:
        mask = mask.reshape(mask.shape[-2:])
    if stacked and mask.ndim == 2 and len(mask) == 2 * mask.shape[1]:
        mask, other = np.split(mask, 2)
        if not np.array_equal(mask, other):
            raise ValueError("its halves, the masks of x and of y, must be the same")
    check_grid(mask.shape)
    lit = mask[mask > 0]
    if lit.size > 1 and lit.min() == lit.max() > 1:
        mask = mask > 0
    elif lit.size and lit.min() < 1 and lit.max() <= 1:
        mask = (mask > 0) & (mask >= checks.number("threshold", threshold, 0, 1))
    parse_mask(mask)
    return mask


def implied_mask(parts: list[Stored]) -> Array | None:
    """Return where maps of slopes are not NaN, if that looks like a round pupil.

    `parts` is the x maps and the y maps, or one array with an axis of 2 for them.
    """
    masks: list[Array] = []
    for part in (stored.squeezed() for stored in parts):
        shape = part.shape
        paired = len(parts) == 1
        if len(shape) - paired not in (2, 3) or (paired and 2 not in (shape[-3], shape[-1])):
            return None
        grid = slice(-3, -1) if paired and shape[-3] != 2 else slice(-2, None)
        if max(shape[grid]) > MAX_SUBAPERTURES:
            return None
        timed = len(shape) - paired == 3
        frames = max(1, CHUNK // int(np.prod(shape[1:]))) if timed else None
        present = np.isfinite(part.read(0, 0, frames))
        others = set(range(len(shape))) - set(range(len(shape))[grid])
        masks.append(np.asarray(present.any(axis=tuple(others))))
    if masks[0].shape != masks[-1].shape or not (mask := masks[0] | masks[-1]).any():
        return None
    # Frames in rows, with dead subapertures, would not have empty corners around them.
    cells = np.argwhere(mask)
    rows, columns = np.transpose([cells.min(axis=0), cells.max(axis=0)])
    return None if mask[np.ix_(rows, columns)].any() else mask


def _has_blank_border(cells: Array) -> bool:
    """Whether a mask is drawn with empty cells for its invalid subapertures."""
    return bool(np.isnan(cells).any() and not (cells <= 0).any() and np.isnan(cells[0, 0]))


def _vet(shape: tuple[int, ...]) -> None:
    limited_to(2 * MAX_SUBAPERTURES**2)(shape)
    if max(shape, default=0) > 2 * MAX_SUBAPERTURES:
        check_grid(shape)
