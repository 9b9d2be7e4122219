"""Other packages' slope layouts and units, converted once at the edge."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu import units
from frim_gpu.grid import numbering
from frim_gpu.support import checks
from frim_gpu.support.arrays import AS_GIVEN
from frim_gpu.support.checks import Array

LAYOUTS = ("xy", "yx", "interleaved", "interleaved-yx")
ORDERS = ("row", "column")
FLIPS = (None, "x", "y")

# Each package's order and sign, found by injecting tilts. All put x before y.
PACKAGES = {
    "hcipy": ("row", 1),
    "oopao": ("row", 1),
    "pyrtc": ("row", 1),
    "specula": ("column", 1),
    "soapy": ("row", -1),
}
STACKED_MASKS = ("oopao", "pyrtc")
"""These keep a mask as (2n, n): that of x above that of y."""

_AS_QUANTITIES: dict[str | None, str] = {"waves": "cycle", "rad-tilt": "rad"}


@dataclass(frozen=True)
class Convention:
    """How a source lays out and scales its slopes. The default is frim-gpu's own.

    Parameters
    ----------
    layout : {"xy", "yx", "interleaved", "interleaved-yx"}
        All x then all y; the reverse; x0, y0, x1, y1, …; or y0, x0, y1, x1, ….
    order : {"row", "column"}
        Whether the valid subapertures are numbered along rows or down columns.
    scale : float
        Radians across a subaperture per unit of the source. Negative flips both axes.
    flip : {None, "x", "y"}
        One axis whose slopes have the opposite sign.
    unit : str, optional
        The source's unit, to which a quantity is converted first. `in_unit` sets it.
    dark_is_zero : bool
        Whether a spot that is exactly zero on both axes is dark, and so missing, as in pyRTC.
    """

    layout: str = "xy"
    order: str = "row"
    scale: float = 1.0
    flip: str | None = None
    unit: str | None = None
    dark_is_zero: bool = False

    def __post_init__(self) -> None:
        checks.choice("layout", self.layout, LAYOUTS)
        checks.choice("order", self.order, ORDERS)
        checks.choice("flip", self.flip, FLIPS)
        checks.choice("unit", self.unit, (None, *units.SLOPE_UNITS))
        checks.flag("dark_is_zero", self.dark_is_zero)
        if checks.number("scale", self.scale) == 0:
            raise ValueError("scale must not be 0")

    @classmethod
    def named(cls, package: str, scale: float = 1.0) -> Self:
        """Return the convention of "hcipy", "oopao", "pyrtc", "specula" or "soapy".

        `scale` is the radians across a subaperture per unit of that package, without its sign.
        """
        name = package.lower() if isinstance(package, str) else package
        order, sign = PACKAGES[checks.choice("convention", name, PACKAGES)]
        scale = sign * checks.number("scale", scale)
        return cls(order=order, scale=scale, dark_is_zero=name == "pyrtc")

    def in_unit(
        self,
        unit: str,
        *,
        wavelength: float | None = None,
        pitch: float | None = None,
        plate_scale: float | None = None,
    ) -> Self:
        """Return this convention for slopes in a physical unit. Its `scale` stays as a factor.

        Parameters
        ----------
        unit : str
            A tilt: "arcsec", "mas", "mrad", "urad" or "rad-tilt". A spot's shift: "pixel". A
            difference across a subaperture: "rad", "waves", "nm" or "um".
        wavelength : float
            In metres. The phase and r0 will be at this wavelength.
        pitch : float
            The side of a subaperture in metres, where the tilt is measured: on the sky's side of
            a telescope, or at the lenslets.
        plate_scale : float
            For pixels: that tilt in arcseconds, for a shift of one pixel.
        """
        if self.unit is not None:
            raise ValueError(f"this convention is already in {self.unit!r}")
        scale = self.scale * units.slope_scale(unit, wavelength, pitch, plate_scale)
        return replace(self, scale=scale, unit=unit)

    def convert(self, slopes: ArrayLike, mask: ArrayLike) -> Array:
        """Turn the source's slopes, (..., 2M) or (..., 2, M), into frim-gpu's (..., 2M) radians.

        `mask` is boolean, (ny, nx), or an index map, whose indices replace `order`.
        """
        # A scale with no unit is per whatever unit the source has.
        unit = self.unit or ("rad" if abs(self.scale) == 1 else AS_GIVEN)
        slopes = checks.real_array("slopes", slopes, unit=_AS_QUANTITIES.get(unit, unit))
        source, factor = self.mapping(mask)
        if slopes.shape[-2:] == (2, source.size // 2) and not self.layout.startswith("interleaved"):
            slopes = slopes.reshape(*slopes.shape[:-2], -1)
        if slopes.shape[-1:] != source.shape:
            raise ValueError(f"slopes must end in length {source.size}, got {slopes.shape}")
        with np.errstate(over="ignore"):
            ours = (ordered := slopes[..., source]) * factor
        if self.dark_is_zero:
            ours[np.tile(~np.logical_or(*np.split(ordered, 2, axis=-1)), 2)] = np.nan
        return ours

    def mapping(self, mask: ArrayLike) -> tuple[Array, Array]:
        """Return `source` and `factor`, both (2M,): our slopes are `theirs[source] * factor`."""
        valid, number = parse_mask(mask)
        count = int(valid.sum())
        if number is None:
            number = np.arange(count)
            if self.order == "column":
                number = numbering(valid.T).T[valid]
        interleaved = self.layout.startswith("interleaved")
        pair = [2 * number, 2 * number + 1] if interleaved else [number, number + count]
        signs = [-1.0 if self.flip == axis else 1.0 for axis in "xy"]
        source = np.concatenate(pair[::-1] if self.layout.endswith("yx") else pair)
        return source, np.repeat(signs, count) * self.scale


def resolve_convention(package: str | None, scale: float, **given: str | None) -> Convention:
    """Return a package's convention, or ours, with the fields that a user has set."""
    base = Convention(scale=scale) if package is None else Convention.named(package, scale)
    fields: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    return replace(base, **fields)


def parse_mask(mask: ArrayLike) -> tuple[Array, Array | None]:
    """Split a boolean mask or an index map into validity and numbering.

    An index map counts from 0 or from 1. NaN and anything below its first index are invalid.

    Returns
    -------
    valid : (ny, nx) bool
    number : (M,) int or None
        The zero-based index of each valid subaperture in row-major order, for an index map.
    """
    values = checks.real_array("mask", mask)
    if values.ndim != 2:
        raise ValueError(f"mask must be 2-D, got shape {values.shape}")
    values = np.where(np.isnan(values), -1.0, values)
    zero_based = (values == 0).sum() == 1 and (values == 1).sum() <= 1
    if values.max(initial=0) == 1 and (values % 1 == 0).all() and not zero_based:
        return values == 1, None
    valid = values >= (0 if zero_based else 1)
    if not valid.any():
        raise ValueError("mask is empty: it has no valid subaperture")
    number = values[valid] - (0 if zero_based else 1)
    if not np.array_equal(np.sort(number), np.arange(number.size)):
        raise ValueError(
            "mask must be boolean, or an index map that numbers each valid subaperture once "
            f"from 0 or 1; got {number.size} values from {values[valid].min():g} to "
            f"{values[valid].max():g}"
        )
    return valid, number.astype(np.intp)
