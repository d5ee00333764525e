"""Turning the lists, dicts and earlier results that Python callers pass into tables."""

import contextlib
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from numbers import Real
from typing import Any, Protocol, TypeAlias

import numpy as np

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.graph.objects import Network, text_of
from revmax_spark.results import Allocation, Learning, Maximization


class Frame(Protocol):
    """A Spark, pandas or Arrow table."""

    @property
    def columns(self) -> Any: ...


Path: TypeAlias = str | os.PathLike[str]
Table: TypeAlias = Path | Frame | Iterable[Any] | Allocation | Learning | Maximization

# What the cells of a tuple mean. Any other option reads its tuples as it reads the lines of a file without a header.
_CELLS = {
    "advertisers": ("advertiser", "budget", "cpe"),
    "prospects": ("advertiser", "budget", "cpe"),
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
_TABLE_MARKS = ("columns", "mapInArrow")  # Attributes of Arrow's and Spark's tables.
_USERS_BY_NAME = ("exclude", "committed", "allocation", "delivered", "declined", "audiences")
_AMOUNT_BY_USER = ("spreads", "costs", "acceptance")


def as_table(name: str, value: Any, renames: Any = None, network: Network | None = None) -> Any:
    """Convert the list, dict or result given for option `name` to a table. Paths, frames and the rest pass unchanged.

    `renames` is the option `columns`, needed to tell {column: values} from {advertiser: users}. `network` is the
    graph, if it was given as an object such as a NetworkX graph, whose node labels may appear in `value`.
    """
    if isinstance(value, Allocation | Learning):
        return value._table
    if isinstance(value, str | bytes | os.PathLike) or any(hasattr(type(value), mark) for mark in _TABLE_MARKS):
        return value
    import pandas as pd

    labels = network.odd_labels if network else set()
    if name in ("seeds", "exclude") and not isinstance(value, Mapping):
        value = value.seeds if isinstance(value, Maximization) else value
        value = [value] if isinstance(value, Real) or _is_label(value, labels) else value
    if name == "graph" and isinstance(value, np.ndarray) and value.ndim == 2:
        return pd.DataFrame(value)
    if isinstance(value, pd.DataFrame) or not isinstance(value, Iterable):
        return value
    if isinstance(value, pd.Series) and name in _AMOUNT_BY_USER:
        if isinstance(value.index, pd.RangeIndex) and value.index.name is None:
            raise InputError(f"{option(name)} is a Series that is not indexed by user. Use set_index.")
        value = list(value.items())
    if isinstance(value, Mapping) and not isinstance(value, Set):  # NetworkX's edges are both.
        return _of_mapping(name, _with_labels_as_text(value, labels), renames)
    return _of_rows(name, _with_labels_as_text(_listed(value), labels))


def _is_label(value: Any, labels: Set[Hashable]) -> bool:
    with contextlib.suppress(TypeError):  # A row that holds a list cannot be looked up, and is no label.
        return value in labels
    return False


def _with_labels_as_text(value: Any, labels: Set[Hashable]) -> Any:
    """Replace the node `labels` anywhere in `value` with text, so that a label such as (0, 1) is not read as a row."""
    if not labels:
        return value
    if _is_label(value, labels):
        return text_of(value)
    if isinstance(value, Mapping):
        return {_with_labels_as_text(key, labels): _with_labels_as_text(item, labels) for key, item in value.items()}
    if type(value) is tuple or isinstance(value, list | Set):
        return [_with_labels_as_text(item, labels) for item in _listed(value)]
    return value


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _listed(values: Any) -> list[Any]:
    if isinstance(values, Set):  # The order of a set of text changes from one process to the next.
        return sorted(values, key=repr)
    return list(values.to_pylist() if hasattr(values, "to_pylist") else values)


def _frame(data: Any, columns: Sequence[str] | None = None) -> Any:
    """Return a pandas DataFrame of dtype object. By default, a None would turn a column of large ids into floats."""
    import pandas as pd

    return pd.DataFrame(data, columns=columns, dtype=object)


def _of_mapping(name: str, mapping: Mapping[Any, Any], renames: Any) -> Any:
    values = list(mapping.values())
    if not values:
        return _of_rows(name, [])
    if name in ("advertisers", "prospects") and all(isinstance(value, Mapping) for value in values):
        return _frame([{"advertiser": client, **terms} for client, terms in mapping.items()])
    if name in _AMOUNT_BY_USER and not any(map(_is_collection, values)):
        return _of_rows(name, list(mapping.items()))
    if not all(_is_collection(value) and not isinstance(value, Mapping) for value in values):
        raise InputError(f"{option(name)} is a dict, but not every value in it is a list.")
    lists = {key: _listed(value) for key, value in mapping.items()}
    if name == "graph" and any(not isinstance(key, str) or key in cells for key in lists for cells in lists.values()):
        raise InputError(f"{option(name)} seems to list each user's neighbours. Pass networkx.DiGraph(graph) instead.")
    user_columns = {"user", "users", str(renames.get("user")).lower() if isinstance(renames, Mapping) else "user"}
    if name in _USERS_BY_NAME and user_columns.isdisjoint(str(key).lower() for key in lists):
        owner = "audience" if name == "audiences" else "advertiser"
        return _frame([(key, user) for key, users in lists.items() for user in users], (owner, "user"))
    if len(set(map(len, lists.values()))) > 1:
        raise InputError(f"{option(name)} is a dict of columns that differ in length.")
    return _frame(lists)


def _by_name(row: Any) -> Any:
    """Return a Spark Row or a named tuple as a dict, and any other row as it is."""
    return row.asDict() if hasattr(row, "asDict") else row._asdict() if hasattr(row, "_asdict") else row


def _of_rows(name: str, rows: list[Any]) -> Any:
    names = _CELLS.get(name)
    if not rows:
        return _frame([], names)
    kinds = set(map(type, rows))
    if all(issubclass(kind, Mapping) or hasattr(kind, "asDict") or hasattr(kind, "_asdict") for kind in kinds):
        return _frame(list(map(_by_name, rows)))
    if any(issubclass(kind, Mapping) for kind in kinds):
        raise InputError(f"{option(name)} mixes dicts with other rows.")
    if kinds <= {bool, np.bool_}:
        raise InputError(f"{option(name)} holds only True and False. Give the rows that this mask selects.")
    cells = rows if kinds in ({tuple}, {list}) else [tuple(row) if _is_collection(row) else (row,) for row in rows]
    widest = max(cells, key=len)
    width = len(widest)
    if names and width > len(names):
        advice = f"A tuple is ({', '.join(names)}), so use dicts" if len(names) > 1 else "List users of the graph"
        raise InputError(f"{option(name)} has a row of {width} cells: {tuple(widest)}. {advice}.")
    return _frame(cells, names and names[:width])
