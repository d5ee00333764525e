"""Reading the advertisers' sheet, in which each row is a booking."""

import difflib
import re
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option
from revmax_spark.inputs import limits
from revmax_spark.inputs.column_rule import Rows
from revmax_spark.inputs.columns import ExpectedColumns, is_among, words
from revmax_spark.inputs.faults import Faults, listed, refuse_rows, shown
from revmax_spark.inputs.mixtures import Topics, mixtures, topic_columns, weights_file
from revmax_spark.inputs.reading import Reading, given_now
from revmax_spark.inputs.table import Table, Where, is_text, matches, plain_values
from revmax_spark.inputs.text.lines import is_number
from revmax_spark.inputs.values import times
from revmax_spark.inputs.values.dates import date_orders, with_years_first
from revmax_spark.inputs.values.ids import look_alike
from revmax_spark.inputs.values.spellings import PLACEHOLDER, containing, refuse_twins, twins, unless_exact
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array

_LEAST = {"max_seeds": 0, "nights_left": 1}
"""The columns that hold whole numbers or blanks, each with the least value that it allows."""
_NAMES = ("rival_group", "shown_to", "pays_for")
_SHEET = ExpectedColumns(
    "advertisers",
    ("advertiser", "budget", "cpe"),
    (*_LEAST, *_NAMES, "starts", "ends", "status", "currency"),
    sound_statuses="active|enabled|live|running|booked|confirmed|approved|scheduled|delivering|serving|eligible"
    "|learning|in progress|paid|ok|valid",
)
_TOTAL = re.compile(r"(grand|sub)?total(s|e|es)?|sum|summe|gesamt\w*|overall|all|results|合計|合计|总计|итого")
_OF_THE_SHEET = re.compile(r"(account|campaign|advertiser|client|budget)s?|grand|sub|of|for|from|\d+")
_NEARLY = 0.8
"""The difflib similarity at which two rival groups may be one name misspelt: about one letter in five differs."""
_NO_END = r"(?i)^\s*(ongoing|never|none|open|no end( date)?|-+)\s*$"
"""Matches the words that ad platforms put in the `ends` column of a campaign without an end."""
_FAR_FUTURE = 7.25e9
"""An end after this time, in the year 2199, means no end. Warehouses write dates such as 9999-12-31 for that."""


def _locate(table: Table, expected: ExpectedColumns) -> dict[str, int]:
    """Return the position of each of the sheet's columns. Two numeric columns without a header are budget and cpe."""
    if not table.has_header and len(table.names) == 2 and all(map(is_number, table.sample[0])):
        table.notes.append("read each line as budget, cpe, and numbered the advertisers from 1")
        return {"budget": 0, "cpe": 1}
    if not table.has_header and len(table.names) == 3 and is_number(table.sample[0][0]):
        raise InputError(f"{table.label} has three columns of numbers. Add a header, such as advertiser,budget,cpe.")
    return expected.locate(table)


def _refuse_repeats(names: list[str], booked: Sequence[Advertiser], where: Where) -> None:
    """Refuse a duplicate advertiser name, whether it repeats an earlier one of `names` or one in `booked`."""
    keys = look_alike(pa.array([*(other.name for other in booked), *names], pa.large_string())).to_pylist()
    first: dict[str, int] = {}
    for row, key in enumerate(keys, -len(booked)):
        if (earlier := first.setdefault(key, row)) != row:
            place = where(earlier) if earlier >= 0 else option("advertisers")
            raise InputError(f"{where(row)}: {shown(names[row])} is repeated from {place}. Keep one, or rename one.")


def _check_rival_groups(groups: list[str | None], label: str) -> None:
    """Refuse a `rival_group` that may be a misspelling of another, or a placeholder for no group, such as `none`."""
    sizes = Counter(filter(None, groups))
    names = pa.array(list(sizes), pa.large_string())
    pairs = [*(names.take(group).to_pylist() for group in twins(names)), *containing(names, names).items()]
    larger = [name for name, size in sizes.items() if size > 1]
    for name in (name for name, size in sizes.items() if size == 1):
        others = [other for other in larger if re.sub(r"\d+|\b\w$", "", other) != re.sub(r"\d+|\b\w$", "", name)]
        pairs += [[name, nearest] for nearest in difflib.get_close_matches(name, others, 1, _NEARLY)]
    if pairs:
        remedy = unless_exact("Give each advertiser one group, and spell each group in one way")
        raise InputError(f"{label}: the rival groups {listed(pairs[0])} may be one. {remedy}")
    if nobody := [name for name in larger if re.match(PLACEHOLDER, name) or name.lower() in ("na", "no")]:
        remedy = unless_exact("Leave it blank for none")
        raise InputError(f"{label}: rival_group {shown(nobody[0])} could be a group or mean none. {remedy}")


def _is_total(row: int, names: list[str], budgets: Array, cpes: Array) -> bool:
    """Say whether a row looks like a spreadsheet's totals row, by a name such as "Total" or by its sums."""
    parts = words(names[row].partition(":")[0])
    rest = [word for word in parts if not _TOTAL.fullmatch(word)]
    is_the_sum = abs(budgets.sum() - 2 * budgets[row]) < 0.005
    if rest != parts and all(map(_OF_THE_SHEET.fullmatch, rest)):
        return len(names) > 1 and (is_the_sum or parts not in (["all"], ["overall"]))
    if row not in (0, len(names) - 1) or len(names) < 3 or not is_the_sum:
        return False
    prices = np.delete(cpes, row)
    summaries = [prices.sum(), prices.mean(), prices @ np.delete(budgets, row) / (budgets[row] or 1)]
    return rest != parts or (cpes[row] not in prices and bool(np.isclose(summaries, cpes[row], 0, 0.005).any()))


def _check_names(names: list[str], budgets: Array, cpes: Array, where: Where) -> None:
    """Refuse a sheet row that may not be a real advertiser: a total, a commented-out row or a placeholder name."""
    tagged = [re.match(r"(#|//)[^\W\d]", name) is not None for name in names]
    are_tags_rare = 2 * sum(tagged) <= len(names)
    for row, name in enumerate(names):
        if _is_total(row, names, budgets, cpes):
            doubt = "may be a row of totals"
        elif tagged[row] and are_tags_rare:
            doubt = "may be a row that was put out of use"
        elif re.match(PLACEHOLDER, name):
            doubt = "may stand for nobody"
        else:
            continue
        raise InputError(f"{where(row)}: {shown(name)} {doubt}. " + unless_exact("Delete it"))


def _dates(columns: Mapping[str, pa.Array], where: Where, count: int, label: str) -> dict[str, Array]:
    """Return the `starts` and the `ends` of the `count` bookings, in seconds since 1970, with NaN for none."""
    dates = {"starts": np.full(count, np.nan), "ends": np.full(count, np.nan)}
    orders = date_orders(columns[role] for role in dates if role in columns)
    for role in (role for role in ("starts", "ends") if role in columns):
        column = with_years_first(columns[role], orders)
        column = pc.replace_substring_regex(column, _NO_END, "") if is_text(column) else column
        dates[role], forms = (times.optional_times if role == "starts" else times.last_moments)(column, where, role)
        for row in np.flatnonzero(dates[role] < times.EARLIEST_DATE).tolist():
            times.refuse_spreadsheet_days(dates[role][row], dates[role][row], f"{label}: `{role}`")
            if forms[row] == times.TimeForm.DATE:
                cause = "is before 1973, as a missing date is often stored"
                raise InputError(f"{where(row)}: `{role}` {cause}. Leave the cell blank for none, or correct it.")
    dates["ends"][dates["ends"] > _FAR_FUTURE] = np.nan
    is_backwards = dates["starts"] > dates["ends"]
    refuse_rows(is_backwards, lambda row: f"{where(row)}: the booking starts after it ends. Correct one of the dates.")
    return dates


def _could_be_whole_days(column: pa.Array, ends: Array, is_from_spark: bool) -> bool:
    """Say whether the end times may be plain dates that an export turned into timestamps at 00:00.

    If so, each could mean the start of its day or the whole day. `ends` is `column` in seconds since 1970.
    """
    if is_text(column):
        lacks_a_zone = matches(column, ":").any() and not matches(column, r":\d\d(\.\d+)? ?[-+A-Za-z]").any()
    else:  # Spark gives every timestamp a zone, whether or not its owner did.
        lacks_a_zone = is_from_spark and pa.types.is_timestamp(column.type)
    return bool(lacks_a_zone and not np.nansum(ends % times.DAY))


def _check_statuses(column: pa.Array, ends: Array, now: float | None, where: Where) -> None:
    """Refuse a booking with an inactive or unknown status, such as `paused`, unless it is over by tomorrow."""
    statuses, codes = plain_values(column)
    is_running = np.array([not status or is_among(_SHEET.sound_statuses, status) for status in statuses])[codes]
    refuse_rows(
        ~is_running & ~(ends <= (time.time() if now is None else now) + times.DAY),
        lambda row: (
            f"{where(row)}: the status is {shown(statuses[codes[row]])}, but the booking has not ended. Keep its row, "
            "and fill `ends` with its last day, so that what it delivered is still billed. If that status means "
            "that it runs, write `active`."
        ),
    )


def _terms(values: Mapping[str, Any], where: Where) -> dict[str, list[Any]]:
    """Return the parsed columns, except `advertiser`, as lists with None for a blank. Refuse invalid numbers."""
    terms = {role: [name if name.strip() else None for name in values[role].at(...)] for role in values.keys() & _NAMES}
    for role in values.keys() - {"advertiser", *_NAMES}:
        terms[role] = pa.array(values[role], from_pandas=True).to_pylist()
    refuse_rows(values["cpe"] == 0, lambda row: f"{where(row)}: cpe is 0, and must be above 0.")
    for role in terms.keys() & _LEAST:
        for row, number in enumerate(terms[role]):
            if number is not None and (number % 1 or number < _LEAST[role]):
                raise InputError(f"{where(row)}: {role} is {number:g}, not a whole number of at least {_LEAST[role]}.")
        terms[role] = [number if number is None else int(number) for number in terms[role]]
    return terms


def read_sheet(
    reading: Reading, topics: Topics, table_option: str = "advertisers", booked: Sequence[Advertiser] = ()
) -> list[Advertiser]:
    """Read an advertisers' sheet from the option named `table_option`, and return an `Advertiser` for each row.

    `topics` are the graph's topics. When reading `prospects`, who ask for a quote, pass the main sheet as `booked`.
    """
    options = reading.options
    if (source := getattr(options, table_option)) is None:
        raise InputError(f"{option('advertisers')} is missing: a table `advertiser, budget, cpe`.")
    table, expected = reading.open(source, replace(_SHEET, option=table_option))
    if not table.sample:
        raise InputError(f"{table.label} holds no advertisers.")
    positions = _locate(table, expected)
    weighted = topic_columns(table, topics, list(positions.values()))
    advice = (
        "A daily or shared budget is not read, so give each booking's whole budget. Nor is a column of time zones, so "
        "write the zone after each date: 2026-09-07 America/Chicago."
    )
    rows = Rows(table, expected, positions | {f"topic {at}": at for at in weighted}, advice=advice)
    columns, where = rows.whole()
    weights = [(topic, columns.pop(f"topic {at}")) for at, topic in weighted.items()]
    if not 0 < (count := len(columns["budget"])) <= limits.ADVERTISERS:
        raise InputError(f"{table.label} has {count:,} rows. It needs one, and has a limit of {limits.ADVERTISERS:,}.")

    faults = Faults()
    values = reading.parse(rows, columns, where, faults)
    names = values["advertiser"].at(...) if "advertiser" in values else [str(row + 1) for row in range(count)]
    with faults.gathering():
        _refuse_repeats(names, booked, where)
    with faults.gathering():
        times.refuse_stated_zone(table, [positions[role] for role in ("starts", "ends") if role in positions])
        dates = _dates(columns, where, count, table.label)
        if "ends" in columns and _could_be_whole_days(columns["ends"], dates["ends"], table.frame is not None):
            reading.ends_at_midnight.update(names)
        if "status" in columns:
            _check_statuses(columns["status"], dates["ends"], given_now(options), where)
    with faults.gathering():
        has_weights_file = options.topic_weights is not None and not booked
        if has_weights_file and weights:
            raise InputError(f"{table.label} has topic columns, and {option('topic_weights')} has too. Keep one.")
        weights, places = weights_file(reading, topics, count) if has_weights_file else (weights, where)
        if weights and topics == () and options.probability is None:
            raise InputError(
                f"{table.label} has topic weights, but the graph has no p_<topic> columns. To go on without topics, "
                f"remove the weights or pass {option('probability', 'weighted-cascade')}."
            )
        mixed = mixtures(table, weights, places, topics, count)
    faults.raise_any()

    terms = _terms({**values, **dates}, where)
    sheet = [
        Advertiser(name, mixture=mixed[row], **{role: cells[row] for role, cells in terms.items()})
        for row, name in enumerate(names)
    ]
    if not options.exact_ids:
        _check_names(names, values["budget"], values["cpe"], where)
        refuse_twins(table.label, "advertiser", pa.array(sorted(names), pa.large_string()))
        _check_rival_groups([booking.rival_group for booking in [*sheet, *booked]], table.label)
    return sheet
