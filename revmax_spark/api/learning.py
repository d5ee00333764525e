"""`revmax_spark.learn`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import timedelta

from revmax_spark.api.calls import entry_point, options_of
from revmax_spark.api.tables import Path, Table
from revmax_spark.results import Learning
from revmax_spark.settings.learning import LearnOptions
from revmax_spark.spark import sql


@entry_point
def learn(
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
) -> Learning:
    """Learn each arc's probability for each topic from an action log. With `out`, also write them as Parquet.

    Example:
        actions = [("ann", "kettle", "2024-05-01"), ("bob", "kettle", "2024-05-03"), ("ann", "mug", "2024-05-04")]
        learnt = revmax_spark.learn(spark, [("ann", "bob"), ("ann", "cy")], actions, max_delay="30d")
        print(learnt.to_pandas())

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
        out: The Parquet file for the learnt graph. None publishes nothing, whatever `config` says.
        max_topics: Keep this many topics, those with most actions, and pool the rest as `other`.
        max_delay: An exposure succeeds only if the follower acts within this time: `90s`, `15m`, `12h`, `30d`. Default:
            no limit.
        work_dir: Where the graph and working files are kept; the driver and all executors must see it. Default: `_work`
            beside `out`, or without that a temporary folder.

    Returns:
        The graph with its probabilities, which the other functions take as their `graph`.
    """
    options = options_of(LearnOptions, locals())
    from revmax_spark.commands.learn import run_learning

    return run_learning(options, spark)
