"""A folder's parts as one table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, name_key
from revmax_spark.inputs.faults import counted, listed, shown
from revmax_spark.inputs.meanings import unread_doubt
from revmax_spark.inputs.row_filters import filtered_columns, harmless_columns, plain_value
from revmax_spark.inputs.sources.files import Part
from revmax_spark.inputs.table import Batch, Table
from revmax_spark.settings.inputs import TableOptions

_MAY_COME_LATER = ("time", "night")
"""A blank in these loses no money, and the feed's reader warns of it."""


def _named_by_order(
    label: str, parts: list[Part], width: int, expected: ExpectedColumns, options: TableOptions
) -> list[str] | None:
    """Names for the columns of files without a header, if their folders' names give a column that matters."""
    keys = list(dict.fromkeys(key for part in parts for key, _ in part.partition))
    given = {role for role in expected.required + expected.optional if expected.candidates(role, keys)}
    wanted = set(map(name_key, filtered_columns(options, expected.option)))
    doubtful = [
        key
        for key in keys
        if name_key(key) not in harmless_columns(options, expected.option)
        and unread_doubt(key, {plain_value(dict(part.partition).get(key)) for part in parts}, expected.option)
    ]
    if not (given or doubtful or wanted.intersection(map(name_key, keys))):
        return None
    if len(names := [role for role in expected.required if role not in given]) != width:
        raise InputError(
            f"{label}: its folders' names give {listed(keys)}, but its files have no header line to say what their "
            f"{counted(width, 'column')} are. Write them with one."
        )
    return names


def _check_all_have(names: list[str], parts: list[Part], columns: list[list[str]], expected: ExpectedColumns) -> None:
    """A column that we read may have been renamed, so its absence from a part is no blank."""
    roles = [role for role in expected.required + expected.optional if role not in _MAY_COME_LATER]
    read = [names[at] for role in roles for at in expected.candidates(role, names)]
    for name in read + [name for name in names if after_prefix(name, "p") or after_prefix(name, "topic")]:
        has = [name_key(name) in map(name_key, own) for own in columns]
        if not all(has):
            lacking = has.index(False)
            raise InputError(
                f"{parts[lacking].label} has the columns {listed(columns[lacking])}, unlike "
                f"{parts[has.index(True)].label}, which has {shown(name)}. Give every file that column, if only blank."
            )


def _places(names: list[str], own: list[str]) -> list[int | None]:
    """Where each of the folder's columns stands among a part's own."""
    if own == names[: len(own)]:
        return [*range(len(own)), *[None] * (len(names) - len(own))]
    keys = list(map(name_key, own))
    return [own.index(n) if n in own else keys.index(name_key(n)) if name_key(n) in keys else None for n in names]


def folder_table(
    label: str, parts: list[Part], tables: list[Table], expected: ExpectedColumns, options: TableOptions
) -> Table:
    """It has the columns of all the parts, and those that their folders' names give. A Delta log has the last word."""
    first, stored = tables[0], [table.names for table in tables]
    if (
        not all(table.has_header or table.names == first.names for table in tables)
        or first.has_header != tables[-1].has_header
    ):
        other = next(table for table in tables if table.names != first.names)
        raise InputError(f"{other.label} has the columns {listed(other.names)}, unlike {first.label}.")
    if not first.has_header and first.names:
        width = max([len(first.names), *map(len, first.sample)])
        stored = [_named_by_order(label, parts, width, expected, options) or first.names] * len(parts)
    folders = [dict(part.partition) if any(stored[0]) else {} for part in parts]
    columns = [own + [key for key in keys if key not in own] for own, keys in zip(stored, folders, strict=True)]
    names = list(parts[0].columns or columns[0])
    if not parts[0].columns:
        for own in columns:
            names += [name for name in own if name_key(name) not in map(name_key, names)] if own != columns[0] else []
        _check_all_have(names, parts, columns, expected)

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        for table, own, keys in zip(tables, stored, folders, strict=True):
            places = _places(names, own)
            read = list(dict.fromkeys(place for at in positions if (place := places[at]) is not None)) or [0]
            absent = pa.scalar("" if table.head else None, pa.string())
            for batch in table.batches(read):
                cells = dict(zip(read, batch.columns, strict=True))
                fill = {
                    at: pa.repeat(keys.get(names[at], absent), len(batch)) for at in positions if places[at] is None
                }
                yield Batch([fill[at] if at in fill else cells[places[at] or 0] for at in positions], batch.where)

    lead = next((at for at, table in enumerate(tables) if table.sample), 0)
    places = _places(names, stored[lead])
    sample = [
        [
            row[at] if at is not None and at < len(row) else folders[lead].get(name, "")
            for name, at in zip(names, places, strict=True)
        ]
        for row in tables[lead].sample
    ]
    sample = sample if any(names) else tables[lead].sample
    form = f"{first.format}, in {counted(len(parts), 'file')}"
    return replace(first, label=label, format=form, names=names, sample=sample, batches=batches)
