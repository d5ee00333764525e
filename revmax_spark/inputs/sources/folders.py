"""Joining the files of a folder, called its parts, into one table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, name_key
from revmax_spark.inputs.faults import counted, listed, shown
from revmax_spark.inputs.sources.files import Part
from revmax_spark.inputs.table import Batch, Table

_MAY_COME_LATER = ("time", "night")
"""Some parts may lack these columns, since a blank in them is refused wherever it would change a bill."""


def _stored_names(table: Table, part: Part, expected: ExpectedColumns) -> list[str]:
    """Return the names of the columns that are stored in a part's file.

    A file without a header, in `column=value` folders, is taken to hold the required columns that those do not give.
    """
    if table.has_header or not part.partition:
        return table.names
    keys = [key for key, _ in part.partition]
    names = [role for role in expected.required if expected.find(role, keys) is None]
    if len(names) != len(table.names):
        raise InputError(
            f"{table.label} has no header line to say what its {counted(len(table.names), 'column')} are, beside "
            f"{listed(keys)} from its folders' names. Write the files with one."
        )
    return names


def _keys(names: Sequence[str]) -> list[tuple[str, int]]:
    """Return what identifies each column across parts: its name, and how often that name came before."""
    keys = list(map(name_key, names))
    return [(key, keys[:at].count(key)) for at, key in enumerate(keys)]


def _refuse_missing(names: list[str], tables: list[Table], columns: list[list[str]], expected: ExpectedColumns) -> None:
    """Refuse a part that lacks a column which we read, since it may have it under another name."""
    roles = [role for role in expected.roles if role not in _MAY_COME_LATER]
    read = [names[at] for role in roles if (at := expected.find(role, names)) is not None]
    read += [name for name in names if after_prefix(name, "p") or after_prefix(name, "topic")]
    for table, present in zip(tables, columns, strict=True):
        if lacking := [name for name in read if name_key(name) not in map(name_key, present)]:
            raise InputError(
                f"{table.label} has the columns {listed(present)}, but another part has {shown(lacking[0])}. "
                "Give every file that column, if only blank."
            )


def folder_table(label: str, parts: list[Part], tables: list[Table], expected: ExpectedColumns) -> Table:
    """Join `tables`, one for each of the `parts`, into one table. Folders named `column=value` add columns."""
    if with_columns := [at for at, table in enumerate(tables) if table.names]:
        parts = [parts[at] for at in with_columns]
        tables = [tables[at] for at in with_columns]
    stored = [_stored_names(table, part, expected) for table, part in zip(tables, parts, strict=True)]
    columns = [
        names + [key for key, _ in part.partition if key not in names]
        for names, part in zip(stored, parts, strict=True)
    ]
    if logged := parts[0].columns:  # A Delta log has the last word.
        names_by_key = dict(zip(_keys(logged), logged, strict=True))
    else:
        names_by_key = {key: name for names in columns for key, name in zip(_keys(names), names, strict=True)}
        _refuse_missing(list(names_by_key.values()), tables, columns, expected)
    keys = list(names_by_key)
    names = list(names_by_key.values())
    notes: list[str] = []

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        for table, part, part_names in zip(tables, parts, stored, strict=True):
            places = {key: at for at, key in enumerate(_keys(part_names))}
            present = [at for at in positions if keys[at] in places]
            absent = pa.scalar("" if table.separator else None, pa.string())
            partition = dict(part.partition)
            for batch in table.batches([places[keys[at]] for at in present] or [0]):
                cells = dict(zip(present, batch.columns, strict=False))
                for at in set(positions) - set(present):
                    cells[at] = pa.repeat(partition.get(names[at], absent), len(batch))
                yield Batch([cells[at] for at in positions], batch.where)
            notes.extend(table.notes)

    lead = next((at for at, table in enumerate(tables) if table.sample), 0)
    rows = (dict(zip(_keys(stored[lead]), row, strict=False)) for row in tables[lead].sample)
    sample = [[row.get(key, dict(parts[lead].partition).get(names_by_key[key], "")) for key in keys] for row in rows]
    form = f"{tables[0].format}, in {counted(len(parts), 'file')}"
    return replace(tables[0], label=label, format=form, names=names, sample=sample, batches=batches, notes=notes)
