"""The bumps of `influence_fit.py`, as a `LensletArray` sees them. Lengths are in its pitches."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from frim_gpu.analysis.stencils import stencils_of
from frim_gpu.control.calibration.influence_fit import Neighbourhoods, Shape
from frim_gpu.control.mirror.influence import PROFILES
from frim_gpu.lenslet_array import LensletArray
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix, as_dense

_CURLS = 1024  # Enough to tell a column's noise.
_TRIES = 7  # Along each axis, in the search for an actuator.


@dataclass(frozen=True, eq=False)
class LensletSlopes(Neighbourhoods):
    """The x slopes and then the y slopes of the lenslets nearest to each actuator."""

    lenslets: Array  # (A, K): their centres, as x + iy from the actuator's node.
    noise: Array  # (A,): of each column.
    outline: tuple[Array, Array]

    @classmethod
    def around(
        cls, sensor: LensletArray, matrix: Matrix, errors: Array, nodes: Array, radius: int
    ) -> "LensletSlopes":
        """Take the slopes of each column around a place, which is x and y."""
        centres = sensor.centres / sensor.pitch
        count = min(math.ceil(3.7 * radius**2), len(centres))
        distances, near = KDTree(centres).query(nodes, range(1, count + 1))
        rows = np.where(np.tile(distances, 2) > radius, -1, np.hstack([near, near + len(centres)]))
        curl = stencils_of(sensor).curl_operator
        curls = as_dense(curl[:: curl.shape[0] // _CURLS + 1] @ matrix)
        offsets, shares = sensor.outline(2)
        return cls(
            radius,
            *cls.gather(matrix, errors, rows),
            rows,
            lenslets=(centres[near] - nodes[:, None]) @ [1, 1j],
            noise=1.4826 * np.median(abs(curls), axis=0) if len(curls) else np.zeros(len(rows)),
            outline=(offsets / sensor.pitch, shares),
        )

    def __getitem__(self, chosen: Array | slice) -> "LensletSlopes":
        part = super().__getitem__(chosen)
        return replace(part, lenslets=self.lenslets[chosen], noise=self.noise[chosen])

    def model(self, shape: Shape, places: Array) -> Array:
        offsets, shares = self.outline
        centres = self.lenslets - (places @ [1, 1j])[:, None]
        bump = PROFILES[shape.profile][0](abs(centres[..., None] + offsets) / shape.width)
        return self.weights * np.hstack([bump @ shares.real, bump @ shares.imag])

    def noise_power(self, model: Array) -> float:
        return float(np.sum((self.noise[:, None] * self.weights) ** 2))

    def search(self, shape: Shape, usual: float | None) -> tuple[Array, Array]:
        axis = np.linspace(-1, 1, _TRIES) * min(2.2 * shape.width, self.radius - 1)
        places = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        match, power = np.empty((2, len(self.values), len(places)))
        for k, place in enumerate(places):
            template = self.model(shape, place[None])
            match[:, k] = np.sum(self.values * template, axis=1)
            power[:, k] = np.sum(template**2, axis=1)
        return self.best(places, match, power, usual)
