"""The description of a simulated system. Lengths are in metres, and the defaults are an 8 m."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from frim_gpu.control.mirror_model import MAX_MIRRORS
from frim_gpu.simulation.presets import PRESETS
from frim_gpu.simulation.settings import (
    Arcseconds,
    Conjugate,
    ControlSettings,
    Hertz,
    MirrorSettings,
    Seeing,
    SensorSettings,
    StarSettings,
    Telescope,
    Wavelength,
)
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import Section, merged, prefix_errors, read_toml
from frim_gpu.support.files import PathLike
from frim_gpu.tomography.estimate import MAX_STARS
from frim_gpu.tomography.stars import MAX_ANGLE, check_laser
from frim_gpu.units import ARCSECOND

SENSOR_WAVELENGTH = 500e-9
"""The wavelength of r0 and of every phase in radians, and by default the sensor's."""

RADIANS_A_METRE = 2 * math.pi / SENSOR_WAVELENGTH
"""Of optical path."""

MAX_SAMPLES = 2048
"""The most samples of the phase across the pupil."""

MAX_DENSE_SUBAPERTURES = 100
"""The widest sensor for the two baselines, whose set-up is O(N³)."""

MAX_DENSE_SLOPES = 12_000
"""The most slopes of all the stars for the exact dense estimate."""

MAP_SIDE = 5
"""With mirrors at heights, the Strehl ratio is taken in this many directions across the field."""

PROBE_FRAMES = 300
"""Those that are left out of the figures while `control.delay = "auto"` probes the mirror."""


class Config(Section):
    """A whole system, with the keys of the TOML file. See docs/simulation.md."""

    frames: int = Field(default=300, ge=5, le=10**7)
    rate: Hertz = Field(default=1000.0, ge=0.1)
    seed: int = Field(default=0, ge=0, lt=2**63)
    wavelength: Wavelength = 1.65e-6
    psf_wavelengths: list[Wavelength] = Field(default=[1.25e-6, 1.65e-6, 2.2e-6], max_length=32)
    field: Arcseconds | None = Field(default=None, ge=0, le=MAX_ANGLE)
    stars: list[StarSettings] = Field(default=[], max_length=MAX_STARS)
    mirrors: list[Conjugate] = Field(default=[], max_length=MAX_MIRRORS)
    telescope: Telescope = Telescope()
    atmosphere: Seeing = Seeing()
    sensor: SensorSettings = SensorSettings()
    mirror: MirrorSettings = MirrorSettings()
    control: ControlSettings = ControlSettings()

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        n = self.sensor.subapertures
        if n * self.sensor.oversampling > MAX_SAMPLES:
            raise ValueError(
                f"sensor.subapertures times sensor.oversampling is {n * self.sensor.oversampling}, "
                f"past the size limit of {MAX_SAMPLES}"
            )
        if n > MAX_DENSE_SUBAPERTURES and set(self.control.controllers) - {"frim", "predictive"}:
            raise ValueError(
                f"sensor.subapertures is {n}, past the dense baselines' size limit of "
                f'{MAX_DENSE_SUBAPERTURES}; set control.controllers = ["frim"]'
            )
        if any(line.frequency >= self.rate / 2 for line in self.telescope.vibrations):
            raise ValueError(f"a vibration's frequency must be under {self.rate / 2:g} Hz")
        if self.control.predicts and not self.sensor.delay:
            raise ValueError('prediction, as by "predictive", needs a sensor.delay of at least 1')
        if self.control.noise == "auto" and "minimum-variance" in self.control.controllers:
            raise ValueError('"minimum-variance" is one matrix, so control.noise cannot be "auto"')
        if not self.control.feedback and "least-squares" in self.control.controllers:
            raise ValueError('"least-squares" is an integrator, so it needs control.feedback')
        if self.control.delay == "auto" and self.frames < 2 * PROBE_FRAMES:
            raise ValueError(f'control.delay = "auto" needs at least {2 * PROBE_FRAMES} frames')
        return self

    @model_validator(mode="after")
    def _possible_stars(self) -> Self:
        if not self.stars:
            if self.mirrors:
                raise ValueError("mirrors at heights need stars")
            return self
        samples = self.sensor.subapertures * self.sensor.oversampling
        sizes = [star.subapertures or self.sensor.subapertures for star in self.stars]
        heights = np.array([layer.height for layer in self.atmosphere.layers])
        for k, (star, size) in enumerate(zip(self.stars, sizes, strict=True)):
            if samples % size or size > self.sensor.subapertures:
                raise ValueError(
                    f"stars.{k}.subapertures must divide the {samples} samples across the pupil, "
                    f"and be at most sensor.subapertures, got {size}"
                )
            with prefix_errors(f"stars.{k}.height"):
                check_laser(star.height, heights)
        if self.sensor.images and any(star.thickness for star in self.stars):
            raise ValueError("sensor.images draws round spots, so no star can have a thickness")
        if self.sensor.subapertures not in sizes:
            raise ValueError("at least one of the stars must have all of sensor.subapertures")
        if self.mirrors and self.control.predicts and self.control.directions > 1:
            raise ValueError('prediction, as by "predictive", needs control.directions = 1')
        is_measured = self.control.dense or not self.mirror.as_drawn
        if "minimum-variance" in self.control.controllers and (self.mirrors or is_measured):
            raise ValueError(
                'with stars, "minimum-variance" needs one mirror in the pupil that is not '
                "misregistered or uneven; leave it out of control.controllers"
            )
        slopes = round(sum(math.pi / 2 * size**2 for size in sizes))
        if slopes > MAX_DENSE_SLOPES and "minimum-variance" in self.control.controllers:
            raise ValueError(
                f"the stars have about {slopes} slopes, past the size limit of {MAX_DENSE_SLOPES} "
                'for "minimum-variance"; leave it out of control.controllers'
            )
        return self

    @property
    def r0(self) -> float:
        """Along the line of sight, in metres at 500 nm."""
        air = self.atmosphere
        at_zenith = air.r0 or 0.98 * SENSOR_WAVELENGTH / (ARCSECOND * (air.seeing or 1))
        return float(at_zenith * math.cos(math.radians(air.zenith_angle)) ** 0.6)

    def line_of_sight(self) -> Self:
        """Return the same system with r0 and every height taken along that line."""
        airmass = 1 / math.cos(math.radians(self.atmosphere.zenith_angle))

        def slanted(table: Section, *keys: str) -> Section:
            return table.model_copy(update={key: airmass * getattr(table, key) for key in keys})

        layers = [slanted(layer, "height") for layer in self.atmosphere.layers]
        stars = [slanted(star, "height", "thickness") for star in self.stars]
        changes = {"r0": self.r0, "seeing": None, "zenith_angle": 0.0, "layers": layers}
        atmosphere = self.atmosphere.model_copy(update=changes)
        return self.model_copy(update={"atmosphere": atmosphere, "stars": stars})

    @property
    def field_angles(self) -> list[float]:
        """Arcseconds along x at which the Strehl ratio is taken, if there is a field at all."""
        widest = max((max(math.hypot(s.x, s.y), 10.0) for s in self.stars), default=0.0)
        radius = min(widest, MAX_ANGLE) if self.field is None else self.field
        return [radius * k / 5 for k in range(6)] if radius else []

    def is_weighted(self, controller: str) -> bool:
        """Whether a controller is given each frame's weights. A dense matrix cannot follow them."""
        is_ours = controller in ("frim", "predictive")
        return is_ours and self.control.weights and self.atmosphere.scintillation > 0

    @property
    def averages(self) -> bool:
        """Whether the stars' slopes can simply be averaged, as those of one sensor in the pupil."""
        return self.mirror.as_drawn and not self.mirrors and not any(s.is_moved for s in self.stars)

    def square(self, count: int) -> Array:
        """Return (count², 2) directions, row by row, at the centres of equal parts of the field."""
        axis = max(self.field_angles, default=0) * (2 * np.arange(count) + 1 - count) / count
        return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)

    @classmethod
    def preset(cls, name: str) -> Self:
        """Return a built-in system, by one of the names in docs/simulation.md."""
        return cls.parse(PRESETS[checks.choice("preset", name, PRESETS)])

    @classmethod
    def load(cls, path: PathLike) -> "Config":
        """Read a TOML file. What it leaves out comes from its `preset`, or from the defaults."""
        return load_with_sweep(path, "vlt")[0]

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """Return a checked copy with changes, such as `{"sensor.photons": 10, "seed": 2}`.

        A new magnitude takes the place of the photons, as a new seeing does of r0, and so back.
        """
        values = self.model_dump()
        nested = merged({}, changes)
        for name, kind in (("sensor", SensorSettings), ("atmosphere", Seeing)):
            table = nested.get(name)
            if isinstance(table, dict) and any(table.get(k) is not None for k in kind.alternatives):
                values[name] |= dict.fromkeys(kind.alternatives)
        return self.parse(merged(values, nested))


def load_with_sweep(path: PathLike, preset: str) -> tuple[Config, Any]:
    """Return a file's system, and its `sweep` table."""
    values = read_toml(path)
    values = _beside(Path(path).absolute().parent, values)
    grid = values.pop("sweep", {})
    try:
        return Config.preset(values.pop("preset", preset)).replace(values), grid
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _beside(folder: Path, value: Any, key: str = "") -> Any:
    """Return a file's values, with the names of other files taken from its own folder."""
    if isinstance(value, dict):
        return {name: _beside(folder, each, f"{key}.{name}") for name, each in value.items()}
    if isinstance(value, list):
        return [_beside(folder, each, key) for each in value]
    is_name = isinstance(value, str) and key.endswith((".telescope.pupil", ".atmosphere.layers"))
    return str(folder / value) if is_name else value
