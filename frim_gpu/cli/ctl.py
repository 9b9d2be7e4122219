"""`frim-gpu ctl`: a call of the client for each verb."""

import argparse
import json
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu import units
from frim_gpu.formats.arrays import read_array
from frim_gpu.rtc import Client, connect
from frim_gpu.support.checks import Array
from frim_gpu.support.files import atomic_write

_STARTING = 3.0  # Seconds to wait for a `serve` that has only just been started.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG.toml", help="the file that serve runs")
    verbs = parser.add_subparsers(required=True, metavar="VERB")

    def verb(name: str, summary: str) -> Any:
        own = verbs.add_parser(name, help=summary, description=summary)
        own.set_defaults(verb=name.replace("-", "_"))
        return own.add_argument

    frames = {"type": int, "metavar": "N", "default": argparse.SUPPRESS}
    verb("status", "print the state, as JSON")
    add = verb("frame", "save the latest frame's arrays")
    add("-o", "--output", required=True, metavar="FILE.npz")
    verb("open-loop", "hold the mirror where it is")
    verb("close-loop", "close the loop")
    verb("flatten", "send the saved flat shape, or else zeros")
    verb("write", "send a shape, in an open loop")("commands", type=Path, metavar="FILE")
    add = verb("update", "change live settings")
    add("settings", nargs="+", metavar="KEY=VALUE", help="such as gain=0.3 or predict=true")
    add = verb("set-offset", "offset the loop, or with no option end the offset")
    add("--commands", type=Path, metavar="FILE")
    add("--slopes", type=Path, metavar="FILE")
    add("--zernikes", type=float, nargs="+", metavar="RMS", help="of Noll's Z2 and onward")
    add("--unit", choices=units.PHASE_UNITS, default="rad", help="of those (default: rad)")
    verb("take-dark", "save each camera's dark")("--frames", **frames)
    verb("take-reference", "save each sensor's reference")("--frames", **frames)
    verb("take-flat", "save the mirror's flat shape")("--frames", **frames)
    add = verb("measure-interaction", "measure and save the delay and the matrix")
    add("--amplitude", type=float, nargs="+", metavar="SIZE", help="of a poke, for each mirror")
    add("--frames", **frames, help="of each push and each pull")
    add = verb("record", "record the next frames")
    add("--frames", type=int, required=True, metavar="N")
    add("-o", "--output", dest="path", required=True, metavar="FILE.rec")


def run(args: argparse.Namespace) -> None:
    arguments = {k: v for k, v in vars(args).items() if k not in ("config", "verb", "run")}
    for name, value in arguments.items():
        if isinstance(value, Path):
            arguments[name] = read_array(value, name)
    if args.verb == "update":
        arguments = dict(map(_setting, args.settings))
    client = connect(args.config, _STARTING)
    if args.verb == "status":
        print(json.dumps(client.status(), indent=2))
    elif args.verb == "frame":
        _save_frame(client, args.output)
    else:
        getattr(client, args.verb)(**arguments)


def _setting(text: str) -> tuple[str, Any]:
    """A value is written as in TOML, but a word or a file's name needs no quotes."""
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"a setting must be KEY=VALUE, got {text!r}")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return key, float(value)  # Such as .5.
        except ValueError:
            is_file = key.endswith(("weights", "reference")) and value
            return key, Path(value) if is_file else value


def _save_frame(client: Client, path: str) -> None:
    if Path(path).suffix != ".npz":
        raise ValueError(f"the output must end in .npz, got {path}")
    with atomic_write(path) as file:
        arrays: dict[str, Array] = {}
        for name, value in client.frame().items():
            items = (
                {f"{name}_{k}": v for k, v in enumerate(value)}
                if isinstance(value, list)
                else {name: value}
            )
            arrays |= {key: item for key, item in items.items() if item is not None}
        np.savez(file, allow_pickle=False, **arrays)
