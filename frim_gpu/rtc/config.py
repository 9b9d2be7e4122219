"""The TOML file of `frim-gpu serve`. examples/serve.toml explains each key."""

import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from frim_gpu import units
from frim_gpu.backends import MAX_THREADS, NAMES
from frim_gpu.centroiding.camera import CameraTable
from frim_gpu.control.mirror.influence import PROFILES
from frim_gpu.control.mirror_model import MAX_MIRRORS
from frim_gpu.control.settings import MAX_DELAY, OPTICAL_GAINS, Auto
from frim_gpu.conventions import FLIPS, LAYOUTS, ORDERS
from frim_gpu.grid import MAX_SUBAPERTURES
from frim_gpu.lenslet_array import EDGES
from frim_gpu.pyramid.pyramid import MAX_MODULATION
from frim_gpu.support.configuration import Section, number_or_auto, one_of, read_toml
from frim_gpu.support.files import PathLike
from frim_gpu.tomography.estimate import MAX_STARS

LIVE = (
    "reconstructor.r0",
    "reconstructor.noise",
    "control.gain",
    "control.leak",
    "control.delay",
    "control.closed",
    "control.weights",
    "control.predict",
    "output.stroke",
    "output.max_change",
    "mirrors.stroke",
    "sensor.reference",
    "stars.sensor.reference",
    "tomography.fractions",
    "stars.noise",
)

MAX_OUTPUTS = 2**24
"""The most commands of a mirror."""

_OF_ANY_CAMERA = {"reference", "dark", "flat", "bad", "saturation", "read_noise"}

Name = Annotated[str, Field(min_length=1, max_length=200)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Length = Annotated[float, Field(ge=1e-30, le=1e30)]
Noise = Annotated[float | Auto, number_or_auto(1e-300, math.inf)]


class SensorTable(Section):
    mask: str | None = None
    lenslets: str | None = None
    lenslet_shape: Annotated[str, one_of(EDGES)] = "hexagon"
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
    camera: CameraTable | None = None
    modulation: float | None = Field(default=None, ge=0, le=MAX_MODULATION)


class StarTable(Section):
    stream: Name
    direction: Pair = Field(default=[0.0, 0.0])
    height: float = Field(default=math.inf, gt=0, allow_inf_nan=True)
    noise: Noise | None = None
    rotation: float = 0.0
    shift: Pair = Field(default=[0.0, 0.0])
    ignore_focus: bool = False
    sensor: SensorTable = SensorTable()


class TomographyTable(Section):
    heights: list[float] = Field(default=[0.0])
    fractions: list[float] = Field(default=[1.0])
    directions: list[Pair] = Field(default=[[0.0, 0.0]], min_length=1)


class MirrorTable(Section):
    stream: Name
    commands: int | None = Field(default=None, ge=1, le=MAX_OUTPUTS)
    stroke: float = Field(default=math.inf, gt=0, allow_inf_nan=True)
    height: float = 0.0
    pitch: Length | None = None


class ReconstructorTable(Section):
    r0: Length = 0.15
    outer_scale: Length = 25.0
    noise: Noise = 0.7
    model_error: float | None = Field(default=None, ge=0, le=1e6)
    prior: str | None = None
    iterations: int = Field(default=1, ge=1)
    tracking: bool = False
    backend: Annotated[str, one_of(("auto", *NAMES))] = "auto"
    threads: int = Field(default=1, ge=1, le=MAX_THREADS)


class ControlTable(Section):
    gain: Annotated[float | Auto, number_or_auto(0, 2)] | None = None
    leak: float = Field(default=0.0, ge=0, le=1)
    closed: bool = True
    weights: str | None = None
    delay: Annotated[float | Auto, number_or_auto(1, MAX_DELAY)] = 1.0
    feedback: bool | None = None
    predict: bool = False
    vibration: bool = False
    optical_gain: Annotated[float | Auto, number_or_auto(*OPTICAL_GAINS)] | None = None
    offload: list[float] = Field(default=[])
    guard: bool = True
    max_slope: float | None = Field(default=None, gt=0)
    hold_repeats: bool | None = None


class OutputTable(Section):
    kind: Literal["phase", "commands", "modes"] = "commands"
    unit: Annotated[str, one_of(units.PHASE_UNITS)] = "rad"
    scale: float = 1.0
    stroke: float = Field(default=math.inf, gt=0, allow_inf_nan=True)
    max_change: float = Field(default=math.inf, gt=0, allow_inf_nan=True)
    commands: int | None = Field(default=None, ge=1, le=MAX_OUTPUTS)
    profile: Annotated[str, one_of(PROFILES)] = "gaussian"
    coupling: float = Field(default=0.3, ge=0.01, le=0.9)
    matrix: str | None = None
    interaction: str | None = None
    dense: bool = False
    truncation: float | None = Field(default=None, gt=0, lt=1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 1e-20 < abs(self.scale) < 1e8:
            raise ValueError(f"scale must be between 1e-20 and 1e8 in size, got {self.scale}")
        if self.commands and (self.kind == "phase" or self.matrix):
            raise ValueError("commands has no use, since the phase or the matrix gives the number")
        if self.kind == "modes" and not (self.matrix or self.interaction or self.commands):
            raise ValueError('kind = "modes" needs a matrix or an interaction file')
        if self.kind != "modes" and self.matrix:
            raise ValueError('a matrix needs kind = "modes"')
        return self

    @property
    def is_measurable(self) -> bool:
        """Whether an interaction matrix would be all that describes the mirror."""
        return self.kind != "phase" and not self.matrix


class StreamsTable(Section):
    slopes: Name = "frim-slopes"
    output: Name = "frim-output"


class LoopTable(Section):
    deadline: float = Field(default=1e-3, gt=0)
    stall: float = Field(default=1.0, gt=0)
    status: float = Field(default=1.0, gt=0)
    join: float = Field(default=5e-4, ge=0, le=0.05)
    spin: float = Field(default=0.01, ge=0, le=1)
    cpu: int | None = Field(default=None, ge=0)
    record: str | None = None


class ServeConfig(Section):
    calibration: Annotated[str, Field(min_length=1)] | None = None
    sensor: SensorTable = SensorTable()
    reconstructor: ReconstructorTable = ReconstructorTable()
    control: ControlTable = ControlTable()
    output: OutputTable = OutputTable()
    streams: StreamsTable = StreamsTable()
    loop: LoopTable = LoopTable()
    stars: list[StarTable] = Field(default=[], max_length=MAX_STARS)
    tomography: TomographyTable = TomographyTable()
    mirrors: list[MirrorTable] = Field(default=[], max_length=MAX_MIRRORS)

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
        for key, optics in ({"sensor": self.sensor} | self.sensors).items():
            try:
                units.slope_scale(optics.unit, optics.wavelength, optics.pitch, optics.plate_scale)
                units.phase_scale(self.output.unit, optics.wavelength)
            except units.MissingError as error:
                raise ValueError(f"the unit {error.unit!r} needs {key}.{error.setting}") from error
            if optics.plate_scale is not None and optics.unit != "pixel":
                raise ValueError(f'{key}.plate_scale needs {key}.unit = "pixel"')
            _check_lenslets(key, optics)
            if optics.modulation is not None:
                _check_pyramid(key, optics, bool(self.stars))
            if optics.camera:
                _check_camera(key, optics)
            if optics.scale == 0:
                raise ValueError(f"{key}.scale must not be 0")
            if optics.wavelength and not self.sensor.wavelength:
                raise ValueError(f"{key}.wavelength needs sensor.wavelength, which is the phase's")
        return self

    @model_validator(mode="after")
    def _connected(self) -> Self:
        if len(set(names := self.inputs + self.outputs)) < len(names):
            twice = max(names, key=names.count)
            raise ValueError(f"slopes and output must be different streams, and {twice!r} is twice")
        given = self.stated
        for key, is_idle, why in [
            ("tomography.", not self.stars, "needs [[stars]]"),
            ("streams.slopes", self.stars, "has no use, since each of the stars has its stream"),
            ("streams.output", self.mirrors, "has no use, since each mirror has its stream"),
        ]:
            if is_idle and (idle_keys := sorted(k for k in given if k.startswith(key))):
                raise ValueError(f"{idle_keys[0]} {why}")
        if self.stars and self.reconstructor.tracking:
            raise ValueError("reconstructor.tracking is for one sensor, and not for [[stars]]")
        if self.mirrors and self.output.kind == "phase":
            raise ValueError('output.kind = "phase" has one stream, so it takes no [[mirrors]]')
        is_measured = self.output.interaction or self.output.commands
        is_drawn = self.output.kind == "commands" and not is_measured
        for k, mirror in enumerate(self.mirrors):
            if not is_drawn and (idle := mirror.model_fields_set & {"height", "pitch"}):
                raise ValueError(f"mirrors.{k}.{min(idle)} has no use, since a matrix describes it")
        return self

    @model_validator(mode="after")
    def _calibratable(self) -> Self:
        output = self.output
        counts = [mirror.commands or 0 for mirror in self.mirrors]
        is_whole = counts in ([], [0]) or (all(counts) and sum(counts) == output.commands)
        if output.commands and not is_whole:
            raise ValueError(f"the mirrors' `commands` must add up to {output.commands}")
        if output.dense and not (output.is_measurable and (output.interaction or self.bare_sizes)):
            raise ValueError("output.dense needs an interaction, which alone describes the mirror")
        return self

    @property
    def bare_sizes(self) -> list[int]:
        """Each mirror's number of commands, if the file describes it no further. Else none."""
        counts = [mirror.commands or 0 for mirror in self.mirrors]
        if self.output.commands:
            return counts if len(counts) > 1 else [self.output.commands]
        is_drawn = any(mirror.model_fields_set & {"height", "pitch"} for mirror in self.mirrors)
        is_bare = self.calibration and self.output.is_measurable and all(counts) and not is_drawn
        return counts if is_bare else []

    @property
    def sensors(self) -> dict[str, SensorTable]:
        """Each input's table, by its key. What a star's leaves out comes from `sensor`."""
        tables = {}
        for k, star in enumerate(self.stars):
            stated = {name: getattr(star.sensor, name) for name in star.sensor.model_fields_set}
            if "subapertures" in stated or (star.sensor.camera and not star.sensor.camera.pitch):
                stated = {"mask": None, "camera": None} | stated
            tables[f"stars.{k}.sensor"] = self.sensor.model_copy(update=stated)
        return tables or {"sensor": self.sensor}

    @property
    def inputs(self) -> list[str]:
        """The names of the sensors' streams."""
        return [star.stream for star in self.stars] or [self.streams.slopes]

    @property
    def outputs(self) -> list[str]:
        """The names of the mirrors' streams."""
        return [mirror.stream for mirror in self.mirrors] or [self.streams.output]

    @property
    def noise(self) -> list[float | Auto]:
        """Each sensor's noise."""
        usual = self.reconstructor.noise
        return [star.noise or usual for star in self.stars] or [usual]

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
    def optical_gain(self) -> float | Auto:
        """By default that of a pyramid in a closed loop is followed."""
        is_followed = self.sensor.modulation is not None and self.feedback
        return self.control.optical_gain or ("auto" if is_followed else 1.0)

    @property
    def hold_repeats(self) -> bool:
        """By default a repeated frame is ignored wherever it could wind the commands up."""
        given = self.control.hold_repeats
        return self.feedback if given is None else given

    @property
    def stated(self) -> set[str]:
        """The dotted keys that the file gave."""
        return set(_dotted(self.model_dump(exclude_unset=True)))

    def values(self) -> dict[str, Any]:
        """Return every setting by its dotted key."""
        return _dotted(self.model_dump())

    def replaced(self, changes: Mapping[str, Any]) -> "ServeConfig":
        """Return this configuration with other values for some dotted keys."""
        values = self.model_dump(exclude_unset=True)
        for key, value in changes.items():
            *tables, name = key.split(".")
            table: Any = values
            for part in tables:
                table = table[int(part)] if isinstance(table, list) else table.setdefault(part, {})
            table[name] = value
        return self.parse(values)

    def changes(self, other: "ServeConfig") -> list[str]:
        """Return the dotted keys that differ."""
        ours = self.values()
        theirs = other.values()
        return [key for key in ours | theirs if ours.get(key, ...) != theirs.get(key, ...)]


def _check_lenslets(key: str, optics: SensorTable) -> None:
    given = optics.model_fields_set
    if not optics.lenslets and "lenslet_shape" in given:
        raise ValueError(f"{key}.lenslet_shape needs {key}.lenslets")
    if optics.lenslets and (idle := given & {"mask", "subapertures", "obscuration", "order"}):
        raise ValueError(f"{key}.{min(idle)} has no use, since {key}.lenslets lists them")
    if optics.lenslets and optics.camera and not optics.camera.pitch:
        raise ValueError(f"{key}.lenslets needs {key}.camera.pitch; with neither, they are found")


def _check_camera(key: str, optics: SensorTable) -> None:
    if optics.convention or optics.layout or optics.order:
        raise ValueError(f"{key}.camera gives its own order, so it takes no convention or layout")
    has_scale = optics.modulation is not None or "scale" in optics.model_fields_set
    if optics.unit != "pixel" and not (optics.unit == "rad" and has_scale):
        raise ValueError(f'{key}.camera needs unit = "pixel", or the radians of one as `scale`')


def _check_pyramid(key: str, optics: SensorTable, has_stars: bool) -> None:
    if has_stars:
        raise ValueError(f"{key}.modulation is for one sensor, and not for [[stars]]")
    if not optics.camera:
        raise ValueError(f"{key}.modulation needs {key}.camera")
    idle = optics.model_fields_set & {"mask", "lenslets", "plate_scale"}
    idle |= {f"camera.{name}" for name in optics.camera.model_fields_set - _OF_ANY_CAMERA}
    if idle or optics.unit != "rad":
        raise ValueError(f"{key}.{min(idle, default='unit')} has no use with a pyramid")


def is_live(key: str) -> bool:
    """Whether a dotted key may change while the loop runs."""
    return ".".join(part for part in key.split(".") if not part.isdigit()) in LIVE


def require_live(keys: Iterable[str]) -> None:
    """Refuse a change of any key that is not live."""
    if fixed := [key for key in keys if not is_live(key)]:
        raise ValueError(f"{fixed[0]} cannot change while the loop runs")


def _dotted(value: Any, key: str = "") -> dict[str, Any]:
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {key[1:]: value}
    return {
        k: v for name, child in value.items() for k, v in _dotted(child, f"{key}.{name}").items()
    }
