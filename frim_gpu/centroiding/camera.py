"""A camera as the commands and `serve` describe it: by the names of its calibration files."""

import math
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from frim_gpu.centroiding.centroider import Centroider
from frim_gpu.centroiding.pixels import find_levels
from frim_gpu.formats.images import read_mean
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.support.configuration import Section


class CameraTable(Section):
    """The keys are `Centroider`'s arguments. With no `pitch`, the reference gives the geometry."""

    reference: str | None = None
    dark: float | str | None = None
    flat: str | None = None
    bad: str | None = None
    threshold: float | None = Field(default=None, ge=0)
    fraction: float = Field(default=0.0, ge=0, le=1)
    width: float | None = None
    window: int | None = None
    saturation: float = Field(default=math.inf, allow_inf_nan=True)
    read_noise: float | None = Field(default=None, ge=0)
    pitch: float | None = Field(default=None, gt=0)
    centre: list[float] | None = None
    rotation: float | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.pitch is None and (self.centre or self.rotation):
            raise ValueError("a centre or a rotation needs the pitch too")
        return self

    def load(self, folder: Path) -> dict[str, Any]:
        """Return the arguments that were given, with each file read."""
        options = self.model_dump(exclude_none=True, exclude_unset=True)
        shape = None
        for name, value in options.items():
            if isinstance(value, str):
                options[name] = read_mean(folder / value, name, shape)
                shape = shape or options[name].shape
        return options


def build_centroider(
    options: dict[str, Any], lenslets: Lenslets, backend: str, shape: tuple[int, ...]
) -> Centroider:
    """Take what `CameraTable.load` returns, and any "geometry". A stated pitch uses `lenslets`."""
    options = options | {"backend": backend}
    if (geometry := options.pop("geometry", None)) and "pitch" not in options:
        options |= find_levels(options["reference"], options)._asdict()
        del options["light"]
        return Centroider(shape, *geometry, **options)
    if "pitch" not in options:
        return Centroider.from_reference(options.pop("reference"), **options)
    return Centroider(shape, lenslets, **options)
