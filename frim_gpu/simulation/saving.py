"""A simulation's uncorrected frames, as files to try the other commands on."""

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

NAMES = "mask.fits", "slopes.fits", "truth.fits"

_CREATOR = "frim-gpu simulate"


def save_frames(config: Config, folder: Path) -> None:
    """Write the mask, the noisy open-loop slopes, and the true phase at the nodes."""
    paths = [folder / name for name in NAMES]
    for path in filter(Path.exists, paths):
        if not _is_ours(path):
            raise ValueError(f"{path} is not from a simulation, and would be overwritten")
    optics = build_optics(config)
    k = config.sensor.oversampling
    sensor = optics.sensor
    count = len(optics.slopes(optics.area))
    cards: dict[str, tuple[Any, str]] = {
        "CREATOR": (_CREATOR, ""),
        "PITCH": (sensor.pitch, "[m] side of a subaperture"),
        "WAVELEN": (SENSOR_WAVELENGTH, "[m] wavelength"),
        "R0": (config.atmosphere.r0, "[m] Fried parameter"),
    }
    shapes = sensor.mask.shape, (config.frames, count), (config.frames, *sensor.nodes.shape)
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        mask, slopes, truth = (
            stack.enter_context(array_writer(path, shape, np.dtype(dtype), cards))
            for path, shape, dtype in zip(paths, shapes, ("u1", "f4", "f4"), strict=True)
        )
        mask(sensor.mask)
        grids, same = tee(optics.phases())
        for grid, (phase, errors) in zip(grids, optics.frames(same), strict=True):
            slopes(optics.slopes(phase) + errors)
            truth(remove_piston(grid[::k, ::k], sensor.nodes))


def _is_ours(path: Path) -> bool:
    with suppress(OSError):
        return bool(fits.getheader(path).get("CREATOR") == _CREATOR)
    return False
