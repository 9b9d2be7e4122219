"""Where a mirror's actuators are, as a measured interaction matrix shows them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import KDTree

from frim_gpu.control.calibration.influence_fit import (
    InfluenceFit,
    LocalSlopes,
    Neighbourhoods,
    Shape,
    far_power,
    row_errors,
    strongest_nodes,
)
from frim_gpu.control.calibration.lenslet_fit import LensletSlopes
from frim_gpu.control.calibration.matrix import MeasuredMatrix
from frim_gpu.control.mirror.influence import PROFILES, Influence
from frim_gpu.control.mirror.layout import ActuatorLayout
from frim_gpu.lenslet_array import LensletArray, Lenslets
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix, as_dense, scatter

MAX_MISFIT = 0.22
"""The largest `Registration.misfit` for which the actuators count as local."""

NOT_LOCAL = "the commands are modes, or their influences are not local"

_PROFILES = "gaussian", "matern-5/2", "matern-3/2"
SEEN = 7.0  # The signal-to-noise ratio of a column. Noise alone reaches about 5 somewhere.
_FAINTEST = 0.2  # Of a usual gain. A weaker actuator would need five times the usual commands.
_FLAKY = 0.03  # The largest share of subapertures that may be left out of the fit.
MOST_MODES, _OTHER_UNIT = 32, 3.0  # Beside the actuators; and times the usual column.
SAMPLE, LEAST_ACTUATORS, _LARGEST_RADIUS = 40, 16, 10


@dataclass(frozen=True, eq=False)
class Registration:
    """What `PseudoOpenLoop.from_interaction` found. `str()` gives it in a line.

    Attributes
    ----------
    local : bool
        Whether the commands are local actuators, with at most a few modes beside them, and so a
        large loop is O(N). If not, `reason` says why, and only `alive` is known.
    alive : (A,) bool
        False for an actuator that is dead, or that the sensor does not see.
    centres : (A, 2) float
        x and y in metres, in the frame of the sensor's `points`. NaN unless a live actuator.
    gains : (A,) float
        The height of each influence, in radians for a unit of command.
    influence : Influence or None
    misfit : float
        The RMS of the matrix that is neither this model nor noise, over that of the model.
    magnification : float
        The actuators' pitch over the sensor's.
    rotation : float
        Degrees from the sensor's +x, toward its +y, to the mirror's rows.
    flipped : bool
        Whether the rows then follow one another toward −y.
    shift : (2,) float
        Metres from the centre of the sensor's grid to the mirror's. Like `rotation`, it is NaN
        unless the actuators are numbered row by row.
    height : float
        In metres, from the parallax between the stars.
    mirrors : tuple of Registration
        With several stars, one for each mirror, over its own commands. If there are several, only
        `alive`, `centres` and `gains` are for them all, and the rest is the first one's.
    """

    alive: Array
    centres: Array
    gains: Array
    reason: str = ""
    influence: Influence | None = None
    misfit: float = math.nan
    magnification: float = math.nan
    rotation: float = math.nan
    flipped: bool = False
    shift: tuple[float, float] = (math.nan, math.nan)
    height: float = 0.0
    mirrors: tuple["Registration", ...] = ()

    @property
    def local(self) -> bool:
        """Whether the commands are local actuators."""
        return self.influence is not None

    def __str__(self) -> str:
        if self.mirrors:
            return ". ".join(f"At {m.height:z.0f} m: {m}" for m in self.mirrors)
        lost = np.flatnonzero(~self.alive)
        listed = ", ".join(map(str, lost[:12])) + ", ..." * (len(lost) > 12)
        count = f"{len(self.alive)} commands, {len(lost)} dead or unseen"
        if listed:
            count += f" ({listed})"
        if self.influence is None:
            return f"{count}; the fit is dense, because {self.reason}"
        gains = abs(self.gains[np.isfinite(self.centres[:, 0])])
        if (modal := self.alive.sum() - len(gains)) > 0:
            count += f", {modal} modal"
        place = f"turned {self.rotation:z.2f} deg, " * math.isfinite(self.rotation)
        place += "flipped, " * self.flipped
        x, y = np.multiply(self.shift, self.magnification / self.influence.pitch)
        place += f"shifted ({x:z.2f}, {y:z.2f}) subapertures, " * math.isfinite(x)
        return (
            f"{count}; {place}magnified {self.magnification:.3f}; {self.influence.profile} with "
            f"coupling {self.influence.coupling:.2f}; gain {np.median(gains):.3g} rad, spread "
            f"{gains.std() / gains.mean():.0%}; misfit {self.misfit:.0%}"
        )


def unregistered(alive: Array, reason: str) -> Registration:
    """Return the report for commands that are not local actuators."""
    return Registration(
        alive, np.full((len(alive), 2), np.nan), np.full(len(alive), np.nan), reason
    )


def joined(mirrors: Sequence[Registration], modal: Array) -> Registration:
    """Return the report on several mirrors, and on the `modal` commands among theirs."""
    modal_parts = np.split(modal, np.cumsum([len(mirror.alive) for mirror in mirrors])[:-1])
    mirrors = tuple(
        replace(m, alive=m.alive | o) for m, o in zip(mirrors, modal_parts, strict=True)
    )
    names = "alive", "centres", "gains"
    whole: Any = {name: np.concatenate([getattr(m, name) for m in mirrors]) for name in names}
    return replace(mirrors[0], **whole, mirrors=mirrors)


def with_modes(report: Registration, is_modal: Array) -> Registration:
    """Return the report with more commands among its own, which are live and are no actuators."""
    whole = unregistered(np.ones(len(is_modal), bool), "")
    whole.alive[~is_modal] = report.alive
    whole.centres[~is_modal] = report.centres
    whole.gains[~is_modal] = report.gains
    firsts = np.cumsum([len(mirror.alive) for mirror in report.mirrors[:-1]], dtype=int)
    parts = np.split(is_modal, np.flatnonzero(~is_modal)[firsts])
    mirrors = tuple(map(with_modes, report.mirrors, parts))
    return replace(
        report, alive=whole.alive, centres=whole.centres, gains=whole.gains, mirrors=mirrors
    )


def layouts_in(report: Registration) -> tuple[ActuatorLayout, ...]:
    """Return the actuators of each mirror in a report, which are none unless it is local."""
    return tuple(
        ActuatorLayout(m.centres, np.isfinite(m.centres[:, 0]), m.gains, m.influence, m.height)
        for m in report.mirrors or [report]
        if m.influence
    )


def register(sensor: Lenslets, measured: MeasuredMatrix) -> Registration:
    """Find the actuators of a measured matrix, and leave a few modal columns aside."""
    zonal = ~measured.modal | (measured.modal.sum() > MOST_MODES)
    units = measured.units[zonal] / np.median(measured.units[zonal])
    units[abs(np.log(units)) < math.log(_OTHER_UNIT)] = 1
    units *= np.median(measured.units[zonal])
    scales = scatter(zonal) @ sparse.diags_array((1 / units).astype(measured.values.dtype))
    report = _register(sensor, measured.values @ scales.astype(measured.values.dtype))
    if isinstance(report, str):
        return unregistered(measured.seen, report)
    return with_modes(replace(report, gains=report.gains * units), ~zonal)


def _register(
    sensor: Lenslets, matrix: Matrix, ignored: Array | None = None, tries: int = 3
) -> Registration | str:
    """Fit one influence function, and each actuator's place and gain, or say why that fails.

    The subapertures whose numbers are `ignored` take no part. It `tries` so often to add to them.
    """
    grid = sensor.grid
    if matrix.shape[1] < LEAST_ACTUATORS or grid.sides.min() < 2.9 * sensor.pitch:
        return "there are too few commands to tell actuators from modes"
    errors = row_errors(matrix)
    ignored = np.empty(0, int) if ignored is None else ignored
    errors.reshape(2, -1)[:, ignored] = np.inf
    nodes, strength, width = strongest_nodes(sensor, matrix, errors)
    if (radius := window_radius(width)) is None:
        return NOT_LOCAL
    starts = grid.points_at(nodes[:, ::-1]) / sensor.pitch
    columns: Neighbourhoods
    if isinstance(sensor, LensletArray):
        columns = LensletSlopes.around(sensor, matrix, errors, starts, radius)
    else:
        columns = LocalSlopes.around(grid, matrix, errors, nodes, radius)
    rows = columns.rows

    # The shared shape comes from some of the strong actuators, far from the rim.
    inside = np.count_nonzero(columns.weights, axis=1) * (
        strength >= np.percentile(strength, 70) / 2
    )
    best = np.flatnonzero(inside >= np.sort(inside)[-min(SAMPLE, len(inside) // 4)])
    sample = best[:: max(1, len(best) // SAMPLE)]
    shape, usual = shared_shape(columns[sample], width)
    parts = [columns[start : start + 1024] for start in range(0, len(rows), 1024)]
    fits = [part.refine(shape, *part.search(shape, usual), abs(usual), 6) for part in parts]
    places, gains, models = map(np.concatenate, zip(*fits, strict=True))
    explained, odd = columns.judge(models)
    alive = explained > SEEN**2

    near = np.sum((columns.values - models)[sample] ** 2)
    near -= columns[sample].noise_power(models[sample])
    far = far_power(matrix[:, sample], errors, rows[sample])
    misfit = math.sqrt(max(near + far, 0) / np.sum(models[sample] ** 2))
    if not misfit <= MAX_MISFIT:
        return NOT_LOCAL
    # Something that is strong and is no bump, such as a tip-tilt mirror, spoils the model too.
    if odd.any():  # So does a dim subaperture whose centroid jumps, but that can be left out.
        worst = rows[odd, abs(columns.values - models)[odd].argmax(axis=1)]
        spots = sensor.n_slopes // 2
        suspects = np.union1d(ignored, worst % spots)
        few = len(ignored) < len(suspects) <= 2 + _FLAKY * spots
        return _register(sensor, matrix, suspects, tries - 1) if few and tries else NOT_LOCAL
    if _has_tilts(matrix, errors, ~alive):
        return NOT_LOCAL
    alive &= alive[sample].mean() >= 0.9
    centres = (starts + places) * sensor.pitch
    return conclude(grid.centre, sensor.pitch, shape, alive, centres, gains, misfit)


def window_radius(width: float) -> int | None:
    """Return the subapertures around an actuator that hold its bump, unless they are too many."""
    radius = math.ceil(2.2 * width + 1.5)
    return radius if radius <= _LARGEST_RADIUS else None


def conclude(
    axis: Array,
    unit: float,
    shape: Shape,
    alive: Array,
    centres: Array,
    gains: Array,
    misfit: float,
) -> Registration | str:
    """Return the report on one mirror's bumps, or why they cannot be its actuators.

    The sensor is centred on the `axis`, and its pitch is the `unit` of the shape.
    """
    if alive.any():
        # A matrix with no noise shows even the far skirt of a hidden actuator, as a faint bump.
        alive = alive & (abs(gains) > _FAINTEST * np.median(abs(gains[alive])))
    if alive.sum() < LEAST_ACTUATORS // 2:
        return "the actuators do not stand out from the matrix's noise"
    centres = np.where(alive[:, None], centres, np.nan)
    pitch, rotation, flipped, shift = _placement(centres, axis)
    coupling = float(PROFILES[shape.profile][0](np.array(pitch / unit / shape.width)))
    if not 0.01 <= coupling <= 0.9:
        return f"the actuators' coupling is {coupling:.3f}"
    return Registration(
        alive,
        centres,
        gains * alive,
        influence=Influence(pitch, shape.profile, coupling),
        misfit=misfit,
        magnification=pitch / unit,
        rotation=rotation,
        flipped=flipped,
        shift=shift,
    )


def shared_shape(sample: InfluenceFit, width: float) -> tuple[Shape, float]:
    """Return the shape that fits some columns best, and their usual gain."""
    first = Shape("gaussian", width, 1 / 3)
    places, gains = sample.search(first, None)
    usual = float(np.median(abs(gains))) or 1.0
    places, gains, _ = sample.refine(first, places, gains, usual, 4)

    def misses(values: Array, profile: str) -> Array:
        shape = Shape(profile, *values)
        return (sample.values - sample.refine(shape, places, gains, usual, 2)[2]).ravel()

    def fit(profile: str) -> tuple[float, Shape]:
        start = width * (1 if profile == "gaussian" else 0.4), 1 / 3
        bounds = (0.1, 0.1), (4 * width, 0.5)
        best = optimize.least_squares(misses, start, bounds=bounds, ftol=1e-4, args=[profile])
        return best.cost, Shape(profile, *best.x)

    shape = min(map(fit, _PROFILES))[1]
    gains = sample.refine(shape, places, gains, usual, 3)[1]
    return shape, math.copysign(np.median(abs(gains)) or 1.0, np.median(gains))


def _has_tilts(matrix: Matrix, errors: Array, lost: Array) -> bool:
    """Whether a column with no bump moves many slopes, and so is a mode and not dead."""
    columns = as_dense(matrix[:, np.flatnonzero(lost)[:4096]]) / errors[:, None]
    return bool((np.mean(columns[1:] * columns[:-1], axis=0) > 1).any())


def _placement(centres: Array, axis: Array) -> tuple[float, float, bool, tuple[float, float]]:
    """Return the actuators' pitch and, from their numbering, their rotation, flip and shift."""
    seen = np.flatnonzero(np.isfinite(centres[:, 0]))
    pitch = float(np.median(KDTree(centres[seen]).query(centres[seen], 3)[0][:, 2]))
    places = centres @ [1, 1j]
    steps = np.diff(places)
    known = steps[np.isfinite(steps)]
    usual = complex(np.median(known.real), np.median(known.imag)) if known.size else 0
    along = known[abs(known - usual) < 0.3 * pitch]
    if len(along) < len(seen) / 2 or abs(abs(usual) - pitch) > 0.2 * pitch:
        return pitch, math.nan, False, (math.nan, math.nan)
    row = along.mean()
    flipped = np.cov(seen, (places[seen] / row).imag)[0, 1] < 0
    # In a symmetric mirror, the kth actuator lies opposite the kth from the end.
    middles = (centres + centres[::-1]) / 2 - axis
    middles = middles[np.isfinite(middles[:, 0])]
    shift = np.median(middles, axis=0) if len(middles) else np.full(2, np.nan)
    if len(middles) and np.median(abs(middles - shift)) > 0.2 * pitch:
        shift[:] = np.nan
    return abs(row), math.degrees(np.angle(row)), bool(flipped), tuple(shift.tolist())
