"""Bringing each ad up to date with the feed: who can no longer engage, how it now spreads, and what is yet to come."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from revmax_spark.allocation.nights.belief import Belief
from revmax_spark.allocation.nights.clock import DAY
from revmax_spark.allocation.nights.effects import AD_DAYS
from revmax_spark.allocation.nights.horizon import Horizon, TimeFactors, time_factors
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.allocation.nights.open_tries import OpenTries
from revmax_spark.allocation.simulations import Effort, Simulations, Trial
from revmax_spark.estimation.strength import normal_scores
from revmax_spark.model.arrays import Array
from revmax_spark.model.dates import run_together
from revmax_spark.model.diffusion import Diffusion, Pending
from revmax_spark.model.problem import Ad, Scenarios, Seeds, groups_of

_EFFORT = Effort(1 << 21, 128, 20_000)  # The certificate measures it again, so its error breaks no budget.
_USUAL_SPREAD = 10  # A guess at the engagements that one pending user brings. It only sizes the runs.
_ORGANIC_USERS = 1 << 17  # On a larger graph, a random sample of this size stands for all who might arrive.
_SAME_AS_SEEDS = 0.03
"""If fading and the ad's end weaken later users and seeds alike, to within this share, both get one factor. Otherwise
every simulation would have to be a race. The engagements move by about a percent.
"""
_MOST_DOUBT = 0.4  # In logarithms. The tables are built for the strongest scenario, and every run pays for that.
_MOST_BY_DELAY = 4.0  # Minutes before an end, curves differ a thousandfold over tries that bring nothing anyway.


@dataclass(frozen=True)
class Tonight:
    """The inputs for updating tonight's ads with `belief`, the model fitted to the feed. The method `ads` does it.

    `observed` and `belief` list tonight's ads first, in the same order.
    """

    observed: Observed
    belief: Belief
    now: float
    seconds_between_runs: float
    factor_rows: bytes
    """Each user's factor on their chance of persuading a follower, packed as bytes."""

    def ads(self, modelled: Sequence[Ad]) -> list[Ad]:
        """Return the `modelled` ads with what the feed has taught: their strength, who has engaged and who still may.

        A user who has engaged with one ad, or is about to, is lost to its rivals too.
        """
        ads = list(modelled)
        for group in groups_of([ad.advertiser for ad in modelled]):
            for a in group:
                gone = modelled[a].diffusion.gone(self.observed.users).copy()
                for b in group:
                    if run_together(modelled[a].advertiser, modelled[b].advertiser):
                        gone[modelled[b].delivery.users] = True
                ads[a] = self._ad(a, modelled[a], gone)
            together = Diffusion.of(pending=reduce(Pending.joined, (ads[a].pending for a in group))).pending_rows
            for a in group:
                ads[a] = replace(ads[a], diffusion=replace(ads[a].diffusion, pending_rows=together))
        return ads

    def _ad(self, a: int, ad: Ad, gone: Array) -> Ad:
        belief = self.belief
        outside = self.belief.outside
        horizon = self._horizon(a, ad)
        timing = time_factors(belief.delay, horizon, belief.offspring + outside.strangers, belief.passing_on)
        tried, tried_by_draw = self._open_tries(a, ad, gone)
        organic = _evenly_spread(outside.organic[a] * horizon.organic_seconds * timing.organic, gone)
        rng = np.random.default_rng(a)
        luck, organic_luck = normal_scores(len(belief.draws), 2, rng).T
        by_creators = _log_normal(self._doubt(a, ad, float(tried.chances.sum())), luck)
        organic_by_draw = organic.chances.sum() * _log_normal(outside.organic_doubts[a], organic_luck)
        arrivals = tried.chances.sum() + organic.chances.sum()
        scenarios = Scenarios(
            strength=self._strengths_by_draw(a, horizon) * by_creators,
            pending=(tried_by_draw * by_creators + organic_by_draw) / arrivals if arrivals else np.ones(1),
        )
        return replace(
            ad,
            diffusion=self._diffusion(a, ad.diffusion, gone, timing),
            pending=tried.joined(organic) if organic else tried,
            organic=float(organic.chances.sum()),
            scenarios=scenarios,
            delays_a_night=self.seconds_between_runs / belief.delay.median if belief.delay.median else np.inf,
        )

    def _days(self, a: int) -> float:
        """Return the days since ad `a`'s first engagement."""
        return float(self.belief.clock.ages[a].max(initial=0) * self.belief.clock.tick / DAY)

    def _horizon(self, a: int, ad: Ad) -> Horizon:
        """Return the ad's time left and rate of fading.

        If it has no end date, users are assumed to find it unprompted until its last night of hiring.
        """
        starts = ad.advertiser.starts
        ends = ad.advertiser.ends
        seconds = np.inf if ends is None else max(ends - max(self.now, starts or self.now), 0.0)
        organic_seconds = ad.nights_left * self.seconds_between_runs if ends is None else seconds
        if not len(ad.delivery.users):  # Other ads' rates must not fill a budget that has no rows to correct them.
            organic_seconds = min(organic_seconds, self.seconds_between_runs)
        unseen = self.belief.lags[a] * self.belief.clock.tick if self.belief.unloaded[a] else 0.0
        return Horizon(seconds, 0.0 if ad.ended else organic_seconds + unseen, self.belief.effects.fading_per_day / DAY)

    def _diffusion(self, a: int, modelled: Diffusion, gone: Array, timing: TimeFactors) -> Diffusion:
        """Return the `modelled` diffusion with the learnt factors, and those for fading and the ad's end, applied.

        `gone` flags the users who can no longer engage.
        """
        effects = self.belief.effects
        onward = timing.onward
        seeds = timing.seeds
        if abs(onward / seeds - 1) < _SAME_AS_SEEDS:
            onward = seeds = (onward + seeds) / 2
        strength = self.belief.strengths[a].value * float(effects.of_unpaid_users(self._days(a))) * onward
        seed_strength = modelled.seed_strength * effects.paid_factor * seeds / onward
        plain = Diffusion.of(modelled.mixture, strength, seed_strength, gone, ~modelled.billed(len(gone)))
        # The feed counts the jumps that found a user, and the simulator also makes those that land on one who is gone.
        strangers = self.belief.outside.strangers * timing.strangers / max(1 - float(gone.mean()), 1e-9)
        return replace(plain, factor_rows=self.factor_rows, strangers=min(strangers, 1.0))

    def _open_tries(self, a: int, ad: Ad, gone: Array) -> tuple[Pending, Array]:
        """Return the users whom ad `a`'s engaged users may yet persuade, and the expected number in each scenario."""
        belief = self.belief
        ends = ad.advertiser.ends
        nothing_open = belief.delay_basis == "none" and not belief.unloaded[a]
        if nothing_open or ad.ended or not len(ad.delivery.users):
            return Pending(), np.zeros(1)
        tries = OpenTries(self.observed, belief, a)
        within = np.inf if ends is None else ends - (self.observed.now or self.now)
        pending = tries.pending(belief.estimate, within)
        free = ~gone[pending.users]
        by_draw = np.array([tries.pending(draw, within).chances.sum() for draw in belief.draws])
        return Pending(pending.users[free], pending.chances[free]), by_draw

    def _strengths_by_draw(self, a: int, horizon: Horizon) -> Array:
        """Return ad `a`'s strength in each posterior draw, as a multiple of its point estimate.

        A draw with longer delays gets a lower ratio, since fewer followers would engage before the ad ends.
        """
        draws = self.belief.draws
        in_time = np.array([draw.delay.cdf(horizon.seconds) for draw in draws]) + 1e-9
        in_time /= self.belief.delay.cdf(horizon.seconds) + 1e-9
        by_delay = np.clip(in_time, 1 / _MOST_BY_DELAY, _MOST_BY_DELAY)
        return np.asarray(np.array([draw.strengths[a] for draw in draws]) / self.belief.strengths[a].value * by_delay)

    def _doubt(self, a: int, ad: Ad, tried: float) -> float:
        """Return the standard deviation of the ad's future log strength, from uncertain fading and creators' factors.

        `tried` is how many more followers its engaged users are expected to persuade.
        """
        effects = self.belief.effects
        by_fading = effects.covariance[AD_DAYS, AD_DAYS] * (self._days(a) - effects.usual[AD_DAYS]) ** 2
        successes_to_come = max(ad.budget_left / ad.cpe / 2, tried, 1.0)  # Fees and the seeds' own take about half.
        return min(float(np.sqrt(by_fading + self.belief.dispersion / successes_to_come)), _MOST_DOUBT)


def _log_normal(deviation: float, scores: Array) -> Array:
    """Turn standard normal `scores` into log-normal factors of mean 1, whose logarithm has this `deviation`."""
    return np.asarray(np.exp(deviation * scores - deviation**2 / 2))


def _evenly_spread(arrivals: float, gone: Array) -> Pending:
    """Return pending engagements that spread the expected `arrivals` evenly over the users who are not `gone`.

    On a large graph, a random sample of those users stands for them all.
    """
    if not arrivals or gone.all():
        return Pending()
    users = np.flatnonzero(~gone)
    sample = max(_ORGANIC_USERS, int(10 * arrivals))
    if len(users) > sample:
        users = np.sort(np.random.default_rng(0).choice(users, sample, replace=False))
    return Pending(users, np.full(len(users), -np.expm1(-arrivals / len(users))))


def with_in_flight(simulations: Simulations) -> list[Ad]:
    """Return the ads with `in_flight` set by simulation: the engagements still expected if nobody more is hired."""
    problem = simulations.problem
    nobody = [Seeds()] * len(problem.ads)
    trials = []
    for group in filter(problem.has_pending, problem.groups):
        pending = [problem.ads[a].pending for a in group]
        size = min(sum(_USUAL_SPREAD * float(part.chances.sum()) + len(part) / 100 for part in pending), problem.users)
        trials.append(Trial(group, nobody, _EFFORT.runs(group, size), size, ("in flight",), (), np.inf))
    ads = list(problem.ads)
    for a, runs in simulations.run(trials)[0].items():
        in_flight = float(runs.means[-1])
        organic = min(ads[a].organic / max(float(ads[a].pending.chances.sum()), 1e-30), 1.0) * in_flight
        median = float(np.median(runs.cascades.sizes[:, -1]))
        ads[a] = replace(ads[a], in_flight=in_flight, in_flight_median=median, organic=organic)
    return ads
