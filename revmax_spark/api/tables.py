"""Turning the lists, dicts and earlier results that Python callers pass into tables."""

import contextlib
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any, Protocol, TypeAlias

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.graph.objects import network_of, text_of
from revmax_spark.results import Allocation, Learning


class Frame(Protocol):
    """A Spark, pandas or Arrow table."""

    @property
    def columns(self) -> Any: ...


Path: TypeAlias = str | os.PathLike[str]
Table: TypeAlias = Path | Frame | Iterable[Any] | Allocation | Learning

# What the cells of a tuple mean. Any other option reads its tuples as it reads the lines of a file without a header.
_CELLS = {
    "advertisers": ("advertiser", "budget", "cpe"),
    "spreads": ("user", "spread"),
    "costs": ("user", "incentive"),
    "exclude": ("user",),
    "seeds": ("user",),
    "committed": ("advertiser", "user", "incentive"),
    "allocation": ("advertiser", "user", "incentive"),
    "delivered": ("advertiser", "user", "incentive", "night"),
    "declined": ("advertiser", "user"),
    "acceptance": ("user", "acceptance"),
    "audiences": ("audience", "user"),
    "actions": ("user", "item", "time", "topic"),
}
_USERS_BY_NAME = ("exclude", "committed", "allocation", "delivered", "declined", "audiences")
_AMOUNT_BY_USER = ("spreads", "costs", "acceptance")


def as_table(name: str, value: Any, renames: Any = None) -> Any:
    """Return the value of the option `name` as a table. Paths, frames and unusable values are returned as they are.

    `renames` is the option `columns`, which tells a dict of columns from a dict of users by advertiser.
    """
    if name == "prospects":
        return as_table("advertisers", value, renames)
    if name == "graph" and (network := network_of(value)):
        return network
    if isinstance(value, Allocation | Learning):
        return value._table
    if isinstance(value, str | bytes) or any(hasattr(type(value), mark) for mark in ("columns", "mapInArrow")):
        return value
    import pandas as pd

    if isinstance(value, pd.DataFrame) or not isinstance(value, Iterable):
        return value
    if isinstance(value, pd.Series) and name in _AMOUNT_BY_USER:
        if isinstance(value.index, pd.RangeIndex) and value.index.name is None:
            raise InputError(f"{option(name)} is a Series that is not indexed by user. Use set_index.")
        return _of_rows(name, list(value.items()))
    if isinstance(value, Mapping) and not isinstance(value, Set):  # NetworkX's edges are both.
        return _of_mapping(name, value, renames)
    return _of_rows(name, _listed(value))


def with_labels_as_text(value: Any, labels: Set[Hashable]) -> Any:
    """Return `value` with each of a graph's node `labels` in it as text, since a tuple label would be read as a row."""
    if isinstance(value, Mapping) and not isinstance(value, Set):
        return {with_labels_as_text(key, labels): with_labels_as_text(item, labels) for key, item in value.items()}
    with contextlib.suppress(TypeError):  # A row that holds a list cannot be looked up, and is no label.
        if value in labels:
            return text_of(value)
    if type(value) is tuple or isinstance(value, list | Set):
        return [with_labels_as_text(item, labels) for item in _listed(value)]
    return value


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _listed(values: Any) -> list[Any]:
    if isinstance(values, Set):  # The order of a set of text changes from one process to the next.
        return sorted(values, key=repr)
    return list(values.to_pylist() if hasattr(values, "to_pylist") else values)


def _frame(data: Any, columns: Sequence[str] | None = None) -> Any:
    """Make a frame of objects, since pandas would round large ids to floats beside a None."""
    import pandas as pd

    return pd.DataFrame(data, columns=columns, dtype=object)


def _of_mapping(name: str, mapping: Mapping[Any, Any], renames: Any) -> Any:
    values = list(mapping.values())
    if not values:
        return _of_rows(name, [])
    if name == "advertisers" and all(isinstance(value, Mapping) for value in values):
        return _frame([{"advertiser": client, **terms} for client, terms in mapping.items()])
    if name in _AMOUNT_BY_USER and not any(map(_is_collection, values)):
        return _of_rows(name, list(mapping.items()))
    if not all(_is_collection(value) and not isinstance(value, Mapping) for value in values):
        raise InputError(f"{option(name)} is a dict, but not every value in it is a list.")
    lists = {key: _listed(value) for key, value in mapping.items()}
    user_columns = {"user", "users", str(renames.get("user")).lower() if isinstance(renames, Mapping) else "user"}
    if name in _USERS_BY_NAME and user_columns.isdisjoint(str(key).lower() for key in lists):
        owner = "audience" if name == "audiences" else "advertiser"
        return _frame([(key, user) for key, users in lists.items() for user in users], (owner, "user"))
    if len(set(map(len, lists.values()))) > 1:
        raise InputError(f"{option(name)} is a dict of columns that differ in length.")
    return _frame(lists)


def _by_name(row: Any) -> Mapping[str, Any] | None:
    """Return a row's cells by name if it is a dict, a Spark Row or a named tuple, and otherwise None."""
    if hasattr(row, "asDict") or hasattr(row, "_asdict"):
        return dict(row.asDict() if hasattr(row, "asDict") else row._asdict())
    return row if isinstance(row, Mapping) else None


def _of_rows(name: str, rows: list[Any]) -> Any:
    names = _CELLS.get(name)
    if not rows:
        return _frame([], names)
    if None not in (records := list(map(_by_name, rows))):
        return _frame(records)
    if any(isinstance(row, Mapping) for row in rows):
        raise InputError(f"{option(name)} mixes dicts with other rows.")
    if all(type(row).__name__ in ("bool", "bool_") for row in rows):
        raise InputError(f"{option(name)} holds only True and False. Give the rows that this mask selects.")
    cells = [tuple(row) if _is_collection(row) else (row,) for row in rows]
    width = max(map(len, cells))
    if names and width > len(names):
        raise InputError(
            f"{option(name)} has a row of {width} cells, where a tuple is ({', '.join(names)}). Use dicts."
        )
    return _frame(cells, names and names[:width])
