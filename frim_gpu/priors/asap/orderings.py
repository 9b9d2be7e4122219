"""Orders in which to predict the points. All take points in units of their least spacing."""

import heapq

import numpy as np
from scipy.spatial import KDTree

from frim_gpu.support.checks import Array

_HEAD = 16  # The first points are few and matter most, so each gets a stage of its own.


def fractal(points: Array) -> Array:
    """Return FRiM's order: by scale, centres before edges."""
    scale, site = _dyadic_sites(points)
    return np.lexsort(((site % 2 == 0).any(axis=1), scale))


def stages(points: Array, nonzeros: int) -> tuple[Array, Array]:
    """Return an order for parallel hardware, and how many points each may take parents from.

    The points of a stage do not depend on each other, so a stage is at most one level. Each scale
    has two stages, centres then edges. A stencil of more than ten parents reaches well into its
    own stage, so each is then split into four interleaved lattices.
    """
    scale, site = _dyadic_sites(points)
    even = site % 2 == 0
    edge = even.any(axis=1) & ~even.all(axis=1)
    colour = 4 * edge
    if nonzeros > 11:
        stripe = site[:, 0] // 2 % 2
        checker = (site // 2).sum(axis=1) % 2
        colour += np.where(edge, 2 * even[:, 0] + checker, 2 * checker + stripe)
    order = np.lexsort((colour, scale))
    rank = np.arange(len(order))
    first = (np.diff(scale[order], prepend=-1) != 0) | (np.diff(colour[order], prepend=-1) != 0)
    return order, np.maximum.accumulate(np.where(first | (rank < _HEAD), rank, 0))


def _dyadic_sites(points: Array) -> tuple[Array, Array]:
    """Assign each point to a site of one of a series of ever finer lattices.

    A site whose cell holds no coarser point takes the nearest point in the cell. On a whole grid
    this is FRiM's hierarchy. On a pupil, the nodes on the rim stand in for the sites outside it.
    """
    scale = np.full(len(points), -1)
    site = np.zeros(points.shape, np.int64)
    step = 2 ** np.ceil(np.log2(max(points.max(), 1)))
    depth = 0
    while (scale < 0).any():
        cell = np.floor(points / step + 0.5).astype(np.int64)
        offset = np.where(scale < 0, np.linalg.norm(points - cell * step, axis=1), -1)
        order = np.lexsort((offset, *cell.T))
        chosen = order[np.diff(cell[order], axis=0, prepend=-1).any(axis=1)]
        chosen = chosen[scale[chosen] < 0]
        scale[chosen] = depth
        site[chosen] = cell[chosen]
        step = step / 2
        depth = depth + 1
    return scale, site


def automatic(points: Array, k: int) -> Array:
    """Return the order of Algorithm 3, from the first point, for `k` parents.

    The next point is the one with the least potential, Σ 1 / distance over its k nearest
    ordered points. Potentials are compared to ten decimals, and the lowest index wins a tie.

    A new point changes only the potentials within reach of it, which a tree finds. Potentials
    only grow, so a heap of stale values still yields the least. Both are rebuilt O(log N) times.
    """
    size = len(points)
    if k == 0:
        return np.arange(size)
    distances = np.full((size, k), np.inf)  # Sorted, so the last column is the reach.
    potential = np.zeros(size)
    order = np.empty(size, np.intp)
    heap: list[tuple[float, int]]
    rebuild = 0
    for rank in range(size):
        if rank == rebuild:
            rebuild += 1 + rank // 4
            waiting = np.flatnonzero(distances[:, -1] > 0)
            trees = _trees_by_reach(points, waiting, distances[waiting, -1])
            # Until the next rebuild, those far down the queue are seldom looked at.
            queue = waiting[np.argsort(potential[waiting], kind="stable")]
            queued = potential[queue]
            heap = []
            taken = 0
        while True:
            if taken < len(queue) and (not heap or (queued[taken], queue[taken]) < heap[0]):
                batch = queue[taken : taken + 64]
                taken += len(batch)
                for entry in zip(potential[batch].tolist(), batch.tolist(), strict=True):
                    heapq.heappush(heap, entry)
                continue
            value, point = heapq.heappop(heap)
            if value == potential[point]:
                break
            heapq.heappush(heap, (potential.item(point), point))
        order[rank] = point
        distances[point] = 0

        here = points[point]
        near = np.concatenate(
            [ids[tree.query_ball_point(here, reach)] for tree, ids, reach in trees]
        )
        distance = np.sqrt(((points[near] - here) ** 2).sum(axis=1))
        closer = distance < distances[near, -1]
        near = near[closer]
        rows = distances[near]
        rows[:, -1] = distance[closer]
        rows.sort(axis=1)
        distances[near] = rows
        potential[near] = (1 / rows).sum(axis=1).round(10)
    return order


def _trees_by_reach(points: Array, ids: Array, reach: Array) -> list[tuple[KDTree, Array, float]]:
    """Group the points by reach, so that a few remote ones do not widen every search."""
    trees = []
    while ids.size:
        wide = reach >= reach.max() / 4
        tree = KDTree(points[ids[wide]], balanced_tree=False)
        trees.append((tree, ids[wide], float(reach.max())))
        ids = ids[~wide]
        reach = reach[~wide]
    return trees
