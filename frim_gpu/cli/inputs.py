"""The arguments that name a file of slopes and say how to read it."""

import argparse
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from frim_gpu.conventions import FLIPS, LAYOUTS, ORDERS, PACKAGES, STACKED_MASKS, resolve_convention
from frim_gpu.telemetry.dataset import Dataset, Source


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("slopes", metavar="SLOPES", help="FITS, .npy, .npz, text, AOT telemetry or a recording")
    add("--mask", help="valid subapertures: boolean, or an index map (AOT files hold their own)")
    add("--pitch", type=float, metavar="M", help="subaperture size (default: 1 m)")
    add("--convention", choices=PACKAGES, type=str.lower, help="another package's order and sign")
    add("--layout", choices=LAYOUTS, help="of x and y in a frame (default: xy)")
    add("--order", choices=ORDERS, help="of the subapertures (default: row)")
    add("--scale", type=float, default=1.0, metavar="K", help="radians per unit of slope")
    add("--flip", choices=FLIPS[1:], help="an axis whose slopes have the opposite sign")
    add("--y-slopes", metavar="FILE", help="the y slopes, when SLOPES holds only x")
    add("--key", help="which array of a .npz or FITS file holds the slopes")
    add("--frames", choices=("rows", "columns"), help="needed only if the shape is ambiguous")
    add("--sensor", metavar="UID", help="which sensor of an AOT file")
    add("--residual", action="store_true", help="do not rebuild a closed loop's open-loop slopes")


def load(args: argparse.Namespace, stack: ExitStack) -> Dataset:
    """Open the slopes that the arguments describe."""
    return Source(
        args.slopes,
        resolve_convention(
            args.convention, args.scale, layout=args.layout, order=args.order, flip=args.flip
        ),
        mask=args.mask,
        stacked_mask=args.convention in STACKED_MASKS,
        pitch=args.pitch,
        y_path=args.y_slopes,
        key=args.key,
        along=args.frames,
        sensor=args.sensor,
        open_loop=not args.residual,
    ).open(stack)


def advise(dataset: Dataset) -> None:
    """Warn if other flags would fit the slopes far better."""
    if better := dataset.better_convention():
        flags = [
            f"--{field} {value}" if value else f"no --{field}"
            for field, value in vars(better).items()
            if value != getattr(dataset.convention, field)
        ]
        warnings.warn(f"the slopes would fit far better with {' '.join(flags)}", stacklevel=1)


def protect(args: argparse.Namespace, outputs: Iterable[str | None]) -> None:
    """Refuse to write over an input."""
    inputs = {Path(name).resolve() for name in (args.slopes, args.mask, args.y_slopes) if name}
    for name in outputs:
        if name and Path(name).resolve() in inputs:
            raise ValueError(f"{name} is an input, and would be overwritten")
