"""`revmax_spark.rehearse`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Literal

from revmax_spark.api.calls import entry_point, options_of
from revmax_spark.api.tables import Path, Table
from revmax_spark.results import Rehearsal
from revmax_spark.settings.rehearsal import RehearseOptions
from revmax_spark.spark import sql


@entry_point
def rehearse(
    spark: sql.SparkSession | None,
    graph: Table | None = None,
    advertisers: Table | None = None,
    allocation: Table | None = None,
    *,
    config: Path | None = None,
    undirected: bool = False,
    reverse: bool = False,
    probability: str | float | None = None,
    header: bool | None = None,
    separator: str | None = None,
    columns: Mapping[str, str] | str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    where: Sequence[str] = (),
    harmless: Sequence[str] = (),
    master: str | None = None,
    spark_conf: Mapping[str, str | int | float | bool] | None = None,
    audiences: Table | None = None,
    committed: Table | None = None,
    topic_weights: Table | None = None,
    decimal: Literal["point", "comma"] | None = None,
    feed: Path | None = None,
    step: str = "1d",
    now: datetime | str | float | None = None,
    delay: timedelta | str | None = None,
    acceptance: float = 1.0,
    strength: float = 1.0,
    strength_spread: float | None = None,
    seed_strength: float | None = None,
    random_seed: int = 1,
) -> Rehearsal:
    """Make a run's offers in a simulated world, let time pass, and extend the feed. Files need no Spark.

    Example:
        arcs, sheet = [("ann", "bob"), ("bob", "cy")], [("tea", 3.0, 1.0)]
        night = revmax_spark.rehearse(None, arcs, sheet, [("tea", "ann", 0.25)], feed="rehearsal", delay="6h")
        print(night.now, night.engagements)

    Args:
        spark: A Spark session, or None to find or start one as the command does.
        graph: Arcs `src, dst`, where src influences dst; then nothing, `p`, or `p_<topic>`.
        advertisers: Table `advertiser, budget, cpe`, with `topic_<topic>` columns, `max_seeds`, `nights_left`,
            `rival_group`, `shown_to`, `pays_for` and `ends` if needed.
        allocation: The offers to make: a run, a folder of runs, or a table `advertiser, user, incentive`.
        config: A TOML file with any of these options. Keywords win over it.
        undirected: Each line is two arcs.
        reverse: Each line reads follower, followee.
        probability: `weighted-cascade` (1 / in-degree), a number, or a column's name or position. Default: the file's
            probabilities if it has them, else the weighted cascade.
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
        audiences: Table `audience, user`, for the sheet's columns `shown_to` and `pays_for`.
        committed: An earlier allocation whose seeds and incentives stand.
        topic_weights: Mixtures in a file of their own: one line of weights an advertiser, without a header.
        decimal: The decimal mark, for amounts such as 1.500 that can be read two ways. Default: detected.
        feed: The folder whose `delivered.csv` and `declined.csv` are written or extended.
        step: How much time passes: `12h`, `1d`, or `end` until everything has arrived.
        now: Play up to this time instead. A new rehearsal starts one step before.
        delay: The world's median delay: `15m`, `12h`, `2d`. Default: the learnt graph's, else none.
        acceptance: The share of the world's users who take up offers.
        strength: The world's tries are this many times as likely as modelled.
        strength_spread: The world's deviation of ln(strength). Default: the learnt graph's, else 0.
        seed_strength: The world's factor on a paid seed's tries. Default: the learnt graph's, else 1.
        random_seed: The same number gives the same world.

    Returns:
        The feed's files, the time at which it is cut, and what this call added.
    """
    options = options_of(RehearseOptions, locals())
    from revmax_spark.commands.rehearse import run_rehearsal

    return run_rehearsal(options, spark)
