"""`revmax_spark.settle`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

from revmax_spark.api.calls import entry_point, options_of
from revmax_spark.api.tables import Path, Table
from revmax_spark.results import Settlement
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.spark import sql


@entry_point
def settle(
    spark: sql.SparkSession | None,
    advertisers: Table | None = None,
    delivered: Table | None = None,
    *,
    config: Path | None = None,
    columns: Mapping[str, str] | str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    where: Sequence[str] = (),
    harmless: Sequence[str] = (),
    master: str | None = None,
    spark_conf: Mapping[str, str | int | float | bool] | None = None,
    audiences: Table | None = None,
    decimal: Literal["point", "comma"] | None = None,
    exact_ids: bool = False,
    out: Path | None = None,
) -> Settlement:
    """Work out the invoices and payouts, exact to the cent. It needs no graph, and only Spark's tables need a session.

    Example:
        feed = [("tea", "ann", 0.25), ("tea", "bob", None), ("tea", "cy", None)]
        settled = revmax_spark.settle(None, [("tea", 3.0, 1.0)], feed)
        print(settled.to_pandas(), settled.to_pandas("payouts"))

    Args:
        spark: A Spark session, or None to find or start one as the command does.
        advertisers: Table `advertiser, budget, cpe`, with `topic_<topic>` columns, `max_seeds`, `nights_left`,
            `rival_group`, `shown_to`, `pays_for` and `ends` if needed.
        delivered: What has happened so far: a row `advertiser, user` for each engagement, with `incentive` filled for
            paid seeds and an optional `time` or `night`.
        config: A TOML file with any of these options. Keywords win over it.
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
        decimal: The decimal mark, for amounts such as 1.500 that can be read two ways. Default: detected.
        exact_ids: Ids that differ only by case, dashes or the like are different users.
        out: A folder for the invoices, payouts and statements. None publishes nothing, whatever `config` says.

    Returns:
        The invoices and payouts. Rows that are in doubt raise an `InputError`, or are set apart.
    """
    options = options_of(SettleOptions, locals())
    from revmax_spark.commands.settle import run_settlement

    return run_settlement(options, spark)
