"""A camera's images, in files of any format."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from frim_gpu.formats.accounting import KNOWN, account
from frim_gpu.formats.arrays import open_contents, pick
from frim_gpu.formats.contents import Contents, Stored
from frim_gpu.formats.opening import naming, open_file
from frim_gpu.formats.pictures import grey
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike


class Images(NamedTuple):
    """How many there are, their rows and columns, and functions that read one and name one."""

    length: int
    shape: tuple[int, ...]
    read: Callable[[int], Array]
    name: Callable[[int], str] = "frame {}".format

    def mean(self) -> Array:
        """Return their mean, reading one at a time."""
        total = sum(self.read(k).astype(np.float64) for k in range(self.length))
        return np.asarray(total) / self.length


class ImageReading(NamedTuple):
    """How to find the images in a file."""

    key: str = "frames"  # The array to prefer,
    exactly: bool = False  # or to insist on.
    shape: tuple[int, ...] | None = None  # That which they are expected to have.
    along: str | None = None  # Whether time is the first axis, "rows", or the last, "columns".

    def find(self, path: PathLike, contents: Contents) -> Images:
        """Return one image, or a cube of them."""
        stored = pick(contents, self.key, exactly=self.exactly).squeezed()
        shape = stored.shape
        vet_image(shape)
        # MATLAB's users keep time last, and others the colours.
        is_time_last = self.along == "columns" or (
            self.along is None and str(path).lower().endswith(".mat")
        )
        if _is_colour(stored) and (len(shape) == 4 or not is_time_last):
            stored = _in_grey(stored)
            shape = stored.shape
        if len(shape) not in (2, 3):
            raise ValueError(f"it must hold images, got shape {shape}")
        if len(shape) == 2:
            return Images(1, checks.image_shape(shape), lambda _: stored.read())
        if self.along is None and self.shape in (shape[1:], shape[:2]):
            is_time_last = shape[1:] != self.shape
        elif self.along is None:
            is_time_last &= shape[2] < min(shape[:2])
        axis = 2 if is_time_last else 0
        if not shape[axis]:
            raise ValueError("it holds no image")
        own = checks.image_shape(shape[:2] if axis else shape[1:])
        return Images(shape[axis], own, lambda k: stored.read(axis, k, k + 1).squeeze(axis))

    def open(self, path: PathLike, stack: ExitStack) -> tuple[Images, Contents]:
        """Return a file's images, and all that it holds."""
        contents = open_contents(path, open_file(path, stack), stack, vet_image)
        with naming(path):
            return self.find(path, contents), contents


def read_mean(path: PathLike, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """Read a calibration image, or the mean of a cube of them, which may be of this `shape`."""
    with ExitStack() as stack:
        images, contents = ImageReading(name, shape=shape).open(path, stack)
        with naming(path):
            mean = images.mean()
    account(path, contents, KNOWN, cards=False)
    return mean


def in_sequence(paths: Sequence[PathLike], reading: ImageReading, stack: ExitStack) -> Images:
    """Return the images of some files in turn. Only one is open at a time."""
    current = stack.enter_context(ExitStack())

    @lru_cache(1)
    def opened(index: int) -> Images:
        current.close()
        return reading.open(paths[index], current)[0]

    shape = opened(0).shape
    firsts = [0]
    for index, path in enumerate(paths):
        if (own := opened(index).shape) != shape:
            sizes = "{}x{} pixels, and the first file's {}x{}".format(*own, *shape)
            raise ValueError(f"the images of {path} have {sizes}")
        firsts.append(firsts[-1] + opened(index).length)

    def find(number: int) -> tuple[int, int]:
        index = int(np.searchsorted(firsts, number, "right")) - 1
        return index, number - firsts[index]

    def read(number: int) -> Array:
        index, within = find(number)
        images = opened(index)
        with naming(paths[index]):
            return images.read(within)

    def name(number: int) -> str:
        return f"frame {number} ({paths[find(number)[0]]})"

    return Images(firsts[-1], shape, read, name)


def vet_image(shape: tuple[int, ...]) -> None:
    """Refuse an image that is past the size limit."""
    if len(shape) > 1 and min(shape[-2:]) > 1:
        checks.image_shape(shape[-2:])
    if len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 1:
        checks.image_shape(shape[-3:-1])


def _is_colour(stored: Stored) -> bool:
    """Whether the last axis is red, green and blue, in any order, and perhaps an even opacity."""
    shape = stored.shape
    if len(shape) not in (3, 4) or shape[-1] not in (3, 4) or min(shape[-3:-1]) <= 4:
        return False
    return len(shape) == 4 or shape[-1] == 3 or not np.ptp(stored.read(2, 3, 4))


def _in_grey(stored: Stored) -> Stored:
    def read(axis: int, start: int, stop: int | None) -> Array:
        return grey(stored.read(axis, start, stop))

    if len(stored.shape) == 3:
        warnings.warn("if that array's last axis is time, give --frames columns", stacklevel=1)
    return Stored(stored.shape[:-1], lambda: read)
