"""The measurement model: what a frame of slopes says about the phase in the pupil."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from frim_gpu.grid import Grid
from frim_gpu.lenslet_array import LensletArray
from frim_gpu.sensor import Sensor
from frim_gpu.support.checks import Array
from frim_gpu.system.kriging import resampler
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.system.layered.problem import LayeredProblem
from frim_gpu.system.problem import MAX_SLOPE

_OUTLIER, _LEAST_OUTLIER = 10.0, 20.0  # In standard deviations, and at least in radians.
_NGS_HOLD_FRAMES = 16  # The frames in which a fast wind crosses a laser's subaperture.
_GOLDEN = 0.382  # So that few patterns of slopes are the same as their partners.


@dataclass(frozen=True, eq=False)
class MeasurementModel:
    """The wavefront sensors (WFS) behind a solver. It makes a new one whenever it is retuned."""

    grid: Grid  # The phase is on its nodes.
    shape: tuple[int, ...]  # That of the phase, which may have an axis for directions.
    beams: tuple[Beam, ...]  # Each WFS, with its star and the modes that it cannot sense.
    noise: Array  # (Σ 2M,): the standard deviation of each slope, in radians.
    variances: tuple[float, ...]  # Of each WFS's slopes in the turbulence, in rad².
    problem: LayeredProblem | None = None  # Tomography's layers and science directions.

    @classmethod
    def single(
        cls, sensor: Sensor, noise: Array, variance: float, operator: sparse.csr_array | None = None
    ) -> "MeasurementModel":
        """Return the model of one WFS on a natural star, whose `operator` is Fried's by default."""
        grid = sensor.grid
        lenslets = sensor if isinstance(sensor, LensletArray) else None
        beam = Beam(grid, np.zeros(2), operator=operator, lenslets=lenslets)
        noise = np.broadcast_to(noise, beam.n_slopes)
        return cls(grid, grid.nodes.shape, (beam,), noise, (variance,))

    @property
    def n_directions(self) -> int:
        """How many science directions there are."""
        return len(self.problem.targets) if self.problem else 1

    @property
    def slices(self) -> list[slice]:
        """Each WFS's part of a frame."""
        ends = accumulate((beam.n_slopes for beam in self.beams), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def sensing(self) -> sparse.csr_array:
        """S, from a flattened phase in the pupil to the slopes of every WFS."""
        return sparse.vstack([self._sensing(beam) for beam in self.beams], "csr")

    @property
    def is_single(self) -> bool:
        """Whether one WFS on the phase's own grid senses every mode, so a mirror can null it."""
        return len(self.beams) == 1 and self._is_aligned(self.beams[0]) and not self.ignored.any()

    @property
    def can_null(self) -> bool:
        """Whether to null the mean slopes. For one direction, that would undo the tomography."""
        return self.is_single or self.n_directions > 1

    @property
    def is_fried(self) -> bool:
        """Whether each WFS has a subaperture on each valid cell of its grid."""
        return all(beam.operator is None for beam in self.beams)

    @property
    def ignored(self) -> Array:
        """(Σ 2M,): for each slope, how many of tip, tilt and focus its WFS cannot sense."""
        return self.for_each_slope([beam.ignored for beam in self.beams])

    @property
    def trust(self) -> Array:
        """(Σ 2M,): each slope's weight beside a usual one's, and at most 1."""
        return np.minimum(self._usual_noise / self.noise, 1) ** 2

    @property
    def outlier_limits(self) -> Array:
        """(Σ 2M,): the radians that neither the turbulence nor the noise will reach."""
        spread = np.sqrt(self.for_each_slope(self.variances) + self._usual_noise**2)
        return np.clip(_OUTLIER * spread, _LEAST_OUTLIER, MAX_SLOPE)

    @property
    def distant(self) -> Array:
        """(3, Σ 2M): for each slope, three far from it along the same axis of the same WFS."""
        return np.array([self._rolled(share) for share in (0.25, 0.5, 0.75)])

    @property
    def jitter_reference(self) -> Array:
        """(Σ 2M,): for a laser's slope, another with the same jitter. For any other, -1."""
        return np.where(self.ignored, self._rolled(_GOLDEN), -1)

    def for_each_slope(self, values: list | tuple | Array) -> Array:
        """Return (Σ 2M,) values, given one for each WFS."""
        return np.repeat(values, [beam.n_slopes for beam in self.beams])

    def less_jitter(self, slopes: Array) -> Array:
        """Return (Σ 2M, K) slopes as the bias integrator sums them."""
        return slopes - np.where(
            self.jitter_reference[:, None] < 0, 0, slopes[self.jitter_reference]
        )

    @property
    def ngs_hold_frames(self) -> Array:
        """(Σ 2M,): the frames for which a missing slope's last value is better than none.

        That is so only for natural stars among lasers, and for longer on a wider subaperture.
        """
        finest = min((beam.grid.pitch for beam in self.beams if beam.ignored), default=np.inf)
        ratios = self.for_each_slope([beam.grid.pitch / finest for beam in self.beams])
        return np.where(self.ignored, 0, np.ceil(_NGS_HOLD_FRAMES * ratios)).astype(int)

    @property
    def lgs_check_indices(self) -> Array:
        """A few of each laser's slopes. If they are all missing, then so is the frame."""
        lasers = [part for part, beam in zip(self.slices, self.beams, strict=True) if beam.ignored]
        return np.array([np.linspace(p.start, p.stop - 1, 10)[1:-1] for p in lasers], int).T.ravel()

    def _rolled(self, share: float) -> Array:
        axes = [np.arange(part.start, part.stop).reshape(2, -1) for part in self.slices]
        return np.concatenate([np.roll(a, -int(share * a.shape[1]), 1).ravel() for a in axes])

    @property
    def _usual_noise(self) -> Array:
        return self.for_each_slope([np.median(self.noise[part]) for part in self.slices])

    def _is_aligned(self, beam: Beam) -> bool:
        return self.grid.has_same_cells(beam.grid) and not (beam.rotation or any(beam.shift))

    def _sensing(self, beam: Beam) -> sparse.csr_array:
        if beam.operator is not None:
            return beam.operator
        if self._is_aligned(beam):
            return self.grid.fried_operator()
        points = beam.crossings(beam.used, 0) + self.grid.centre
        return beam.gradients[:, beam.used] @ resampler(self.grid, points)
