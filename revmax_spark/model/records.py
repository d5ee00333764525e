"""A typed record as JSON, and the Arrow types of its fields."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, get_args, get_origin

import numpy as np
import pyarrow as pa

_ARROW_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}


def as_json(value: Any) -> Any:
    if is_dataclass(value):
        found: dict[str, Any] = {}
        for field in fields(value):
            own = as_json(getattr(value, field.name))
            entries = own if get_origin(field.type) is Annotated else {field.name: own}
            assert found.keys().isdisjoint(entries), "two fields have one name"
            found |= entries
        return found
    if isinstance(value, dict):
        return {key: as_json(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    return value.item() if isinstance(value, np.generic) else value


def arrow_fields(record: Any) -> Iterator[tuple[str, pa.DataType]]:
    """Those of a plain or a record's type."""
    for field in fields(record):
        kind = field.type
        if get_origin(kind) is Annotated:
            yield from arrow_fields(get_args(kind)[0])
            continue
        if isinstance(kind, UnionType):
            (kind,) = set(get_args(kind)) - {NoneType}
        if is_dataclass(kind) or kind in _ARROW_TYPES:
            yield field.name, pa.struct(list(arrow_fields(kind))) if is_dataclass(kind) else _ARROW_TYPES[kind]
