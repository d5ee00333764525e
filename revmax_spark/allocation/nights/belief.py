"""What a feed teaches about the ads' strengths and the delay, learnt together, with the doubt that is left.

`delay_curves` takes a second and 50 MB to import, so only a run with delays does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from revmax_spark.allocation.nights.clock import Clock, clock_of, without_order
from revmax_spark.allocation.nights.delay import NO_DELAY, Delay, delay_of, shares_of
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.allocation.nights.past_tries import Census, History
from revmax_spark.allocation.nights.strength import (
    Likelihood,
    Population,
    Strength,
    estimate_strengths,
    strengths_before_evidence,
)
from revmax_spark.model.arrays import Array

_DOUBT_OF_THE_MODEL = 0.3  # In logarithms: a strength that nobody gave is most likely between 0.55 and 1.8.
_LATE_SHARE = 0.02  # Of the followers. Fewer are taken for wrong rows, and not for a sign of delay.
_ROUNDS_WITH_DELAY, _ROUNDS_WITHOUT = 6, 3  # Of drawing a history and fitting it. More change less than the noise.
_EARLY_CURVES, _CURVES = (256, 16), (1536, 128)
"""How many curves are weighed, and how many kept: in the rounds that only steer the next history, and in the last."""
_OPEN_MIND = 0.02  # The share of delays that a history may put anywhere, so that no round rules a bin out for good.


@dataclass(frozen=True)
class Priors:
    strength: float | None = None
    """Known, or with a spread the known centre."""
    strength_spread: float = 0.0
    delay: float | Delay | None = None
    """The median that is expected, in seconds, or a whole curve that is known."""
    seed_strength: float = 1.0


class Scenario(NamedTuple):
    """One way that the world may be."""

    strengths: Array
    """For each ad."""
    delay: Delay


@dataclass(frozen=True)
class Belief:
    strengths: Sequence[Strength]
    strength_basis: Literal["model", "given", "estimated"]
    delay: Delay
    delay_basis: Literal["none", "given", "estimated"]
    """`none` if nothing suggests a delay. Then nothing is pending."""
    draws: Sequence[Scenario]
    """Equally likely, given the feed."""
    censuses: Sequence[Census]
    """For each ad."""
    clock: Clock
    seed_strength: float

    @property
    def estimate(self) -> Scenario:
        return Scenario(np.array([each.value for each in self.strengths]), self.delay)

    @property
    def late_without_times(self) -> bool:
        """Whether the nights show late engagements, of which times would tell more."""
        return self.clock.timing == "night" and _shows_delay(self.censuses)


class _Fit(NamedTuple):
    strengths: list[Strength]
    drawn: Array
    """A row of strengths for each of `curves`."""
    middle: Array
    curves: Array


def _total(censuses: Sequence[Census]) -> Census:
    return Census(*np.sum(censuses, axis=0))


def _shows_delay(censuses: Sequence[Census]) -> bool:
    total = _total(censuses)
    explained = total.followers - total.unexplained
    return bool(total.late > min(_LATE_SHARE * explained + total.late_by_chance, explained / 2))


class _Past:
    """Every group's history, by one clock."""

    def __init__(self, observed: Observed, clock: Clock, seed_strength: float) -> None:
        self.clock, self._groups, edges = clock, [list(group) for group in observed.groups], clock.edges()
        self.edges = edges * clock.tick
        self._histories = [History(observed, group, clock, edges, seed_strength) for group in self._groups]
        self._order = np.argsort(np.concatenate(self._groups))
        censuses = [census for history in self._histories for census in history.censuses]
        self.censuses = [censuses[at] for at in self._order]

    def draw(self, strengths: Array, shares: Array, rng: np.random.Generator) -> tuple[Likelihood, Array]:
        """One history's likelihood of the strengths, and its successes by bin of the delay."""
        pairs = zip(self._histories, self._groups, strict=True)
        tries = [own for history, group in pairs for own in history.tries(strengths[group], shares, rng)]
        successes = np.sum([each.successes for each in tries], axis=0)
        return Likelihood([tries[at] for at in self._order], strengths, shares), successes


def _population(priors: Priors, likelihood: Likelihood, shares: Array) -> Population:
    if priors.strength is not None:
        return Population(float(np.log(priors.strength)), 0.0, priors.strength_spread)
    centre, spread = (not priors.strength_spread and likelihood.between_ads(shares)) or (0.0, priors.strength_spread)
    return Population(centre, _DOUBT_OF_THE_MODEL, spread)


def _fit(past: _Past, priors: Priors, known: Delay | None, draws: int, rng: np.random.Generator) -> _Fit:
    """Stochastic EM: a history is drawn at the estimates, and gives the next. The last one gives the doubt too."""
    ads, rounds = len(past.censuses), _ROUNDS_WITHOUT if known else _ROUNDS_WITH_DELAY
    expected = None if isinstance(priors.delay, Delay) else priors.delay
    anywhere = np.sqrt(np.diff(past.edges)) * (past.edges[:-1] < max(map(np.max, _ages(past.clock))))
    anywhere /= anywhere.sum()
    values, middle = np.full(ads, priors.strength or 1.0), shares_of(known, past.edges) if known else anywhere
    for left in reversed(range(rounds)):
        weighed, kept = _EARLY_CURVES if left else (_CURVES[0], max(_CURVES[1], draws))
        shares = middle if known else (1 - _OPEN_MIND) * middle + _OPEN_MIND * anywhere
        likelihood, successes = past.draw(values, shares, rng)
        population = _population(priors, likelihood, middle)
        if known:
            curves = np.tile(middle, (kept, 1))
        else:
            from revmax_spark.allocation.nights.delay_curves import Curves, evenly_drawn, middle_curve

            curves = Curves(successes, likelihood.exposures.sum(axis=0), past.edges, expected).draw(weighed, rng)
            curves = curves[evenly_drawn(likelihood.of_curves(curves, population), kept, rng)]
            middle = middle_curve(curves)
        if priors.strength is None or priors.strength_spread:
            strengths, drawn = estimate_strengths(likelihood, middle, curves, population, rng)
        else:
            strengths, drawn = strengths_before_evidence(ads, priors.strength, 0.0, kept, rng)
        values = np.array([each.value for each in strengths])
    return _Fit(strengths, drawn, middle, curves)


def _ages(clock: Clock) -> list[Array]:
    return [clock.seconds_open(ad) for ad, own in enumerate(clock.ages) if len(own)]


def _before_evidence(observed: Observed, priors: Priors, draws: int, rng: np.random.Generator) -> Belief:
    """The model is taken at its word, so the strengths vary only by their spread."""
    centre = priors.strength or 1.0
    strengths, drawn = strengths_before_evidence(len(observed.ads), centre, priors.strength_spread, draws, rng)
    if isinstance(priors.delay, Delay) or not priors.delay:
        delay = priors.delay if isinstance(priors.delay, Delay) else NO_DELAY
        curves = [delay] * draws
    else:
        from revmax_spark.allocation.nights.delay_curves import Curves, expected_delay

        delay = expected_delay(priors.delay)
        nothing = np.zeros(len(delay.seconds) - 1)
        shares = Curves(nothing, nothing, delay.seconds, priors.delay).draw(max(draws, _CURVES[0]), rng)
        curves = [delay_of(each, delay.seconds) for each in shares[:draws]]
    return Belief(
        strengths,
        "given" if priors.strength else "model",
        delay,
        "given" if priors.delay else "none",
        list(map(Scenario, drawn, curves)),
        [Census(len(ad.users), len(ad.users), 0, 0.0, 0) for ad in observed.ads],
        clock_of(observed),
        priors.seed_strength,
    )


def _past(observed: Observed, seed_strength: float) -> _Past:
    """Times that put most followers before those whom they followed are not times of engaging."""
    past = _Past(observed, clock_of(observed), seed_strength)
    total = _total(past.censuses)
    if total.out_of_order <= total.followers - total.unexplained:
        return past
    del past
    return _Past(observed, without_order(observed), seed_strength)


def _known_delay(past: _Past, priors: Priors) -> Delay | None:
    """The curve, unless it has to be learnt. Seeds with times and no follower yet may be slow, or weak."""
    if priors.delay is not None:
        return priors.delay if isinstance(priors.delay, Delay) else None if priors.delay else NO_DELAY
    total = _total(past.censuses)
    silent = past.clock.timing == "time" and total.followers == total.unexplained
    return None if silent or _shows_delay(past.censuses) else NO_DELAY


def learn(observed: Observed, priors: Priors, draws: int, random_seed: int) -> Belief:
    """One strength for all ads, unless a spread is given or they plainly differ, and one curve of delays."""
    rng = np.random.default_rng(random_seed % 2**64)
    if not any(ad.paid.any() or (ad.background is not None and len(ad.users)) for ad in observed.ads):
        return _before_evidence(observed, priors, draws, rng)
    past = _past(observed, priors.seed_strength)
    known = _known_delay(past, priors)
    fit = _fit(past, priors, known, draws, rng)
    # Spaced evenly by the ads' mean strength, so that a few draws span the doubt.
    ranks = ((np.arange(draws) + 0.5) * len(fit.drawn) / max(draws, 1)).astype(np.int64)
    chosen = rng.permutation(np.argsort(np.log(fit.drawn).mean(axis=1), kind="stable")[ranks])
    return Belief(
        fit.strengths,
        "given" if priors.strength and not priors.strength_spread else "estimated",
        known or delay_of(fit.middle, past.edges),
        "none" if known is NO_DELAY else "given" if known else "estimated",
        [Scenario(fit.drawn[at], known or delay_of(fit.curves[at], past.edges)) for at in chosen],
        past.censuses,
        past.clock,
        priors.seed_strength,
    )
