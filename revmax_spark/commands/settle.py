"""The command `settle`: bill one period from the feed and the previous settlement, and write its invoices."""

from typing import Any

from revmax_spark.commands.setup import open_setup
from revmax_spark.errors import InputError, option
from revmax_spark.inputs.sources.any_source import is_path
from revmax_spark.inputs.values.times import last_moment, written
from revmax_spark.report.statement import render_statement
from revmax_spark.results import Settlement
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.settlement import folder
from revmax_spark.settlement.books import close_books
from revmax_spark.settlement.feed import BillableFeed, read_billable_feed
from revmax_spark.settlement.ledger import Ledger
from revmax_spark.spark import sql
from revmax_spark.storage import Location


def run_settlement(options: SettleOptions, spark: "sql.SparkSession | None" = None) -> Settlement:
    out = Location.of(options.out) if options.out else None
    if out:
        _check_out(out, options)
    previous = _previous(options)
    through = None if options.through is None else last_moment(options.through, "through")
    if _is_before(through, previous.through):
        raise InputError(
            f"{option('through', options.through)} is before the end of {option('previous')}, which is "
            f"{written(previous.through or 0)}. What was invoiced stands, so give that time or a later one. If that "
            "end was a mistake, first settle that period again, into the same folder."
        )
    with open_setup(options, spark) as setup:
        feed = read_billable_feed(options, through, setup.reader)
        previous.check_sequel(feed)
        if out:
            _check_replacement(out, feed, previous, options, setup.reader)
    books = close_books(feed, previous)
    summary = folder.summary_of(books)
    if out:
        pages = {account.terms.name: render_statement(account, books.period, feed.money) for account in books.accounts}
        folder.write_settlement(out, books, summary, pages)
    return Settlement(summary, books.tables, out, spark)


def _is_before(time: float | None, other: float | None) -> bool:
    return time is not None and other is not None and time < other


def _previous_folder(path: str) -> Location:
    place = Location.of(path)
    return place.parent if place.name == folder.SUMMARY else place


def _previous(options: SettleOptions) -> Ledger:
    if options.previous is None:
        return Ledger()
    place = _previous_folder(options.previous)
    if ledger := folder.ledger_in(place):
        return ledger
    raise InputError(
        f"{option('previous')} is {place}, which has no {folder.SUMMARY}, so what was invoiced before is unknown. "
        f"Give the folder that the last settlement had as its {option('out')}."
    )


def _check_out(out: Location, options: SettleOptions) -> None:
    address = out.real_address
    for name in ("advertisers", "delivered", "audiences"):
        if is_path(source := getattr(options, name)):
            source = Location.of(source).real_address
            if folder.FILE_NAMES.fullmatch(source.removeprefix(f"{address}/")) or f"{address}/".startswith(
                f"{source}/"
            ):
                raise InputError(f"{option('out')} is {out}, so it would write into {option(name)}. Choose another.")
    if options.previous and _previous_folder(options.previous).real_address == address:
        raise InputError(
            f"{option('out')} and {option('previous')} are both {out}, so the last period's invoices would be lost. "
            "Give each period its own folder."
        )
    out.require_writable(option("out"))


def _check_replacement(out: Location, feed: BillableFeed, previous: Ledger, options: SettleOptions, spark: Any) -> None:
    """Refuse to overwrite a settlement in `out` if it ends before `previous` does, or has rows that `feed` lacks."""
    if (replaced := folder.ledger_in(out)) is None:
        return
    if _is_before(replaced.through, previous.through):
        raise InputError(
            f"{out} holds the invoices of a period before {option('previous')}, which would be lost. Give each period "
            f"its own {option('out')}."
        )
    if options.through is not None and (replaced.through is None or _is_before(feed.through, replaced.through)):
        feed = read_billable_feed(options, None, spark)  # Rows that now wait for the next period are not lost.
    replaced.refuse_lost_rows(feed, f"choose another {option('out')}")
