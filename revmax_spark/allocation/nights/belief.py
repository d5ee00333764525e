"""What the feed teaches, fitted together, with the doubt that is left.

The fit is stochastic EM. Each round draws a history of who persuaded whom (`past_tries`), and refits from it the delay
(`delay_curves`), the ads' strengths (`strength`) and whose tries work best (`effects`). The last history also gives the
arrivals from outside the graph (`outside`).

`delay_curves` takes a second and 50 MB to import, so only a run with delays imports it.

A *try* is an engaged user's one chance to persuade a follower. A *row* is one engagement in the feed. An *orphan* is an
unpaid user who engaged though nobody whom they follow had.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from revmax_spark.allocation.nights import effects as effects_model
from revmax_spark.allocation.nights.clock import Clock, clock_of, without_order
from revmax_spark.allocation.nights.delay import NO_DELAY, Delay, delay_of, shares_of
from revmax_spark.allocation.nights.effects import Effects
from revmax_spark.allocation.nights.feed_graph import FollowerCounts
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.allocation.nights.outside import OutsideArrivals, outside_arrivals
from revmax_spark.allocation.nights.past_tries import PastTries, Tries
from revmax_spark.allocation.nights.silence import lags_of_last_followers, lags_of_unloaded
from revmax_spark.allocation.nights.strength import (
    AdCounts,
    Population,
    Strength,
    estimate_strengths,
    log_weights_of_curves,
    spread_between_ads,
    strengths_before_evidence,
)
from revmax_spark.model.arrays import Array

_DOUBT_OF_THE_MODEL = 0.3  # In logarithms: a strength that nobody gave is most likely between 0.55 and 1.8.
_LATE_SHARE = 0.02  # Of the followers. Fewer are taken for wrong rows, and not for a sign of delay.
_WARY_ROUNDS = 2  # In these first rounds the silence since an ad's last follower is not yet believed.
_STEERING_ROUNDS = 3  # Rounds between the wary ones and the last. Further ones change less than the noise.
_EARLY_CURVES, _CURVES = (256, 16), (1536, 128)
"""How many curves are weighed, and how many kept: in the rounds that only steer the next history, and in the last."""
_OPEN_MIND = 0.02  # The share of delays that a history may put anywhere, so that no round rules a bin out for good.
_USUAL_OFFSPRING = 0.6  # The users whom one unpaid user persuades, until the feed shows it. Real cascades die out.
_USERS_TO_SHOW_OFFSPRING = 20  # The usual figure counts for as much as this many users.
_PLAINLY_LESS = 3.0  # In standard deviations. Short of this, orphans are taken to pass an ad on as others do.


@dataclass(frozen=True)
class Priors:
    """What is believed before the feed is read."""

    strength: float | None = None
    """The strength if it is known. With a spread, it is the known centre of the ads' strengths."""
    strength_spread: float = 0.0
    delay: float | Delay | None = None
    """The median that is expected, in seconds, or a whole curve that is known."""
    seed_strength: float = 1.0


class Scenario(NamedTuple):
    """One possible value of the unknowns: every ad's strength, and the distribution of delays."""

    strengths: Array
    """One strength for each ad."""
    delay: Delay


@dataclass(frozen=True)
class Belief:
    """The estimates, and draws of what else the feed leaves possible. Sequences have an entry for each ad."""

    strengths: Sequence[Strength]
    strength_basis: Literal["model", "given", "estimated"]
    delay: Delay
    delay_basis: Literal["none", "given", "estimated"]
    """It is `none` if nothing suggests a delay."""
    draws: Sequence[Scenario]
    """These are equally likely, given the feed."""
    censuses: Sequence[FollowerCounts]
    """For each ad, how many of its unpaid engagements are unexplained, late or out of order."""
    clock: Clock
    lags: Array
    """The ticks at the end of the feed in which nothing is known of the ad: it had ended, or its rows are missing."""
    pulls: Sequence[Array]
    """For each engaged user of each ad, the multiplier on their chance of persuading, apart from the ad's strength."""
    outside: OutsideArrivals
    effects: Effects = field(default_factory=Effects)
    passing_on: float = 1.0
    """How likely the tries of a user who came from outside the graph are, against another unpaid user's."""
    offspring: float = _USUAL_OFFSPRING
    """How many users one unpaid user persuades, on average."""
    dispersion: float = 0.0
    """The variance that unknown track records add to the successes, for each success expected."""

    @property
    def estimate(self) -> Scenario:
        return Scenario(np.array([strength.value for strength in self.strengths]), self.delay)

    @property
    def unloaded(self) -> Array:
        """For each ad, whether its latest followers seem to be missing from the feed. See `silence`."""
        return np.asarray(self.lags > self.clock.lags)

    @property
    def late_without_times(self) -> bool:
        """Whether the nights show late engagements, of which times would tell more."""
        return self.clock.timing == "night" and _shows_delay(self.censuses)


def _total(censuses: Sequence[FollowerCounts]) -> FollowerCounts:
    return FollowerCounts(*np.sum(censuses, axis=0))


def _shows_delay(censuses: Sequence[FollowerCounts]) -> bool:
    total = _total(censuses)
    explained = total.followers - total.unexplained
    return bool(total.late > min(_LATE_SHARE * explained + total.late_by_chance, explained / 2))


def _past_tries(observed: Observed) -> PastTries:
    """Return the tries that the feed implies, ignoring its times if they put most followers before their followees."""
    past = PastTries(observed, clock_of(observed))
    total = _total(past.counts)
    if total.out_of_order <= total.followers - total.unexplained:
        return past
    del past
    return PastTries(observed, without_order(observed))


def _known_delay(past: PastTries, priors: Priors) -> Delay | None:
    """Return the delay if it is given or plainly zero, or None if it has to be learnt.

    A feed with times and no follower yet also gives None, since its seeds may be slow rather than weak.
    """
    if isinstance(priors.delay, Delay):
        return priors.delay
    if priors.delay is not None:
        return None if priors.delay else NO_DELAY
    total = _total(past.counts)
    silent = past.clock.timing == "time" and total.followers == total.unexplained
    return None if silent or _shows_delay(past.counts) else NO_DELAY


class _Estimates:
    """The state of the fit, which each call of `refit` takes one round further."""

    tries: Tries
    strengths: list[Strength]
    curves: Array
    """The curves of the delay that fit the last history, each as its shares in the bins."""
    drawn: Array
    """For each of the curves, a row of strengths."""

    def __init__(self, past: PastTries, priors: Priors, rng: np.random.Generator) -> None:
        self._past = past
        self._priors = priors
        self._rng = rng
        self.known = _known_delay(past, priors)
        self.edges = past.edges * past.clock.tick
        anywhere = np.sqrt(np.diff(past.edges)) * (past.edges[:-1] <= past.clock.watched().max())
        self._anywhere = anywhere / anywhere.sum()
        self.middle = shares_of(self.known, self.edges) if self.known else self._anywhere
        self.values = np.full(len(past.counts), priors.strength or 1.0)
        self.effects = Effects()
        self.passing_on = 1.0
        self._stray_odds = np.ones(len(past.rows.ads))

    def pulls(self) -> Array:
        """Return the multiplier on each row's chance of persuading a follower, apart from its ad's strength."""
        rows = self._past.rows
        by_origin = np.select([rows.paid, rows.orphans], [self._priors.seed_strength, self.passing_on], 1)
        return np.asarray(self.effects.of_rows(rows) * by_origin)

    def refit(self, lags: Array, weighed: int, kept: int) -> None:
        """Draw who persuaded whom at the current estimates, and refit the delay and the strengths to that.

        `lags` has the ticks at the feed's end that are ignored, by ad. Of `weighed` curves of delay, `kept` are kept.
        """
        ads = self._past.rows.ads
        priors = self._priors
        shares = self.middle if self.known else (1 - _OPEN_MIND) * self.middle + _OPEN_MIND * self._anywhere
        self.tries = tries = self._past.draw(self.values[ads] * self.pulls(), shares, lags, self._stray_odds, self._rng)
        self._refit_passing_on()
        successes = np.bincount(ads, tries.weights * tries.successes, len(lags))
        counts = AdCounts(successes, tries.exposures, tries.elasticities, np.log(self.values))
        if priors.strength is None:
            spread = priors.strength_spread or spread_between_ads(counts, self.middle)
            population = Population(0.0, _DOUBT_OF_THE_MODEL, spread)
        else:
            population = Population(float(np.log(priors.strength)), 0.0, priors.strength_spread)
        if self.known:
            self.curves = np.tile(self.middle, (kept, 1))
        else:
            from revmax_spark.allocation.nights.delay_curves import Curves, evenly_drawn, middle_curve

            expected = None if isinstance(priors.delay, Delay) else priors.delay
            curves = Curves(tries.delays, tries.exposures.sum(axis=0), self.edges, expected).draw(weighed, self._rng)
            self.curves = curves[evenly_drawn(log_weights_of_curves(counts, curves, population), kept, self._rng)]
            self.middle = middle_curve(self.curves)
        if priors.strength is None or priors.strength_spread:
            self.strengths, self.drawn = estimate_strengths(counts, self.middle, self.curves, population, self._rng)
        else:
            self.strengths, self.drawn = strengths_before_evidence(len(lags), priors.strength, 0.0, kept, self._rng)
        self.values = np.array([strength.value for strength in self.strengths])

    def _refit_passing_on(self) -> None:
        """Estimate from the orphans how persuasive users from outside the graph are, and which rows look like them."""
        orphans = self._past.rows.orphans
        successes = self.tries.successes
        expected = self.tries.expected
        seen = successes[orphans].sum() + 1
        as_others = expected[orphans].sum() / self.passing_on
        self.passing_on = float(seen / as_others) if seen < as_others - _PLAINLY_LESS * np.sqrt(as_others) else 1.0
        # The ratio of two Poisson likelihoods. One bought audience must not decide where its owner came from.
        self._stray_odds = np.exp(np.minimum(successes * np.log(self.passing_on) + (1 - self.passing_on) * expected, 5))

    def delay(self, shares: Array) -> Delay:
        return self.known or delay_of(shares, self.edges)


def _spanning(values: Array, draws: int, rng: np.random.Generator) -> Array:
    """Return the positions of `draws` of the values, spaced evenly by rank and then shuffled."""
    ranks = ((np.arange(draws) + 0.5) * len(values) / max(draws, 1)).astype(np.int64)
    return rng.permutation(np.argsort(values, kind="stable")[ranks])


def _before_evidence(observed: Observed, priors: Priors, draws: int, rng: np.random.Generator) -> Belief:
    """Return the belief when the feed has nothing to learn from: the priors, and `draws` scenarios drawn from them."""
    ads = len(observed.ads)
    strengths, drawn = strengths_before_evidence(ads, priors.strength or 1.0, priors.strength_spread, draws, rng)
    if isinstance(priors.delay, Delay) or not priors.delay:
        delay = priors.delay if isinstance(priors.delay, Delay) else NO_DELAY
        delays = [delay] * draws
    else:
        from revmax_spark.allocation.nights.delay_curves import Curves, expected_delay

        delay = expected_delay(priors.delay)
        nothing = np.zeros(len(delay.seconds) - 1)
        curves = Curves(nothing, nothing, delay.seconds, priors.delay).draw(max(draws, _CURVES[0]), rng)
        by_median = curves[:, delay.seconds[1:] <= priors.delay].sum(axis=1)
        delays = [delay_of(shares, delay.seconds) for shares in curves[_spanning(by_median, draws, rng)]]
    clock = clock_of(observed)
    return Belief(
        strengths=strengths,
        strength_basis="given" if priors.strength else "model",
        delay=delay,
        delay_basis="given" if priors.delay else "none",
        draws=list(map(Scenario, drawn, delays)),
        censuses=[FollowerCounts(len(ad.users), len(ad.users)) for ad in observed.ads],
        clock=clock,
        lags=clock.lags,
        pulls=[np.ones(len(ad.users)) for ad in observed.ads],
        outside=OutsideArrivals.none(ads),
    )


def learn(observed: Observed, priors: Priors, draws: int, random_seed: int) -> Belief:
    """Return what the feed shows of the strengths, the delay and the other effects, with `draws` scenarios.

    The ads share one delay. They share one strength too, unless a spread is given or they plainly differ.
    """
    rng = np.random.default_rng(random_seed % 2**64)
    if not any(ad.paid.any() or (ad.background is not None and len(ad.users)) for ad in observed.ads):
        return _before_evidence(observed, priors, draws, rng)
    past = _past_tries(observed)
    rows = past.rows
    fit = _Estimates(past, priors, rng)
    running = np.array([ad.ended_at is None for ad in observed.ads])
    lags = np.where(running, lags_of_last_followers(past), past.clock.lags)
    for _ in range(_WARY_ROUNDS):
        fit.refit(lags, *_EARLY_CURVES)
    lags = lags_of_unloaded(past, running, fit.values[rows.ads] * fit.pulls(), fit.curves)
    if not fit.known or len(rows.ads) > effects_model.LEAST_SUCCESSES:
        for _ in range(_STEERING_ROUNDS):
            fit.effects = effects_model.refitted(fit.effects, rows, fit.tries)
            fit.refit(lags, *_EARLY_CURVES)
        fit.effects = effects_model.refitted(fit.effects, rows, fit.tries)
    fit.refit(lags, _CURVES[0], max(_CURVES[1], draws))
    delay = fit.delay(fit.middle)
    outside = outside_arrivals(past, fit.tries, delay, lags, np.array([ad.size for ad in observed.ads]))
    chosen = _spanning(np.log(fit.drawn).mean(axis=1), draws, rng)
    unpaid = fit.tries.weights * ~rows.paid
    watched = unpaid @ delay.cdf((rows.ages - lags[rows.ads] + 0.5) * past.clock.tick) + _USERS_TO_SHOW_OFFSPRING
    expected = fit.tries.expected
    return Belief(
        strengths=fit.strengths,
        strength_basis="given" if priors.strength and not priors.strength_spread else "estimated",
        delay=delay,
        delay_basis="none" if fit.known is NO_DELAY else "given" if fit.known else "estimated",
        draws=[Scenario(fit.drawn[at], fit.delay(fit.curves[at])) for at in chosen],
        censuses=past.counts,
        clock=past.clock,
        lags=lags,
        pulls=np.split(fit.pulls(), np.cumsum([len(ad.users) for ad in observed.ads])[:-1]),
        outside=outside,
        effects=fit.effects,
        passing_on=fit.passing_on,
        offspring=float((unpaid @ fit.tries.successes + _USERS_TO_SHOW_OFFSPRING * _USUAL_OFFSPRING) / watched),
        dispersion=float(unpaid @ expected**2 / max(unpaid @ expected, 1e-30) / fit.effects.records.shape),
    )
