"""The base class of all groups of options, and the types and markers with which options are declared."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from numbers import Real
from types import UnionType
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

Given = TypeVar("Given")
Held = TypeVar("Held")


def setting(default: Any = ..., description: str | None = None, **limits: Any) -> Any:
    """Declare an option, as pydantic's `Field` does. A default of `...` makes it required.

    A settings file may supply a required option, but with `Field` itself type checkers would demand it in every call.
    """
    return Field(default, description=description, **limits)


@dataclass(frozen=True)
class Accepts:
    """A marker with the type that Python callers may pass for an option. The option stores a narrower type."""

    hint: Any


if TYPE_CHECKING:

    class Converted(Generic[Given, Held]):
        """To a type checker this is a descriptor, so a keyword takes `Given` while the attribute gives `Held`."""

        def __get__(self, options: Any, kind: Any) -> Held: ...

        def __set__(self, options: Any, value: Given) -> None: ...

else:

    class Converted:
        def __class_getitem__(cls, kinds: tuple[Any, Any]) -> Any:
            given, held = kinds
            return Annotated[held, Accepts(given)]


class IsPath:
    """Marks an option that names a file: a settings file gives it relative to its own folder."""


class IsTable:
    """Marks an option that gives a table."""


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def time_as_text(value: Any) -> Any:
    """Write a date or a Unix time as a table would hold it, so that one reader serves options and tables."""
    if isinstance(value, date):
        return value.isoformat()
    return str(value) if isinstance(value, Real) and not isinstance(value, bool) else value


def _renames_as_text(value: Any) -> Any:
    return ",".join(f"{ours}={theirs}" for ours, theirs in value.items()) if isinstance(value, Mapping) else value


PathText = Annotated[Converted[str | os.PathLike[str] | None, str | None], BeforeValidator(_path_as_text), IsPath]
"""A path or a URL."""

Source = Annotated[Any, BeforeValidator(_path_as_text), IsPath, IsTable]
"""A table: a path, a URL, `table:NAME` for a catalog table, or in Python a Spark, pandas or Arrow table."""

Moment = Annotated[Converted[date | str | float | None, str | None], BeforeValidator(time_as_text)]
"""A date or a time, in any form that a table may have."""

Renames = Annotated[Converted[Mapping[str, str] | str | None, str | None], BeforeValidator(_renames_as_text)]
"""The names that the caller's tables give to this package's columns, held as `ours=theirs,...`."""

Properties = Converted[Mapping[str, str | float | bool] | None, dict[str, str]]
"""Spark properties by name. Callers may give numbers and booleans, and all are held as text."""


def kinds_of(field: FieldInfo) -> set[Any]:
    """Return the types that an option may have, such as `list` for `list[int]`."""
    is_union = get_origin(field.annotation) in (Union, UnionType)
    return {get_origin(kind) or kind for kind in (get_args(field.annotation) if is_union else [field.annotation])}


class Options(BaseModel):
    """A group of options. A field `max_seeds` is the flag `--max-seeds`, and its description is the help."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    if TYPE_CHECKING:  # The Python functions take these keywords too, and editors learn keywords from this class.
        config: PathText = setting(None, description="A settings file.")
        spark: Any = setting(None, description="A Spark session.")

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_not_a_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and bool not in kinds_of(cls.model_fields[info.field_name or ""]):
            raise ValueError("it is not a switch")
        return value
