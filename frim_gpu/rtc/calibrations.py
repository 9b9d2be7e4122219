"""Which calibrations fit together and fit a file of `serve`, and what they give its sensors.

Each stands in for a file that the configuration may name too. It holds good only while that
file's content stays as it was, so whichever of the two the user changed last is in use.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from frim_gpu.centroiding.reference import Geometry
from frim_gpu.formats.calibration import SavedCalibration
from frim_gpu.lenslet_array import LensletArray, Lenslets
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.feed import Feed
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.checks import Array

DARK, REFERENCE, SLOPES = "dark", "reference", "reference-slopes"
INTERACTION, FLAT = "interaction", "flat"

Calibrations = Mapping[str, SavedCalibration]
"""At most one of each kind."""

Candidates = Callable[[str, str], Iterable[SavedCalibration]]
"""Given a kind and a context, it yields the calibrations that have those, the newest first."""


def newest_that_fit(
    config: ServeConfig, folder: Path, candidates: Candidates, shapes: Sequence[Any]
) -> dict[str, SavedCalibration]:
    """Choose one of each kind, if any fits. `shapes` has each camera's, or else None."""
    chosen = {}
    shapes = list(shapes)
    for kind in (REFERENCE, DARK):
        for saved in candidates(kind, context_of(kind, config, folder, ())):
            images = [saved.arrays.get(f"IMAGE{k}") for k in range(len(shapes))]
            own_shapes = [None if image is None else image.shape for image in images]
            if all(shape in (None, own) for shape, own in zip(shapes, own_shapes, strict=True)):
                chosen[kind] = saved
                shapes = own_shapes
                break
    feeds = feeds_of(config, folder, chosen)
    for kind in (SLOPES, INTERACTION, FLAT):
        for saved in candidates(kind, context_of(kind, config, folder, feeds)):
            if kind == FLAT or _has_same_spots(saved, feeds):
                chosen[kind] = saved
                break
    return chosen


def context_of(kind: str, config: ServeConfig, folder: Path, feeds: Sequence[Feed]) -> str:
    """Return a digest of what a calibration holds good for. An image's needs no `feeds`."""
    tables = config.sensors.values()
    masks = [None if feed.is_bare else _layout(feed) for feed in feeds]
    mirrors = config.output.kind, config.output.commands, [m.commands for m in config.mirrors]
    facts: Any = mirrors
    if kind in (DARK, REFERENCE):
        facts = [t.camera and [_content(folder, getattr(t.camera, kind))] for t in tables]
    elif kind == SLOPES:
        facts = masks, [_content(folder, table.reference) for table in tables]
    elif kind == INTERACTION:
        facts = masks, mirrors, _content(folder, config.output.interaction)
    if kind in (REFERENCE, SLOPES, INTERACTION) and config.sensor.modulation is not None:
        facts = facts, config.sensor.modulation
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]


def centres_of(feeds: Sequence[Feed]) -> Array:
    """Return (S, 2): where each camera's lenslets are. One mask can fit a pupil that has moved."""
    return np.array([f.slope_computer.centre if f.slope_computer else (0.0, 0.0) for f in feeds])


def feeds_of(config: ServeConfig, folder: Path, calibrations: Calibrations) -> list[Feed]:
    """Return a feed for each sensor."""
    return [
        Feed(table, folder, key, config.sensor.wavelength, _camera_options(calibrations, k))
        for k, (key, table) in enumerate(config.sensors.items())
    ]


def _camera_options(calibrations: Calibrations, k: int) -> dict[str, Any]:
    """Return what was measured of one sensor's camera, as `Feed` takes it."""
    options: dict[str, Any] = {}
    for kind in (REFERENCE, DARK):  # The dark shows the noise better.
        if (saved := calibrations.get(kind)) and f"IMAGE{k}" in saved.arrays:
            options[kind] = saved.arrays[f"IMAGE{k}"]
            if f"NOISE{k}" in saved.figures:
                options["read_noise"] = saved.figures[f"NOISE{k}"]
    if REFERENCE in options:
        arrays = calibrations[REFERENCE].arrays
        if f"DARK{k}" in arrays and DARK in options:  # The lamp's light stays, on another dark.
            options[REFERENCE] = options[REFERENCE] - arrays[f"DARK{k}"] + options[DARK]
        if f"PUPILS{k}" in arrays:
            options |= {"mask": arrays[f"MASK{k}"] > 0, "centres": arrays[f"PUPILS{k}"]}
        if f"LATTICE{k}" in arrays:
            pitch, x, y, rotation = arrays[f"LATTICE{k}"]
            lenslets: Lenslets
            if f"MASK{k}" in arrays:
                lenslets = ShackHartmann(arrays[f"MASK{k}"] > 0)
            else:
                lenslets = LensletArray(arrays[f"LENSLETS{k}"])
            options["geometry"] = Geometry(lenslets, pitch, (x, y), rotation)
    return options


def _layout(feed: Feed) -> list[Any]:
    """Return where a sensor's lenslets are, whatever their pitch."""
    if isinstance(feed.sensor, ShackHartmann):
        return list(feed.sensor.mask.tolist())
    return list((np.round(feed.sensor.centres / feed.sensor.pitch, 3) + 0.0).tolist())


def _has_same_spots(saved: SavedCalibration, feeds: Sequence[Feed]) -> bool:
    moves = np.hypot(*(saved.arrays["CENTRES"] - centres_of(feeds)).T)
    pitches = [feed.slope_computer.pitch if feed.slope_computer else 1.0 for feed in feeds]
    return bool((4 * moves < pitches).all())


def _content(folder: Path, setting: str | float | None) -> str | float | None:
    """Return a digest of the file that a setting names, or else the setting."""
    if not (isinstance(setting, str) and (folder / setting).is_file()):
        return setting
    with (folder / setting).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
