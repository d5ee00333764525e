"""Reading what a campaign has delivered so far."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError
from revmax_spark.inputs.columns import ExpectedColumns, name_key
from revmax_spark.inputs.faults import Faults, counted, refuse_rows, shown
from revmax_spark.inputs.sources.any_source import open_table
from revmax_spark.inputs.table import Batch, Places, Table, Where, in_parallel, joined, whereabouts
from revmax_spark.inputs.text.dialect import is_amount
from revmax_spark.inputs.unread_columns import watched
from revmax_spark.inputs.values.currencies import check_one_currency
from revmax_spark.inputs.values.distinct import coded, distinct_ids, first_places, joined_codes
from revmax_spark.inputs.values.ids import checked_ids
from revmax_spark.inputs.values.numbers import amounts
from revmax_spark.inputs.values.times import DAY, NO_FORM, moment, optional_times, unlike, with_days, written
from revmax_spark.memory import release_memory
from revmax_spark.model.actions import TimeForm
from revmax_spark.model.arrays import Array
from revmax_spark.settings.inputs import ReadingOptions

_DELIVERED = ExpectedColumns("delivered", ("advertiser", "user"), ("incentive", "night", "time"))
_BLANK = ("incentive",)
_STRAY_DAYS = 300
NO_NIGHT = -1
UNUSED_TIMES = "did not use the times."
"""How the warning begins that says why."""


@dataclass(frozen=True)
class Feed:
    """The rows of --delivered, checked but not yet matched to the graph and the sheet."""

    table: Table
    where: Where
    advertisers: pa.DictionaryArray
    users: pa.DictionaryArray
    incentives: Array
    """NaN where the user was no seed."""
    nights: Array
    """Each row's place among `night_values`, or NO_NIGHT. Without nights, all are 0."""
    night_values: Array
    """The table's nights, ascending: their numbers, or the seconds since 1970 at which their days begin."""
    dates: Array | None
    """Each row's night in seconds since 1970, if the nights are dates. NaN for a blank."""
    times: Array | None
    """In seconds since 1970, if there is a usable column. NaN for a blank."""
    now: float | None
    """--now, or else the latest time."""


def _parsed(role: str, column: pa.Array, where: Where) -> Any:
    """One column of a batch. A column of few values is only coded, so that each value is parsed once."""
    try:
        if role == "user":
            return checked_ids(column, "the user", where)
        return optional_times(column, where)[0] if role == "time" else coded(column)
    except InputError as error:
        return error
    except pa.ArrowNotImplementedError:
        raise InputError(f"{where(0)}: the {role} is of type {column.type}. Store it as text or numbers.") from None


def _pieces(table: Table, found: dict[str, int]) -> tuple[dict[str, list[Any]], Where]:
    """Each column's batches, as `_parsed` gives them. The text of ten million rows is never held at once."""

    def parse(batch: Batch) -> tuple[Places, list[Any]]:
        columns = dict(zip(found, batch.columns, strict=True))
        if "time" in found:
            columns["time"] = with_days(columns["time"], columns.get("night"))
        return batch.where, [_parsed(role, column, batch.where) for role, column in columns.items()]

    batches = list(in_parallel(parse, table.batches(list(found.values()))))
    pieces = {role: [columns[at] for _, columns in batches] for at, role in enumerate(found)}
    return pieces, whereabouts([places for places, _ in batches])


def _sound(pieces: list[Any]) -> list[Any]:
    for piece in pieces:
        if isinstance(piece, InputError):
            raise piece
    return pieces


def _nights(column: pa.Array, codes: Array, where: Where) -> tuple[Array, Array, Array | None]:
    """`Feed`'s nights, night_values and dates, from the distinct values and each row's place among them."""
    advice = "Write a number, or a date with the year first, such as 2024-01-31."
    times, forms = optional_times(column, where, "the night", advice)
    given, places = np.flatnonzero(forms != NO_FORM), np.full(len(column), NO_NIGHT, np.int32)
    dated = forms[given] == TimeForm.DATE
    refuse_rows(dated != dated[:1], lambda at: f"{where(given[at])}: the nights mix numbers and dates. Use one kind.")
    values, places[given] = np.unique(times[given] // DAY * DAY if dated.any() else times[given], return_inverse=True)
    return places[codes], values, times[codes] if dated.any() else None


def _times(pieces: list[Any], where: Where, table: Table, now: float | None) -> Array | None:
    """Only --now makes the column binding: a feed may have a `time` that means something else."""
    try:
        times = np.concatenate([np.zeros(0), *_sound(pieces)])
    except InputError as error:
        if now is not None:
            raise
        table.warnings.append(f"{UNUSED_TIMES} {error.problems[0]}")
        return None
    if now is not None and (times > now).any():
        row = int(np.nanargmax(times))
        raise InputError(
            f"{table.label} has {counted(int((times > now).sum()), 'time')} after --now, {written(now)}. The latest is "
            f"{written(times[row])} ({where(row)}). A time without a zone is UTC. Pass a later --now, or none."
        )
    if now is not None and (odd := unlike(times, now)).any():
        row = int(odd.argmax())
        table.warnings.append(
            f"the time {written(times[row])} ({where(row)}) is so long before --now, {written(now)}, that nothing "
            "from it counts as in flight. A small number is read as seconds since 1970. Write both as dates"
        )
    return times


def _latest(times: Array, where: Where, table: Table) -> float:
    """It stands for --now, so one mistyped year would close every open try, and end every campaign that has an end."""
    latest = float(times[row := int(np.nanargmax(times))])
    if 2 * np.count_nonzero(times < latest - _STRAY_DAYS * DAY) >= np.count_nonzero(~np.isnan(times)):
        table.warnings.append(
            f"the latest time, {written(latest)} ({where(row)}), is over {_STRAY_DAYS} days after most others, and is "
            "taken for the time at which the table was cut. Correct it if it is mistyped"
        )
    return latest


def _warn_of_no_incentives(table: Table, found: dict[str, int]) -> None:
    """An unread column with amounts in only some rows looks just as the incentives would."""
    words = (
        "there is no column `incentive`, so nobody counts as a paid seed and no incentive counts as spent. "
        "Add it, or name it with --columns incentive=NAME"
    )
    for at, name in enumerate(table.names):
        cells = table.sampled(at)
        unread = at not in found.values() and name_key(name) not in table.harmless
        if unread and 0 < len(cells) < len(table.sample) and all(map(is_amount, cells)):
            remedy = f"Is it {shown(name)}? If not, pass --harmless {shown(f'delivered.{name}')}"
            table.doubts["incentive"] = f"{words}. {remedy}"
            return
    table.warnings.append(words)


def given_now(options: ReadingOptions) -> float | None:
    return None if options.now is None else moment(options.now, "--now")


def read_feed(options: ReadingOptions, spark: Any = None) -> Feed:
    """All that can be read and checked without the graph."""
    expected = _DELIVERED.renamed(options.columns)
    table = open_table(options.delivered, expected, options, spark)
    if not table.names:
        raise InputError(f"{table.label} is empty. Before the first night, give it the header advertiser,user.")
    if not table.has_header and any(any(row[2:]) for row in table.sample):
        raise InputError(f"{table.label} has no header line. Add one, such as advertiser,user,incentive,night.")
    bare = not table.has_header and len(table.names) == 2
    found = {"advertiser": 0, "user": 1} if bare else expected.locate(table)
    table = watched(table, found)
    pieces, where = _pieces(table, found)
    faults, (names, codes) = Faults(), joined_codes(pieces.pop("advertiser"))
    count, dates, times = len(codes), None, None
    incentives, nights, night_values = np.full(count, np.nan), np.zeros(count, np.int32), np.zeros(0)
    with faults.gathering():
        names = checked_ids(names, "the advertiser", first_places(codes, where))
        advertisers = pa.DictionaryArray.from_arrays(codes, names)
    with faults.gathering():
        users = joined(_sound(pieces.pop("user")))
        release_memory()
        users = distinct_ids(users)
    with faults.gathering():
        if "incentive" in found:
            cells, codes = joined_codes(pieces.pop("incentive"))
            paid = amounts({"incentive": cells}, first_places(codes, where), table, options.decimal, faults, _BLANK)
            incentives = paid["incentive"][codes]
    with faults.gathering():
        if "night" in found:
            cells, codes = joined_codes(pieces.pop("night"))
            nights, night_values, dates = _nights(cells, codes, first_places(codes, where))
    with faults.gathering():
        now = given_now(options)
        if "time" in found:
            times = _times(pieces.pop("time"), where, table, now)
    faults.raise_any()
    release_memory()
    check_one_currency(table, found)
    if count and "incentive" not in found:
        _warn_of_no_incentives(table, found)
    elif count > 1 and not np.isnan(incentives).any():
        followers_may_be_late = times is not None and incentives.all()
        (table.remarks if followers_may_be_late else table.warnings).append(
            "every row has an incentive, so each is a paid seed, even at 0. Leave the others blank"
        )
    if now is not None and count and times is None:
        table.warnings.append(
            "--now is given, but there is no column `time`, so the latest rows count as last night's. "
            "Add it, or pass --columns time=NAME"
        )
    if now is None and times is not None and not np.isnan(times).all():
        now = _latest(times, where, table)
    return Feed(table, where, advertisers, users, incentives, nights, night_values, dates, times, now)
