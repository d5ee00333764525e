"""What each user costs each advertiser: agreed, or by the incentive model from spreads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from revmax_spark.allocation.spreads import SampledSpreads, default_spread_precision, spreads_pool
from revmax_spark.commands.job import Job
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.incentives import Columns, Incentives, SharedColumns, TableColumns
from revmax_spark.model.problem import Ad
from revmax_spark.settings.allocation import PricingOptions


def spreads_table(job: Job) -> Columns | None:
    return None if job.tables.spreads is None else TableColumns(job.tables.spreads, job.graph.users)


def spread_precision(job: Job, options: PricingOptions) -> float:
    return options.spread_precision or default_spread_precision(job.graph.users)


def price_figures(job: Job, options: PricingOptions) -> dict[str, Any]:
    """The `prices` entry of a summary."""
    basis = "costs" if job.tables.costs else "spreads table" if job.tables.spreads else options.spreads
    return {"basis": basis, "spread_precision": spread_precision(job, options) if basis == "sampled" else None}


def spreads_of(job: Job, options: PricingOptions, ads: Sequence[Ad]) -> Columns:
    """On the whole graph as modelled, whatever the strength, the audiences and whoever has engaged."""
    if (table := spreads_table(job)) is not None:
        return table
    if options.spreads == "out-degree":
        return SharedColumns([np.maximum(job.graph.out_degrees(), 1.0)], [0] * len(ads))
    own = [Diffusion(ad.diffusion.mixture, seed_strength=ad.diffusion.seed_strength) for ad in ads]
    distinct = list(dict.fromkeys(own))
    pools = [spreads_pool(job.samples, diffusion, spread_precision(job, options)) for diffusion in distinct]
    return SampledSpreads(job.samples.counts(pools), pools, list(map(distinct.index, own)))


def incentives_of(job: Job, options: PricingOptions, ads: Sequence[Ad]) -> Incentives:
    if job.tables.costs is not None:
        return Incentives(TableColumns(job.tables.costs, job.graph.users), least=options.min_incentive)
    with job.stopwatch.stage("price"):
        return Incentives(spreads_of(job, options, ads), options.incentives, options.alpha, options.min_incentive)
