"""Images of one camera that differ in size, because only some have its overscan."""

from typing import NamedTuple

import numpy as np

from frim_gpu.support import checks
from frim_gpu.support.checks import Array

_WIDEST = 0.25  # Overscan, over the rest of the image.
_CLEAR = 7.0  # The step in level where it ends, over the usual one within it.


class Region(NamedTuple):
    """The first column and row of a part of an image, and its size."""

    x: int
    y: int
    width: int
    height: int

    @classmethod
    def checked(cls, x: int, y: int, width: int, height: int) -> "Region":
        """Take a user's."""
        checks.integer("the region's corner", min(x, y), 0)
        checks.image_shape((height, width))
        return cls(x, y, width, height)

    def of(self, image: Array) -> Array:
        """Return this part of an image. One of just its size has been cut already."""
        if image.shape == (self.height, self.width):
            return image
        part = image[self.y : self.y + self.height, self.x : self.x + self.width]
        if part.shape != (self.height, self.width):
            rows, columns = image.shape
            raise ValueError(f"--region passes outside an image {columns} wide and {rows} high")
        return part


def common_region(frame: Array, reference: Array) -> Region | None:
    """Return the part of the larger image that the smaller shows, if they differ."""
    if frame.shape == reference.shape:
        return None
    small, large = sorted([frame, reference], key=np.size)
    spare = np.subtract(large.shape, small.shape)
    sizes = "it has {}x{} pixels, and the reference {}x{} pixels".format(
        *frame.shape, *reference.shape
    )
    if spare.min() < 0 or (spare > _WIDEST * np.array(small.shape)).any():
        raise ValueError(
            f"{sizes}, so it seems to be from another camera; if one is a part of the other, say "
            "which with --region X Y WIDTH HEIGHT"
        )
    y = _first_line(large, small.shape[0])
    x = _first_line(large.T, small.shape[1])
    if x is None or y is None:
        raise ValueError(
            f"{sizes}, and no step in the background shows which are overscan; state the part of "
            f"the larger that they share, as in --region 0 0 {small.shape[1]} {small.shape[0]}"
        )
    return Region(x, y, small.shape[1], small.shape[0])


def _first_line(image: Array, kept: int) -> int | None:
    """Return where so many rows begin whose two ends are the image's own or a step in its level."""
    if len(image) == kept:
        return 0
    # A level is the mean of a line's darker half, which has no spots and is not rounded to counts.
    levels = np.sort(np.nan_to_num(image), axis=1)[:, : image.shape[1] // 2].mean(axis=1)
    steps = abs(np.diff(levels))
    ends = steps[: len(image) - kept], steps[kept - len(image) :]
    scatter = min(np.percentile(end, 75) for end in ends) if len(ends[0]) > 7 else np.median(steps)
    edges = 1 + np.flatnonzero(steps > _CLEAR * scatter)
    if not len(edges):
        return None
    # Overscan is flat, so it ends at the outermost step.
    spans = [(first, last) for first in (0, edges[0]) for last in (edges[-1], len(image))]
    firsts = [int(first) for first, last in spans if last - first == kept]
    return firsts[0] if len(firsts) == 1 else None
