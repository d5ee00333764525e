"""Estimating from the feed how the ads really spread, and how uncertain that is, by expectation-maximisation (EM).

Each round infers who persuaded whom (`past_tries`), then refits the delay, the ads' strengths, their rates of
unprompted engagement and the users' factors (`effects`). The last round also gives future arrivals (`outside`).

A *try* is an engaged user's one chance to persuade a follower. A *row* is one engagement in the feed. An *orphan* is an
unpaid user who engaged though nobody whom they follow had.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from revmax_spark.allocation.nights.clock import Clock, clock_of, without_order
from revmax_spark.allocation.nights.effects import LEAST_SUCCESSES, Effects
from revmax_spark.allocation.nights.feed_graph import FollowerCounts
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.allocation.nights.outside import OutsideArrivals, outside_arrivals
from revmax_spark.allocation.nights.past_tries import PastTries, Tries
from revmax_spark.allocation.nights.silence import lags_of_last_followers, lags_of_unloaded
from revmax_spark.estimation.curves import NO_DELAY, Delay, fitted_curve
from revmax_spark.estimation.factors import Tally
from revmax_spark.estimation.likely_curves import LikelyCurves, evenly_drawn, expected_delay, middle_curve
from revmax_spark.estimation.strength import AdCounts, Population, Strength, estimate_strengths, log_weights_of_curves
from revmax_spark.model.arrays import Array

_DOUBT_OF_THE_MODEL = 0.3  # In logarithms: a strength that nobody gave is most likely between 0.55 and 1.8.
_LATE_SHARE = 0.02  # Of the followers. Fewer are taken for wrong rows, and not for a sign of delay.
_EARLY_CURVES = 20  # The curves of delay that are drawn in a round that only steers the next.
_CURVES = 128  # Those drawn in the last round: enough for the median and the variance of the strengths under them.
_WEIGHED_FOR_EACH = 12  # So many candidate curves of delay are drawn and weighed for each one that is kept.
_WORTH_OF_A_CURVE = 100.0  # The last round's curve counts as this many engagements in the next, to smooth it.
_OPEN_MIND = 0.02  # The share of delays that a round may put anywhere, so that none rules a bin out for good.
_USUAL_OFFSPRING = 0.6  # The users whom one unpaid user persuades, until the feed shows it. Real cascades die out.
_USERS_TO_SHOW_OFFSPRING = 20  # The usual figure counts for as much as this many users.
_PLAINLY_LESS = 3.0  # In standard deviations. Short of this, orphans are taken to pass an ad on as others do.


@dataclass(frozen=True)
class Priors:
    """The assumptions about strength and delay that hold before the feed is read."""

    strength: float | None = None
    """The ads' strength, if it is given. With a `strength_spread`, it is the median around which they vary."""
    strength_spread: float = 0.0
    delay: float | Delay | None = None
    """The median delay that is expected, in seconds, or the whole distribution if that is known."""
    seed_strength: float = 1.0
    popularity_shape: float = 1.0
    """The shape of the gamma prior on each ad's rate of unprompted engagement. The larger, the more alike the ads."""


class Scenario(NamedTuple):
    """One posterior draw, or the estimate, of every ad's strength and of the delay before a follower engages."""

    strengths: Array
    delay: Delay


@dataclass(frozen=True)
class Belief:
    """The model fitted to the feed: its estimates, such as each ad's strength, and draws of other likely values."""

    strengths: Sequence[Strength]
    strength_basis: Literal["model", "given", "estimated"]
    delay: Delay
    delay_basis: Literal["none", "given", "estimated"]
    """Where `delay` came from. It is `none` if nothing suggests a delay."""
    draws: Sequence[Scenario]
    """Scenarios that are equally likely, given the feed."""
    censuses: Sequence[FollowerCounts]
    """For each ad, how many of its unpaid engagements are unexplained, late or out of order."""
    clock: Clock
    lags: Array
    """For each ad, how many time steps at the feed's end are ignored, because the ad had ended or rows are missing."""
    pulls: Sequence[Array]
    """For each engaged user of each ad, the multiplier on their chance of persuading, apart from the ad's strength."""
    outside: OutsideArrivals
    alone: Array
    """For each ad, how many of its users are thought to have come with nobody's persuasion."""
    effects: Effects = field(default_factory=Effects)
    passing_on: float = 1.0
    """The factor on the tries of a user who engaged without being persuaded, relative to other unpaid users."""
    offspring: float = _USUAL_OFFSPRING
    """How many users one unpaid user persuades, on average."""
    dispersion: float = 0.0
    """The extra variance, per expected future engagement, due to not knowing how persuasive creators are."""

    @property
    def estimate(self) -> Scenario:
        return Scenario(np.array([strength.value for strength in self.strengths]), self.delay)

    @property
    def unloaded(self) -> Array:
        """For each ad, whether its followers' latest engagements seem to be missing from the feed (see `silence`)."""
        return np.asarray(self.lags > self.clock.lags)

    @property
    def late_without_times(self) -> bool:
        """Whether the feed has only nights and no times, yet shows that followers engage after a delay."""
        return self.clock.timing == "night" and _shows_delay(self.censuses)


def _total(censuses: Sequence[FollowerCounts]) -> FollowerCounts:
    return FollowerCounts(*np.sum(censuses, axis=0))


def _shows_delay(censuses: Sequence[FollowerCounts]) -> bool:
    """Say whether enough followers engaged later than their followees to show a delay. `censuses` has each ad's counts.

    Of the unpaid engagements that trace back to a paid seed, either over half must be late, or more than wrong rows and
    users who came by themselves would explain.
    """
    total = _total(censuses)
    explained = total.followers - total.unexplained
    return bool(total.late > min(_LATE_SHARE * explained + total.late_by_chance, explained / 2))


def _past_tries(observed: Observed) -> PastTries:
    """Match the feed to the graph, ready for EM. Drop its times if most followers seem to precede their followees."""
    past = PastTries(observed, clock_of(observed))
    total = _total(past.counts)
    if total.out_of_order <= total.followers - total.unexplained:
        return past
    del past
    return PastTries(observed, without_order(observed))


def _known_delay(past: PastTries, priors: Priors) -> Delay | None:
    """Return the distribution of followers' delays if it is given or clearly zero, or None if it must be learnt.

    A timed feed in which no follower has engaged also gives None, since its seeds may be slow rather than weak.
    """
    if isinstance(priors.delay, Delay):
        return priors.delay
    if priors.delay is not None:
        return None if priors.delay else NO_DELAY
    total = _total(past.counts)
    silent = past.clock.timing == "time" and total.followers == total.unexplained
    return None if silent or _shows_delay(past.counts) else NO_DELAY


class _FeedFit:
    """The current estimates in the expectation-maximisation (EM) fit to the feed. Each `refit` runs one iteration."""

    tries: Tries
    strengths: list[Strength]
    curves: Array
    """The distributions of delay from the last round. Each is a row with the share of delays in each bin."""
    drawn: Array
    """For each of `curves`, one posterior draw of every ad's strength."""

    def __init__(self, past: PastTries, priors: Priors, rng: np.random.Generator) -> None:
        self._past = past
        self._priors = priors
        self._rng = rng
        self.known = _known_delay(past, priors)
        self._edges = past.edges * past.clock.tick
        anywhere = np.sqrt(np.diff(past.edges)) * (past.edges[:-1] <= past.clock.watched().max())
        self._anywhere = anywhere / anywhere.sum()
        self.curve = self.known.shares(self._edges) if self.known else self._anywhere
        self.values = np.full(len(past.counts), priors.strength or 1.0)
        self.effects = Effects()
        self.passing_on = 1.0
        self._background = past.rows.background

    def pulls(self) -> Array:
        """Return, for each engagement in the feed, the factor on its user's arc probabilities, without ad strength."""
        rows = self._past.rows
        by_origin = np.select([rows.paid, rows.orphans], [self._priors.seed_strength, self.passing_on], 1)
        return np.asarray(self.effects.of_rows(rows) * by_origin)

    def refit(self, lags: Array, draws: int = 0) -> None:
        """Run one EM iteration: infer who persuaded whom, then update the background, the delay and the strengths.

        `lags` has, for each ad, the time steps to ignore at the feed's end. `draws` is how many distributions of delay
        to draw from the posterior. At 0, the fitted one keeps its shape at delays longer than the feed has seen.
        """
        past = self._past
        priors = self._priors
        pulls = self.values[past.rows.ads] * self.pulls()
        curve = self.curve if self.known else (1 - _OPEN_MIND) * self.curve + _OPEN_MIND * self._anywhere
        self.tries = tries = past.count(pulls, curve, self._background, lags, self._rng)
        self._refit_background()
        successes = np.bincount(past.rows.ads, tries.weights * tries.by_row.credit, len(lags))
        counts = AdCounts(successes, tries.exposures, self.values, past.elasticities(pulls))
        if not self.known:
            self.curve = fitted_curve(tries.delays, tries.exposures.sum(axis=0), curve, _WORTH_OF_A_CURVE)
        if priors.strength is None:
            population = Population(1.0, _DOUBT_OF_THE_MODEL, priors.strength_spread or counts.spread(self.curve))
        else:
            population = Population(priors.strength, 0.0, priors.strength_spread)
        self.curves = np.tile(self.curve, (max(draws, 1), 1))
        if draws and not self.known:
            expected = None if isinstance(priors.delay, Delay) else priors.delay
            likely = LikelyCurves(tries.delays, tries.exposures.sum(axis=0), self._edges, expected)
            curves = likely.draw(_WEIGHED_FOR_EACH * min(draws, _CURVES), self._rng)
            self.curves = curves[evenly_drawn(log_weights_of_curves(counts, curves, population), draws, self._rng)]
            self.curve = middle_curve(self.curves)
        self.strengths, self.drawn = estimate_strengths(counts, self.curve, self.curves, population, self._rng)
        self.values = np.array([strength.value for strength in self.strengths])

    def _refit_background(self) -> None:
        """Refit each ad's rate of unprompted engagement, and `passing_on`, how persuasive unprompted users are."""
        rows = self._past.rows
        credit, _, expected = self.tries.by_row
        seen = credit[rows.orphans].sum() + 1
        as_others = expected[rows.orphans].sum() / self.passing_on
        self.passing_on = float(seen / as_others) if seen < as_others - _PLAINLY_LESS * np.sqrt(as_others) else 1.0
        # A row's own tries also tell where it came from, but one bought audience must not decide that.
        odds = np.exp(np.minimum(credit * np.log(self.passing_on) + (1 - self.passing_on) * expected, 5))
        shape = self._priors.popularity_shape
        popularity = Tally.of(rows.ads, self.tries.alone, np.array([ad.expected_alone for ad in self._past.counts]))
        by_ad = popularity.factors(shape) * popularity.without_own(shape)
        self._background = rows.background * by_ad[rows.ads] * odds

    def delay(self, curve: Array) -> Delay:
        return self.known or Delay.of(curve, self._edges)


def _spanning(values: Array, draws: int, rng: np.random.Generator) -> Array:
    """Return the indices of `draws` evenly spaced quantiles of `values`, in random order: a stratified sample."""
    ranks = ((np.arange(draws) + 0.5) * len(values) / max(draws, 1)).astype(np.int64)
    return rng.permutation(np.argsort(values, kind="stable")[ranks])


def _before_evidence(observed: Observed, priors: Priors, draws: int, rng: np.random.Generator) -> Belief:
    """Return the belief when the feed has nothing to learn from: the priors, and `draws` scenarios drawn from them."""
    ads = len(observed.ads)
    strengths, drawn = Population(priors.strength or 1.0, 0.0, priors.strength_spread).unseen(ads, draws, rng)
    if isinstance(priors.delay, Delay) or not priors.delay:
        delay = priors.delay if isinstance(priors.delay, Delay) else NO_DELAY
        delays = [delay] * draws
    else:
        delay = expected_delay(priors.delay)
        nothing = np.zeros(len(delay.seconds) - 1)
        curves = LikelyCurves(nothing, nothing, delay.seconds, priors.delay).draw(_WEIGHED_FOR_EACH * _CURVES, rng)
        by_median = curves[:, delay.seconds[1:] <= priors.delay].sum(axis=1)
        delays = [Delay.of(shares, delay.seconds) for shares in curves[_spanning(by_median, draws, rng)]]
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
        alone=np.zeros(ads),
    )


def learn(observed: Observed, priors: Priors, draws: int, random_seed: int) -> Belief:
    """Fit the strengths, the delay and the other effects to the feed. Return the fit, with `draws` scenarios.

    The ads share one delay. They share one strength too, unless `priors` has a `strength_spread` or the feed shows that
    they plainly differ.
    """
    rng = np.random.default_rng(random_seed % 2**64)
    if not any(ad.paid.any() or (ad.background is not None and len(ad.users)) for ad in observed.ads):
        return _before_evidence(observed, priors, draws, rng)
    past = _past_tries(observed)
    rows = past.rows
    fit = _FeedFit(past, priors, rng)
    running = np.array([ad.ended_at is None for ad in observed.ads])
    # At first, the silence since an ad's last follower is not believed.
    lags = np.where(running, lags_of_last_followers(past), past.clock.lags)
    fit.refit(lags)
    fit.refit(lags, _EARLY_CURVES)
    lags = lags_of_unloaded(past, running, fit.values[rows.ads] * fit.pulls(), fit.curves)
    if not fit.known or len(rows.ads) > LEAST_SUCCESSES:
        for curves in (0, 0, _EARLY_CURVES):  # Further rounds change less than the noise.
            fit.effects = fit.effects.refitted(rows, fit.tries)
            fit.refit(lags, curves)
        fit.effects = fit.effects.refitted(rows, fit.tries)
    fit.refit(lags, max(_CURVES, draws))
    delay = fit.delay(fit.curve)
    unpaid = fit.tries.weights * ~rows.paid
    watched = unpaid @ delay.cdf((rows.ages - lags[rows.ads] + 0.5) * past.clock.tick) + _USERS_TO_SHOW_OFFSPRING
    chosen = _spanning(np.log(fit.drawn).mean(axis=1), draws, rng)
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
        outside=outside_arrivals(past, fit.tries, delay, lags, np.array([ad.size for ad in observed.ads])),
        alone=np.bincount(rows.ads, fit.tries.alone, len(lags)),
        effects=fit.effects,
        passing_on=fit.passing_on,
        offspring=float((unpaid @ fit.tries.by_row.credit + _USERS_TO_SHOW_OFFSPRING * _USUAL_OFFSPRING) / watched),
        dispersion=fit.effects.records.dispersion(rows.users, fit.tries, unpaid),
    )
