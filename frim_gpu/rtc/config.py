"""The TOML file of `frim-gpu serve`. examples/serve.toml explains each key."""

import math
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from frim_gpu import units
from frim_gpu.backends import MAX_THREADS, NAMES
from frim_gpu.control.influence import PROFILES
from frim_gpu.control.settings import MAX_DELAY, Auto
from frim_gpu.conventions import FLIPS, LAYOUTS, ORDERS
from frim_gpu.sensor import MAX_SUBAPERTURES
from frim_gpu.support.configuration import Section, number_or_auto, one_of, read_toml
from frim_gpu.support.files import PathLike

LIVE = (
    "reconstructor.r0",
    "reconstructor.noise",
    "control.gain",
    "control.leak",
    "control.delay",
    "control.closed",
    "control.weights",
)
"""The keys that may change while the loop runs."""

Name = Annotated[str, Field(min_length=1, max_length=200)]
Length = Annotated[float, Field(ge=1e-30, le=1e30)]


class Sensor(Section):
    mask: str | None = None
    subapertures: int = Field(default=20, ge=1, le=MAX_SUBAPERTURES)
    obscuration: float = Field(default=0.14, ge=0, lt=1)
    pitch: Length = 0.2
    convention: str | None = None
    layout: Annotated[str | None, one_of((None, *LAYOUTS))] = None
    order: Annotated[str | None, one_of((None, *ORDERS))] = None
    flip: Annotated[str | None, one_of(FLIPS)] = None
    unit: Annotated[str, one_of(units.SLOPE_UNITS)] = "rad"
    wavelength: Annotated[float, AfterValidator(units.check_wavelength)] | None = None
    plate_scale: float | None = Field(default=None, gt=0)
    scale: float = 1.0
    reference: str | None = None


class Solver(Section):
    r0: Length = 0.15
    outer_scale: Length = 25.0
    noise: float = Field(default=0.7, gt=0)
    prior: str = "frim"
    iterations: int = Field(default=1, ge=1)
    tracking: bool = False
    backend: Annotated[str, one_of(("auto", *NAMES))] = "auto"
    threads: int = Field(default=1, ge=1, le=MAX_THREADS)


class Control(Section):
    gain: Annotated[float | Auto, number_or_auto(0, 2)] | None = None
    leak: float = Field(default=0.0, ge=0, le=1)
    closed: bool = True
    weights: str | None = None
    delay: Annotated[float | Auto, number_or_auto(1, MAX_DELAY)] = 1.0
    feedback: bool | None = None
    predict: bool = False
    guard: bool = True
    max_slope: float | None = Field(default=None, gt=0)
    hold_repeats: bool | None = None


class Output(Section):
    kind: Literal["phase", "commands", "modes"] = "commands"
    unit: Annotated[str, one_of(units.PHASE_UNITS)] = "rad"
    scale: float = 1.0
    stroke: float = Field(default=math.inf, gt=0, allow_inf_nan=True)
    max_change: float = Field(default=math.inf, gt=0, allow_inf_nan=True)
    profile: Annotated[str, one_of(PROFILES)] = "gaussian"
    coupling: float = Field(default=0.3, ge=0.01, le=0.9)
    matrix: str | None = None
    interaction: str | None = None
    truncation: float | None = Field(default=None, gt=0, lt=1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 1e-20 < abs(self.scale) < 1e8:
            raise ValueError(f"scale must be between 1e-20 and 1e8 in size, got {self.scale}")
        if self.kind == "modes" and not (self.matrix or self.interaction):
            raise ValueError('kind = "modes" needs a matrix or an interaction file')
        if self.kind != "modes" and self.matrix:
            raise ValueError('a matrix needs kind = "modes"')
        return self


class Streams(Section):
    slopes: Name = "frim-slopes"
    output: Name = "frim-output"

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.slopes == self.output:
            raise ValueError("slopes and output must be different streams")
        return self


class Loop(Section):
    deadline: float = Field(default=1e-3, gt=0)
    stall: float = Field(default=1.0, gt=0)
    status: float = Field(default=1.0, gt=0)
    spin: float = Field(default=0.01, ge=0, le=1)
    cpu: int | None = Field(default=None, ge=0)
    record: str | None = None


class Config(Section):
    sensor: Sensor = Sensor()
    reconstructor: Solver = Solver()
    control: Control = Control()
    output: Output = Output()
    streams: Streams = Streams()
    loop: Loop = Loop()

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read and check a file."""
        values = read_toml(path)
        try:
            return cls.parse(values)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error

    @model_validator(mode="after")
    def _convertible(self) -> Self:
        optics = self.sensor
        try:
            units.slope_scale(optics.unit, optics.wavelength, optics.pitch, optics.plate_scale)
            units.phase_scale(self.output.unit, optics.wavelength)
        except units.MissingError as error:
            raise ValueError(f"the unit {error.unit!r} needs sensor.{error.setting}") from error
        if optics.plate_scale is not None and optics.unit != "pixel":
            raise ValueError('sensor.plate_scale needs sensor.unit = "pixel"')
        if optics.scale == 0:
            raise ValueError("sensor.scale must not be 0")
        return self

    @property
    def output_scale(self) -> float:
        """The output stream's units for one radian."""
        return self.output.scale * units.phase_scale(self.output.unit, self.sensor.wavelength)

    @property
    def gain(self) -> float | Auto:
        """By default a phase is passed on whole, and a mirror moves half way."""
        default = 1.0 if self.output.kind == "phase" else 0.5
        return default if self.control.gain is None else self.control.gain

    @property
    def feedback(self) -> bool:
        """By default the sensor looks through a mirror, unless the output is a phase."""
        given = self.control.feedback
        return self.output.kind != "phase" if given is None else given

    @property
    def hold_repeats(self) -> bool:
        """By default a repeated frame is ignored wherever it could wind the commands up."""
        given = self.control.hold_repeats
        return self.feedback if given is None else given

    @property
    def stated(self) -> set[str]:
        """The dotted keys that the file gave."""
        tables = self.model_dump(exclude_unset=True)
        return {f"{table}.{key}" for table, keys in tables.items() for key in keys}

    def changes(self, other: "Config") -> list[str]:
        """Return the dotted keys that differ."""
        ours, theirs = self.model_dump(), other.model_dump()
        return [f"{t}.{key}" for t in ours for key in ours[t] if ours[t][key] != theirs[t][key]]
