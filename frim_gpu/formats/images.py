"""A camera's images, in a file of any format."""

from collections.abc import Callable, Collection
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from frim_gpu.formats.accounting import KNOWN, account
from frim_gpu.formats.arrays import open_contents, pick
from frim_gpu.formats.contents import Stored
from frim_gpu.formats.opening import naming, open_file
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.files import PathLike


class Images(NamedTuple):
    """How many there are, and a function that reads one."""

    length: int
    read: Callable[[int], Array]

    def mean(self, numbers: Collection[int]) -> Array:
        """Return the mean of some images, reading one at a time."""
        return np.asarray(sum(self.read(k).astype(np.float64) for k in numbers)) / len(numbers)


def find_images(stored: Stored, shape: tuple[int, ...] | None = None) -> Images:
    """Return one image, or a cube of them. Time is the first axis, unless only the last fits."""
    stored = stored.squeezed()
    vet_image(image_shape := stored.shape)
    axis = 2 * (len(image_shape) == 3 and image_shape[1:] != shape and image_shape[:2] == shape)
    if len(image_shape) not in (2, 3) or (shape and not axis and image_shape[-2:] != shape):
        wanted = (
            f"images of {shape[0]}x{shape[1]} pixels, as the reference is" if shape else "images"
        )
        raise ValueError(f"it must hold {wanted}, got shape {image_shape}")
    if len(image_shape) == 2:
        return Images(1, lambda _: stored.read())
    if not image_shape[axis]:
        raise ValueError("it holds no image")
    return Images(image_shape[axis], lambda k: stored.read(axis, k, k + 1).squeeze(axis))


def read_mean(path: PathLike, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """Read a calibration image, or the mean of a cube of them."""
    with ExitStack() as stack:
        contents = open_contents(path, open_file(path, stack), stack, vet_image)
        with naming(path):
            images = find_images(pick(contents, name), shape)
            mean = images.mean(range(images.length))
    account(path, contents, KNOWN, cards=False)
    return mean


def vet_image(shape: tuple[int, ...]) -> None:
    """Refuse an image that is past the size limit."""
    if len(shape) > 1 and min(shape[-2:]) > 1:
        checks.image_shape(shape[-2:])
