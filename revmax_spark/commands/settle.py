"""Closing a campaign."""

from revmax_spark.commands.job import open_setup
from revmax_spark.errors import InputError
from revmax_spark.inputs.sources.any_source import is_path
from revmax_spark.report.statement import render_statement
from revmax_spark.results import Settlement
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.settlement import folder
from revmax_spark.settlement.books import close_books
from revmax_spark.settlement.invoices import invoice_table
from revmax_spark.spark import sql
from revmax_spark.storage import Location


def _check_out(out: Location, options: SettleOptions) -> None:
    ours = {(out / name).address for name in (*folder.TABLE_FILES, folder.SUMMARY)}
    for option in ("advertisers", "delivered", "audiences"):
        if is_path(source := getattr(options, option)):
            address = Location.of(source).address.rstrip("/")
            if address in ours or f"{out.address}/".startswith(f"{address}/"):
                raise InputError(f"--out is {out}, so it would write into --{option}. Choose another folder.")
    out.require_writable("--out")


def run_settlement(options: SettleOptions, spark: "sql.SparkSession | None" = None) -> Settlement:
    if out := Location.of(options.out) if options.out else None:
        _check_out(out, options)
    with open_setup(options, spark) as setup:
        books = close_books(options, setup.reader)
    summary = folder.summary_of(books)
    if out:
        pages = ((each.advertiser.name, render_statement(each, books.through)) for each in books.accounts)
        folder.write_settlement(out, books, summary, pages)
    invoices = invoice_table([account.invoice for account in books.accounts])
    return Settlement(
        summary, {"invoices": invoices, "payouts": books.payouts, "set_apart": books.set_apart}, out, spark
    )
