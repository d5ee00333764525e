"""A typed record as JSON, and the Arrow types of its fields."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, get_args, get_origin

import numpy as np
import pyarrow as pa

_ARROW_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
_PLAIN = {*_ARROW_TYPES, NoneType}


def as_json(value: Any) -> Any:
    """Turn records into dicts and NumPy's numbers into Python's, at any depth."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, dict):
        return {key: as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    if not is_dataclass(value):
        return value.item() if isinstance(value, np.generic) else value
    record: dict[str, Any] = {}
    kind: type = type(value)
    for name, is_inline in _fields_of(kind):
        converted = as_json(getattr(value, name))
        entries = converted if is_inline else {name: converted}
        assert record.keys().isdisjoint(entries), "two fields have one name"
        record |= entries
    return record


@cache
def _fields_of(record: Any) -> list[tuple[str, bool]]:
    """Name a record type's fields, and say of each whether its own fields stand in its place."""
    return [(field.name, get_origin(field.type) is Annotated) for field in fields(record)]


def arrow_fields(record: Any) -> Iterator[tuple[str, pa.DataType]]:
    """Yield the name and Arrow type of each field that holds a plain value or a record."""
    for field in fields(record):
        kind = field.type
        if get_origin(kind) is Annotated:
            yield from arrow_fields(get_args(kind)[0])
            continue
        if isinstance(kind, UnionType):
            (kind,) = set(get_args(kind)) - {NoneType}
        if is_dataclass(kind) or kind in _ARROW_TYPES:
            yield field.name, pa.struct(list(arrow_fields(kind))) if is_dataclass(kind) else _ARROW_TYPES[kind]
