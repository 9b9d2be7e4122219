"""From a sensor's physical units to radians of phase, and from a phase to a length."""

import math

from numpy.typing import ArrayLike

from frim_gpu.support import checks
from frim_gpu.support.checks import Array

ARCSECOND = math.pi / 648_000

PHASES = {"rad": 1.0, "waves": 2 * math.pi}
"""In radians."""

LENGTHS = {"nm": 1e-9, "um": 1e-6, "mm": 1e-3, "m": 1.0}
"""In metres."""

ANGLES = {"arcsec": ARCSECOND, "mas": ARCSECOND / 1000, "mrad": 1e-3, "urad": 1e-6, "rad-tilt": 1.0}
"""In radians of tilt."""

SLOPE_UNITS = (*PHASES, "pixel", *ANGLES, "nm", "um")
PHASE_UNITS = (*PHASES, "nm", "um")


class MissingError(ValueError):
    """A unit needs a `setting` that was not given. The caller knows it by another name."""

    def __init__(self, unit: str, setting: str) -> None:
        super().__init__(f"the unit {unit!r} needs {setting}")
        self.unit = unit
        self.setting = setting


def slope_scale(
    unit: str, wavelength: float | None, pitch: float | None, plate_scale: float | None
) -> float:
    """Return the radians of phase across a subaperture, for a slope of one `unit`."""
    checks.choice("unit", unit, SLOPE_UNITS)
    if unit in PHASE_UNITS:
        return 1 / phase_scale(unit, wavelength)
    needs = {"wavelength": wavelength, "pitch": pitch}
    if unit == "pixel":
        needs["plate_scale"] = plate_scale
    for setting, value in needs.items():
        if value is None:
            raise MissingError(unit, setting)
    angle = ANGLES.get(unit) or checks.positive("plate_scale", plate_scale, "arcsec") * ARCSECOND
    return 2 * math.pi * checks.length("pitch", pitch) * angle / check_wavelength(wavelength)


def phase_scale(unit: str, wavelength: float | None) -> float:
    """Return one radian of phase in `unit`."""
    if checks.choice("unit", unit, PHASE_UNITS) in PHASES:
        return 1 / PHASES[unit]
    if wavelength is None:
        raise MissingError(unit, "wavelength")
    return check_wavelength(wavelength) / (2 * math.pi) / LENGTHS[unit]


def optical_path(phase: ArrayLike, wavelength: float, unit: str = "nm") -> Array:
    """Convert a phase in radians, at a `wavelength` in metres, to "nm", "um" or "waves"."""
    return checks.real_array("phase", phase, unit="rad") * phase_scale(unit, wavelength)


def check_wavelength(value: float | None) -> float:
    """Return a wavelength in metres. The bounds catch one in nanometres or micrometres."""
    wavelength = checks.positive("wavelength", value, "m")
    if not 1e-12 <= wavelength <= 1e-2:
        raise ValueError(f"wavelength must be in metres, such as 633e-9, got {wavelength:g}")
    return wavelength
