"""The `backtest` command: forecast the cascades in a platform's action log, and score the forecasts against the log."""

import json
from typing import TYPE_CHECKING

import pyarrow as pa

from revmax_spark.backtesting.backtester import backtest
from revmax_spark.backtesting.outcome import Outcome
from revmax_spark.commands.log_job import open_log_job, refuse_changing_inputs
from revmax_spark.errors import InputError, option
from revmax_spark.inputs.values.ids import as_integers
from revmax_spark.inputs.values.times import time_column
from revmax_spark.report.backtest_page import render_backtest
from revmax_spark.report.backtest_words import warnings_of
from revmax_spark.report.learnt_graph import doubts_about_rows, timestamp
from revmax_spark.results import Backtest
from revmax_spark.runs.table_files import parquet_bytes
from revmax_spark.settings.learning import BacktestOptions
from revmax_spark.storage import Location

if TYPE_CHECKING:
    from revmax_spark.spark.sql import SparkSession

_FILES = "forecasts.parquet", "report.html", "summary.json"


def _check_out(out: Location, options: BacktestOptions) -> None:
    """Refuse an `--out` that is unwritable, would change an input, or holds another command's report or summary."""
    for name in _FILES:
        refuse_changing_inputs(out / name, options)
    out.require_writable(option("out"))
    if (there := [name for name in _FILES if (out / name).exists()]) and _FILES[0] not in there:
        raise InputError(
            f"{option('out')} is {out}, which holds a {there[0]} that is not a backtest's. Choose another."
        )


def run_backtest(options: BacktestOptions, spark: "SparkSession | None" = None) -> Backtest:
    splits = sorted({int(time_column(pa.array([text]), lambda _: option("split"))[0][0]) for text in options.split})
    if out := Location.of(options.out) if options.out else None:
        _check_out(out, options)
    with open_log_job(options, spark, out) as job:
        log = job.learner.log
        outcome = Outcome(backtest(job.learner, splits, options.first, timestamp))
        entries = {"first": options.first, "end": timestamp(log.end), "counts": log.counts}
        entries |= outcome.entries(timestamp)
        summary = job.summary(entries, [*warnings_of(entries), *doubts_about_rows(log.counts)])
        table = outcome.table()
        page = render_backtest(summary)
        if (numbers := as_integers(table["item"].combine_chunks())) is not None:
            table = table.set_column(0, "item", numbers)
        if out:
            contents = parquet_bytes(table), page.encode(), json.dumps(summary, indent=2, allow_nan=False).encode()
            for name, content in zip(_FILES, contents, strict=True):
                (out / name).write(content, durable=True)
        return Backtest(table, summary, out, spark, page)
