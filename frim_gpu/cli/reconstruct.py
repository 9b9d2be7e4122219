"""`frim-gpu reconstruct`: a file of slopes in, a file of phases out."""

import argparse
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from frim_gpu import __version__, backends, units
from frim_gpu.analysis.misfit import misfit_sums
from frim_gpu.analysis.stencils import usable
from frim_gpu.cli import inputs
from frim_gpu.formats.output import array_writer
from frim_gpu.grid import numbering
from frim_gpu.lenslet_array import LensletArray, Lenslets
from frim_gpu.priors import default_prior, resolve_prior
from frim_gpu.pupil_circle import Circle
from frim_gpu.reconstructor import Reconstructor
from frim_gpu.support import plots
from frim_gpu.support.checks import Array
from frim_gpu.telemetry.dataset import Dataset
from frim_gpu.telemetry.defaults import choose_statistics
from frim_gpu.turbulence import Kolmogorov, VonKarman
from frim_gpu.zernike import fit_zernikes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POOR_FIT = 3  # The RMS misfit over the noise. A right model leaves about 0.7.
_ROUNDING = 0.02  # A relative misfit that is too small to matter.
_PICTURE = 500  # Pixels across a map of hexagons.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    add = parser.add_argument_group("solver").add_argument
    add("--r0", type=float, metavar="M", help="Fried parameter (default: chosen from the slopes)")
    add("--noise", type=float, metavar="RAD", help="of a slope (default: estimated)")
    add("--outer-scale", type=float, metavar="M", help="von Karman's (default: Kolmogorov)")
    add("--prior", help="frim, asap, or a saved factor's .npz (default: frim on a square grid)")
    add("--iterations", type=int, metavar="N", help="per frame (default: until converged)")
    add("--backend", choices=("auto", *backends.NAMES), default="auto")
    add("--dtype", choices=("float32", "float64"), default="float32")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=True, metavar="OUT", help="the phase: .fits, .npy or .csv")
    add("--output-unit", choices=units.PHASE_UNITS, default="rad", help="default: rad")
    add("--zernike", type=int, metavar="N", help="write Noll Z2 to Z(N+1) in place of the phase")
    add("--remove-tilt", action="store_true", help="from the phase and the plot")
    add("--plot", metavar="PNG", help="draw the first frame's slopes or spots, and its phase")


def run(args: argparse.Namespace) -> None:
    inputs.protect(args, [args.output, args.plot])
    with inputs.asking_for_flags():
        scale = units.phase_scale(args.output_unit, args.wavelength)
        unit = args.output_unit
    with ExitStack() as stack:
        dataset = inputs.load(args, stack)
        sensor = dataset.sensor
        frames = dataset.frames
        r0, noise, notes = choose_statistics(dataset, args.r0, args.noise)
        turbulence = Kolmogorov(r0) if args.outer_scale is None else VonKarman(r0, args.outer_scale)
        args.prior = args.prior or default_prior(sensor)
        prior = resolve_prior(args.prior, Path())
        rec = Reconstructor(
            sensor, turbulence, noise, prior, args.backend, args.dtype, args.iterations
        )
        modes = None
        circle = None
        if args.zernike is not None:
            modes, circle = fit_zernikes(sensor, args.zernike, args.circle)
            if args.remove_tilt:
                modes[:2] = 0
            notes.append(f"Zernike circle: {circle}")
        shape = sensor.nodes.shape if modes is None else (len(modes),)
        shape = shape if frames.single else (frames.count, *shape)
        cards = _cards(args, dataset, rec, circle)
        write = stack.enter_context(array_writer(args.output, shape, rec.dtype, cards))
        figure = stack.enter_context(plots.figure(args.plot, 13, 3.8)) if args.plot else None

        sums = np.zeros(3)
        iterations = 0
        squares = 0.0
        peak = 0.0
        bar = tqdm(total=frames.count, unit="frame", delay=2, mininterval=0.5, disable=None)
        with bar as progress:
            for span in dataset.spans():
                slopes = dataset.read(*span)
                phases = rec.reconstruct(slopes, weights=frames.weights(*span))
                sums += misfit_sums(sensor, slopes, phases)
                if args.remove_tilt:
                    phases = _without_tilt(sensor, phases)
                values = phases if modes is None else phases.reshape(len(phases), -1) @ modes.T
                write(values * scale)
                iterations += rec.report.iterations.sum()
                inside = phases[:, sensor.nodes].astype(np.float64) * scale
                squares += inside.var(axis=1).sum()
                peak = max(peak, np.ptp(inside, 1).max())
                if figure is not None and not figure.axes:
                    _draw(figure, dataset, slopes[0], phases[0] * scale, unit)
                progress.update(len(slopes))
        if not sums[-1]:
            raise ValueError(f"{args.slopes}: every slope is missing")

        content = "phase" if modes is None else f"Noll Z2 to Z{len(modes) + 1}"
        if args.remove_tilt:
            content += ", less tilt,"
        lines = [
            *dataset.notes,
            *notes,
            f"wrote {args.output}: {content} in {unit.replace('rad', 'radians')}, shape {shape}",
            f"{rec.backend}, {iterations / frames.count:.1f} iterations per frame",
            f"phase: {np.sqrt(squares / frames.count):.4g} {unit} RMS, {peak:.4g} peak to valley",
            *_judge_fit(sums, noise, frames.count * sensor.n_slopes),
        ]
        inputs.advise(dataset)
    print(*lines, sep="\n")


def _judge_fit(sums: Array, noise: float, total: int) -> list[str]:
    """Return lines on how well the phase explains the slopes, and warn if that is badly."""
    misfit, power, present = sums
    share, allowed = np.sqrt([misfit / power, noise**2 * present / power]) if power else (0.0, 1.0)
    if share > max(_POOR_FIT * allowed, _ROUNDING):
        warnings.warn(
            f"the misfit of {share:.3f} is {share / allowed:.3g} times what the noise explains: "
            "check the layout and the mask, and that the noise, r0 and iterations suit the slopes",
            stacklevel=1,
        )
    if present <= total / 2:  # An empty column of x or y leaves a good fit to a wrong phase.
        warnings.warn(
            f"{1 - present / total:.0%} of the slopes are missing, so the phase is largely the "
            "prior's guess: check that the file has both x and y, and that the mask is right",
            stacklevel=1,
        )
    missing = [f"missing slopes: {total - int(present)}"] if present < total else []
    good = f"a good misfit is below {min(allowed, 1):.2g}, the noise over the RMS slope"
    good += f", or up to {_POOR_FIT} times that where turbulence aliases"
    return [*missing, good, f"slope misfit: {share:.3f}"]


def _cards(
    args: argparse.Namespace, dataset: Dataset, rec: Reconstructor, circle: Circle | None
) -> dict[str, tuple[Any, str]]:
    assumed = "" if dataset.pitch_known else ", assumed"
    cards: dict[str, tuple[Any, str]] = {
        "BUNIT": (args.output_unit, "of the phase, at the wavelength of R0"),
        "WAVELEN": (args.wavelength, "[m] wavelength"),
        "PITCH": (rec.sensor.grid.pitch, f"[m] spacing of the nodes{assumed}"),
        "R0": (rec.r0, "[m] Fried parameter"),
        "L0": (args.outer_scale, "[m] outer scale"),
        "NOISE": (rec.noise, "[rad] standard deviation of a slope"),
        "PRIOR": (Path(args.prior).name, "of the phase"),
        "SLOPES": (Path(args.slopes).name, "input file"),
        "CREATOR": (f"frim-gpu {__version__}", ""),
    }
    if args.remove_tilt:
        cards["TILT"] = ("removed", "the plane that fits the phase")
    start = "node (0, 0)"
    if isinstance(sensor := dataset.sensor, LensletArray):
        start = "x = y = 0"
        cards |= {
            "LENSLET": (sensor.pitch, f"[m] pitch of the {sensor.shape}s{assumed}"),
            "NODE_X": (sensor.grid.origin[0], "[m] of node (0, 0)"),
            "NODE_Y": (sensor.grid.origin[1], "[m] of node (0, 0)"),
        }
    if circle is not None:
        cards |= {
            "ZERNIKE": (2, "Noll index of the first coefficient"),
            "ZERN_X": (circle.x, f"[subapertures] centre, from {start}"),
            "ZERN_Y": (circle.y, f"[subapertures] centre, from {start}"),
            "ZERN_R": (circle.radius, "[subapertures] radius of the unit circle"),
        }
    return {key: card for key, card in cards.items() if card[0] is not None}


def _without_tilt(sensor: Lenslets, phases: Array) -> Array:
    """Return (T, ny + 1, nx + 1) phases less the plane that fits each."""
    places = sensor.points - sensor.points.mean(axis=0)
    inside = phases[:, sensor.nodes]
    level = np.zeros_like(phases)
    level[:, sensor.nodes] = inside - (places @ np.linalg.lstsq(places, inside.T)[0]).T
    return level


def _draw(figure: "Figure", dataset: Dataset, slopes: Array, phase: Array, unit: str) -> None:
    sensor = dataset.sensor
    if dataset.images:
        figure.set_figheight(6)
        left, right = figure.subplots(1, 2)
        dataset.images.draw(left)
    else:
        *both, right = figure.subplots(1, 3)
        owners, step = _lenslet_map(sensor)
        for axes, name, values in zip(both, "xy", usable(slopes).reshape(2, -1), strict=True):
            plots.show_map(axes, values[owners], owners >= 0, f"{name} slopes", "rad", step)
    shown = sensor.nodes.copy()
    if isinstance(sensor, LensletArray):
        shown[sensor.nodes] = sensor.owners(sensor.points) >= 0
    plots.show_map(right, phase, shown, "Phase", unit, sensor.grid.pitch)


def _lenslet_map(sensor: Lenslets) -> tuple[Array, float]:
    """Return a picture with the number of each pixel's lenslet or -1, and a pixel's side."""
    if not isinstance(sensor, LensletArray):
        return numbering(sensor.mask), sensor.pitch
    pixels = sensor.grid.refined(_PICTURE // max(sensor.nodes.shape) + 1)
    owners = np.full(pixels.mask.shape, -1)
    owners[pixels.mask] = sensor.owners(pixels.cell_centres)
    return owners, pixels.pitch
