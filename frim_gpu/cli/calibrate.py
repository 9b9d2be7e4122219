"""`frim-gpu calibrate`: the noise and r0 of a file of slopes, and a mode's temporal spectrum."""

import argparse
import json
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import numpy as np

from frim_gpu.analysis.seeing import calibrate_stream
from frim_gpu.cli import inputs
from frim_gpu.formats.times import read_times
from frim_gpu.support import checks, plots
from frim_gpu.support.checks import Array
from frim_gpu.telemetry import modal
from frim_gpu.telemetry.dataset import Dataset
from frim_gpu.telemetry.night.log import without_unsound_frames
from frim_gpu.temporal import fit_power_law
from frim_gpu.temporal.power_law import MAX_SAMPLES, MIN_SAMPLES
from frim_gpu.zernike import fit_zernikes

_NOLL = {"tip": 2, "tilt": 3, "focus": 4}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    add = parser.add_argument_group("temporal fit of white noise plus a power law").add_argument
    add("--mode", help="tip, tilt, focus, or a Noll index")
    add("--rate", type=float, metavar="HZ", help="frames per second, if the file has no times")
    add("--times", metavar="FILE", help="each frame's time, in seconds unless its name says")
    add("--times-key", metavar="KEY", help="which column holds them, by name or number")
    add(
        "--plot",
        metavar="PNG",
        help="draw the series and its spectrum (default: tip), or the spots",
    )


def run(args: argparse.Namespace) -> None:
    inputs.protect(args, [args.plot])
    with ExitStack() as stack:
        dataset = inputs.load(args, stack)
        dataset = without_unsound_frames(dataset)
        inputs.advise(dataset)
        calibration = calibrate_stream(dataset.sensor, dataset.read, dataset.frames.count)
        summary: dict[str, Any] = {
            "version": 1,
            **asdict(calibration),
            "frames": dataset.frames.count,
        }
        summary |= {"pitch": dataset.sensor.pitch, "pitch_assumed": not dataset.pitch_known}
        notes = list(dataset.notes)
        figure: Any = stack.enter_context(plots.figure(args.plot, 12, 4)) if args.plot else None
        is_temporal = args.mode or args.times or args.times_key or args.rate is not None
        if figure and dataset.images:
            figure.set_figheight(10)
            spots, figure = (
                figure.subfigures(2, height_ratios=(3, 2)) if is_temporal else (figure, None)
            )
            dataset.images.draw(spots.subplots())
        if is_temporal or figure:
            mode = args.mode or "tip"
            noll = _NOLL.get(mode) or (int(mode) if mode.isdecimal() else 0)
            if noll < 2:
                raise ValueError(
                    f"--mode must be tip, tilt, focus or an index from 2, got {mode!r}"
                )
            modes, circle = fit_zernikes(dataset.sensor, noll - 1, args.circle)
            notes.append(f"Zernike circle: {circle}")
            times = _times(args, dataset)
            series = modal.series(dataset, modes[-1])
            fit = fit_power_law(times, series)
            summary["temporal"] = {"noll": noll, "circle": circle._asdict(), **asdict(fit)}
            summary["temporal"]["lines"] = [line._asdict() for line in fit.lines]
            if figure is not None:
                modal.draw(figure, times, series, fit, f"Z{noll}")
    print(json.dumps(summary, indent=2) if args.json else "\n".join([*notes, _text(summary)]))


def _times(args: argparse.Namespace, dataset: Dataset) -> Array:
    count = checks.integer(
        "the frames of a temporal fit", dataset.frames.count, MIN_SAMPLES, MAX_SAMPLES
    )
    if args.times:
        return read_times(args.times, args.times_key, count)
    if args.rate is not None:
        numbers = dataset.frames.numbers()  # They show which frames were dropped.
        return (np.arange(count) if numbers is None else numbers) / checks.positive(
            "rate", args.rate
        )
    if (times := dataset.frames.times()) is None:
        raise ValueError(f"{args.slopes} has no time stamps; give --rate or --times")
    return times


def _text(summary: dict[str, Any]) -> str:
    lines = [f"noise: {summary['noise']:.4g} rad", f"r0: {summary['r0']:.4g} m"]
    if fit := summary.get("temporal"):
        law = f"{fit['amplitude']:.3g} f^-{fit['index']:.2f} rad^2/Hz"
        lines.append(f"Z{fit['noll']}: {law}, plus white noise of {fit['noise']:.3g} rad")
        for line in fit["lines"]:
            lines.append(f"and a vibration at {line['frequency']:.1f} Hz of {line['rms']:.3g} rad")
    return "\n".join(lines)
