"""Watching the columns that are not read, as the others pass, for those that change what a row means."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from revmax_spark.inputs.columns import name_key
from revmax_spark.inputs.faults import listed, shown
from revmax_spark.inputs.meanings import Doubt, read_doubt, states_a_unit, unread_doubt
from revmax_spark.inputs.row_filters import coded_values, plain_value
from revmax_spark.inputs.table import Batch, Table

_MOST_VALUES = 40
"""A status has fewer values, and a time of deletion has shown itself by then."""
_PROBES = {"true", "false", "daily", "2"}
"""A column of numbers or long texts is watched only if its name could make one of these doubtful."""


def _remedy(table: Table, title: str, doubt: Doubt) -> str:
    column = f"{table.option}.{re.sub(r'[=!,]+', ' ', title).strip()}"
    harmless = f"pass --harmless {shown(column, 200)}"
    if not doubt.void:
        return f", or {harmless} if the reading is right"
    if len(doubt.void) > 1 and not doubt.sound:  # Nothing says which value is the sound one.
        return f". Keep those that count with --where {shown(f'{column}=VALUE', 200)}, or {harmless} if all do"
    caveat = ". If such a row cancels an earlier one, remove both" * (table.option != "advertisers")
    keeping = 0 < len(doubt.sound) < len(doubt.void) or doubt.sound == ("",)
    condition = f"{column}={'|'.join(doubt.sound)}" if keeping else f"{column}!={'|'.join(doubt.void)}"
    return f". Leave them out with --where {shown(condition, 400)}, or {harmless} if they count{caveat}"


def _record(table: Table, at: int, doubt: Doubt | None) -> None:
    table.doubts.pop(title := table.title(at), None)
    if doubt:
        table.doubts[title] = f"the column {shown(title)} {doubt.words}{_remedy(table, title, doubt)}"


def _is_worth_watching(table: Table, at: int, values: set[str]) -> bool:
    few = len(values) < _MOST_VALUES // 2 or not table.sample_is_cut
    wordy = few and not any(re.search(r"^[-\d]|.{40}", value) for value in values - {"--", "-"})
    return wordy or unread_doubt(table.names[at], values | _PROBES, table.option) is not None


def watched(table: Table, found: Mapping[str, int], also_read: Iterable[int] = ()) -> Table:
    """The table, with a note on the columns that are not read, and `doubts` that its first full pass completes."""
    used = {*found.values(), *also_read}
    unread = [at for at, name in enumerate(table.names) if at not in used and (name or table.sampled(at))]
    table.remarks.extend([f"did not use {listed(list(map(table.title, unread)))}"] * bool(unread))
    for role, at in found.items():
        if at < len(table.names) and name_key(table.names[at]) not in table.harmless:
            _record(table, at, read_doubt(table.names[at], role, table.sampled(at)))
    for line in filter(states_a_unit, table.preamble[:-1]):  # The last of these is the header.
        table.doubts[line] = f"read all money as whole units, despite {shown(line)}. Convert it, and delete that line"
    named = [at for at in unread if table.names[at] and name_key(table.names[at]) not in table.harmless]
    sampled = {at: set(map(plain_value, table.sampled(at))) for at in named}
    columns = [at for at in named if _is_worth_watching(table, at, sampled[at])]
    for at in columns:  # This stands if the rows are read elsewhere, as a log in Spark is.
        _record(table, at, unread_doubt(table.names[at], sampled[at], table.option))

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        seen = {at: set[str]() for at in columns}
        for batch in table.batches([*positions, *seen]):
            for values, column in zip(seen.values(), batch.columns[len(positions) :], strict=True):
                if len(values) < _MOST_VALUES:
                    values.update(coded_values(column, _MOST_VALUES * 25)[0])
            yield Batch(batch.columns[: len(positions)], batch.where)
        for at, values in seen.items():
            _record(table, at, unread_doubt(table.names[at], values, table.option))
        columns.clear()

    return replace(table, batches=batches) if columns else table
