"""What happened before tonight, what it teaches, and each ad as that leaves it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from revmax_spark.allocation.billing import Billing
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.nights.belief import Belief, Priors, learn
from revmax_spark.allocation.nights.hindsight import Prediction, predictions
from revmax_spark.allocation.nights.in_flight import ads_tonight, with_in_flight
from revmax_spark.allocation.nights.observed import Engaged, Observed
from revmax_spark.allocation.nights.offers import Offers, offers_as_answered, offers_as_expected
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.commands.job import Job
from revmax_spark.inputs.values.times import written
from revmax_spark.model.advertisers import Advertiser, UserRows
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.cascades import Simulator
from revmax_spark.model.delivery import Delivery
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.figures import InFlight, Outlook, SoFar
from revmax_spark.model.incentives import Columns, SharedColumns, TableColumns
from revmax_spark.model.problem import Ad, Problem, Seeds, groups_of
from revmax_spark.model.traits import Traits
from revmax_spark.runs.so_far import so_far
from revmax_spark.runs.summary import Conditions, DelayFigures
from revmax_spark.settings.allocation import CampaignOptions

_SCENARIOS = 32  # They are spaced evenly, so these span the 2nd to the 98th percentile.
_SCENARIOS_UNDER_A_SPREAD = 512  # Then the tails are what is asked for, and they are cheap: nothing is pending yet.
_NO_PRICES = SharedColumns([], [])


@dataclass(frozen=True)
class CampaignSoFar:
    ads: list[Ad]
    belief: Belief
    offers: Offers | None
    predictions: dict[int, Prediction]
    conditions: Conditions

    def so_far(self, a: int) -> SoFar:
        ad, strength, predicted = self.ads[a], self.belief.strengths[a], self.predictions.get(a)
        delivered = so_far(ad.delivery, ad.advertiser)["delivered"]
        strengths = strength.value, strength.low, strength.high
        return SoFar(
            delivered, ad.budget_left, *strengths, predicted.figures if predicted else None, ad.advertiser.rival_group
        )

    def outlook(self, a: int, measured: Measurement, billing: Billing, committed: Array) -> Outlook:
        ad, offered = self.ads[a], measured.seeds.acceptance[~np.isin(measured.seeds.users, committed)]
        acceptance = float(offered.mean()) if len(offered) else self.offers.usual(a) if self.offers else 1.0
        in_flight, own = InFlight(ad.in_flight, ad.cpe * ad.in_flight), ad.advertiser
        history = ad.delivery.history.entries(ad.cpe)
        return Outlook(
            in_flight, billing.forecast, acceptance, billing.reach, own.shown_to, own.pays_for, ad.ended, history
        )


def traits_of(job: Job, options: CampaignOptions) -> Traits:
    """As given, or else as the graph was learnt."""
    return (job.graph.traits or Traits()).overridden(*options.given_traits)


def modelled_ads(
    job: Job, options: CampaignOptions, advertisers: Sequence[Advertiser], nights_left: int = 1
) -> list[Ad]:
    """With what they have delivered, but still on their whole audiences at the model's strength."""
    delivered, seed_strength = job.tables.delivered, traits_of(job, options).seed_strength or 1.0
    now = time.time() if delivered is None or delivered.now is None else delivered.now
    deliveries, diffusions = delivered.advertisers if delivered else [Delivery()] * len(advertisers), {}
    for own in advertisers:
        if (key := (own.mixture, own.shown_to, own.pays_for)) not in diffusions:
            diffusions[key] = Diffusion.of(
                own.mixture, 1, seed_strength, _outside(job, own.shown_to), _outside(job, own.pays_for)
            )
    return [
        Ad(
            own,
            diffusions[own.mixture, own.shown_to, own.pays_for],
            Seeds(),
            done,
            own.nights_left or nights_left,
            own.ends is not None and own.ends <= now,
        )
        for own, done in zip(advertisers, deliveries, strict=True)
    ]


def _outside(job: Job, audience: str | None) -> Array | None:
    if audience is None:
        return None
    flags = np.ones(job.graph.users, np.bool_)
    flags[job.tables.audiences[audience]] = False
    return flags


def campaign_so_far(job: Job, simulator: Simulator, options: CampaignOptions, modelled: Sequence[Ad]) -> CampaignSoFar:
    traits, users = traits_of(job, options), job.graph.users
    priors = Priors(options.strength, traits.strength_spread or 0.0, traits.delay_seconds, traits.seed_strength or 1.0)
    draws = (
        _SCENARIOS
        if any(ad.delivery.reach for ad in modelled) or not priors.strength_spread
        else _SCENARIOS_UNDER_A_SPREAD
    )
    with job.stopwatch.stage("learn"):
        observed = _observed(job, simulator, modelled)
        belief, offers = learn(observed, priors, draws, options.random_seed), _offers(job, options, modelled, draws)
        ads = ads_tonight(modelled, observed, belief)
        if offers:
            doubts = [replace(ad.scenarios, acceptance=offers.odds_factors(a)) for a, ad in enumerate(ads)]
            ads = [replace(ad, scenarios=own) for ad, own in zip(ads, doubts, strict=True)]
        ads = with_in_flight(Simulations(simulator, Problem(users, ads, _NO_PRICES)))
        strengths = [each.value for each in belief.strengths]
        predicted = predictions(Simulations(simulator, Problem(users, modelled, _NO_PRICES)), strengths)
    delay = DelayFigures(belief.delay.median, belief.delay.p90, belief.delay_basis)
    now = None if observed.now is None else written(observed.now)
    world = priors.strength_spread, priors.seed_strength, delay, now, job.graph.counts()
    return CampaignSoFar(ads, belief, offers, predicted, Conditions(belief.strength_basis, *world))


def _observed(job: Job, simulator: Simulator, ads: Sequence[Ad]) -> Observed:
    """An ad that has ended teaches nothing: its feed stops at its end, which would read as tries that failed."""
    engaged = []
    for ad in ads:
        done = Delivery() if ad.ended else ad.delivery
        engaged.append(
            Engaged(
                done.users, done.seeded, partial(simulator.out_arcs, done.users, ad.diffusion), done.times, done.nights
            )
        )
    now = job.tables.delivered.now if job.tables.delivered else None
    return Observed(engaged, groups_of([ad.advertiser for ad in ads]), job.graph.users, now)


def _offers(job: Job, options: CampaignOptions, ads: Sequence[Ad], draws: int) -> Offers | None:
    given, users = job.tables.acceptance, job.graph.users
    if given == 1 or (given is None and not any(len(ad.delivery.declined) for ad in ads)):
        return None
    expected: Columns = (
        TableColumns(given, users)
        if isinstance(given, UserRows)
        else SharedColumns([np.broadcast_to(1.0 if given is None else given, users)], [0] * len(ads))
    )
    if isinstance(given, float) or options.declined is None:
        return offers_as_expected(expected, ads, job.graph.out_degrees(), draws)
    return offers_as_answered(expected, ads, job.graph.out_degrees(), draws, options.random_seed)


def paid_seeds(job: Job) -> Array:
    """Nobody hires them again."""
    if (delivered := job.tables.delivered) is None:
        return no_users()
    return np.unique(
        np.concatenate([delivered.hired_by_others, *(own.users[own.seeded] for own in delivered.advertisers)])
    )
