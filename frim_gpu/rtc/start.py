"""A file of `serve`, with the calibrations that earlier runs have saved for it."""

from pathlib import Path

from frim_gpu.rtc.calibrations import Calibrations, newest_that_fit
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.store import Store


def store_of(config: ServeConfig, path: Path, is_simulated: bool = False) -> Store:
    """Return a file's store. A simulated bench has its own, which a real one never reads."""
    folder = path.parent / (config.calibration or f"{path.stem}-calibration")
    return Store(folder / "simulated" if is_simulated else folder)


def saved_for(config: ServeConfig, path: Path, is_simulated: bool = False) -> Calibrations:
    """Return the newest calibrations that fit a file, each other, and any cameras that run."""
    store = store_of(config, path, is_simulated)
    if not store.folder.is_dir():
        return {}
    from frim_gpu.rtc.streams import image_shape  # It needs an extra.

    tables = zip(config.inputs, config.sensors.values(), strict=True)
    shapes = [image_shape(name) if table.camera else None for name, table in tables]
    return newest_that_fit(config, path.parent, store.newest_first, shapes)


def calibrated(config: ServeConfig, path: Path | None, is_simulated: bool = False) -> Pipeline:
    """Return the pipeline of a file."""
    if path is None:
        return Pipeline(config, Path())
    return Pipeline(config, path.parent, saved_for(config, path, is_simulated))
