"""Converts dataclass records to JSON values, and their field types to Arrow types."""

import json
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args

import pyarrow as pa

_ARROW_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}


def as_json(value: Any) -> Any:
    """Turn dataclasses into dicts, and NumPy's numbers and arrays into Python's, at any depth."""
    return json.loads(json.dumps(value, default=lambda part: vars(part) if is_dataclass(part) else part.tolist()))


def arrow_fields(record: Any) -> Iterator[tuple[str, pa.DataType]]:
    """Yield (name, Arrow type) for a dataclass's fields. Nested dataclasses are structs. Collections are skipped."""
    for field in fields(record):
        kind = get_args(field.type)[0] if isinstance(field.type, UnionType) else field.type  # It may be `X | None`.
        if is_dataclass(kind) or kind in _ARROW_TYPES:
            yield field.name, pa.struct(list(arrow_fields(kind))) if is_dataclass(kind) else _ARROW_TYPES[kind]
