"""Guide stars, and the noise of their spots."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu.sensor import Sensor, ShackHartmann, general_operator
from frim_gpu.support import checks
from frim_gpu.support.arrays import AS_GIVEN, in_unit
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.geometry import Beam
from frim_gpu.units import ARCSECOND

MAX_ANGLE = 3600.0
"""The furthest that a direction may be from the axis, in arcseconds along x or y."""

_LOWEST_LASER = 1e3  # Metres.
_MAX_CORRELATION = 0.9999  # That of a spot 140 times as long as it is wide.


@dataclass(frozen=True, eq=False)
class GuideStar:
    """A natural or a laser star, and the sensor that looks at it.

    Parameters
    ----------
    sensor : ShackHartmann
        Its grid is centred on the telescope's axis, unless it has a `shift`.
    direction : (2,) array_like
        x and y in arcseconds.
    height : float
        Its distance along the line of sight, in metres. A finite one makes it a laser, whose mean
        slopes are ignored, and which does not see what lies above it.
    noise : float, (2M,) or (M, 2, 2) array_like
        The standard deviation of a slope in radians, or each subaperture's covariance of x and y
        in rad², as from `elongated_noise`.
    ignore_focus : bool
        Ignore a laser's focus too, as when the sodium layer's height drifts.
    pupil : 2-D array_like, optional
        An image of the light on the sensor's whole grid. A slope is then averaged over the lit part
        of its subaperture. Give it for a low-order sensor, whose subapertures are far from full.
    rotation : float
        Degrees by which the sensor is turned about the axis, from x toward y. Its slopes, its
        noise and its `pupil` lie along its own axes.
    shift : (2,) array_like
        x and y by which it is then moved, in metres.
    """

    sensor: ShackHartmann
    direction: ArrayLike = (0.0, 0.0)
    height: float = math.inf
    noise: ArrayLike = 0.3
    _: KW_ONLY
    ignore_focus: bool = False
    pupil: ArrayLike | None = None
    rotation: float = 0.0
    shift: ArrayLike = (0.0, 0.0)

    def __post_init__(self) -> None:
        check_fried(self.sensor)
        if (direction := check_directions("direction", self.direction)).shape != (2,):
            raise ValueError(f"direction must be one pair, x and y, got shape {direction.shape}")
        height = in_unit("height", self.height, "m")
        height = math.inf if np.all(height == math.inf) else checks.length("height", height)
        if checks.flag("ignore_focus", self.ignore_focus) and math.isinf(height):
            raise ValueError("ignore_focus is for a laser, so the star needs a finite height")
        noise = checks.frozen(check_noise(self.noise, self.sensor))
        checks.settle(self, direction=direction, height=height, noise=noise)
        if (shift := checks.finite_array("shift", self.shift, "m").copy()).shape != (2,):
            raise ValueError(f"shift must be one pair, x and y, got shape {shift.shape}")
        if abs(shift).max() > (width := self.sensor.pitch * max(self.sensor.mask.shape)):
            raise ValueError(
                f"shift must be within the sensor's width of {width:g} m, got {shift.tolist()}"
            )
        rotation = checks.number("rotation", self.rotation, -360, 360, unit="deg")
        checks.settle(self, rotation=rotation, shift=checks.frozen(shift))
        if self.pupil is not None:
            checks.settle(self, pupil=checks.real_array("pupil", self.pupil, unit=AS_GIVEN).copy())


def check_fried(sensor: Sensor) -> ShackHartmann:
    """Return a sensor if tomography can take it."""
    if general_operator(sensor) is not None or not isinstance(sensor, ShackHartmann):
        raise ValueError(
            f"tomography needs a sensor in Fried geometry, which is a plain ShackHartmann, and not "
            f"{sensor!r} with its own matrix"
        )
    return sensor


def beam_of(star: GuideStar, samples: int) -> Beam:
    """Return a star's rays, with so many across a subaperture."""
    ignored = 0
    if math.isfinite(star.height):
        ignored = 3 if star.ignore_focus else 2
    return Beam(
        star.sensor.grid,
        ARCSECOND * np.asarray(star.direction),
        star.height,
        samples=samples,
        ignored=ignored,
        pupil=None if star.pupil is None else np.asarray(star.pupil),
        rotation=math.radians(star.rotation % 360),
        shift=tuple(np.asarray(star.shift)),
    )


def elongated_noise(
    sensor: ShackHartmann,
    noise: ArrayLike,
    launch: ArrayLike = (0.0, 0.0),
    thickness: float = 10e3,
    height: float = 90e3,
    spot: float = 1.0,
) -> Array:
    """Return each subaperture's noise covariance for a laser, (M, 2, 2) in rad².

    A subaperture sees the lit column of sodium from the side, so its spot is stretched away from
    the launch telescope. The error of a centroid grows with the spot's size along each axis.

    Parameters
    ----------
    sensor : ShackHartmann
    noise : float or (M,) array_like
        The standard deviation of a slope for a round spot, in radians.
    launch : (2,) array_like
        x and y of the launch telescope, in metres from the centre of the sensor's grid and along
        its own axes.
    thickness, height : float
        The sodium layer's full width at half maximum, and its distance, in metres along the line
        of sight.
    spot : float
        A round spot's full width at half maximum, in arcseconds.
    """
    count = sensor.n_slopes // 2
    deviation = checks.finite_array("noise", noise, "rad")
    launch = checks.finite_array("launch", launch, "m")
    if deviation.shape not in ((), (count,)):
        raise ValueError(f"noise must be one number or {count}, got shape {deviation.shape}")
    if launch.shape != (2,):
        raise ValueError(f"launch must be one pair, x and y, got shape {launch.shape}")
    checks.positive("noise", deviation.min())
    centres = (np.argwhere(sensor.mask) - np.subtract(sensor.mask.shape, 1) / 2)[:, ::-1]
    parallax = (
        checks.number("thickness", thickness, 0, unit="m") / checks.length("height", height) ** 2
    )
    stretch = (centres * sensor.pitch - launch) * parallax
    stretch /= ARCSECOND * checks.positive("spot", spot, "arcsec")
    return deviation[..., None, None] ** 2 * (np.eye(2) + stretch[:, :, None] * stretch[:, None])


def check_directions(name: str, values: ArrayLike) -> Array:
    """Return a pair of arcseconds, or a list of them."""
    array = checks.finite_array(name, values, "arcsec").copy()
    if array.shape[-1:] != (2,) or array.ndim > 2 or not array.size:
        raise ValueError(f"{name} must be pairs of x and y in arcseconds, got shape {array.shape}")
    if abs(array).max() > MAX_ANGLE:
        raise ValueError(
            f"{name} must be within {MAX_ANGLE:g} arcseconds, got {abs(array).max():g}"
        )
    return checks.frozen(array)


def check_laser(height: float, layers: Array) -> None:
    """Refuse a laser that sees no layer, or whose height seems to be in kilometres."""
    if height <= layers.min() or height <= min(layers.max(), _LOWEST_LASER):
        raise ValueError(
            f"a layer at a height of {layers[layers >= height].min():g} m is not below the laser "
            f"star at {height:g} m; heights are in metres"
        )


def check_noise(noise: Any, sensor: ShackHartmann) -> Array:
    """Return a copy of a star's noise, in any of its three forms."""
    count = sensor.n_slopes // 2
    array = checks.finite_array("noise", noise, "rad**2" if np.ndim(noise) == 3 else "rad").copy()
    if array.shape not in ((), (2 * count,), (count, 2, 2)):
        raise ValueError(
            f"a star's noise must be one number, ({2 * count},) or ({count}, 2, 2), "
            f"got shape {array.shape}"
        )
    with np.errstate(all="ignore"):
        deviations, correlations = _split_noise(array, sensor)
        lopsided = array.ndim == 3 and abs(array - array.mT).max() > 1e-6 * abs(array).max()
    if array.ndim == 3 and (lopsided or not abs(correlations).max() <= _MAX_CORRELATION):
        raise ValueError("each subaperture's noise must be a symmetric, positive definite matrix")
    checks.positive("noise", deviations.min())
    return array


def stack_noise(noises: Sequence[Any], stars: Sequence[GuideStar]) -> tuple[Array, Array]:
    """Return the deviations, (Σ 2M,), and the correlations, (Σ M,), of a noise for each star."""
    parts = [_split_noise(noise, star.sensor) for noise, star in zip(noises, stars, strict=True)]
    deviations, correlations = zip(*parts, strict=True)
    return np.concatenate(deviations), np.concatenate(correlations)


def _split_noise(noise: Array, sensor: ShackHartmann) -> tuple[Array, Array]:
    """Return each slope's standard deviation, (2M,), and the correlation of x with y, (M,)."""
    if noise.ndim < 3:
        return np.broadcast_to(noise, sensor.n_slopes), np.zeros(sensor.n_slopes // 2)
    x, y = np.sqrt([noise[:, 0, 0], noise[:, 1, 1]])
    return np.concatenate([x, y]), noise[:, 0, 1] / (x * y)
