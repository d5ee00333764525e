"""`revmax_spark.compare`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Literal

from revmax_spark.api.calls import entry_point, options_of
from revmax_spark.api.tables import Path, Table
from revmax_spark.results import Comparison
from revmax_spark.settings.allocation import Algorithm, IncentiveModel
from revmax_spark.settings.comparison import CompareOptions
from revmax_spark.spark import sql


@entry_point
def compare(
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
    work_dir: Path | None = None,
    partitions: int | None = None,
    random_seed: int = 1,
    incentives: IncentiveModel = "linear",
    alpha: float = 0.2,
    spread_precision: float | None = None,
    min_incentive: float = 0.0,
    round_incentives: float | None = None,
    confidence: float = 0.999,
    delay: timedelta | str | None = None,
    strength_spread: float | None = None,
    seed_strength: float | None = None,
    strength: float | None = None,
    window: int | None = None,
    epsilon: float = 0.1,
    ell: float = 1.0,
    refined_budget: bool = True,
    tolerance: float = 0.005,
    certificate: Literal["auto", "exact", "simulation"] = "auto",
    max_sets: int | None = None,
    max_seeds: int | None = None,
    out: Path | None = None,
    algorithms: Sequence[Algorithm] = ("cost-sensitive", "cost-agnostic", "pagerank-gr", "pagerank-rr"),
    incentive_models: Sequence[IncentiveModel] = (),
    alphas: Sequence[float | str] = (),
    windows: Sequence[int | Literal["all"]] = (),
    advertiser_counts: Sequence[int] = (),
    budgets: Sequence[float] = (),
    share_samples: bool = True,
) -> Comparison:
    """Run several algorithms on the same inputs, with sweeps, and judge them all on one independent sample.

    Example:
        graph = [("ann", "bob", 0.9), ("ann", "cy", 0.5), ("bob", "dee", 0.5)]
        advertisers = {"tea": {"budget": 3.5, "cpe": 1.0}}
        comparison = revmax_spark.compare(spark, graph, advertisers, algorithms=["cost-sensitive", "pagerank-gr"])
        print(comparison.to_pandas()[["algorithm", "revenue", "seeds"]])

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
        work_dir: Where snapshots and samples are kept; the driver and all executors must see it. Default: `_work` under
            `out`, or without that a temporary folder.
        partitions: Spark partitions for each pass. It never changes a result. Default: by the work.
        random_seed: The same inputs and random seed give the same result.
        incentives: With s a user's spread alone: `linear` alpha * s, `constant` alpha * mean s, `sublinear` alpha * ln
            s, `superlinear` alpha * s^2.
        alpha: The scale of the incentives.
        spread_precision: The relative error that sampled spreads may have: their root mean square is at most half of
            it. They are made more precise where fair fees need that. Default: 0.05, and 0.1 on a large graph.
        min_incentive: A lower incentive is raised to this.
        round_incentives: Every price is rounded up to a multiple of this, such as 0.01, before the choice.
        confidence: The probability that all budgets hold together.
        delay: The median time from a user's engagement to a follower's, as expected before there is evidence: `90s`,
            `15m`, `12h`, `2d`. The feed corrects it. Default: the learnt graph's, else none.
        strength_spread: The standard deviation of ln(strength) among ads, around `strength` or 1. Default: the learnt
            graph's, else 0.
        seed_strength: A paid seed's own tries are this many times as likely as the graph says, up to certainty. It
            counts in sampled spreads. Default: the learnt graph's, else 1.
        strength: A factor on every probability; a product above 1 is certainty. Prices do not change. Default:
            estimated from what was delivered, else 1.
        window: `cost-sensitive` and `ti-csrm` choose among only this many users of largest gain.
        epsilon: The accuracy of `ti-csrm` and `ti-carm`.
        ell: `ti-csrm` and `ti-carm` fail with probability users^-ell.
        refined_budget: `ti-csrm` and `ti-carm` hold back the paper's margin of error.
        tolerance: The share of each budget that the certificate's margin may take.
        certificate: `exact` certifies on RR sets, and `simulation` on forward runs. `auto` takes the first if the sets
            that it needs are cheap and allowed.
        max_sets: The most RR sets in any one pool but that for prices, rounded up to a block of 4,096 or more. Default:
            by the work.
        max_seeds: The most seeds for an advertiser without a cap of its own.
        out: The folder that holds the runs. None publishes nothing, whatever `config` says.
        algorithms: The algorithms to compare. Choose from `cost-sensitive`, `cost-agnostic`, `ti-csrm`, `ti-carm`,
            `pagerank-gr`, `pagerank-rr`.
        incentive_models: Sweep these incentive models. Choose from `linear`, `constant`, `sublinear`, `superlinear`.
        alphas: Sweep these alphas. `0.2` is for every model swept, and `constant:8` for that model alone.
        windows: Sweep these windows; `all` is no window.
        advertiser_counts: Sweep the number of advertisers: the sheet's first rows, repeated if it has too few.
        budgets: Sweep these budgets, given to everybody.
        share_samples: Let the points reuse each other's RR sets. Turn it off for times that include all sampling.

    Returns:
        A row for each algorithm at each point of the sweeps, and the plots.
    """
    options = options_of(CompareOptions, locals())
    from revmax_spark.commands.compare import run_comparison

    return run_comparison(options, spark)
