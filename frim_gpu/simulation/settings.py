"""The tables of a simulation's file, each on its own. Lengths are in metres."""

import math
from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from frim_gpu import backends
from frim_gpu.control.mirror.influence import PROFILES
from frim_gpu.control.settings import MAX_DELAY, OPTICAL_GAINS, Auto
from frim_gpu.simulation.atmosphere import MAX_OUTER_SCALE, Layer
from frim_gpu.simulation.photometry import BANDS
from frim_gpu.support.configuration import Section, measured_in, number_or_auto, one_of
from frim_gpu.tomography.stars import MAX_ANGLE

Metres = Annotated[float, measured_in("m")]
Hertz = Annotated[float, measured_in("Hz")]
Arcseconds = Annotated[float, measured_in("arcsec")]
Wavelength = Annotated[Metres, Field(ge=1e-7, le=1e-3)]
Magnitude = Annotated[float, Field(ge=-10, le=30)]
Throughput = Annotated[float, Field(ge=1e-6, le=1)]
Excess = Annotated[float, Field(ge=1, le=10)]
Controller = Literal["frim", "predictive", "least-squares", "minimum-variance"]


def _frames(delay: float) -> float:
    if 0 < delay < 1:
        raise ValueError(f"it must be 0, or at least 1, got {delay}")
    return delay if delay % 1 else int(delay)


def _from_table(layers: Any) -> Any:
    if not isinstance(layers, str):
        return layers
    from frim_gpu.formats.profile import read_profile  # Astropy would load in every worker.

    try:
        return read_profile(layers)
    except OSError as error:
        raise ValueError(f"{error.filename}: {error.strerror}") from error


class WithAlternatives(Section):
    """A table in which a second key may take the place of a first, which is then None."""

    alternatives: ClassVar[tuple[str, str]]

    @model_validator(mode="before")
    @classmethod
    def _just_one(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        first, second = cls.alternatives
        if values.get(second) is None:
            return {key: v for key, v in values.items() if key != first or v is not None}
        if values.get(first) is not None:
            raise ValueError(f"give {first} or {second}, and not both")
        return values | {first: None}


class Vibration(Section):
    mode: Literal["tip", "tilt", "focus"] = "tip"
    frequency: Hertz = Field(gt=0)
    rms: Metres = Field(ge=0, le=1e-3)
    drift: float = 0.0


class Telescope(Section):
    diameter: Metres = Field(default=8.0, ge=1e-4, le=1e3)
    obscuration: float = Field(default=0.14, ge=0, le=0.95)
    pupil: str | None = None
    spiders: int = Field(default=0, ge=0, le=64)
    spider_width: Metres = Field(default=0.0, ge=0)
    shake: Metres = Field(default=0.0, ge=0, le=1e-2)
    shake_corner: Hertz = Field(default=1.0, ge=1e-3)
    vibrations: list[Vibration] = Field(default=[], max_length=64)


class Seeing(WithAlternatives):
    alternatives = "r0", "seeing"
    r0: Metres | None = Field(default=0.15, ge=1e-6, le=1e4)
    seeing: Arcseconds | None = Field(default=None, ge=1e-3, le=1e3)
    zenith_angle: Annotated[float, measured_in("deg")] = Field(default=0.0, ge=0, le=80)
    outer_scale: Metres = Field(default=25.0, ge=1e-4, le=MAX_OUTER_SCALE)
    layers: Annotated[list[Layer], BeforeValidator(_from_table)] = Field(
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


class SensorSettings(WithAlternatives):
    alternatives = "photons", "magnitude"
    subapertures: int = Field(default=40, ge=2)
    oversampling: int = Field(default=4, ge=4)
    threshold: float = Field(default=0.5, gt=0, le=1)
    photons: float | None = Field(default=100.0, ge=1e-3, allow_inf_nan=True)
    magnitude: Magnitude | None = None
    band: Annotated[str, one_of(BANDS)] = "R"
    throughput: Throughput = 0.3
    sky: Magnitude | None = None
    excess_noise: Excess = 1.0
    wavelength: Wavelength | None = None
    images: bool = False
    read_noise: float = Field(default=0.5, ge=0, le=1e6)
    pixels: int = Field(default=4, ge=2, le=1000)
    dead: float = Field(default=0.0, ge=0, lt=1)
    dropout: float = Field(default=0.0, ge=0, lt=1)
    delay: Annotated[float, AfterValidator(_frames)] = Field(default=2, ge=0, le=MAX_DELAY)


class StarSettings(WithAlternatives):
    alternatives = "photons", "magnitude"
    x: Arcseconds = Field(default=0.0, ge=-MAX_ANGLE, le=MAX_ANGLE)
    y: Arcseconds = Field(default=0.0, ge=-MAX_ANGLE, le=MAX_ANGLE)
    height: Metres = Field(default=math.inf, gt=0, allow_inf_nan=True)
    subapertures: int | None = Field(default=None, ge=1)
    photons: float | None = Field(default=None, ge=1e-3, le=1e12)
    magnitude: Magnitude | None = None
    band: Annotated[str, one_of(BANDS)] | None = None
    throughput: Throughput | None = None
    sky: Magnitude | None = None
    excess_noise: Excess | None = None
    wavelength: Wavelength | None = None
    width: Arcseconds = Field(default=1.0, ge=0, le=100)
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
    optical_gain: Annotated[float | Auto, number_or_auto(*OPTICAL_GAINS)] = 1.0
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
