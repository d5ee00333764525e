"""Reading a file, or a folder of files, as one table. A file that changes while it is read is refused."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, name_key
from revmax_spark.inputs.faults import counted, listed, shown
from revmax_spark.inputs.sources.files import Part, Stamp, parts_of
from revmax_spark.inputs.sources.run_folders import refuse_damaged_run
from revmax_spark.inputs.sources.typed_tables import arrow_table, parquet_table
from revmax_spark.inputs.sources.workbook import workbook_table
from revmax_spark.inputs.table import Batch, Piece, Table
from revmax_spark.inputs.text.blocks import Text
from revmax_spark.inputs.text.tables import text_tables
from revmax_spark.storage import Location
from revmax_spark.text import printable

Key = tuple[str, int]
"""What identifies a column across files: its `name_key`, and how often that name came before it."""


def _keys(names: Sequence[str]) -> list[Key]:
    keys = list(map(name_key, names))
    return [(key, keys[:at].count(key)) for at, key in enumerate(keys)]


@dataclass(frozen=True)
class _OpenPart:
    """One file of a table, with its column names and a function that reads its rows. It can be sent to an executor."""

    part: Part
    stamp: Stamp
    names: list[str]
    read: Callable[..., Iterator[Batch]]

    def batches(self, keys: Sequence[Key], share: tuple[int, int] | None = None) -> Iterator[Batch]:
        """Yield the file's rows in batches with the columns `keys`. `share=(i, n)` reads only the i-th of n slices.

        A missing column is filled from a `column=value` folder, or left blank. A file that changes is refused.
        """
        stored = {key: at for at, key in enumerate(_keys(self.names)) if key in keys}
        given = {(name_key(name), 0): value for name, value in self.part.partition}
        for batch in self.read(list(stored.values()) or [0], share):
            columns = dict(zip(stored, batch.columns, strict=False))
            for key in set(keys) - set(stored):
                columns[key] = pa.repeat(pa.scalar(given.get(key), pa.string()), len(batch))
            yield Batch([columns[key] for key in keys], batch.where)
        if self.part.stamp() != self.stamp:
            raise InputError(
                f"{self.part.label} changed while it was read, so rows may be missing or cut short. Run again when it "
                "is complete. To add rows safely, write a new file and rename it, or move it into a folder of parts."
            )

    def pieces(self, keys: Sequence[Key], piece_bytes: int) -> list[Piece]:
        count = (self.stamp[0] or 0) // piece_bytes + 1 if self.part.kind in ("plain", "parquet") else 1
        return [partial(self.batches, keys, (index, count)) for index in range(count)]


def _tables(parts: list[Part], expected: ExpectedColumns, separator: str | None, header: bool | None) -> list[Table]:
    """Open each file as its own `Table`. Refuse a mix of Parquet, Excel and text files."""
    kinds = [{"parquet": "Parquet", "workbook": "a workbook"}.get(part.kind, "text") for part in parts]
    for part, kind in zip(parts, kinds, strict=True):
        if kind != kinds[0]:
            raise InputError(f"{part.label} is not {kinds[0]}, unlike the files beside it. Move it away.")
    if parts[0].kind == "parquet":
        return list(map(parquet_table, parts))
    if parts[0].kind == "workbook":
        return [workbook_table(part, expected, header) for part in parts]
    encoding = expected.options.encoding_of(expected.option)
    texts = [Text(part.label, part.unpacked, encoding, expected.option) for part in parts]
    return list(text_tables(texts, expected, separator, header))


def _stored_names(table: Table, part: Part, expected: ExpectedColumns) -> list[str]:
    """Return a file's column names, inferring them if it has no header and lies in `column=value` folders.

    Such a file is assumed to hold the required columns that the folder names do not supply.
    """
    if table.has_header or not part.partition or not table.names:
        return table.names
    keys = [key for key, _ in part.partition]
    names = [role for role in expected.required if expected.find(role, keys) is None]
    if len(names) != len(table.names):
        raise InputError(
            f"{table.label} has no header line to say what its {counted(len(table.names), 'column')} are, beside "
            f"{listed(keys)} from its folders' names. Write the files with one."
        )
    return names


def _joint_names(files: list[_OpenPart], expected: ExpectedColumns) -> dict[Key, str]:
    """Return the union of the files' columns, as {key: name}. Refuse a needed column that only some files have."""
    if files and (logged := files[0].part.columns):  # A Delta log has the last word.
        return dict(zip(_keys(logged), logged, strict=True))
    present = [[*file.names, *(key for key, _ in file.part.partition if key not in file.names)] for file in files]
    joint = {key: name for names in present for key, name in zip(_keys(names), names, strict=True)}
    names = list(joint.values())
    # A time may be lacking, since a blank one is refused wherever it would change a bill.
    roles = [role for role in expected.roles if role not in ("time", "night")]
    read = [names[at] for role in roles if (at := expected.find(role, names)) is not None]
    read += [name for name in names if after_prefix(name, "p") or after_prefix(name, "topic")]
    for file, columns in zip(files, present, strict=True):
        if lacking := [name for name in read if name_key(name) not in map(name_key, columns)]:
            raise InputError(
                f"{file.part.label} has the columns {listed(columns)}, but another part has {shown(lacking[0])}. "
                "Give every file that column, if only blank."
            )
    return joint


def file_table(path: str, expected: ExpectedColumns, separator: str | None, header: bool | None) -> Table:
    """Open a file, or a folder of files, as one `Table`. Partition folders (`column=value`) become columns."""
    skipped: list[str] = []
    parts = parts_of(path, expected.option, skipped)
    if not parts[0].has_rows:
        columns = dict.fromkeys(parts[0].columns, pa.array([], pa.string()))
        return arrow_table(pa.table(columns), parts[0].label, "empty Delta table")
    stamps = [part.stamp() for part in parts]
    for part, stamp in zip(parts, stamps, strict=True):
        refuse_damaged_run(part.location)
        if expected.option == "delivered":
            part.wait_for_writer(stamp)
    tables = _tables(parts, expected, separator, header)
    files = [
        _OpenPart(part, stamp, _stored_names(table, part, expected), table.batches)
        for part, stamp, table in zip(parts, stamps, tables, strict=True)
    ]
    joint = _joint_names([file for file in files if file.names], expected)
    keys = list(joint)
    lead = max(range(len(files)), key=lambda at: (bool(tables[at].sample), bool(tables[at].names)))
    notes = [*tables[lead].notes, *([f"skipped the files {listed(skipped)}"] if skipped else [])]

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        wanted = [keys[at] for at in positions if keys]  # An empty file has no columns.
        for file, table in zip(files, tables, strict=True):
            yield from file.batches(wanted)
            notes.extend(table.notes)

    def pieces(positions: Sequence[int], piece_bytes: int) -> list[Piece]:
        return [piece for file in files for piece in file.pieces([keys[at] for at in positions], piece_bytes)]

    packing = "" if parts[0].kind in ("plain", "parquet", "workbook") else f" ({parts[0].kind})"
    table = replace(tables[lead], format=tables[lead].format + packing, batches=batches, notes=notes)
    table = table if parts[0].kind == "workbook" else replace(table, pieces=pieces)
    if parts[0].location == Location.of(path) and not parts[0].columns:
        return table
    given = {(name_key(name), 0): value for name, value in parts[lead].partition}
    rows = (given | dict(zip(_keys(files[lead].names), row, strict=False)) for row in table.sample)
    return replace(
        table,
        label=printable(str(Location.of(path))),
        format=f"{table.format}, in {counted(len(parts), 'file')}",
        names=list(joint.values()),
        sample=[[row.get(key, "") for key in keys] for row in rows],
    )
