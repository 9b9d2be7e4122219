"""`frim-gpu simulate`: close the loop on a described telescope, once or over a sweep."""

import argparse
import json
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from frim_gpu.simulation import Config, figure, simulate, sweep
from frim_gpu.simulation.config import load_with_sweep
from frim_gpu.simulation.executors import dask_executor, local_executor
from frim_gpu.simulation.presets import PRESETS
from frim_gpu.simulation.saving import save_frames
from frim_gpu.support import plots


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", nargs="?", metavar="CONFIG.toml", help="changes to the preset")
    add(
        "--preset",
        choices=PRESETS,
        default="vlt",
        help="an 8 m (default) or a 39 m on one star; a 10 m or a 39 m on lasers; two MCAO systems",
    )
    add("--json", action="store_true", help="print the result as JSON")
    add("--plot", metavar="PNG", help="draw the residual, the phase maps and the PSF")
    add("--save", metavar="FOLDER", help="write the mask, the open-loop slopes and the true phase")
    add("--images", action="store_true", help="save the camera's frames and a reference too")
    add = parser.add_argument_group("for a file with a [sweep] table").add_argument
    add("--journal", metavar="FILE", help="results, to resume from (default: CONFIG.sweep.jsonl)")
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--dask", metavar="ADDRESS", help="run on this Dask scheduler")


def run(args: argparse.Namespace) -> int:
    if args.images and not args.save:
        raise ValueError("--images needs --save")
    config = Config.preset(args.preset)
    grid = None
    if args.config:
        config, grid = load_with_sweep(args.config, args.preset)
    progress = sys.stderr.isatty()
    output = _sweep(args, config, grid, progress) if grid else _single(args, config, progress)
    summaries = output if isinstance(output, list) else [output]
    if args.json:
        print(json.dumps(output, indent=2))
    else:
        for summary in summaries:
            _print(summary)
    return any("error" in summary for summary in summaries)


def _single(args: argparse.Namespace, config: Config, progress: bool) -> dict[str, Any]:
    if args.journal or args.dask or args.workers is not None:
        raise ValueError("--journal, --workers and --dask need a file with a [sweep] table")
    with ExitStack() as stack:
        canvas = stack.enter_context(plots.figure(args.plot, *figure.SIZE)) if args.plot else None
        if args.save:
            names = save_frames(config, Path(args.save), args.images)
            print(f"wrote {', '.join(names)} in {Path(args.save).resolve()}", file=sys.stderr)
        result = simulate(config, progress)
        if canvas is not None:
            figure.draw(canvas, result)
    return result.summary()


def _sweep(args: argparse.Namespace, config: Config, grid: Any, progress: bool) -> Any:
    if args.plot or args.save:
        flag = "--plot draws" if args.plot else "--save writes"
        raise ValueError(f"{flag} one simulation, and this file has a [sweep] table")
    journal = args.journal or Path(args.config).with_suffix(".sweep.jsonl")
    with dask_executor(args.dask) if args.dask else local_executor(args.workers) as executor:
        return sweep(config, grid, executor, journal, progress)


def _print(summary: dict[str, Any]) -> None:
    if "parameters" in summary:
        print("\n" + ", ".join(f"{key} = {value}" for key, value in summary["parameters"].items()))
    if "error" in summary:
        print(f"failed: {summary['error']}")
        return
    strehl = f"Strehl at {summary['wavelength_m'] * 1e9:g} nm"
    print(f"{'controller':18}{strehl:>18}{'residual':>12}")
    for name, row in summary["controllers"].items():
        figures = (
            "diverged" if row["diverged"] else f"{row['strehl']:.3f}{row['residual_nm']:9.0f} nm"
        )
        print(f"{name:18}{figures:>30}")
    print(f"{'uncorrected':18}{summary['uncorrected_nm']:27.0f} nm")
    if angles := summary.get("field_arcsec"):
        print(f"\n{'Strehl at arcsec':18}" + "".join(f"{angle:7.3g}" for angle in angles))
        for name, row in summary["controllers"].items():
            print(f"{name:18}" + "".join(f"{value:7.3f}" for value in row["field_strehl"] or ()))
    for name, row in summary["controllers"].items():
        if ratios := [value for line in row.get("field_map") or () for value in line]:
            spread = f"from {min(ratios):.3f} to {max(ratios):.3f}"
            print(f"\n{name} over the whole field: {sum(ratios) / len(ratios):.3f}, {spread}")
