"""The parents of each point, among those that precede it, in O(N log N).

Points arrive in their order. Parents are (N, k) ranks, padded with -1. Of two candidates at the
same distance, the earlier wins, as it does in Algorithms 1 and 2.
"""

import numpy as np
from scipy.spatial import KDTree

from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import ranks

MAX_ENTRIES = 2**28
"""The most non-zeros in a factor."""

_BLOCK = 2**20  # Candidates in memory at a time.


def normalise(points: Array) -> tuple[Array, float]:
    """Return the points in units of their least spacing, and that spacing.

    They are rounded to 2⁻²⁰, so that distances on a grid tie exactly, whatever its pitch.
    """
    distance, nearest = KDTree(points).query(points, k=2)
    first = int(distance[:, 1].argmin())
    spacing = float(distance[first, 1]) if len(points) > 1 else 1.0
    if spacing <= 1e-12 * np.ptp(points):
        pair = " and ".join(map(str, sorted(nearest[first])))
        raise ValueError(f"points {pair} are repeated: both lie at {points[first].tolist()}")
    return np.rint((points - points.min(axis=0)) / spacing * 2**20) / 2**20, spacing


def check_entries(count: float) -> None:
    """Refuse a factor past the size limit."""
    if count > MAX_ENTRIES:
        raise ValueError(f"{count:.0f} non-zeros are past the size limit of {MAX_ENTRIES}")


def nearest_before(points: Array, eligible: Array, k: int) -> Array:
    """Give point i its `k` nearest among the first `eligible[i]`, which never decreases."""
    parents = np.full((len(points), k), -1, np.int32)
    start = int(np.searchsorted(eligible, 1))
    while k and start < len(points):
        # At least half of this tree is eligible for each of these points.
        stop = int(np.searchsorted(eligible, 2 * eligible[start]))
        tree = KDTree(points[: eligible[stop - 1]])
        pending = np.arange(start, stop)
        wanted = 2 * k + 4
        while pending.size:
            wanted = min(wanted, tree.n)
            blocks = np.array_split(pending, 1 + pending.size * wanted // _BLOCK)
            pending = np.concatenate(
                [_search(tree, points, eligible, b, wanted, parents) for b in blocks]
            )
            wanted *= 2
        start = stop
    return parents


def _search(
    tree: KDTree, points: Array, eligible: Array, rows: Array, wanted: int, parents: Array
) -> Array:
    """Fill `rows` from `wanted` candidates each, and return the rows that need more."""
    k = min(parents.shape[1], wanted)
    distance, nearest = tree.query(points[rows], k=np.arange(1, wanted + 1))
    horizon = distance[:, -1].copy()
    distance[nearest >= eligible[rows, None]] = np.inf
    best = np.lexsort((nearest, distance))[:, :k]
    distance, nearest = (np.take_along_axis(a, best, axis=1) for a in (distance, nearest))
    parents[rows, :k] = np.where(np.isfinite(distance), nearest, -1)
    return rows[(distance[:, -1] >= horizon) & (wanted < tree.n)]


def within_radius(points: Array, radius: float) -> Array:
    """Give each point all the earlier ones within `radius` (Eqs. 11 and 12)."""
    tree = KDTree(points)
    radius = radius * (1 + 1e-9)
    some = points[:: 1 + len(points) // 100]
    check_entries(tree.query_ball_point(some, radius, return_length=True).mean() * len(points) / 2)
    parent, child = tree.query_pairs(radius, output_type="ndarray").T
    order = np.lexsort((parent, child))
    parent = parent[order]
    child = child[order]
    slot = ranks(child)
    parents = np.full((len(points), slot.max(initial=-1) + 1), -1, np.int32)
    parents[child, slot] = parent
    return parents
