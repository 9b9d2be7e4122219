"""Reading TOML into checked settings, with errors that name the key."""

import difflib
import tomllib
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationError,
)

from frim_gpu.support import checks
from frim_gpu.support.arrays import in_unit
from frim_gpu.support.files import PathLike, encoding_of

MAX_BYTES = 2**20
"""The largest TOML file."""

MAX_DEPTH = 16
"""The deepest nesting of its tables and arrays."""


def measured_in(unit: str) -> BeforeValidator:
    """Annotate a setting, so that in Python it may be a quantity."""
    return BeforeValidator(lambda value: _plain(in_unit("it", value, unit)))


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def one_of(options: Collection[Any]) -> AfterValidator:
    """Annotate a setting that must be one of some names."""
    return AfterValidator(lambda value: checks.choice("it", value, options))


def number_or_auto(low: float, high: float) -> PlainValidator:
    """Annotate a setting that is a number within bounds, or "auto"."""

    def check(value: Any) -> Any:
        try:
            return checks.number_or_auto("it", value, low, high)
        except TypeError as error:
            raise ValueError(str(error)) from None

    return PlainValidator(check)


@contextmanager
def prefix_errors(key: str, unless: tuple[str, ...] = ()) -> Iterator[None]:
    """Put a setting's key before any complaint that arises, `unless` it starts with another."""
    try:
        yield
    except (ValueError, TypeError) as error:
        is_named = key in str(error) or str(error).startswith(unless)
        raise ValueError(str(error) if is_named else f"{key}: {error}") from error
    except OSError as error:
        raise ValueError(f"{key}: {error.filename}: {error.strerror}") from error


class Section(BaseModel):
    """An immutable table of settings that refuses unknown keys and wrong types."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Check nested dictionaries. The first fault raises a ValueError of one line."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            # A misspelt key also shows as a missing one, which says less.
            fault = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
            raise ValueError(cls._explain(fault)) from None

    @classmethod
    def _explain(cls, fault: Mapping[str, Any]) -> str:
        key = ".".join(map(str, fault["loc"]))
        if fault["type"] == "extra_forbidden":
            paths = cls._keys()
            typed = str(fault["loc"][-1])
            paths.sort(key=lambda path: not path.startswith(str(fault["loc"][0])))
            close = difflib.get_close_matches(typed, [p.rpartition(".")[2] for p in paths], 1)
            meant = [path for path in paths if [path.rpartition(".")[2]] == close]
            return f"unknown key {key!r}" + (f"; did you mean {meant[0]!r}?" if meant else "")
        if fault["type"] == "missing":
            return f"the key {key!r} is missing"
        if fault["type"] == "value_error":
            return f"{key}: {fault['ctx']['error']}".removeprefix(": ")
        message = "should be a table" if fault["type"] == "model_type" else fault["msg"]
        return f"{key} {message.removeprefix('Input ')}, got {fault['input']!r}"

    @classmethod
    def _keys(cls) -> list[str]:
        keys = []
        for name, field in cls.model_fields.items():
            keys.append(name)
            for kind in (field.annotation, *get_args(field.annotation)):
                if isinstance(kind, type) and issubclass(kind, Section):
                    keys += [f"{name}.{key}" for key in kind._keys()]
        return keys


def read_toml(path: PathLike) -> dict[str, Any]:
    """Parse a TOML file, whichever way an editor has encoded it."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        if len(data) > MAX_BYTES:
            raise ValueError(f"it is past the size limit of {MAX_BYTES} bytes")
        # A legacy code page garbles only comments and file names, and a wrong name is reported.
        text = data.decode(encoding_of(data), errors="replace")
        if not text.strip("\ufeff\xa0 \t\r\n"):  # As an editor or a full disk may leave it.
            raise ValueError("it is empty")
        values = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " "))
        _check_depth(values, MAX_DEPTH)
    except RecursionError:
        raise ValueError(f"{path}: it is nested more than {MAX_DEPTH} deep") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if not values:
        warnings.warn(f"{path} is empty but for comments, so every default holds", stacklevel=2)
    return values


def _check_depth(value: Any, room: int) -> None:
    if room < 0:
        raise RecursionError
    if isinstance(value, dict):  # A quoted key is split at its dots, too.
        for key, item in value.items():
            _check_depth(item, room - 1 - key.count("."))
    elif isinstance(value, list):
        for item in value:
            _check_depth(item, room - 1)


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested dictionaries with changes, whose keys may be dotted paths."""
    result = dict(base)
    for path, value in changes.items():
        key, dot, rest = path.partition(".")
        value = {rest: value} if dot else value
        if isinstance(value, Mapping):
            old = result.get(key)
            value = merged(old if isinstance(old, Mapping) else {}, value)
        result[key] = value
    return result
