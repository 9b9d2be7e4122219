"""The description of a simulated system. Lengths are in metres, and the defaults are an 8 m."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from frim_gpu import backends
from frim_gpu.control.mirror.influence import PROFILES
from frim_gpu.control.mirror_model import MAX_MIRRORS
from frim_gpu.control.settings import MAX_DELAY, Auto
from frim_gpu.simulation.atmosphere import MAX_OUTER_SCALE, Layer
from frim_gpu.simulation.presets import PRESETS
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.configuration import (
    Section,
    measured_in,
    merged,
    number_or_auto,
    one_of,
    prefix_errors,
    read_toml,
)
from frim_gpu.support.files import PathLike
from frim_gpu.tomography.estimate import MAX_STARS
from frim_gpu.tomography.stars import MAX_ANGLE, check_laser

SENSOR_WAVELENGTH = 500e-9
"""The wavelength of r0, of the sensor and of every phase in radians."""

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

Metres = Annotated[float, measured_in("m")]
Hertz = Annotated[float, measured_in("Hz")]
Arcseconds = Annotated[float, measured_in("arcsec")]
Controller = Literal["frim", "predictive", "least-squares", "minimum-variance"]


def _frames(delay: float) -> float:
    if 0 < delay < 1:
        raise ValueError(f"it must be 0, or at least 1, got {delay}")
    return delay if delay % 1 else int(delay)


class Vibration(Section):
    mode: Literal["tip", "tilt", "focus"] = "tip"
    frequency: Hertz = Field(gt=0)
    rms: Metres = Field(ge=0, le=1e-3)
    drift: float = 0.0


class Telescope(Section):
    diameter: Metres = Field(default=8.0, ge=1e-4, le=1e3)
    obscuration: float = Field(default=0.14, ge=0, le=0.95)
    spiders: int = Field(default=0, ge=0, le=64)
    spider_width: Metres = Field(default=0.0, ge=0)
    shake: Metres = Field(default=0.0, ge=0, le=1e-2)
    shake_corner: Hertz = Field(default=1.0, ge=1e-3)
    vibrations: list[Vibration] = Field(default=[], max_length=64)


class Seeing(Section):
    r0: Metres = Field(default=0.15, ge=1e-6, le=1e4)
    outer_scale: Metres = Field(default=25.0, ge=1e-4, le=MAX_OUTER_SCALE)
    layers: list[Layer] = Field(
        default=[
            Layer(fraction=0.6, speed=8.0, direction=0.0),
            Layer(fraction=0.25, speed=12.0, direction=70.0),
            Layer(fraction=0.15, speed=22.0, direction=160.0),
        ],
        min_length=1,
        max_length=64,
    )
    scintillation: float = Field(default=0.0, ge=0, le=10)
    boiling: float = Field(default=0.0, ge=0, le=1)
    lifetime: Annotated[float, measured_in("s")] = Field(default=1.0, ge=1e-6, le=1e6)


class SensorSettings(Section):
    subapertures: int = Field(default=40, ge=2)
    oversampling: int = Field(default=4, ge=4)
    threshold: float = Field(default=0.5, gt=0, le=1)
    photons: float = Field(default=100.0, ge=1e-3, allow_inf_nan=True)
    read_noise: float = Field(default=0.5, ge=0, le=1e6)
    pixels: int = Field(default=4, ge=2, le=1000)
    dead: float = Field(default=0.0, ge=0, lt=1)
    dropout: float = Field(default=0.0, ge=0, lt=1)
    delay: Annotated[float, AfterValidator(_frames)] = Field(default=2, ge=0, le=MAX_DELAY)


class StarSettings(Section):
    x: Arcseconds = Field(default=0.0, ge=-MAX_ANGLE, le=MAX_ANGLE)
    y: Arcseconds = Field(default=0.0, ge=-MAX_ANGLE, le=MAX_ANGLE)
    height: Metres = Field(default=math.inf, gt=0, allow_inf_nan=True)
    subapertures: int | None = Field(default=None, ge=1)
    photons: float | None = Field(default=None, ge=1e-3, le=1e12)
    thickness: Metres = Field(default=0.0, ge=0, le=1e5)
    launch_x: Metres = Field(default=0.0, ge=-1e3, le=1e3)
    launch_y: Metres = Field(default=0.0, ge=-1e3, le=1e3)
    rotation: Annotated[float, measured_in("deg")] = Field(default=0.0, ge=-360, le=360)
    shift_x: Metres = Field(default=0.0, ge=-1e3, le=1e3)
    shift_y: Metres = Field(default=0.0, ge=-1e3, le=1e3)

    @property
    def is_moved(self) -> bool:
        """Whether its sensor is turned or shifted."""
        return bool(self.rotation or self.shift_x or self.shift_y)


class Conjugate(Section):
    height: Metres = Field(default=0.0, ge=-1e5, le=1e5)
    pitch: Metres | None = Field(default=None, gt=0)


class MirrorSettings(Section):
    profile: Annotated[str, one_of(PROFILES)] = "gaussian"
    coupling: float = Field(default=0.3, ge=0.01, le=0.9)
    stroke: Metres = Field(default=math.inf, gt=0, allow_inf_nan=True)
    max_change: Metres = Field(default=math.inf, gt=0, allow_inf_nan=True)
    rotation: Annotated[float, measured_in("deg")] = Field(default=0.0, ge=-360, le=360)
    shift_x: Metres = Field(default=0.0, ge=-1e3, le=1e3)
    shift_y: Metres = Field(default=0.0, ge=-1e3, le=1e3)
    magnification: float = Field(default=1.0, ge=0.5, le=10)
    flipped: bool = False
    gain_spread: float = Field(default=0.0, ge=0, le=1)
    calibration_noise: float = Field(default=0.0, ge=0, le=1)

    @property
    def as_drawn(self) -> bool:
        """Whether a controller may be told where the actuators are, with no calibration."""
        shape = self.model_dump(include={"profile", "coupling", "stroke", "max_change"})
        return self == MirrorSettings(**shape)


class ControlSettings(Section):
    controllers: list[Controller] = Field(
        default=["frim", "least-squares", "minimum-variance"], min_length=1
    )
    gain: Annotated[float | Auto, number_or_auto(0, 2)] = 0.7
    delay: Annotated[float | Auto, number_or_auto(1, MAX_DELAY)] | None = None
    leak: float = Field(default=0.0, ge=0, le=1)
    closed: bool = True
    feedback: bool = True
    predict: bool = False
    vibration: bool = False
    offload: list[float] = Field(default=[])
    guard: bool = True
    max_slope: float | None = Field(default=None, gt=0)
    r0: Metres | None = Field(default=None, ge=1e-6, le=1e4)
    outer_scale: Metres | None = Field(default=None, ge=1e-4, le=MAX_OUTER_SCALE)
    noise: Annotated[float | Auto, number_or_auto(1e-9, 1e9)] | None = None
    model_error: float | None = Field(default=None, ge=0, le=1e6)
    iterations: int = Field(default=3, ge=1, le=10_000)
    tracking: bool = False
    threads: int = Field(default=1, ge=1, le=backends.MAX_THREADS)
    dense: bool = False
    weights: bool = True
    directions: int = Field(default=3, ge=1, le=15)
    prior: Literal["frim", "asap"] = "frim"
    backend: Annotated[str, one_of(("auto", *backends.NAMES))] = "auto"
    integrator_gain: float = Field(default=0.4, ge=0, le=10)
    integrator_leak: float = Field(default=0.001, ge=0, le=1)
    truncation: float = Field(default=0.02, ge=1e-6, lt=1)

    @property
    def predicts(self) -> bool:
        """Whether any of the controllers does."""
        return self.predict or "predictive" in self.controllers


class Config(Section):
    """A whole system, with the keys of the TOML file. See docs/simulation.md."""

    frames: int = Field(default=300, ge=5, le=10**7)
    rate: Hertz = Field(default=1000.0, ge=0.1)
    seed: int = Field(default=0, ge=0, lt=2**63)
    wavelength: Metres = Field(default=1.65e-6, ge=1e-7, le=1e-3)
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
        """Return a checked copy with changes, such as `{"sensor.photons": 10, "seed": 2}`."""
        return self.parse(merged(self.model_dump(), changes))


def load_with_sweep(path: PathLike, preset: str) -> tuple[Config, Any]:
    """Return a file's system, and its `sweep` table."""
    values = read_toml(path)
    grid = values.pop("sweep", {})
    try:
        return Config.preset(values.pop("preset", preset)).replace(values), grid
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
