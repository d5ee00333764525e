"""Estimating strength, delay and engagements in flight from the feed, and updating tonight's ads with the estimates."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.allocation.nights.belief import Belief, Priors, learn
from revmax_spark.allocation.nights.clock import DAY
from revmax_spark.allocation.nights.effects import FOLLOWERS
from revmax_spark.allocation.nights.forecast_errors import forecast_record, outcome_factors
from revmax_spark.allocation.nights.hindsight import Prediction, predictions
from revmax_spark.allocation.nights.in_flight import Tonight, with_in_flight
from revmax_spark.allocation.nights.observed import Engaged, Observed
from revmax_spark.allocation.nights.offers import Offers
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.commands.job import Job
from revmax_spark.inputs.reading import given_now
from revmax_spark.inputs.values.times import written
from revmax_spark.model.cascades import Simulator
from revmax_spark.model.diffusion import factor_rows_of
from revmax_spark.model.graph import Graph
from revmax_spark.model.incentives import SharedColumns
from revmax_spark.model.lessons import FeedEffects
from revmax_spark.model.problem import Ad, Problem, groups_of
from revmax_spark.model.traits import Traits
from revmax_spark.runs.summary import Conditions, DelayFigures
from revmax_spark.settings.allocation import CampaignOptions
from revmax_spark.settings.durations import seconds_in

_SCENARIOS = 32  # Posterior draws, at evenly spaced quantiles from the 2nd to the 98th percentile.
_SCENARIOS_UNDER_A_SPREAD = 512  # For the tails, if ads differ in strength. Cheap, as nothing is delivered yet.
_ARCS_OF_ENDED_ADS = 1 << 22
"""A night learns from ended bookings, newest first, until their engaged users have this many outgoing arcs.

The limit rises to half the running bookings' arcs, if that is more. This many take under a second, and cover some
hundred bookings of a thousand engagements.
"""
_NO_PRICES = SharedColumns([], [])


@dataclass(frozen=True)
class CampaignSoFar:
    """Tonight's ads, updated from the feed, and the estimates behind the update (`belief`), such as ad strength."""

    ads: list[Ad]
    belief: Belief
    offers: Offers | None
    predictions: dict[int, Prediction]
    conditions: Conditions
    graph: Graph

    def track_records(self) -> pa.Table:
        """Return a table of how persuasive each user in the feed has proved, as a factor with its 90% interval.

        It also counts the followers whom the user persuaded, the number expected, and the bookings behind the factor.
        """
        effects = self.belief.effects
        records = effects.records
        by_followers = effects.of_followers(self.graph.out_degrees()[records.users]) if len(records.users) else 1.0
        columns = {
            "user": self.graph.ids.take(pa.array(records.users, pa.int64())),
            "factor": by_followers * records.factors(),
            "factor_low": by_followers * records.evidence.quantiles(records.shape, 0.05),
            "factor_high": by_followers * records.evidence.quantiles(records.shape, 0.95),
            "successes": records.evidence.credit,
            "expected": records.evidence.expected / by_followers,
            "bookings": records.bookings,
        }
        return pa.table(columns).filter(pa.array((records.evidence.expected > 0) & (records.bookings > 0)))


def traits_of(job: Job, options: CampaignOptions) -> Traits:
    """Return the delay, strength spread and seed strength: each from the options if given, else the learnt graph's."""
    return (job.graph.traits or Traits()).overridden(*options.given_traits)


def campaign_so_far(
    job: Job,
    simulator: Simulator,
    options: CampaignOptions,
    modelled: Sequence[Ad],
    *,
    offers: Offers | None = None,
    ended: Sequence[Ad] = (),
    now: float | None = None,
    earlier: Sequence[Mapping[str, Any]] = (),
) -> CampaignSoFar:
    """Estimate strength, delay and engagements in flight from the feed, and return the `modelled` ads so updated.

    `offers` has each user's chance of accepting. `ended` has finished bookings, newest first, used only as evidence.
    `earlier` has earlier nights' forecasts, oldest first, under a run summary's keys.
    """
    traits = traits_of(job, options)
    priors = Priors(options.strength, traits.strength_spread or 0.0, traits.delay_seconds, traits.seed_strength or 1.0)
    nothing_yet = not any(ad.delivery.reach for ad in modelled)
    draws = _SCENARIOS_UNDER_A_SPREAD if priors.strength_spread and nothing_yet else _SCENARIOS
    with job.stopwatch.stage("learn"):
        observed = _observed(job, simulator, [*modelled, *_within_reach(job.graph, modelled, ended)])
        tonight = now or observed.now or given_now(options) or time.time()
        belief = learn(observed, priors, draws, options.random_seed)
        effects = belief.effects
        factor_rows = factor_rows_of(effects.of_users(job.graph.out_degrees())) if effects.tells_creators_apart else b""
        ads = Tonight(observed, belief, tonight, seconds_in(options.every) or DAY, factor_rows).ads(modelled)
        ads = with_in_flight(Simulations(simulator, Problem(job.graph.users, ads, _NO_PRICES)))
        loaded = [ad for ad, unloaded in zip(ads, belief.unloaded, strict=False) if not unloaded]
        record = forecast_record(earlier, [*loaded, *ended])
        for a, ad in enumerate(ads):
            acceptance = np.resize(offers.odds_factors(a), draws) if offers else ad.scenarios.acceptance
            scenarios = replace(ad.scenarios, acceptance=acceptance, outcome=outcome_factors(record, draws, a))
            ads[a] = replace(ad, scenarios=scenarios)
        as_modelled = Simulations(simulator, Problem(job.graph.users, modelled, _NO_PRICES))
        predicted = predictions(as_modelled, belief, factor_rows, tonight)
    belief = replace(belief, strengths=belief.strengths[: len(ads)], censuses=belief.censuses[: len(ads)])
    conditions = Conditions(
        strength_basis=belief.strength_basis,
        strength_spread=priors.strength_spread,
        seed_strength=priors.seed_strength,
        delay=DelayFigures(belief.delay.median, belief.delay.p90, belief.delay_basis),
        now=None if observed.now is None else written(observed.now),
        graph=job.graph.counts(),
        learnt=_effects_in_figures(belief, ads),
        forecast_record=record,
    )
    return CampaignSoFar(ads, belief, offers, predicted, conditions, job.graph)


def _effects_in_figures(belief: Belief, ads: Sequence[Ad]) -> FeedEffects:
    return FeedEffects(
        track_records=belief.effects.records.shape < np.inf,
        paid_factor=belief.effects.paid_factor,
        fading_per_day=belief.effects.fading_per_day,
        followers_power=float(belief.effects.slopes[FOLLOWERS]) or 0.0,
        organic_per_day=DAY * sum(float(belief.outside.organic[a]) for a, ad in enumerate(ads) if not ad.ended),
        strangers=belief.outside.strangers,
    )


def _within_reach(graph: Graph, running: Sequence[Ad], ended: Sequence[Ad]) -> Sequence[Ad]:
    """Return the newest `ended` bookings to learn from, stopping at the cost limit `_ARCS_OF_ENDED_ADS`."""
    if not ended:
        return ()
    followers = graph.out_degrees()
    most = max(_ARCS_OF_ENDED_ADS, sum(int(followers[ad.delivery.users].sum()) for ad in running) // 2)
    arcs = np.cumsum([followers[ad.delivery.users].sum() for ad in ended])
    return ended[: int(np.searchsorted(arcs, most)) + 1]


def _observed(job: Job, simulator: Simulator, ads: Sequence[Ad]) -> Observed:
    engaged = [
        Engaged(
            users=ad.delivery.users,
            paid=ad.delivery.seeded,
            out_arcs=partial(simulator.out_arcs, ad.delivery.users, ad.diffusion),
            times=ad.delivery.times,
            nights=ad.delivery.nights,
            ended_at=ad.advertiser.ends if ad.ended else None,
            size=max(ad.advertiser.budget / ad.cpe, 1.0),
            starts=ad.advertiser.starts,
        )
        for ad in ads
    ]
    now = job.tables.delivered.now if job.tables.delivered else None
    return Observed(engaged, groups_of([ad.advertiser for ad in ads]), job.graph.users, now)
