"""`revmax_spark.check`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Literal

from revmax_spark.api.calls import entry_point, options_of
from revmax_spark.api.tables import Path, Table
from revmax_spark.results import InputCheck
from revmax_spark.settings.allocation import CheckOptions
from revmax_spark.spark import sql


@entry_point
def check(
    spark: sql.SparkSession | None,
    graph: Table | None = None,
    advertisers: Table | None = None,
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
    spreads: Table = "sampled",
    costs: Table | None = None,
    exclude: Table | None = None,
    committed: Table | None = None,
    delivered: Table | None = None,
    now: datetime | str | float | None = None,
    declined: Table | None = None,
    acceptance: float | Table | None = None,
    audiences: Table | None = None,
    topic_weights: Table | None = None,
    decimal: Literal["point", "comma"] | None = None,
    master: str | None = None,
    spark_conf: Mapping[str, str | int | float | bool] | None = None,
    delay: timedelta | str | None = None,
    strength_spread: float | None = None,
    seed_strength: float | None = None,
) -> InputCheck:
    """Say how the inputs are understood, without allocating. Only Spark's own tables need a session.

    Example:
        sheet = [{"advertiser": "tea", "remaining": 3.5, "cpe": 1.0}]
        found = revmax_spark.check(None, [("ann", "bob"), ("ann", "cy")], sheet, columns={"budget": "remaining"})
        print(found.summary["graph"]["users"], found.summary["advertisers"])

    Args:
        spark: A Spark session, or None to find or start one as the command does.
        graph: Arcs `src, dst`, where src influences dst; then nothing, `p`, or `p_<topic>`.
        advertisers: Table `advertiser, budget, cpe`, with `topic_<topic>` columns, `max_seeds`, `nights_left`,
            `rival_group`, `shown_to`, `pays_for` and `ends` if needed.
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
        spreads: Where a user's spread alone comes from: `sampled`, `out-degree`, or a table `user, spread` with an
            optional `advertiser`.
        costs: Agreed prices instead of a model: `user, incentive` with an optional `advertiser`. Unlisted users cannot
            be seeds.
        exclude: Users who are never seeds: `user` with an optional `advertiser`.
        committed: An earlier allocation whose seeds and incentives stand.
        delivered: What has happened so far: a row `advertiser, user` for each engagement, with `incentive` filled for
            paid seeds and an optional `time` or `night`.
        now: When `delivered` was cut. Default: its latest time.
        declined: Offers that were refused, expired or never posted: `advertiser, user`. None is made again.
        acceptance: The chance that an offer is taken up: a number from 0 to 1, or a table `user, acceptance` with an
            optional `advertiser`. Default: estimated from the paid seeds and `declined`, else 1.
        audiences: Table `audience, user`, for the sheet's columns `shown_to` and `pays_for`.
        topic_weights: Mixtures in a file of their own: one line of weights an advertiser, without a header.
        decimal: The decimal mark, for amounts such as 1.500 that can be read two ways. Default: detected.
        master: A Spark master, or `sc://host` for Spark Connect. Default: the running session or spark-submit's master,
            else `local[*]`.
        spark_conf: Spark properties for a session that this job starts. In TOML, the table `[spark_conf]`.
        delay: The median time from a user's engagement to a follower's, as expected before there is evidence: `90s`,
            `15m`, `12h`, `2d`. The feed corrects it. Default: the learnt graph's, else none.
        strength_spread: The standard deviation of ln(strength) among ads, around `strength` or 1. Default: the learnt
            graph's, else 0.
        seed_strength: A paid seed's own tries are this many times as likely as the graph says, up to certainty. It
            counts in sampled spreads. Default: the learnt graph's, else 1.

    Returns:
        What was read. Inputs that cannot be used raise one `InputError`, which lists their problems.
    """
    options = options_of(CheckOptions, locals())
    from revmax_spark.commands.input_check import run_check

    return run_check(options, spark)
