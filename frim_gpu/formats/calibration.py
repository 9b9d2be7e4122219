"""What `serve` measures on a bench, as FITS: an image for each array, and all with checksums."""

import warnings
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from frim_gpu.support.checks import Array

FORMAT_VERSION = 1

MAX_BYTES = 2**32
"""The largest file."""


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S")


@dataclass(frozen=True, eq=False)
class SavedCalibration:
    """The first of its `arrays` is the primary image. They, and its `figures`, have FITS names."""

    kind: str
    arrays: dict[str, Array]
    units: dict[str, str]  # Of those arrays that have one.
    figures: dict[str, float] = field(default_factory=dict)
    context: str = ""  # A digest of whatever it holds good for.
    time: str = field(default_factory=_now)  # In UTC.
    name: str = ""  # That of its file.


def write_calibration(file: BinaryIO, calibration: SavedCalibration) -> None:
    """Write to an open file."""
    images = fits.HDUList()
    for name, values in calibration.arrays.items():
        image = fits.ImageHDU(values) if images else fits.PrimaryHDU(values)
        image.header["EXTNAME"] = name
        image.header["BUNIT"] = calibration.units.get(name, "")
        images.append(image)
    header = images[0].header
    header["FRIMCAL"] = FORMAT_VERSION, "version of this frim-gpu format"
    header["KIND"] = calibration.kind
    header["DATE"] = calibration.time, "UTC"
    header["CONTEXT"] = calibration.context, "digest of its set-up"
    header["NARRAYS"] = len(images)
    header["FIGURES"] = " ".join(calibration.figures)
    header.update(calibration.figures)
    images.writeto(file, checksum=True)


def read_calibration(path: Path, context: str | None = None) -> SavedCalibration | None:
    """Return a whole file, or None if it has another `context`. A damaged one is refused."""
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is past the size limit of {MAX_BYTES} bytes")
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as images:
            header = images[0].header
            version = header["FRIMCAL"]
            if version == FORMAT_VERSION:
                is_wanted = context in (None, header["CONTEXT"])
                return _read(images, path.name) if is_wanted else None
    except Exception as error:  # Astropy has no one error for a damaged file.
        raise ValueError(f"it is damaged, or is no calibration of ours ({error})") from error
    raise ValueError(f"it has format version {version}; update frim-gpu")


def _read(images: fits.HDUList, name: str) -> SavedCalibration:
    header = images[0].header
    if len(images) != header["NARRAYS"] or any(image.verify_checksum() != 1 for image in images):
        raise ValueError("a part is missing, or a checksum is wrong")
    return SavedCalibration(
        kind=header["KIND"],
        arrays={i.name: np.array(i.data, i.data.dtype.newbyteorder("=")) for i in images},
        units={image.name: image.header["BUNIT"] for image in images},
        figures={key: float(header[key]) for key in header["FIGURES"].split()},
        context=header["CONTEXT"],
        time=header["DATE"],
        name=name,
    )
