"""Reading the advertisers' sheet."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.inputs import bookings, limits
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns, words
from revmax_spark.inputs.delivered import given_now
from revmax_spark.inputs.faults import Faults, listed, refuse_rows, shown
from revmax_spark.inputs.findings import Findings
from revmax_spark.inputs.mixtures import mixtures, topic_columns
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import Table, Where
from revmax_spark.inputs.text.lines import is_number
from revmax_spark.inputs.values.ids import checked_ids, id_texts, look_alike, without_nulls
from revmax_spark.inputs.values.money import amounts
from revmax_spark.inputs.values.spellings import PLACEHOLDER, containing, refuse_twins, twins, unless_exact
from revmax_spark.inputs.values.times import refuse_stated_zone
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import ReadingOptions

_LEAST = {"max_seeds": 0, "nights_left": 1}
"""The columns that hold whole numbers or blanks, each with the least value that it allows."""
_LABELS = ("rival_group", "shown_to", "pays_for")
_SHEET = ExpectedColumns(
    "advertisers", ("advertiser", "budget", "cpe"), (*_LEAST, *_LABELS, "starts", "ends", "status", "currency")
)
_TOTAL = re.compile(r"(grand|sub)?total(s|e|es)?|sum|summe|gesamt\w*|overall|all|results|合計|合计|总计|итого")
_OF_THE_SHEET = re.compile(r"(account|campaign|advertiser|client|budget)s?|grand|sub|of|for|from|\d+")
_NEARLY = 0.8
"""By difflib's measure, two names are this alike if about one letter in five differs."""


def _locate(table: Table, expected: ExpectedColumns) -> dict[str, int]:
    """Return each column's position, by our name for it. Two columns of numbers with no header are budget and cpe."""
    if not table.has_header and len(table.names) == 2 and all(map(is_number, table.sample[0])):
        table.notes.append("read each line as budget, cpe, and numbered the advertisers from 1")
        return {"budget": 0, "cpe": 1}
    if not table.has_header and len(table.names) == 3 and is_number(table.sample[0][0]):
        raise InputError(f"{table.label} has three columns of numbers. Add a header, such as advertiser,budget,cpe.")
    return expected.locate(table)


def _names(column: pa.Array, booked: Sequence[Advertiser], where: Where) -> list[str]:
    """Return the advertisers' names, refusing one that is repeated or that a `booked` advertiser already has."""
    names: list[str] = checked_ids(column, "the advertiser", where).cast(pa.large_string()).to_pylist()
    keys = look_alike(pa.array([*(other.name for other in booked), *names], pa.large_string())).to_pylist()
    first: dict[str, int] = {}
    earlier = [first.setdefault(key, row) for row, key in enumerate(keys, -len(booked))][len(booked) :]

    def repeated(row: int) -> str:
        place = where(earlier[row]) if earlier[row] >= 0 else option("advertisers")
        return f"{where(row)}: the advertiser {shown(names[row])} is repeated from {place}. Keep one, or rename one."

    refuse_rows(np.array(earlier) != np.arange(len(names)), repeated)
    return names


def _labels(column: pa.Array, name: str, where: Where) -> list[str | None]:
    """Return a column of rival groups or audiences, with None for a blank. NULL is a blank only as a rival group."""
    if pa.types.is_floating(column.type):
        column = pa.array(column.to_numpy(zero_copy_only=False), from_pandas=True).cast(pa.string())
    texts = id_texts(column, name, where)
    labels = without_nulls(texts) if name == "rival_group" else texts
    return [label if label.strip() else None for label in labels.to_pylist()]


def _check_rival_groups(groups: list[str | None], table: Table) -> None:
    """Refuse a rival group whose name may be a misspelling of another's, or may mean no group.

    A misspelt name would split a group, and the same buyers would be counted twice.
    """
    sizes = Counter(filter(None, groups))
    names = pa.array(list(sizes), pa.large_string())
    pairs = [names.take(group).to_pylist() for group in twins(names)] + list(
        map(list, containing(names, names).items())
    )
    larger = [name for name, size in sizes.items() if size > 1]
    for name in (name for name, size in sizes.items() if size == 1):
        others = [other for other in larger if re.sub(r"\d+|\b\w$", "", other) != re.sub(r"\d+|\b\w$", "", name)]
        pairs += [[name, nearest] for nearest in difflib.get_close_matches(name, others, 1, _NEARLY)]
    if pairs:
        raise InputError(
            f"{table.label}: the rival groups {listed(pairs[0])} may be one. "
            + unless_exact("Give each advertiser one group, and spell each group in one way")
        )
    if nobody := [name for name in larger if re.match(PLACEHOLDER, name) or name.lower() in ("na", "no")]:
        raise InputError(
            f"{table.label}: rival_group {shown(nobody[0])} could be a group or mean none. "
            + unless_exact("Leave it blank for none")
        )


def _is_total(row: int, names: list[str], budgets: Array, cpes: Array) -> bool:
    """Say whether a row is named like a row of totals, or sums up the others' budgets and prices."""
    parts = words(names[row].partition(":")[0])
    rest = [word for word in parts if not _TOTAL.fullmatch(word)]
    if len(rest) < len(parts) and all(map(_OF_THE_SHEET.fullmatch, rest)):
        return len(names) > 1 and (parts not in (["all"], ["overall"]) or abs(budgets.sum() - 2 * budgets[row]) < 0.005)
    if row not in (0, len(names) - 1) or len(names) < 3 or abs(budgets.sum() - 2 * budgets[row]) > 0.005:
        return False
    others = np.delete(budgets, row)
    prices = np.delete(cpes, row)
    summaries = np.array([prices.sum(), prices.mean(), prices @ others / (others.sum() or 1)])
    return len(rest) < len(parts) or (
        cpes[row] not in prices and bool(np.isclose(summaries, cpes[row], 0, 0.005).any())
    )


def _check_names(names: list[str], numbers: dict[str, Array], where: Where) -> None:
    """Refuse a row that may be no advertiser: a total, a row that was commented out, or a placeholder."""
    tagged = [re.match(r"(#|//)[^\W\d]", name) is not None for name in names]
    for row, name in enumerate(names):
        if _is_total(row, names, numbers["budget"], numbers["cpe"]):
            doubt = "may be a row of totals"
        elif tagged[row] and 2 * sum(tagged) <= len(names):
            doubt = "may be a row that was put out of use"
        elif re.match(PLACEHOLDER, name):
            doubt = "may stand for nobody"
        else:
            continue
        raise InputError(f"{where(row)}: {shown(name)} {doubt}. " + unless_exact("Delete it"))


def _check_numbers(numbers: dict[str, Array], where: Where) -> None:
    faults = Faults()
    faults.add_rows(numbers["cpe"] == 0, lambda row: f"{where(row)}: cpe is 0, and must be above 0.")
    for name, least in _LEAST.items():
        values = numbers.get(name, np.zeros(0))
        for row in np.flatnonzero((values > np.floor(values)) | (values < least))[:1]:
            faults.add(f"{where(row)}: {name} is {values[row]:g}, not a whole number of at least {least}.")
    faults.raise_any()


def _optional(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def read_sheet(
    options: ReadingOptions,
    topics: tuple[str, ...] | None,
    findings: Findings,
    spark: Any = None,
    table_option: str = "advertisers",
    booked: Sequence[Advertiser] = (),
) -> list[Advertiser]:
    """Return an `Advertiser` for each row of the table `options.advertisers`.

    `topics` are the graph's topics, or None without a graph. To read prospects, who ask for a quote, `table_option`
    names their option for messages, and `booked` gives the advertisers whom they would join.
    """
    if options.advertisers is None:
        raise InputError(f"{option('advertisers')} is missing: a table `advertiser, budget, cpe`.")
    expected = replace(_SHEET, option=table_option).given(options)
    table = open_table(options.advertisers, expected, spark)
    findings.tables.append((table, expected))
    if not table.sample:
        raise InputError(f"{table.label} holds no advertisers.")
    positions = _locate(table, expected)
    weighted = topic_columns(table, topics, list(positions.values()))
    advice = "A budget must be one whole booking's own. A zone goes after each date: 2026-09-07 America/Chicago."
    rows = Rows(table, expected, positions | {f"topic {at}": at for at in weighted}, advice=advice)
    columns, where = rows.whole()
    count = len(columns["budget"])
    if not 0 < count <= limits.ADVERTISERS:
        raise InputError(
            f"{table.label} has {count:,} advertisers. It needs one, and has a limit of {limits.ADVERTISERS:,}."
        )

    faults = Faults()
    names = [str(row + 1) for row in range(count)]
    labels: dict[str, list[str | None]] = {name: [None] * count for name in _LABELS}
    with faults.gathering():
        if "advertiser" in columns:
            names = _names(columns["advertiser"], booked, where)
    with faults.gathering():
        labels |= {name: _labels(columns[name], name, where) for name in _LABELS if name in columns}
        if not options.exact_ids:
            _check_rival_groups([*labels["rival_group"], *(other.rival_group for other in booked)], table)
    with faults.gathering():
        numeric = {name: columns[name] for name in ("budget", "cpe", *_LEAST, "currency") if name in columns}
        numbers = amounts(numeric, where, rows, findings, may_be_blank=_LEAST)
        _check_numbers(numbers, where)
        if not options.exact_ids:
            _check_names(names, numbers, where)
            refuse_twins(table.label, "advertiser", pa.array(sorted(set(names)), pa.large_string()))
    with faults.gathering():
        refuse_stated_zone(table, [positions[name] for name in ("starts", "ends") if name in positions])
        starts, ends = bookings.read_dates(columns, where, count, table.label)
        if "ends" in columns and bookings.could_be_whole_days(columns["ends"], ends, table.frame is not None):
            findings.ends_at_midnight.update(names)
        if "status" in columns:
            bookings.check_statuses(columns["status"], ends, given_now(options), where)
    with faults.gathering():
        weights = [(topic, columns[f"topic {at}"]) for at, topic in weighted.items()]
        mixed = mixtures(table, weights, where, count, topics, options, spark)
    faults.raise_any()

    def whole_number(name: str, row: int) -> int | None:
        return None if name not in numbers or np.isnan(numbers[name][row]) else int(numbers[name][row])

    return [
        Advertiser(
            name,
            float(numbers["budget"][row]),
            float(numbers["cpe"][row]),
            mixed[row],
            max_seeds=whole_number("max_seeds", row),
            nights_left=whole_number("nights_left", row),
            rival_group=labels["rival_group"][row],
            shown_to=labels["shown_to"][row],
            pays_for=labels["pays_for"][row],
            ends=_optional(ends[row]),
            starts=_optional(starts[row]),
        )
        for row, name in enumerate(names)
    ]
