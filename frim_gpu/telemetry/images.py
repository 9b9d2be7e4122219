"""Files of a camera's images, as a source of slopes."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from frim_gpu.centroiding.camera import CameraTable, build_centroider
from frim_gpu.centroiding.overscan import Region, common_region
from frim_gpu.centroiding.saved import FixedWindows, FoundSpots, SavedImages
from frim_gpu.formats.accounting import KNOWN, account
from frim_gpu.formats.contents import Contents
from frim_gpu.formats.images import ImageReading, in_sequence
from frim_gpu.formats.opening import naming
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.support.files import PathLike


@dataclass(frozen=True)
class ImageSource:
    """What the command's flags say of the images."""

    camera: CameraTable = field(default_factory=CameraTable)
    more: Sequence[PathLike] = ()  # The files after the first.
    region: Region | None = None

    def open(
        self,
        path: PathLike,
        contents: Contents,
        reading: ImageReading,
        lenslets: Lenslets | None,
        stack: ExitStack,
    ) -> SavedImages:
        """Measure the images in the first file's `contents`, and in the others.

        Any `lenslets` state a lattice.
        """
        options = self.camera.load(Path())
        reference = options.get("reference")
        reading = reading._replace(shape=None if reference is None else reference.shape)
        with naming(path):
            images = whole = reading.find(path, contents)
            first = images.read(0)
        account(path, contents, KNOWN, cards=False)  # No scale or offset moves a spot.
        if self.more:
            images = whole = in_sequence([path, *self.more], reading, stack)

        with naming(path):
            region = self.region or (None if reference is None else common_region(first, reference))
            if region:
                shape = region.height, region.width
                images = whole._replace(shape=shape, read=lambda k: region.of(whole.read(k)))
                options = {k: region.of(v) if np.ndim(v) == 2 else v for k, v in options.items()}
        name = str(self.camera.reference or path)
        saved: SavedImages
        if lenslets is None:
            with naming(path):
                saved = FoundSpots(images, options, name)
        else:
            with naming(name):
                centroider = build_centroider(options, lenslets, "numpy", images.shape)
            saved = FixedWindows(images, centroider, reference is not None)
        if region:
            saved.notes.append(
                "region: {2} x {3} pixels, from column {0} and row {1}".format(*region)
            )
        return saved
