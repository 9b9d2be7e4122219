"""A Shack-Hartmann sensor whose lenslets are at any places, such as a hexagonal array."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from frim_gpu.grid import MAX_SUBAPERTURES, Grid, check_grid
from frim_gpu.sensor import Sensor, ShackHartmann
from frim_gpu.support import checks
from frim_gpu.support.checks import Array

EDGES = {"hexagon": 6, "square": 4}
"""Of each shape."""

MAX_LENSLETS = 2**20

_CELLS = 2  # Of the phase's grid, across a lenslet. With one, the error would be far larger.
_NEAREST = 12  # The nodes that a lenslet's slopes are taken from.
_SLACK = 1e-6  # Cells. A point this near to a node's line is on it.


class LensletArray(Sensor):
    """Lenslets at any places. The phase lies on a square grid of half their pitch.

    Slopes are all x and then all y, in the order of the centres. Each is the mean gradient over a
    lenslet times the pitch, in radians.

    Parameters
    ----------
    centres : (M, 2) array_like
        x and y, in metres.
    pitch : float
        From one edge of a lenslet to the opposite one, in metres.
    shape : {"hexagon", "square"}
        Its edges face its neighbours.

    Attributes
    ----------
    centres : (M, 2) float
    nodes : (ny + 1, nx + 1) bool
        True where the phase has a value.
    points : (N, 2) float
        x and y of those nodes in row-major order, in the frame of the centres.
    n_slopes : int
        2M.
    """

    def __init__(self, centres: ArrayLike, pitch: float = 1.0, shape: str = "hexagon") -> None:
        self.pitch = checks.length("pitch", pitch)
        self.shape = checks.choice("shape", shape, EDGES)
        self.centres = check_centres(centres)
        self.n_slopes = 2 * len(self.centres)
        if (spacing := spacing_of(self.centres) or self.pitch) < self.pitch / 2:
            raise ValueError(
                f"lenslets {self.pitch:g} m wide would overlap, since their centres are "
                f"{spacing:g} m apart; give both in metres"
            )
        self._normals = _normals(self.centres, EDGES[self.shape])
        self.grid = self._cover()

    def __repr__(self) -> str:
        return f"<LensletArray of {len(self.centres)} {self.shape}s, pitch {self.pitch:g} m>"

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The operator S, sparse, from the flattened grid of nodes to the 2M slopes."""
        points = self.points
        count = min(_NEAREST, len(points))
        near = KDTree(points).query(self.centres, count)[1]
        offsets = (points[near] - self.centres[:, None]) @ [1, 1j] / self.pitch
        parts = np.array_split(offsets, len(offsets) // 4096 + 1)
        weights = np.concatenate([self._kriging_weights(part) for part in parts])
        columns = np.flatnonzero(self.nodes)[near].ravel()
        entries = weights.ravel(), columns, np.arange(0, weights.size + 1, count)
        both = sparse.csr_array(entries, (len(weights), self.nodes.size))
        return sparse.vstack([both.real, both.imag], "csr").sorted_indices()

    def outline(self, samples: int) -> tuple[Array, Array]:
        """Return points around a lenslet's centre, and the weight of the phase at each.

        There are `samples` on each edge. Both are x + iy: by Green's theorem, the weighted sum is
        the lenslet's two slopes.
        """
        edges = len(self._normals)
        along = math.tan(math.pi / edges) * (2 * np.arange(samples) + 1 - samples) / samples
        offsets = self.pitch / 2 * np.outer(self._normals, 1 + 1j * along)
        return offsets.ravel(), np.repeat(4 * self._normals / (edges * samples), samples)

    def owners(self, points: Array) -> Array:
        """Return the lenslet that each of (P, 2) points lies in, or -1."""
        nearest = KDTree(self.centres).query(points)[1]
        offsets = (points - self.centres[nearest]) @ [1, 1j]
        reach = (offsets[:, None] / self._normals).real.max(axis=1)
        return np.where(reach <= self.pitch * (0.5 + _SLACK), nearest, -1)

    @property
    def slots(self) -> Array:
        """A mask with a cell for each lenslet in their order, as a `Convention` takes one."""
        count = len(self.centres)
        width = min(count, MAX_SUBAPERTURES)
        return np.arange(-(-count // width) * width).reshape(-1, width) < count

    def with_pitch(self, pitch: float) -> Self:
        """Return the same array at another scale."""
        return type(self)(self.centres * (pitch / self.pitch), pitch, self.shape)

    def describe(self) -> dict[str, Any]:
        """Return what `sensor_from` takes, as JSON can hold it."""
        return {"pitch": self.pitch, "shape": self.shape, "centres": self.centres.tolist()}

    def _cover(self) -> Grid:
        """Return the cells that the lenslets reach into."""
        step = self.pitch / _CELLS
        corners = self.pitch / 2 * self._normals * (1 + 1j * math.tan(math.pi / len(self._normals)))
        reach = np.array([corners.real.max(), corners.imag.max()])
        low = self.centres.min(axis=0) - reach
        high = self.centres.max(axis=0) + reach
        sides = np.ceil((high - low) / step - _SLACK)
        check_grid((int(sides[1]), int(sides[0])))
        origin = (low + high - step * sides) / 2
        within = np.append(self.outline(4)[0], [0, *corners / 2]) * (1 - 10 * _SLACK)
        places = (self.centres @ [1, 1j] - complex(*origin) + within[:, None]) / step
        mask = np.zeros(sides[::-1].astype(int), bool)
        mask[places.imag.astype(int), places.real.astype(int)] = True
        return Grid(mask, step, origin)

    def _kriging_weights(self, nodes: Array) -> Array:
        """Return the weights of (M, K) nodes, which are in pitches from their lenslet's centre.

        They give the best guess at its slopes under Kolmogorov's law, and are exact for tilt, focus
        and astigmatism. Bilinear samples of the outline would leave up to a tenth more error.
        """
        outline, shares = self.outline(4)
        outline = outline / self.pitch
        count = nodes.shape[1]
        terms = _quadratics(nodes)
        system = np.zeros((len(nodes), count + 6, count + 6))
        system[:, :count, :count] = abs(nodes[..., None] - nodes[:, None]) ** (5 / 3)
        system[:, :count, count:] = terms
        system[:, count:, :count] = terms.mT
        right = np.empty((len(nodes), count + 6), complex)
        right[:, :count] = abs(nodes[..., None] - outline) ** (5 / 3) @ shares
        right[:, count:] = shares @ _quadratics(outline)
        return np.linalg.solve(system, right[..., None])[:, :count, 0]


Lenslets = ShackHartmann | LensletArray
"""A sensor with a spot for each lenslet."""


def sensor_from(description: Mapping[str, Any]) -> Lenslets:
    """Return the sensor that a `describe` gave this of."""
    if "centres" in description:
        return LensletArray(description["centres"], description["pitch"], description["shape"])
    mask = [list(map(int, row)) for row in description["mask"]]
    return ShackHartmann(mask, description["pitch"])


def check_centres(centres: ArrayLike) -> Array:
    """Return a checked copy of the lenslets' centres."""
    values = checks.real_array("centres", centres, unit="m")
    if values.shape[1:] != (2,) or not values.size:
        raise ValueError(f"centres must have shape (M, 2), got {values.shape}")
    if len(values) > MAX_LENSLETS:
        raise ValueError(f"{len(values)} lenslets are past the size limit of {MAX_LENSLETS}")
    values = checks.finite_array("centres", values).copy()
    if repeats := len(values) - len(np.unique(values, axis=0)):
        raise ValueError(f"centres must be distinct, but {repeats} are repeated")
    return checks.frozen(values)


def spacing_of(centres: Array) -> float:
    """Return the usual distance from a lenslet to its nearest neighbour, or 0 if it has none."""
    if len(centres) < 2:
        return 0.0
    return float(np.median(KDTree(centres).query(centres, [2])[0]))


def _normals(centres: Array, edges: int) -> Array:
    """Return the way that each edge faces. Among neighbours in no order, the first faces +x."""
    turn = 0.0
    if len(centres) > 1:
        nearest = KDTree(centres).query(centres, [2])[1][:, 0]
        order = np.mean(np.exp(1j * edges * np.angle((centres[nearest] - centres) @ [1, 1j])))
        turn = float(np.angle(order)) if abs(order) > 0.3 else 0.0
    return np.exp(1j * (turn + 2 * np.pi * np.arange(edges)) / edges)


def _quadratics(places: Array) -> Array:
    x = places.real
    y = places.imag
    return np.stack([np.ones(x.shape), x, y, x * x, x * y, y * y], axis=-1)
