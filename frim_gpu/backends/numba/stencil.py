"""The predictor's stencil, over the planes of a law's `Frame`."""

from typing import Any

import numpy as np

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.pinning import unpin
from frim_gpu.backends.numba.simd import LANES, clip, inline, kernel, load_first, store_first
from frim_gpu.law.state import STENCIL, State
from frim_gpu.support.checks import Array


@kernel
def correlate(pinned: Any, planes: Any, carry: bool, limit: float, out: Array) -> None:
    """Set out = Σ taps ⋆ planes over a range of them, plus any `carried`, within ± `limit`."""
    s = unpin(pinned).state
    width = unpin(pinned).grid.shape[1]
    parts = (planes, carry, limit, out)
    for row in range(len(out) // width):
        # The last vector overlaps the one before it, so that only a narrow grid needs masks.
        for column in range(0, width if width >= LANES else 0, LANES):
            _correlate_some(s, width, row, min(column, width - LANES), LANES, *parts)
        if width < LANES:
            _correlate_some(s, width, row, 0, width, *parts)


@inline
def _correlate_some(
    s: State,
    width: int,
    row: int,
    column: int,
    count: int,
    planes: Any,
    carry: bool,
    limit: float,
    out: Array,
) -> None:
    place = row * width + column
    even = simd.zero(out)
    odd = simd.zero(out)
    if carry:
        even = load_first(s.carried, place, count)
    for k in range(planes[0] * STENCIL, planes[1] * STENCIL):
        plane = s.planes[np.uintp(k) // np.uintp(STENCIL)]
        taps = s.taps[k * STENCIL :]
        start = (row + k % STENCIL) * (width + STENCIL - 1) + column
        line = taps[0] * load_first(plane, start, count)
        for x in range(1, STENCIL):
            line += taps[x] * load_first(plane, start + x, count)
        even, odd = odd, even + line
    store_first(out, place, count, clip(even + odd, simd.zero(out) + limit))
