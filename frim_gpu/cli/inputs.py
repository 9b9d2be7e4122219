"""The arguments that name a file of slopes and say how to read it."""

import argparse
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from frim_gpu import units
from frim_gpu.centroiding.camera import CameraTable
from frim_gpu.centroiding.overscan import Region
from frim_gpu.conventions import FLIPS, LAYOUTS, ORDERS, PACKAGES, STACKED_MASKS, resolve_convention
from frim_gpu.formats.centres import read_lenslet_array
from frim_gpu.lenslet_array import EDGES, LensletArray
from frim_gpu.support import checks
from frim_gpu.telemetry.dataset import Dataset, Source
from frim_gpu.telemetry.images import ImageSource
from frim_gpu.telemetry.open_loop import SIGNS

_CAMERA = {  # Each key's flag.
    **{key: key for key in ("reference", "dark", "flat", "saturation")},
    **{"bad": "bad_pixels", "threshold": "spot_threshold", "pitch": "spot_pitch"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("slopes", metavar="SLOPES", help="FITS, NumPy, MATLAB, HDF5, text, AOT or a recording")
    add("more", nargs="*", metavar="IMAGE", help="more files of a camera's images, as later frames")
    add("--mask", help="valid subapertures: boolean, lit fractions, or an index map")
    add("--lenslets", metavar="FILE", help="in place of a mask: x and y of each lenslet, in metres")
    add("--lenslet-shape", choices=EDGES, help="of those (default: hexagon), or of a table's")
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
    images = "a camera's images as SLOPES, also in PNG, TIFF, BMP, JPEG or PGM"
    add = parser.add_argument_group(images).add_argument
    add("--reference", metavar="IMAGE", help="of a flat wavefront (default: a perfect lattice)")
    region = "the pixels to use, as of frames with overscan that the reference lacks"
    add("--region", type=int, nargs=4, metavar=("X", "Y", "WIDTH", "HEIGHT"), help=region)
    add("--dark", type=_number_or_name, help="counts, or an image (default: the background)")
    add("--flat", metavar="IMAGE", help="the flat field")
    add("--bad-pixels", metavar="IMAGE", help="not zero for each pixel to leave out")
    add("--spot-threshold", type=float, metavar="COUNTS", help="above the dark (default: none)")
    add("--saturation", type=float, metavar="COUNTS", help="default: the most that its type holds")
    add(
        "--spot-pitch",
        type=float,
        metavar="PIXELS",
        help="of the lattice that stands in; with --mask, of fixed windows",
    )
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
    pitch = None if args.pitch is None else checks.length("pitch", args.pitch)
    source = Source(
        args.slopes,
        resolve_convention(
            args.convention, args.scale, layout=args.layout, order=args.order, flip=args.flip
        ),
        layout_given=args.layout is not None,
        mask=args.mask,
        stacked_mask=args.convention in STACKED_MASKS,
        threshold=checks.number("--threshold", args.threshold, 0, 1),
        pitch=pitch,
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
        images=_images(args),
        lenslets=_lenslets(args, pitch),
        lenslet_shape=args.lenslet_shape,
    )
    with asking_for_flags():
        dataset = source.open(stack)
    if args.lenslet_shape and not isinstance(dataset.sensor, LensletArray):
        raise ValueError("--lenslet-shape needs --lenslets, or a table that has their positions")
    return dataset


def _lenslets(args: argparse.Namespace, pitch: float | None) -> LensletArray | None:
    if args.lenslets is None:
        return None
    for flag in ("mask", "order"):
        if vars(args)[flag]:
            raise ValueError(f"--{flag} has no use, since --lenslets gives them in their order")
    return read_lenslet_array(args.lenslets, pitch, args.lenslet_shape or "hexagon")


def _images(args: argparse.Namespace) -> ImageSource | None:
    given = {key: value for key, flag in _CAMERA.items() if (value := vars(args)[flag]) is not None}
    if not (given or args.more or args.region):
        return None
    for flag in ("convention", "layout", "order", "y_slopes", "y_key", "missing"):
        if vars(args)[flag]:
            raise ValueError(f"--{flag.replace('_', '-')} is for slopes, and not for images")
    if args.unit not in (None, "pixel"):
        raise ValueError(f"the shifts in an image are in pixels, and --unit is {args.unit}")
    is_stated = args.mask or args.lenslets
    if is_stated and args.spot_pitch is None:
        raise ValueError(
            "with images or with several files, a mask needs --spot-pitch; with neither, the "
            "lenslets are found"
        )
    if args.reference and args.spot_pitch is not None and not is_stated:
        raise ValueError("the reference gives the pitch, so --spot-pitch needs --mask with it")
    region = args.region and Region.checked(*args.region)
    return ImageSource(CameraTable.parse(given), args.more, region)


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
    names = [args.slopes, *args.more, args.mask, args.lenslets, args.y_slopes]
    names += map(vars(args).get, _CAMERA.values())
    inputs = {Path(name).resolve() for name in names if isinstance(name, str)}
    for name in outputs:
        if name and Path(name).resolve() in inputs:
            raise ValueError(f"{name} is an input, and would be overwritten")
