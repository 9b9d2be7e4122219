"""`frim-gpu reconstruct`: a file of slopes in, a file of phases out."""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from frim_gpu import __version__, backends
from frim_gpu.cli import inputs
from frim_gpu.formats.output import array_writer
from frim_gpu.priors import resolve_prior
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support import checks, plots
from frim_gpu.support.checks import Array
from frim_gpu.telemetry.calibration import Calibration, calibrate_stream
from frim_gpu.telemetry.dataset import Dataset
from frim_gpu.telemetry.misfit import misfit_sums, usable
from frim_gpu.turbulence import Kolmogorov, VonKarman
from frim_gpu.zernike import zernike_matrix


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    add = parser.add_argument_group("solver").add_argument
    add(
        "--r0",
        type=float,
        metavar="M",
        help="Fried parameter (default: estimated, or the pitch if --noise is given)",
    )
    add("--noise", type=float, metavar="RAD", help="of a slope (default: estimated)")
    add("--outer-scale", type=float, metavar="M", help="von Karman's (default: Kolmogorov)")
    add("--prior", default="frim", help="frim (default), asap, or a saved factor's .npz")
    add("--iterations", type=int, metavar="N", help="per frame (default: until converged)")
    add("--backend", choices=("auto", *backends.NAMES), default="auto")
    add("--dtype", choices=("float32", "float64"), default="float32")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=True, metavar="OUT", help="the phase in radians: .fits or .npy")
    add("--zernike", type=int, metavar="N", help="write Noll Z2 to Z(N+1) in place of the phase")
    add("--plot", metavar="PNG", help="draw the first frame's slopes and phase")


def run(args: argparse.Namespace) -> None:
    inputs.protect(args, [args.output, args.plot])
    with ExitStack() as stack:
        dataset = inputs.load(args, stack)
        sensor, frames = dataset.sensor, dataset.frames
        r0, noise, estimates = _statistics(args, dataset)
        turbulence = Kolmogorov(r0) if args.outer_scale is None else VonKarman(r0, args.outer_scale)
        rec = Reconstructor(
            sensor,
            turbulence,
            noise,
            resolve_prior(args.prior, Path()),
            args.backend,
            args.dtype,
            args.iterations,
        )
        modes = None if args.zernike is None else zernike_matrix(sensor, args.zernike)
        shape = sensor.nodes.shape if modes is None else (len(modes),)
        shape = shape if frames.single else (frames.count, *shape)
        write = stack.enter_context(array_writer(args.output, shape, rec.dtype, _cards(args, rec)))
        figure = stack.enter_context(plots.figure(args.plot, 13, 3.8)) if args.plot else None

        sums, iterations = np.zeros(3), 0
        with tqdm(total=frames.count, unit="frame", delay=2, mininterval=0.5) as progress:
            for slopes in dataset:
                phases = rec.reconstruct(slopes)
                write(phases if modes is None else phases.reshape(len(phases), -1) @ modes.T)
                sums += misfit_sums(sensor, slopes, phases)
                iterations += rec.report.iterations.sum()
                if figure is not None and not figure.axes:
                    _draw(figure, sensor, slopes[0], phases[0])
                progress.update(len(slopes))
        misfit, power, present = sums
        if not present:
            raise ValueError(f"{args.slopes}: every slope is missing")
        inputs.advise(dataset)

    content = "phase" if modes is None else f"Noll Z2 to Z{len(modes) + 1}"
    print(f"{estimates}wrote {args.output}: {content} in radians, shape {shape}")
    print(f"{rec.backend}, {iterations / frames.count:.1f} iterations per frame")
    if missing := frames.count * sensor.n_slopes - int(present):
        print(f"missing slopes: {missing}")
    print(f"slope misfit: {np.sqrt(misfit / power) if power else 0:.3f}")


def _statistics(args: argparse.Namespace, dataset: Dataset) -> tuple[float, float, str]:
    """Return r0 and the noise, and a line on any that were not given."""
    pitch = dataset.sensor.pitch
    r0 = pitch if args.r0 is None else checks.length("r0", args.r0)
    if args.noise is not None:
        return r0, args.noise, f"r0 {r0:g} m: assumed, from the pitch\n" * (args.r0 is None)
    try:
        found, how = (
            calibrate_stream(dataset.sensor, dataset.read, dataset.frames.count),
            "estimated",
        )
    except ValueError as error:
        found, how = Calibration(noise=0.1, r0=r0), f"assumed, because {error}"
    r0 = found.r0 if args.r0 is None else r0
    # Synthetic slopes can have no noise at all, and then nothing would hold the unseen modes.
    noise = max(found.noise, 0.01 * (pitch / r0) ** (5 / 6))
    return r0, noise, f"r0 {r0:.4g} m and " * (args.r0 is None) + f"noise {noise:.4g} rad: {how}\n"


def _cards(args: argparse.Namespace, rec: Reconstructor) -> dict[str, tuple[Any, str]]:
    return {
        "BUNIT": ("rad", "phase, at the wavelength of R0"),
        "PITCH": (rec.sensor.pitch, "[m] spacing of the nodes"),
        "R0": (rec.r0, "[m] Fried parameter"),
        **({"L0": (args.outer_scale, "[m] outer scale")} if args.outer_scale else {}),
        "NOISE": (rec.noise, "[rad] standard deviation of a slope"),
        **({"ZERNIKE": (2, "Noll index of the first coefficient")} if args.zernike else {}),
        "PRIOR": (Path(args.prior).name, "of the phase"),
        "SLOPES": (Path(args.slopes).name, "input file"),
        "CREATOR": (f"frim-gpu {__version__}", ""),
    }


def _draw(figure: Any, sensor: ShackHartmann, slopes: Array, phase: Array) -> None:
    maps = np.zeros((2, *sensor.mask.shape))
    maps[:, sensor.mask] = usable(slopes).reshape(2, -1)
    left, middle, right = figure.subplots(1, 3)
    plots.show_map(left, maps[0], sensor.mask, "x slopes", "rad", sensor.pitch)
    plots.show_map(middle, maps[1], sensor.mask, "y slopes", "rad", sensor.pitch)
    plots.show_map(right, phase, sensor.nodes, "Phase", "rad", sensor.pitch)
