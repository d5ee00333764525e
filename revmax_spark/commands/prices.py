"""What each user costs each advertiser: agreed, or by the incentive model from spreads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.spreads import SampledSpreads, default_spread_precision, sampled_spreads, shortfall
from revmax_spark.commands.job import Job
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.figures import PriceFigures
from revmax_spark.model.incentives import MODELS, Columns, Incentives, SharedColumns, TableColumns
from revmax_spark.model.problem import Ad, Seeds
from revmax_spark.settings.allocation import PricingOptions
from revmax_spark.workdir.spread_store import SpreadStore


def spreads_table(job: Job) -> Columns | None:
    return None if job.tables.spreads is None else TableColumns(job.tables.spreads, job.graph.users)


def spread_precision(job: Job, options: PricingOptions) -> float:
    return options.spread_precision or default_spread_precision(job.graph.users)


def incentives_of(job: Job, options: PricingOptions, ads: Sequence[Ad]) -> Incentives:
    least, step = options.min_incentive, options.round_incentives
    if job.tables.costs is not None:
        return Incentives(TableColumns(job.tables.costs, job.graph.users), least=least, step=step)
    with job.stopwatch.stage("price"):
        return Incentives(_spreads(job, options, ads), options.incentives, options.alpha, least, step)


def _spreads(job: Job, options: PricingOptions, ads: Sequence[Ad]) -> Columns:
    """On the whole graph as modelled, whatever the strength, the audiences and whoever has engaged."""
    if (table := spreads_table(job)) is not None:
        return table
    if options.spreads == "out-degree":
        return SharedColumns([np.maximum(job.graph.out_degrees(), 1.0)], [0] * len(ads))
    own = [Diffusion(ad.diffusion.mixture, seed_strength=ad.diffusion.seed_strength) for ad in ads]
    return sampled_spreads(SpreadStore(job.snapshot, job.executors, job.samples), own, spread_precision(job, options))


@dataclass(frozen=True)
class Fees:
    """What the seeds' incentives follow from. The arrays run through all the lists, and have NaN for none."""

    spreads: Array
    errors: Array
    figures: PriceFigures
    alerts: list[Alert]


def fees_of(job: Job, options: PricingOptions, incentives: Incentives, seeds: Sequence[Seeds]) -> Fees:
    basis = "costs" if job.tables.costs else "spreads table" if job.tables.spreads else options.spreads
    sampled = incentives.basis if isinstance(incentives.basis, SampledSpreads) else None
    columns = [np.full((2, len(own)), np.nan) for own in seeds]
    for a, (own, (spreads, errors)) in enumerate(zip(seeds, columns, strict=True)):
        if len(own) and basis != "costs":
            ruled = incentives.of(a)[own.users] == own.incentives  # A commitment may have been agreed otherwise.
            spreads[ruled] = incentives.spreads_behind(a)[own.users[ruled]]
            if sampled and incentives.model == "constant":
                errors[ruled] = sampled.estimates[a].shared_error
            elif sampled:
                errors[ruled] = sampled.estimates[a].errors()[own.users[ruled]]
    spreads, errors = np.concatenate(columns, axis=1)
    if sampled is None:
        return Fees(spreads, errors, PriceFigures(basis), [])
    precision, known = spread_precision(job, options), ~np.isnan(errors)
    figures = PriceFigures(
        basis,
        precision,
        float(np.sqrt(np.mean(errors[known] ** 2))) if known.any() else None,
        _fee_error(incentives.model, spreads[known], errors[known]),
        max(own.shared_error for own in sampled.estimates),
    )
    return Fees(spreads, errors, figures, list(_alerts(job, sampled, precision)))


def _fee_error(model: str, spreads: Array, errors: Array) -> float | None:
    """How far the fees move, in all, if each spread is off by its error."""
    fees, raised = (MODELS[model](own) for own in (spreads, spreads * (1 + errors)))
    return float(raised.sum() / fees.sum() - 1) if fees.sum() > 0 else None


def _alerts(job: Job, sampled: SampledSpreads, precision: float) -> Iterator[Alert]:
    for own, estimate in zip(job.tables.advertisers, sampled.estimates, strict=True):
        if shortfall(estimate, precision) > 1:
            words = (
                f"The spreads behind the fees of {own.name!r} are off by about {estimate.error:.1%} each, and by "
                f"{estimate.shared_error:.1%} all together, since the sample reached its limit. Its seeds may not be "
                "paid what the rule says. A lower --spread-precision raises the limit."
            )
            yield Alert(Code.FEE_ERROR, words, own.name)
