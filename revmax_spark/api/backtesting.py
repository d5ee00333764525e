"""`revmax_spark.backtest`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

from revmax_spark.api.calls import entry_point, options_of
from revmax_spark.api.tables import Path, Table
from revmax_spark.results import Backtest
from revmax_spark.settings.learning import BacktestOptions
from revmax_spark.spark import sql


@entry_point
def backtest(
    spark: sql.SparkSession | None,
    graph: Table | None = None,
    actions: Table | None = None,
    *,
    config: Path | None = None,
    undirected: bool = False,
    reverse: bool = False,
    header: bool | None = None,
    separator: str | None = None,
    columns: Mapping[str, str] | str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    where: Sequence[str] = (),
    harmless: Sequence[str] = (),
    master: str | None = None,
    spark_conf: Mapping[str, str | int | float | bool] | None = None,
    out: Path | None = None,
    max_topics: int = 10,
    max_delay: timedelta | str | None = None,
    work_dir: Path | None = None,
    split: datetime | str | float | Sequence[datetime | str | float] = (),
    first: int = 5,
) -> Backtest:
    """Learn from the log before a split, forecast each later item from its first actions, and judge the forecasts.

    Example:
        actions = [(user, item, 100 * item + at) for item in range(9) for at, user in enumerate(["ann", "bob", "cy"])]
        tested = revmax_spark.backtest(spark, [("ann", "bob"), ("bob", "cy")], actions, split=600, first=2)
        print(tested.to_pandas())

    Args:
        spark: A Spark session, or None to find or start one as the command does.
        graph: Arcs `src, dst`, where src influences dst; then nothing, `p`, or `p_<topic>`.
        actions: Table `user, item, time` with an optional `topic`.
        config: A TOML file with any of these options. Keywords win over it.
        undirected: Each line is two arcs.
        reverse: Each line reads follower, followee.
        header: Whether the graph's first line is a header or a count line, not an arc. Default: detected.
        separator: What separates the graph's columns: a character, `tab` or `space`. Default: detected.
        columns: Your tables' names for our columns, such as `{"src": "Author", "budget": "Spend"}`.
        encoding: The code page of any text file that is not Unicode, such as `cp1251`.
        sheet: The sheet to read where several in a workbook would fit.
        where: Keep only a table's rows that have, or lack, certain values: `delivered.status=approved|paid` or
            `graph.deleted!=true`.
        harmless: Columns that look as if they changed what a row means, and do not: `delivered.status`.
        master: A Spark master, or `sc://host` for Spark Connect. Default: the running session or spark-submit's master,
            else `local[*]`.
        spark_conf: Spark properties for a session that this job starts. In TOML, the table `[spark_conf]`.
        out: The folder for the forecasts, their summary and the page. None publishes nothing, whatever `config` says.
        max_topics: Keep this many topics, those with most actions, and pool the rest as `other`.
        max_delay: An exposure succeeds only if the follower acts within this time: `90s`, `15m`, `12h`, `30d`. Default:
            no limit.
        work_dir: Where the graph and working files are kept; the driver and all executors must see it. Default: `_work`
            in `out`, or without that a temporary folder.
        split: Learn from the actions before this time, and forecast the items that start from then on. Several are
            tested one by one. Default: three, with 40%, 60% and 80% of the items before them.
        first: A forecast sees this many of an item's actions.

    Returns:
        The forecasts, with their figures beside those of a baseline that ignores the graph.
    """
    options = options_of(BacktestOptions, locals())
    from revmax_spark.commands.backtest import run_backtest

    return run_backtest(options, spark)
