"""A camera's averaged frames as a dark, or as a reference with the geometry that it shows."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from frim_gpu.centroiding.centroider import Centroider
from frim_gpu.centroiding.slope_computer import SlopeComputer
from frim_gpu.formats.calibration import SavedCalibration
from frim_gpu.lenslet_array import LensletArray
from frim_gpu.pyramid.pyramid import MAX_MODULATION, Pyramid
from frim_gpu.rtc.calibrations import DARK, REFERENCE, feeds_of
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.remote.measuring import ImageSums
from frim_gpu.support.checks import Array

_KEPT = 0.9  # The share of the spots that must be where they were, for the lattice to be kept.
_LIT = 10.0  # A spot's counts in a frame that is no dark, over the read noise.


def as_dark(pipeline: Pipeline, sums: dict[int, ImageSums]) -> SavedCalibration:
    """Return a dark, unless a camera sees light."""
    dark = _calibration(DARK, sums)
    for k, own in sums.items():
        modulation = pipeline.config.sensor.modulation
        if _usual_flux(dark.arrays[f"IMAGE{k}"], modulation) > _LIT * (own.read_noise() or 0):
            seen = "spots" if modulation is None else "pupils"
            raise ValueError(f"{pipeline.config.inputs[k]!r} shows {seen}; close the shutter")
    return dark


def as_reference(pipeline: Pipeline, sums: dict[int, ImageSums]) -> SavedCalibration:
    """Return a reference. It keeps the lenslets in use if it can, since the matrix is for those."""
    reference = _calibration(REFERENCE, sums)
    arrays = dict(reference.arrays)
    units = dict(reference.units)
    figures = dict(reference.figures)
    for k in sums:
        if (dark := pipeline.calibrations.get(DARK)) is not None:
            arrays[f"DARK{k}"] = dark.arrays[f"IMAGE{k}"]
            units[f"DARK{k}"] = "adu"
        if "pitch" in pipeline.feeds[k].camera:  # Quad cells have no pixel without light.
            figures.pop(f"NOISE{k}", None)
    reference = replace(reference, arrays=arrays, units=units, figures=figures)

    def computers() -> list[SlopeComputer | None]:
        calibrations = pipeline.calibrations | {REFERENCE: reference}
        return [
            feed.slope_computer for feed in feeds_of(pipeline.config, pipeline.folder, calibrations)
        ]

    def describe(k: int, computer: SlopeComputer) -> None:
        for name in ("MASK", "LENSLETS"):
            arrays.pop(f"{name}{k}", None)
        if isinstance(lenslets := computer.sensor(), LensletArray):
            arrays[f"LENSLETS{k}"] = lenslets.centres
        else:
            arrays[f"MASK{k}"] = lenslets.mask.astype(np.uint8)
        if isinstance(computer, Pyramid):
            arrays[f"PUPILS{k}"] = computer.centres
            units[f"PUPILS{k}"] = "pixel"
        elif isinstance(computer, Centroider):
            arrays[f"LATTICE{k}"] = np.array([computer.pitch, *computer.centre, computer.rotation])
            units[f"LATTICE{k}"] = "pixel, pixel, pixel, deg"

    for k, new in enumerate(computers()):
        old = pipeline.feeds[k].slope_computer
        if new and old and _are_alike(old, new):
            describe(k, old)
            with suppress(ValueError):  # One of its lenslets may have lost all its light.
                computers()
                continue
        if new:
            describe(k, new)
    return reference


def _calibration(kind: str, sums: dict[int, ImageSums]) -> SavedCalibration:
    images = {f"IMAGE{k}": sums[k].mean() for k in sorted(sums)}
    noises = {f"NOISE{k}": sums[k].read_noise() for k in sorted(sums)}
    figures = {name: noise for name, noise in noises.items() if noise is not None}
    figures["FRAMES"] = min(own.count for own in sums.values())
    return SavedCalibration(kind, images, dict.fromkeys(images, "adu"), figures)


def _usual_flux(image: Array, modulation: float | None) -> float:
    """Return the counts of a subaperture, or 0 if an image shows none."""
    try:
        if modulation is None:
            computer: SlopeComputer = Centroider.from_reference(image, backend="numpy")
        else:
            computer = Pyramid.from_reference(image, MAX_MODULATION, backend="numpy")
    except ValueError:
        return 0.0
    computer.measure(image)
    return float(np.median(computer.flux))


def _are_alike(old: SlopeComputer, new: SlopeComputer) -> bool:
    near = old.pitch / 4
    kept = np.sum(KDTree(new.positions).query(old.positions)[0] < near)
    has_moved = np.hypot(*(new.positions.mean(axis=0) - old.positions.mean(axis=0))) > near
    return bool(kept >= _KEPT * max(len(old.positions), len(new.positions)) and not has_moved)
