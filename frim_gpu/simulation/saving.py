"""A simulation's uncorrected frames, as files to try the other commands on."""

import math
from contextlib import ExitStack, suppress
from itertools import tee
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from frim_gpu.formats.output import array_writer
from frim_gpu.grid import remove_piston
from frim_gpu.simulation.config import SENSOR_WAVELENGTH, Config
from frim_gpu.simulation.photometry import PIXEL
from frim_gpu.simulation.plant.detector import Detector
from frim_gpu.simulation.plant.plant import Plant
from frim_gpu.simulation.telescope import build_plant
from frim_gpu.support import checks
from frim_gpu.units import slope_scale

_CREATOR = "frim-gpu simulate"


def save_frames(config: Config, folder: Path, images: bool = False) -> list[str]:
    """Write the mask, the noisy slopes, the true phase and any images, and return their names."""
    if images and config.stars:
        raise ValueError("images are saved for one sensor, and this system has [[stars]]")
    plant = build_plant(config)
    sensor = plant.sensor
    k = config.sensor.oversampling
    cards: dict[str, tuple[Any, str]] = {
        "CREATOR": (_CREATOR, ""),
        "PITCH": (sensor.pitch, "[m] side of a subaperture"),
        "WAVELEN": (SENSOR_WAVELENGTH, "[m] wavelength"),
        "R0": (config.r0, "[m] Fried parameter"),
    }
    files = {
        "mask": (sensor.slots.shape, "u1"),
        "slopes": ((config.frames, plant.interaction.shape[0]), "f4"),
        "truth": ((config.frames, *sensor.nodes.shape), "f4"),
    }
    if images:
        spots = plant.sensors[0].spots
        detector = Detector.behind(sensor, _spot_pitch(plant), spots.photons, 0).under(spots.light)
        detector = detector.with_scale(PIXEL)  # A script may state the plate scale.
        plant.sensors[0].detector = detector
        shape = checks.image_shape(detector.shape)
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
        write["mask"](sensor.slots)
        if images:
            write["reference"](detector.reference())
        flat = np.zeros(plant.n_commands)
        grids, same = tee(plant.sky.phases())
        for grid, exposure in zip(grids, plant.exposures(same), strict=True):
            write["slopes"](plant.slopes(exposure, flat))
            write["truth"](remove_piston(grid[::k, ::k], sensor.nodes))
            if images:
                write["images"](plant.read(exposure, flat)[0])
    return [path.name for path in paths.values()]


def _spot_pitch(plant: Plant) -> int:
    """Return the pixels that hold an uncorrected spot: itself, and 4 σ of motion each way."""
    slope = math.sqrt(6.0 * (plant.sensor.pitch / plant.config.r0) ** (5 / 3))
    width = 2 * plant.sensors[0].spots.light.pixel
    return max(plant.config.sensor.pixels, math.ceil((8 * slope + width) / PIXEL))


def _is_ours(path: Path) -> bool:
    with suppress(OSError):
        return bool(fits.getheader(path).get("CREATOR") == _CREATOR)
    return False
