"""Where a mirror's actuators are, as a measured interaction matrix shows them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import KDTree

from frim_gpu.control.bumps import Columns, Shape
from frim_gpu.control.influence import PROFILES, Influence
from frim_gpu.control.matrix import MeasuredMatrix
from frim_gpu.sensor import ShackHartmann, numbering
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import as_dense, scatter

MAX_MISFIT = 0.22
"""The largest `Registration.misfit` for which the actuators count as local."""

_PROFILES = "gaussian", "matern-5/2", "matern-3/2"
_LEAST_ERROR = 0.02  # Of a slope, over an actuator's largest: no model is better than that.
_SEEN = 7.0  # The signal-to-noise ratio of a column. Noise alone reaches about 5 somewhere.
_FLAKY = 0.03  # The largest share of subapertures that may be left out of the fit.
_MOST_MODES, _OTHER_UNIT = 32, 3.0  # Beside the actuators; and times the usual column.
_SAMPLE, _LEAST_ACTUATORS, _LARGEST_RADIUS = 40, 16, 10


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
        x and y in metres, in the frame of `ShackHartmann.points`. NaN unless a live actuator.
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

    @property
    def local(self) -> bool:
        """Whether the commands are local actuators."""
        return self.influence is not None

    def __str__(self) -> str:
        lost = np.flatnonzero(~self.alive)
        listed = ", ".join(map(str, lost[:12])) + ", ..." * (len(lost) > 12)
        count = f"{len(self.alive)} commands, {len(lost)} dead or unseen"
        count += f" ({listed})" * bool(listed)
        if self.influence is None:
            return f"{count}; the fit is dense, because {self.reason}"
        gains = abs(self.gains[np.isfinite(self.centres[:, 0])])
        count += f", {self.alive.sum() - len(gains)} modal" * bool(self.alive.sum() > len(gains))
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


def register(sensor: ShackHartmann, measured: MeasuredMatrix) -> Registration:
    """Find the actuators of a measured matrix, and leave a few modal columns aside."""
    zonal = ~measured.modal | (measured.modal.sum() > _MOST_MODES)
    units = measured.units[zonal] / np.median(measured.units[zonal])
    units[abs(np.log(units)) < math.log(_OTHER_UNIT)] = 1
    units *= np.median(measured.units[zonal])
    scales = scatter(zonal) @ sparse.diags_array((1 / units).astype(measured.values.dtype))
    found = _register(sensor, measured.values @ scales.astype(measured.values.dtype))
    if isinstance(found, str):
        return unregistered(measured.seen, found)
    whole = unregistered(~zonal, "")
    whole.alive[zonal], whole.centres[zonal] = found.alive, found.centres
    whole.gains[zonal] = found.gains * units
    return replace(found, alive=whole.alive, centres=whole.centres, gains=whole.gains)


def _register(
    sensor: ShackHartmann, matrix: Any, ignored: Array | None = None, tries: int = 3
) -> Registration | str:
    """Fit one influence function, and each actuator's place and gain, or say why that fails.

    The subapertures whose numbers are `ignored` take no part. It `tries` so often to add to them.
    """
    if matrix.shape[1] < _LEAST_ACTUATORS or min(sensor.mask.shape) < 3:
        return "there are too few commands to tell actuators from modes"
    not_local = "the commands are modes, or their influences are not local"
    errors = _row_errors(matrix)
    ignored = np.empty(0, int) if ignored is None else ignored
    errors.reshape(2, -1)[:, ignored] = np.inf
    nodes, strength, width = _strongest_nodes(sensor, matrix, errors)
    if (radius := math.ceil(2.2 * width + 1.5)) > _LARGEST_RADIUS:
        return not_local
    rows = _rows_around(sensor, nodes, radius)
    actuators = np.repeat(np.arange(len(rows)), rows.shape[1])
    weights = np.where(rows < 0, 0, 1 / errors[rows])
    columns = Columns(
        radius, matrix[rows.ravel(), actuators].reshape(rows.shape) * weights, weights
    )

    # The shared shape comes from some of the strong actuators, far from the rim.
    inside = np.count_nonzero(weights, axis=1) * (strength >= np.percentile(strength, 70) / 2)
    best = np.flatnonzero(inside >= np.sort(inside)[-min(_SAMPLE, len(inside) // 4)])
    sample = best[:: max(1, len(best) // _SAMPLE)]
    shape, usual = _shared_shape(columns[sample], width)
    parts = [columns[start : start + 1024] for start in range(0, len(rows), 1024)]
    fits = [part.refine(shape, *part.search(shape, usual), abs(usual), 6) for part in parts]
    places, gains, models = map(np.concatenate, zip(*fits, strict=True))
    misses = np.sum((columns.values - models) ** 2, axis=1)
    alive = np.sum(columns.values**2, axis=1) - misses > _SEEN**2

    near = misses[sample].sum() - columns[sample].noise_power(models[sample])
    far = _far_power(as_dense(matrix[:, sample]) / errors[:, None], rows[sample])
    misfit = math.sqrt(max(near + far, 0) / np.sum(models[sample] ** 2))
    # Something that is strong and is no bump, such as a tip-tilt mirror, spoils the model too.
    odd = misses > np.sum(models**2, axis=1) + 4 * rows.shape[1]
    if not misfit <= MAX_MISFIT:
        return not_local
    if odd.any():  # So does a dim subaperture whose centroid jumps, but that can be left out.
        worst = rows[odd, abs(columns.values - models)[odd].argmax(axis=1)]
        suspects = np.union1d(ignored, worst % (sensor.n_slopes // 2))
        few = len(ignored) < len(suspects) <= 2 + _FLAKY * sensor.n_slopes / 2
        return _register(sensor, matrix, suspects, tries - 1) if few and tries else not_local
    if _has_tilts(matrix, errors, ~alive):
        return not_local
    if alive[sample].mean() < 0.9 or alive.sum() < _LEAST_ACTUATORS // 2:
        return "the actuators do not stand out from the matrix's noise"
    centres = np.where(alive[:, None], (nodes + places) * sensor.pitch, np.nan)
    pitch, rotation, flipped, shift = _placement(centres, sensor)
    coupling = float(PROFILES[shape.profile][0](np.array(pitch / sensor.pitch / shape.width)))
    if not 0.01 <= coupling <= 0.9:
        return f"the actuators' coupling is {coupling:.3f}"
    return Registration(
        alive,
        centres,
        gains * alive,
        influence=Influence(pitch, shape.profile, coupling),
        misfit=misfit,
        magnification=pitch / sensor.pitch,
        rotation=rotation,
        flipped=flipped,
        shift=shift,
    )


def _row_errors(matrix: Any) -> Array:
    """Return each slope's error against the model. In a zonal matrix, most of a row is noise."""
    some = abs(as_dense(matrix[:, np.random.default_rng(0).permutation(matrix.shape[1])[:256]]))
    noise = 1.4826 * np.median(some, axis=1).astype(np.float64)
    errors = np.hypot(noise, _LEAST_ERROR * (np.percentile(some.max(axis=0), 70) or 1))
    return np.where((matrix != 0).sum(axis=1) > 0, errors, np.inf)


def _strongest_nodes(
    sensor: ShackHartmann, matrix: Any, errors: Array
) -> tuple[Array, Array, float]:
    """Return each column's (x, y) node of greatest power, that power, and a guess at the width."""
    squares = (sparse.diags_array(1 / errors) @ matrix).astype(np.float32) ** 2
    power = abs(sensor.matrix).T.astype(np.float32) @ squares
    places = power.argmax(axis=0)
    strength = as_dense(power.max(axis=0)).ravel()
    strong = np.argsort(strength)[len(strength) // 2 :: max(1, len(strength) // 64)]
    # A Gaussian's squared gradient is over half of its peak on about 3.4 width² of area.
    area = np.median(np.sum(as_dense(power[:, strong]) > strength[strong] / 2, axis=0))
    nodes = np.column_stack(np.divmod(places, sensor.nodes.shape[1])[::-1])
    return nodes, strength, max(0.8, math.sqrt(area / 3.4))


def _rows_around(sensor: ShackHartmann, nodes: Array, radius: int) -> Array:
    """Return the x slopes, then the y slopes, in a square about each node, or -1 for none."""
    cells = np.pad(numbering(sensor.mask), radius, constant_values=-1)
    steps = np.arange(2 * radius)
    x = cells[nodes[:, 1, None, None] + steps[:, None], nodes[:, 0, None, None] + steps]
    return np.hstack([x, np.where(x < 0, -1, x + sensor.n_slopes // 2)]).reshape(len(nodes), -1)


def _shared_shape(sample: Columns, width: float) -> tuple[Shape, float]:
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


def _far_power(columns: Array, rows: Array) -> float:
    """Return the power that neighbouring slopes share, far from their actuator. Noise has none."""
    axes = columns.reshape(2, -1, columns.shape[1])
    far = (axes - np.median(axes, axis=1, keepdims=True)).reshape(columns.shape)  # Less jitter.
    far[rows[rows >= 0], np.nonzero(rows >= 0)[0]] = 0
    return float(np.sum(far[1:] * far[:-1]))


def _has_tilts(matrix: Any, errors: Array, lost: Array) -> bool:
    """Whether a column with no bump moves many slopes, and so is a mode and not dead."""
    columns = as_dense(matrix[:, np.flatnonzero(lost)[:4096]]) / errors[:, None]
    return bool((np.mean(columns[1:] * columns[:-1], axis=0) > 1).any())


def _placement(centres: Array, sensor: ShackHartmann) -> tuple[float, float, bool, Any]:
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
    middles = (centres + centres[::-1]) / 2 - sensor.pitch * np.array(sensor.mask.shape[::-1]) / 2
    middles = middles[np.isfinite(middles[:, 0])]
    shift = np.median(middles, axis=0) if len(middles) else np.full(2, np.nan)
    if len(middles) and np.median(abs(middles - shift)) > 0.2 * pitch:
        shift[:] = np.nan
    return abs(row), math.degrees(np.angle(row)), bool(flipped), tuple(shift.tolist())
