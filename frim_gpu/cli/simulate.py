"""`frim-gpu simulate`: close the loop on a described telescope, once or over a sweep."""

import argparse
import json
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from frim_gpu.simulation import Config, figure, simulate, sweep, tables
from frim_gpu.simulation.config import load_with_sweep
from frim_gpu.simulation.executors import dask_executor, local_executor
from frim_gpu.simulation.presets import PRESETS
from frim_gpu.simulation.saving import save_frames
from frim_gpu.support import plots
from frim_gpu.support.files import atomic_write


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
    add("--plot", metavar="PNG", help="draw the residual, the phase maps and the PSF, or a sweep")
    add("--psf", metavar="FITS", help="write the long exposures, in each direction and wavelength")
    add("--save", metavar="FOLDER", help="write the mask, the open-loop slopes and the true phase")
    add("--images", action="store_true", help="save the camera's frames and a reference too")
    add = parser.add_argument_group("for a file with a [sweep] table").add_argument
    add("--no-sweep", action="store_true", help="leave that table out, and run the system once")
    add("--table", metavar="CSV", help="write each run's figures and budget")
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
    inputs = {Path(name).resolve() for name in (args.config, config.telescope.pupil) if name}
    for name in (args.psf, args.table):
        if name and Path(name).resolve() in inputs:
            raise ValueError(f"{name} is an input, and would be overwritten")
    progress = sys.stderr.isatty()
    if grid and not args.no_sweep:
        results = _sweep(args, config, grid, progress)
        print(json.dumps(results, indent=2) if args.json else tables.sweep_text(results))
        return any("error" in result for result in results)
    summary = _single(args, config, progress)
    print(json.dumps(summary, indent=2) if args.json else tables.text_of(summary))
    return 0


def _single(args: argparse.Namespace, config: Config, progress: bool) -> dict[str, Any]:
    if args.journal or args.dask or args.table or args.workers is not None:
        raise ValueError(
            "--journal, --table, --workers and --dask need a file with a [sweep] table"
        )
    with ExitStack() as stack:
        canvas = stack.enter_context(plots.figure(args.plot, *figure.SIZE)) if args.plot else None
        if args.save:
            names = save_frames(config, Path(args.save), args.images)
            print(f"wrote {', '.join(names)} in {Path(args.save).resolve()}", file=sys.stderr)
        result = simulate(config, progress, psf=args.psf)
        if canvas is not None:
            figure.draw(canvas, result)
    return result.summary()


def _sweep(
    args: argparse.Namespace, config: Config, grid: Any, progress: bool
) -> list[dict[str, Any]]:
    if args.psf or args.save:
        flag = "--psf" if args.psf else "--save"
        raise ValueError(
            f"{flag} writes one simulation, and this file has a [sweep] table; add --no-sweep"
        )
    journal = args.journal or Path(args.config).with_suffix(".sweep.jsonl")
    with ExitStack() as stack:
        canvas = stack.enter_context(plots.figure(args.plot, 7, 4.5)) if args.plot else None
        table = stack.enter_context(atomic_write(args.table)) if args.table else None
        with dask_executor(args.dask) if args.dask else local_executor(args.workers) as executor:
            results = sweep(config, grid, executor, journal, progress)
        if table is not None:
            table.write(tables.sweep_csv(results).encode())
        if canvas is not None:
            figure.draw_sweep(canvas, results)
    return results
