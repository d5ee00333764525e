"""Reading the advertisers' sheet."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs import limits
from revmax_spark.inputs.column_words import are_twins
from revmax_spark.inputs.columns import ExpectedColumns
from revmax_spark.inputs.evidence import WEAK, judge
from revmax_spark.inputs.faults import Faults, shown
from revmax_spark.inputs.mixtures import mixtures, topic_columns, weights_file
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import Findings, Table, Where, is_text
from revmax_spark.inputs.text.dialect import is_number
from revmax_spark.inputs.total_rows import check_totals
from revmax_spark.inputs.unread_columns import watched
from revmax_spark.inputs.values.currencies import check_one_currency
from revmax_spark.inputs.values.ids import MISSING, checked_ids, id_texts, look_alike, without_nulls
from revmax_spark.inputs.values.numbers import amounts
from revmax_spark.inputs.values.times import last_moments, optional_times
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import ReadingOptions

_SHEET = ExpectedColumns(
    "advertisers",
    ("advertiser", "budget", "cpe"),
    ("max_seeds", "nights_left", "rival_group", "shown_to", "pays_for", "ends", "starts"),
)
_NO_END = r"(?i)^\s*(ongoing|never|none|open|no end( date)?|-+)\s*$"
"""What ad platforms write for a campaign without an end."""
_COMPARED_GROUPS = 100
_LEAST = {"max_seeds": 0, "nights_left": 1}
"""The columns of whole numbers, which may be blank."""


def _locate(table: Table, expected: ExpectedColumns) -> dict[str, int]:
    if not table.has_header and len(table.names) == 2 and all(map(is_number, table.sample[0])):
        table.remarks.append("read each line as budget, cpe, and numbered the advertisers from 1")
        return {"budget": 0, "cpe": 1}
    if not table.has_header and len(table.names) == 3 and not is_number(table.sample[0][0]):
        table.remarks.append("read each line as advertiser, budget, cpe")
        return {"advertiser": 0, "budget": 1, "cpe": 2}
    return expected.locate(table)


def _names(column: pa.Array, where: Where, faults: Faults) -> list[str]:
    texts = checked_ids(column, "the advertiser", where).cast(pa.large_string())
    names: list[str] = texts.to_pylist()
    first: dict[str, int] = {}
    earlier = [first.setdefault(key, row) for row, key in enumerate(look_alike(texts).to_pylist())]
    faults.add_rows(
        np.array(earlier) != np.arange(len(names)),
        lambda row: f"{where(row)}: the advertiser {shown(names[row])} is repeated from {where(earlier[row])}.",
    )
    return names


def _note_lone_member(name: str, groups: Counter[str], table: Table) -> None:
    """A slip in a group's name would count the same buyers twice."""
    doubt = f"the rival group {shown(name)} has one member, who so has no rivals"
    others = [other for other in islice(groups, _COMPARED_GROUPS) if not are_twins(name, other)]
    listed_in_it = [part for part in re.split(r"\s*[,;|/]\s*", name) if part != name and part in groups]
    if meant := listed_in_it or difflib.get_close_matches(name, others, 1, 0.8):
        judge(table, WEAK, doubt, f"Did you mean {shown(meant[0])}? If it has no rivals, leave its group blank.")
    else:
        table.remarks.append(doubt)


def _labels(column: pa.Array, name: str, where: Where) -> list[str | None]:
    """A mark such as NULL is no rival group. As an audience it is a name, since only a blank may mean everybody."""
    if pa.types.is_floating(column.type):
        column = pa.array(column.to_numpy(zero_copy_only=False), from_pandas=True).cast(pa.string())
    texts = id_texts(column, name, where)
    labels = without_nulls(texts) if name == "rival_group" else texts
    return [label if label.strip() else None for label in labels.to_pylist()]


def _ends(column: pa.Array, where: Where) -> list[float | None]:
    column = pc.replace_substring_regex(column, _NO_END, "") if is_text(column) else column
    return [None if np.isnan(end) else end for end in last_moments(column, where, "ends").tolist()]


def _starts(column: pa.Array, where: Where) -> list[float | None]:
    return [None if np.isnan(start) else start for start in optional_times(column, where, "starts")[0].tolist()]


def _check_rival_groups(
    groups: list[str | None], booked: Sequence[Advertiser], where: Where, table: Table, faults: Faults
) -> None:
    others = [own.rival_group for own in booked]
    keys = look_alike(pa.array([name or "" for name in [*others, *groups]], pa.string())).to_pylist()
    keys = ["".join(key.casefold().split()) for key in keys]
    sizes, first = (
        Counter(filter(None, [*groups, *others])),
        {key: name for key, name in zip(keys, others, strict=False) if name},
    )
    for name in dict.fromkeys(filter(None, groups)):
        row, size = groups.index(name), sizes[name]
        if (earlier := first.setdefault(keys[len(others) + row], name)) != name:
            faults.add(
                f"{where(row)}: the rival groups {shown(name)} and {shown(earlier)} differ only by case, spaces or "
                "the like. Spell them the same if they are one group, and otherwise rename one."
            )
        elif size == 1:
            _note_lone_member(name, sizes, table)
        elif re.match(MISSING, name):
            faults.add(
                f"{where(row)}: rival_group {shown(name)} could be a group or mean none. "
                "Leave it blank for none, or give the group another name."
            )


def _check_whole(values: Array, name: str, where: Where, faults: Faults) -> None:
    faults.add_rows(
        (values > np.floor(values)) | ((values >= 0) & (values < _LEAST[name])),
        lambda row: f"{where(row)}: {name} is {values[row]:g}, not a whole number of at least {_LEAST[name]}.",
    )


def _check_numbers(numbers: dict[str, Array], where: Where, faults: Faults) -> None:
    faults.add_rows(numbers["cpe"] == 0, lambda row: f"{where(row)}: cpe is 0, and must be above 0.")
    for name in filter(numbers.__contains__, _LEAST):
        _check_whole(numbers[name], name, where, faults)


def _check_names(names: list[str], table: Table) -> None:
    first: dict[str, str] = {}
    tagged = [name for name in names if re.match(r"(#|//)[^\W\d]", name)]
    for name in names:
        if (earlier := first.setdefault(name.casefold(), name)) != name:
            table.remarks.append(f"kept apart {shown(earlier)} and {shown(name)}, which differ only by case")
        if re.match(MISSING, name):
            judge(table, WEAK, f"the advertiser {shown(name)} may stand for nobody", "Delete or rename it.")
    if tagged and 2 * len(tagged) <= len(names):
        judge(table, WEAK, f"read {shown(tagged[0])} as an advertiser", "A comment needs a space after its mark.")


def read_sheet(
    options: ReadingOptions,
    topics: tuple[str, ...] | None,
    findings: Findings,
    spark: Any = None,
    option: str = "advertisers",
    booked: Sequence[Advertiser] = (),
) -> list[Advertiser]:
    """The advertisers, or the prospects who would join the `booked`. `topics` is None if the graph's are not known."""
    if options.advertisers is None:
        raise InputError("--advertisers is missing: a table `advertiser, budget, cpe`.")
    expected = replace(_SHEET, option=option).renamed(options.columns)
    table = open_table(options.advertisers, expected, options, spark)
    if not table.sample:
        raise InputError(f"{table.label} holds no advertisers.")
    found = _locate(table, expected)
    weight_columns = topic_columns(table, topics, list(found.values()))
    table = weights = watched(table, found, weight_columns)
    cells, where = table.whole(list(found.values()), limits.ADVERTISERS)
    columns, count = dict(zip(found, cells, strict=True)), len(cells[0])
    if not count:
        raise InputError(f"{table.label} holds no advertisers that --where keeps.")

    faults, names = Faults(), [str(row + 1) for row in range(count)]
    if "advertiser" in columns:
        with faults.gathering():
            names = _names(columns.pop("advertiser"), where, faults)
    dates = {"ends": _ends, "starts": _starts}
    terms: dict[str, list[Any]] = {name: [None] * count for name in ("rival_group", "shown_to", "pays_for", *dates)}
    for name in filter(columns.__contains__, terms):
        with faults.gathering():
            column = columns.pop(name)
            terms[name] = dates[name](column, where) if name in dates else _labels(column, name, where)
    faults.add_rows(
        np.array(terms["starts"], float) > np.array(terms["ends"], float),
        lambda row: f"{where(row)}: the booking starts after it ends. Correct one of the two dates.",
    )
    _check_rival_groups(terms["rival_group"], booked, where, table, faults)
    taken = set(look_alike(pa.array([own.name for own in booked], pa.large_string())).to_pylist())
    faults.add_rows(
        np.array([key in taken for key in look_alike(pa.array(names, pa.large_string())).to_pylist()]),
        lambda row: f"{where(row)}: {shown(names[row])} is in --advertisers too. Keep it in only one of the two.",
    )
    with faults.gathering():
        numbers = amounts(columns, where, table, options.decimal, faults, may_be_blank=tuple(_LEAST))
        _check_numbers(numbers, where, faults)
        check_totals(names, numbers["budget"], numbers["cpe"], table, where)
    with faults.gathering():
        if not faults.found:
            check_one_currency(table, found)
    _check_names(names, table)
    with faults.gathering():
        if options.topic_weights is not None:
            if weight_columns:
                raise InputError(f"{table.label} has topic columns, and --topic-weights gives weights too. Keep one.")
            weights, weight_columns = weights_file(options, topics, spark)
        mixed = mixtures(weights, weight_columns, count, topics, options)
    faults.raise_any()

    most, nights = (
        [None if np.isnan(number) else int(number) for number in numbers.get(name, np.full(count, np.nan))]
        for name in _LEAST
    )
    money = numbers["budget"].tolist(), numbers["cpe"].tolist()
    rows = zip(names, *money, mixed, most, nights, *terms.values(), strict=True)
    findings.add(option.capitalize(), table)
    if weights is not table:
        findings.add("Topic weights", weights)
    return [Advertiser(*row) for row in rows]


def read_advertisers(options: ReadingOptions, topics: tuple[str, ...], spark: Any = None) -> list[Advertiser]:
    """The advertisers in the sheet's order, with their mixtures in the order of `topics`."""
    return read_sheet(options, topics, Findings(), spark)
