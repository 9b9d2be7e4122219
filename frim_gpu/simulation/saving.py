"""A simulation's uncorrected frames, as files to try the other commands on."""

import math
from contextlib import ExitStack, suppress
from itertools import tee
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from frim_gpu.formats.output import array_writer
from frim_gpu.sensor import remove_piston
from frim_gpu.simulation.asterism import build_optics
from frim_gpu.simulation.config import SENSOR_WAVELENGTH, Config
from frim_gpu.simulation.optics import Optics
from frim_gpu.simulation.spots import PIXEL
from frim_gpu.support import checks
from frim_gpu.units import slope_scale

_CREATOR = "frim-gpu simulate"


def save_frames(config: Config, folder: Path, images: bool = False) -> list[str]:
    """Write the mask, the noisy slopes, the true phase and any images, and return their names."""
    if images and config.stars:
        raise ValueError("images are saved for one sensor, and this system has [[stars]]")
    optics = build_optics(config)
    k, sensor, spots = config.sensor.oversampling, optics.sensor, optics.spots[0]
    cards: dict[str, tuple[Any, str]] = {
        "CREATOR": (_CREATOR, ""),
        "PITCH": (sensor.pitch, "[m] side of a subaperture"),
        "WAVELEN": (SENSOR_WAVELENGTH, "[m] wavelength"),
        "R0": (config.atmosphere.r0, "[m] Fried parameter"),
    }
    files = {
        "mask": (sensor.mask.shape, "u1"),
        "slopes": ((config.frames, len(optics.slopes(optics.area))), "f4"),
        "truth": ((config.frames, *sensor.nodes.shape), "f4"),
    }
    if images:
        pitch = _spot_pitch(optics)
        shape = checks.image_shape([pitch * (n + 2) for n in sensor.mask.shape])
        files |= {"reference": (shape, "i2"), "images": ((config.frames, *shape), "i2")}
        arcsecond = slope_scale("arcsec", SENSOR_WAVELENGTH, sensor.pitch, None)
        cards["PLATESCL"] = PIXEL / arcsecond, "[arcsec] of a pixel"
    paths = {name: folder / f"{name}.fits" for name in files}
    for path in filter(Path.exists, paths.values()):
        if not _is_ours(path):
            raise ValueError(f"{path} is not from a simulation, and would be overwritten")
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        write = {
            name: stack.enter_context(array_writer(paths[name], shape, np.dtype(dtype), cards))
            for name, (shape, dtype) in files.items()
        }
        write["mask"](sensor.mask)
        if images:
            write["reference"](spots.image(np.zeros(sensor.n_slopes), pitch))
        grids, same = tee(optics.phases())
        for frame, (grid, (phase, errors)) in enumerate(
            zip(grids, optics.frames(same), strict=True)
        ):
            slopes = optics.slopes(phase)
            write["slopes"](slopes + errors)
            write["truth"](remove_piston(grid[::k, ::k], sensor.nodes))
            if images:
                write["images"](
                    spots.image(np.where(np.isnan(errors), np.nan, slopes), pitch, frame)
                )
    return [path.name for path in paths.values()]


def _spot_pitch(optics: Optics) -> int:
    """Return the pixels that hold an uncorrected spot: itself, and 4 σ of motion each way."""
    motion = math.sqrt(6.0 * (optics.sensor.pitch / optics.turbulence.r0) ** (5 / 3)) / PIXEL
    return max(optics.config.sensor.pixels, math.ceil(8 * motion) + 2)


def _is_ours(path: Path) -> bool:
    with suppress(OSError):
        return bool(fits.getheader(path).get("CREATOR") == _CREATOR)
    return False
