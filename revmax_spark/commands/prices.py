"""What each user costs each advertiser: a price from the costs table, or one that a rule derives from their spread."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from revmax_spark.commands.job import Job
from revmax_spark.errors import option
from revmax_spark.kernels.pricing.precision import default_precision
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.figures import PriceFigures
from revmax_spark.model.incentives import MODELS, Columns, Incentives, SharedColumns, TableColumns
from revmax_spark.model.problem import Ad, Seeds
from revmax_spark.settings.allocation import PricingOptions
from revmax_spark.workdir.spread_store import SampledSpreads, sampled_spreads


def spreads_table(job: Job) -> Columns | None:
    return None if job.tables.spreads is None else TableColumns(job.tables.spreads, job.graph.users)


def spread_precision(job: Job, options: PricingOptions) -> float:
    return options.spread_precision or default_precision(job.graph.users)


def incentives_of(job: Job, options: PricingOptions, ads: Sequence[Ad]) -> Incentives:
    """Return every user's price for each ad: from the costs table if there is one, and otherwise from their spread."""
    least = options.min_incentive
    step = options.round_incentives
    if job.tables.costs is not None:
        return Incentives(TableColumns(job.tables.costs, job.graph.users), least=least, step=step)
    with job.stopwatch.stage("price"):
        return Incentives(_spreads(job, options, ads), options.incentives, options.alpha, least, step)


def _spreads(job: Job, options: PricingOptions, ads: Sequence[Ad]) -> Columns:
    """Return the spreads to price users by. Sampled spreads ignore audiences and the feed, to keep fees stable."""
    if (table := spreads_table(job)) is not None:
        return table
    if options.spreads == "out-degree":
        return SharedColumns([np.maximum(job.graph.out_degrees(), 1.0)], [0] * len(ads))
    diffusions = [_priced_diffusion(ad) for ad in ads]
    return sampled_spreads(job.snapshot, job.executors, job.samples, diffusions, spread_precision(job, options))


def _priced_diffusion(ad: Ad) -> Diffusion:
    return Diffusion(ad.diffusion.mixture, seed_strength=ad.diffusion.seed_strength)


def spread_readers(incentives: Incentives, ads: Sequence[Ad]) -> dict[Diffusion, Callable[[], Array]]:
    """Return a lazy getter of all users' spreads for each diffusion sampled for pricing, or {} if none was sampled."""
    if not isinstance(incentives.basis, SampledSpreads):
        return {}
    return {_priced_diffusion(ad): partial(incentives.basis.of, a) for a, ad in enumerate(ads)}


@dataclass(frozen=True)
class Fees:
    """The spreads from which the chosen seeds' fees were computed, with summary figures and alerts on their precision.

    `spreads` has one entry for each seed, in order of ad, and `errors` has its relative sampling error. Both are NaN if
    the fee was not computed from a spread. The error is also NaN if the spread was not sampled.
    """

    spreads: Array
    errors: Array
    figures: PriceFigures
    alerts: list[Alert]


def fees_of(job: Job, options: PricingOptions, incentives: Incentives, seeds: Sequence[Seeds]) -> Fees:
    """Return `Fees`: the spread behind each seed's fee, and its sampling error. `seeds` has a list for each ad."""
    basis = "costs" if job.tables.costs else "spreads table" if job.tables.spreads else options.spreads
    by_ad = [_spreads_and_errors(incentives, a, hired, basis != "costs") for a, hired in enumerate(seeds)]
    spreads, errors = np.concatenate(by_ad, axis=1)
    if not isinstance(incentives.basis, SampledSpreads):
        return Fees(spreads, errors, PriceFigures(basis), [])
    precision = spread_precision(job, options)
    known = ~np.isnan(errors)
    figures = PriceFigures(
        basis,
        precision,
        float(np.sqrt(np.mean(errors[known] ** 2))) if known.any() else None,
        _fee_error(incentives.model, spreads[known], errors[known]),
        max(estimate.shared_error for estimate in incentives.basis.estimates),
    )
    return Fees(spreads, errors, figures, list(_alerts(job, incentives.basis)))


def _spreads_and_errors(incentives: Incentives, a: int, seeds: Seeds, follow_spreads: bool) -> Array:
    """Return a (2, seeds) array: the spread behind each of ad `a`'s fees, and its relative error. NaN where unknown."""
    rows = np.full((2, len(seeds)), np.nan)
    if not len(seeds) or not follow_spreads:
        return rows
    by_rule = incentives.of(a)[seeds.users] == seeds.incentives  # A commitment may have been agreed otherwise.
    users = seeds.users[by_rule]
    rows[0, by_rule] = incentives.spreads_behind(a)[users]
    if isinstance(incentives.basis, SampledSpreads):
        estimate = incentives.basis.estimates[a]
        rows[1, by_rule] = estimate.shared_error if incentives.model == "constant" else estimate.errors()[users]
    return rows


def _fee_error(model: str, spreads: Array, errors: Array) -> float | None:
    """Return the relative rise in total fees if every spread rose by its relative error, or None if the total is 0."""
    fees = MODELS[model](spreads).sum()
    return float(MODELS[model](spreads * (1 + errors)).sum() / fees - 1) if fees > 0 else None


def _alerts(job: Job, sampled: SampledSpreads) -> Iterator[Alert]:
    for advertiser, estimate in zip(job.tables.advertisers, sampled.estimates, strict=True):
        if not estimate.is_precise:
            words = (
                f"The spreads behind the fees of {advertiser.name!r} are off by about {estimate.error:.1%} each, and "
                f"by {estimate.shared_error:.1%} all together, because sampling stopped at its limit. Its creators may "
                f"be paid a little more or less than the rule says. To sample longer, lower "
                f"{option('spread_precision')}."
            )
            yield Alert(Code.FEE_ERROR, words, advertiser.name)
