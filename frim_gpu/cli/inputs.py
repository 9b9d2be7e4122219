"""The arguments that name a file of slopes and say how to read it."""

import argparse
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from frim_gpu import units
from frim_gpu.centroiding.camera import CameraTable
from frim_gpu.conventions import FLIPS, LAYOUTS, ORDERS, PACKAGES, STACKED_MASKS, resolve_convention
from frim_gpu.support import checks
from frim_gpu.telemetry.dataset import Dataset, Source
from frim_gpu.telemetry.open_loop import SIGNS

_CAMERA = {  # Each key's flag.
    **{key: key for key in ("reference", "dark", "flat", "saturation")},
    **{"bad": "bad_pixels", "threshold": "spot_threshold", "pitch": "spot_pitch"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("slopes", metavar="SLOPES", help="FITS, NumPy, MATLAB, HDF5, text, AOT or a recording")
    add("--mask", help="valid subapertures: boolean, lit fractions, or an index map")
    add("--threshold", type=float, default=0.5, metavar="F", help="the least valid lit fraction")
    add("--pitch", type=float, metavar="M", help="subaperture size (default: 1 m)")
    add("--convention", choices=PACKAGES, type=str.lower, help="another package's order and sign")
    add("--layout", choices=LAYOUTS, help="of x and y in a frame (default: as named, or xy)")
    add("--order", choices=ORDERS, help="of the subapertures (default: row)")
    add("--flip", choices=FLIPS[1:], help="an axis whose slopes have the opposite sign")
    add("--y-slopes", metavar="FILE", help="the y slopes, when SLOPES holds only x")
    add("--key", help="which array or column holds the slopes")
    add("--y-key", metavar="KEY", help="which holds the y slopes, when --key names only x")
    add("--frames", choices=("rows", "columns"), help="needed only if the shape is ambiguous")
    add(
        "--missing", type=float, action="append", metavar="V", help="a value that marks a lost spot"
    )
    circle = "the Zernike circle, in subapertures from the grid's corner"
    add("--circle", type=float, nargs=3, metavar=("X", "Y", "R"), help=circle)
    add = parser.add_argument_group(
        "a camera's images as SLOPES, also in PNG, TIFF or BMP"
    ).add_argument
    add("--reference", metavar="IMAGE", help="the spots of a flat wavefront")
    add("--dark", type=_number_or_name, help="counts, or an image (default: the background)")
    add("--flat", metavar="IMAGE", help="the flat field")
    add("--bad-pixels", metavar="IMAGE", help="not zero for each pixel to leave out")
    add("--spot-threshold", type=float, metavar="COUNTS", help="above the dark (default: 3 sigma)")
    add("--saturation", type=float, metavar="COUNTS", help="default: the most that its type holds")
    add("--spot-pitch", type=float, metavar="PIXELS", help="with --mask, states a centred lattice")
    add = parser.add_argument_group("units").add_argument
    add("--unit", choices=units.SLOPE_UNITS, help="of a slope (default: rad across a subaperture)")
    add("--wavelength", type=float, metavar="M", help="of the phase and r0, such as 633e-9")
    add("--plate-scale", type=float, metavar="ARCSEC", help="the tilt for a shift of one pixel")
    add("--scale", type=float, default=1.0, metavar="K", help="a factor on the slopes")
    add = parser.add_argument_group("AOT telemetry").add_argument
    add("--sensor", metavar="UID", help="which sensor")
    add("--delay", type=float, metavar="FRAMES", help="of the loop, for a file that states none")
    add(
        "--mirror-sign",
        choices=SIGNS,
        default="minus",
        help="of the mirror's term (default: minus)",
    )
    add("--residual", action="store_true", help="do not rebuild a closed loop's open-loop slopes")


def load(args: argparse.Namespace, stack: ExitStack) -> Dataset:
    """Open the slopes that the arguments describe."""
    if args.wavelength is not None:
        units.check_wavelength(args.wavelength)
    if args.plate_scale is not None and args.unit not in (None, "pixel"):
        raise ValueError(f"--plate-scale is for pixels, and --unit is {args.unit}")
    source = Source(
        args.slopes,
        resolve_convention(
            args.convention, args.scale, layout=args.layout, order=args.order, flip=args.flip
        ),
        layout_given=args.layout is not None,
        mask=args.mask,
        stacked_mask=args.convention in STACKED_MASKS,
        threshold=checks.number("--threshold", args.threshold, 0, 1),
        pitch=None if args.pitch is None else checks.length("pitch", args.pitch),
        unit=args.unit,
        wavelength=args.wavelength,
        plate_scale=args.plate_scale,
        y_path=args.y_slopes,
        key=args.key,
        y_key=args.y_key,
        times_key=None if getattr(args, "times", None) else getattr(args, "times_key", None),
        along=args.frames,
        markers=args.missing or [],
        sensor=args.sensor,
        open_loop=not args.residual,
        delay=None if args.delay is None else checks.number("--delay", args.delay, 0, 1e6),
        mirror_sign=args.mirror_sign,
        camera=_camera(args),
    )
    with asking_for_flags():
        return source.open(stack)


def _camera(args: argparse.Namespace) -> CameraTable | None:
    given = {key: value for key, flag in _CAMERA.items() if (value := vars(args)[flag]) is not None}
    if not given:
        return None
    if "reference" not in given:
        raise ValueError(f"--{_CAMERA[min(given)].replace('_', '-')} needs --reference")
    for flag in ("convention", "layout", "order", "y_slopes", "y_key", "frames", "missing"):
        if vars(args)[flag]:
            raise ValueError(f"--{flag.replace('_', '-')} is for slopes, and not for images")
    if args.unit not in (None, "pixel"):
        raise ValueError(f"the shifts in an image are in pixels, and --unit is {args.unit}")
    if (args.mask is None) != (args.spot_pitch is None):
        raise ValueError("with images, --mask and --spot-pitch go together, or both are found")
    return CameraTable.parse(given)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@contextmanager
def asking_for_flags() -> Iterator[None]:
    """Name the flag that a unit needs."""
    try:
        yield
    except units.MissingError as error:
        flag = error.setting.replace("_", "-")
        raise ValueError(f"the unit {error.unit} needs --{flag}") from error


def advise(dataset: Dataset) -> None:
    """Warn if other flags would fit the slopes far better."""
    choices = [
        " ".join(
            f"--{field} {value}" if value else f"no --{field}"
            for field, value in vars(better).items()
            if value != getattr(dataset.convention, field)
        )
        for better in dataset.better_conventions()
    ]
    if not choices:
        return
    message = "the slopes would fit far better with " + ", or with ".join(sorted(choices, key=len))
    if len(choices) > 1:
        message += (
            "; these readings tie, and are mirror images of each other, so only a known aberration "
            "can tell which is right"
        )
    warnings.warn(message, stacklevel=1)


def protect(args: argparse.Namespace, outputs: Iterable[str | None]) -> None:
    """Refuse to write over an input."""
    names = args.slopes, args.mask, args.y_slopes, *map(vars(args).get, _CAMERA.values())
    inputs = {Path(name).resolve() for name in names if isinstance(name, str)}
    for name in outputs:
        if name and Path(name).resolve() in inputs:
            raise ValueError(f"{name} is an input, and would be overwritten")
