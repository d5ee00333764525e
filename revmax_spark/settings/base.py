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
    """Declare an option: a wrapper of pydantic's `Field`. A default of `...` makes the option required.

    With `Field` itself, type checkers would demand a required option in every call, though a settings file may give it.
    """
    return Field(default, description=description, **limits)


@dataclass(frozen=True)
class Accepts:
    """Annotation of the type that Python callers may pass for an option, such as `Path` where it is stored as `str`."""

    hint: Any


if TYPE_CHECKING:

    class Converted(Generic[Given, Held]):
        """The type of an option passed as `Given` and stored as `Held`. Type checkers see a descriptor."""

        def __get__(self, options: Any, kind: Any) -> Held: ...

        def __set__(self, options: Any, value: Given) -> None: ...

else:

    class Converted:
        def __class_getitem__(cls, kinds: tuple[Any, Any]) -> Any:
            given, held = kinds
            return Annotated[held, Accepts(given)]


class IsPath:
    """Marks an option whose value may be a path. In a settings file, a relative one starts at that file's folder."""


class IsTable:
    """Marks an option whose value is an input table: a path, a catalog table's name or a data frame."""


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def time_as_text(value: Any) -> Any:
    """Convert a date or a Unix time to text, for the same parser as tables' times. Other values pass through."""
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
    """Return the set of a field's types, with unions split and parameters dropped: `list[int] | str` is {list, str}."""
    is_union = get_origin(field.annotation) in (Union, UnionType)
    return {get_origin(kind) or kind for kind in (get_args(field.annotation) if is_union else [field.annotation])}


class Options(BaseModel):
    """The base class of every group of options. A field `max_seeds` becomes `--max-seeds`, its description the help."""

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
