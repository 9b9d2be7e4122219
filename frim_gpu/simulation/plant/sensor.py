"""A simulated Shack-Hartmann sensor, which averages the gradient over each subaperture's light."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from frim_gpu.grid import Grid
from frim_gpu.lenslet_array import LensletArray, Lenslets
from frim_gpu.simulation.config import Config
from frim_gpu.simulation.photometry import Light
from frim_gpu.simulation.plant.detector import Detector
from frim_gpu.simulation.plant.spots import Spots
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import with_short_indices
from frim_gpu.tomography import GuideStar, elongated_noise

_JITTER = 2.0  # A laser's own tip and tilt, RMS, in radians across a subaperture.
_LEAST_NOISE = 1e-6
_LEAST_FILL = 0.02  # A subaperture with less of the pupil in it is dark.
_PARTS = 6  # Across a pixel that the edge of a subaperture may cut.


class OnAxis(NamedTuple):
    """A natural star on the axis, in the place of a `GuideStar`. Its sensor may be of any kind."""

    sensor: Lenslets
    direction: tuple[float, float] = (0.0, 0.0)
    height: float = math.inf
    rotation: float = 0.0
    shift: tuple[float, float] = (0.0, 0.0)


class SimulatedSensor:
    """The sensor of a `star`, whose own noise is not read. `number` tells sensors apart.

    A laser's spots are stretched by the sodium layer's `thickness`, away from its `launch`
    telescope, in metres from the pupil's centre.

    Attributes
    ----------
    star : GuideStar
    gradients : (2M, P) sparse
        From a phase on the lit nodes of the `pupil`.
    spots : Spots
    noise : (2M,) or (M, 2, 2) float
        Standard deviations in one frame or, for stretched spots, covariances.
    dead : (2M,) bool
    detector : Detector or None
        Give it one, and it is read as pixels.
    """

    def __init__(
        self,
        config: Config,
        pupil: Grid,
        star: GuideStar | OnAxis,
        number: int,
        light: Light,
        thickness: float = 0.0,
        launch: complex = 0,
    ) -> None:
        self.star = star
        self.detector: Detector | None = None
        self._config = config
        self._number = number
        sensor = star.sensor
        turn = math.radians(star.rotation)
        shift = complex(*np.asarray(star.shift))

        if isinstance(sensor, LensletArray):
            shares = _lenslet_shares(pupil, sensor)
        else:
            shares = light_shares(pupil, sensor.mask.shape, sensor.pitch, star.rotation, shift)
            shares = shares[sensor.mask.ravel()]
        fill = shares.sum(axis=1)
        is_dark = fill < _LEAST_FILL
        fill[is_dark] = 1.0
        mean = sparse.diags_array(sensor.pitch / pupil.pitch / fill) @ shares
        axes = [[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]]
        gradients = sparse.kron(sparse.csr_array(axes), mean, "csr") @ pupil.fried_operator()
        gradients.data[abs(gradients.data) < 1e-12] = 0  # Inside a subaperture they cancel.
        gradients.eliminate_zeros()
        self.gradients = with_short_indices(gradients[:, pupil.nodes.ravel()].astype(np.float32))

        self.spots = Spots(config, sensor.pitch, light, fill, number)
        self.noise = np.tile(self.spots.noise, 2)
        self._roots = None
        if thickness and self.is_laser and isinstance(star, GuideStar):
            place = (launch - shift) * cmath.exp(-1j * turn)
            streak = (place.real, place.imag), thickness, star.height, light.spot
            self.noise = elongated_noise(star.sensor, self.spots.noise.clip(_LEAST_NOISE), *streak)
            self._roots = np.linalg.cholesky(self.noise)
        order = np.random.default_rng([config.seed, 1, number]).permutation(len(fill))
        self.dead = np.tile(is_dark | (order < int(config.sensor.dead * len(fill))), 2)

    @property
    def is_laser(self) -> bool:
        """Whether its star is at a finite height."""
        return math.isfinite(self.star.height)

    @property
    def is_on_axis(self) -> bool:
        """Whether it sees just what the science camera does."""
        return not (self.is_laser or np.any(self.star.direction))

    def look(self, phase: Array, frame: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Return the slopes of the phase toward its star, with NaN for a lost spot, and noise."""
        count = len(self.dead) // 2
        is_lost = self.dead | np.tile(random.random(count) < self._config.sensor.dropout, 2)
        white = random.standard_normal(2 * count)
        if self._roots is None:
            noise = self.noise * white
        else:
            noise = np.einsum("mij,jm->im", self._roots, white.reshape(2, -1)).ravel()
        slopes = self.gradients @ phase
        if self.is_laser:
            slopes = slopes + _JITTER * random.standard_normal(2).repeat(count)
        if self._config.atmosphere.scintillation:
            noise *= np.tile(self.spots.excess(frame), 2)
        return np.where(is_lost, np.nan, slopes), noise

    def image(self, slopes: Array, frame: int) -> Array:
        """Return what its `detector` makes of some slopes that have no noise."""
        assert self.detector
        random = np.random.default_rng([self._config.seed, 7, frame, self._number])
        return self.detector.expose(slopes, self.spots.flux(frame), random)


def _lenslet_shares(pupil: Grid, sensor: LensletArray) -> sparse.csr_array:
    """Return the share of each lenslet that each lit pixel of the pupil fills."""
    steps = (np.argwhere(np.ones((_PARTS, _PARTS))) + 0.5) / _PARTS - 0.5
    points = pupil.cell_centres[:, None] + pupil.pitch * steps
    owners = sensor.owners(points.reshape(-1, 2))
    pixels = np.flatnonzero(owners >= 0) // _PARTS**2
    owners = owners[owners >= 0]
    entries = 1 / np.bincount(owners)[owners], (owners, pixels)
    return sparse.csr_array(entries, (len(sensor.centres), pupil.n_cells))


def light_shares(
    pupil: Grid, shape: tuple[int, ...], pitch: float, rotation: float, shift: complex
) -> sparse.csr_array:
    """Return the share of each cell of a sensor that each lit pixel of the pupil fills.

    The sensor has this `shape` and `pitch`. It is turned by degrees, and then shifted by metres.
    """
    ratio = pitch / pupil.pitch
    margins = (np.array(pupil.mask.shape) - ratio * np.array(shape)) / 2
    edges = np.append(margins, ratio)
    is_aligned = not (rotation or shift) and np.allclose(edges, np.rint(edges), rtol=0, atol=1e-6)
    parts = 1 if is_aligned else _PARTS
    steps = (np.arange(parts) + 0.5) / parts - 0.5
    within = pupil.pitch * np.ravel(steps + 1j * steps[:, None])
    places = ((pupil.cell_centres - pupil.centre) @ [1, 1j])[:, None] + within
    places = (places - shift) * cmath.exp(-1j * math.radians(rotation)) / pitch
    row = np.floor(places.imag + shape[0] / 2).astype(int)
    column = np.floor(places.real + shape[1] / 2).astype(int)
    is_inside = (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1])
    cells = (row * shape[1] + column)[is_inside]
    pixels = np.nonzero(is_inside)[0]
    entries = np.full(len(cells), (parts * ratio) ** -2.0), (cells, pixels)
    return sparse.csr_array(entries, (math.prod(shape), pupil.n_cells))
