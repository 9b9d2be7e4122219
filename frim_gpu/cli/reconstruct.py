"""`frim-gpu reconstruct`: a file of slopes in, a file of phases out."""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from frim_gpu import __version__, backends, plots
from frim_gpu.checks import Array
from frim_gpu.cli import inputs
from frim_gpu.priors import PRIORS
from frim_gpu.priors.factor import Factor, Prior
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.sensor import ShackHartmann
from frim_gpu.telemetry.misfit import misfit_sums, usable
from frim_gpu.telemetry.output import array_writer
from frim_gpu.turbulence import Kolmogorov, VonKarman


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    add = parser.add_argument_group("solver").add_argument
    add("--r0", type=float, metavar="M", help="Fried parameter (default: the pitch)")
    add("--noise", type=float, default=0.1, metavar="RAD", help="of a slope (default: 0.1)")
    add("--outer-scale", type=float, metavar="M", help="von Karman's (default: Kolmogorov)")
    add("--prior", default="frim", help="frim (default), asap, or a saved factor's .npz")
    add("--iterations", type=int, metavar="N", help="per frame (default: until converged)")
    add("--backend", choices=("auto", *backends.NAMES), default="auto")
    add("--dtype", choices=("float32", "float64"), default="float32")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=True, metavar="OUT", help="the phase in radians: .fits or .npy")
    add("--plot", metavar="PNG", help="draw the first frame's slopes and phase")


def run(args: argparse.Namespace) -> None:
    inputs.protect(args, [args.output, args.plot])
    with ExitStack() as stack:
        dataset = inputs.load(args, stack)
        sensor, frames = dataset.sensor, dataset.frames
        r0 = sensor.pitch if args.r0 is None else args.r0
        turbulence = Kolmogorov(r0) if args.outer_scale is None else VonKarman(r0, args.outer_scale)
        rec = Reconstructor(
            sensor,
            turbulence,
            args.noise,
            _prior(args.prior),
            args.backend,
            args.dtype,
            args.iterations,
        )
        shape = sensor.nodes.shape if frames.single else (frames.count, *sensor.nodes.shape)
        write = stack.enter_context(array_writer(args.output, shape, rec.dtype, _cards(args, rec)))
        figure = stack.enter_context(plots.figure(args.plot, 13, 3.8)) if args.plot else None

        sums, iterations = np.zeros(3), 0
        with tqdm(total=frames.count, unit="frame", delay=2, mininterval=0.5) as progress:
            for slopes in dataset:
                phases = rec.reconstruct(slopes)
                write(phases)
                sums += misfit_sums(sensor, slopes, phases)
                iterations += rec.report.iterations.sum()
                if figure is not None and not figure.axes:
                    _draw(figure, sensor, slopes[0], phases[0])
                progress.update(len(slopes))
        misfit, power, present = sums
        if not present:
            raise ValueError(f"{args.slopes}: every slope is missing")
        inputs.advise(dataset)

    print(f"wrote {args.output}: phase in radians, shape {shape}")
    print(f"{rec.backend}, {iterations / frames.count:.1f} iterations per frame")
    if missing := frames.count * sensor.n_slopes - int(present):
        print(f"missing slopes: {missing}")
    print(f"slope misfit: {np.sqrt(misfit / power) if power else 0:.3f}")


def _prior(name: str) -> Prior | Factor:
    if name.lower() in PRIORS:
        return PRIORS[name.lower()]
    if not Path(name).is_file():
        raise ValueError(f"--prior must be frim, asap or a saved factor, got {name!r}")
    return Factor.load(name)


def _cards(args: argparse.Namespace, rec: Reconstructor) -> dict[str, tuple[Any, str]]:
    return {
        "BUNIT": ("rad", "phase, at the wavelength of R0"),
        "PITCH": (rec.sensor.pitch, "[m] spacing of the nodes"),
        "R0": (rec.r0, "[m] Fried parameter"),
        **({"L0": (args.outer_scale, "[m] outer scale")} if args.outer_scale else {}),
        "NOISE": (rec.noise, "[rad] standard deviation of a slope"),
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
