"""Joining the feed to the graph: a *row* for each engagement, and the arcs from its user to their followers."""

from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.nights.clock import DAY, Clock
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.estimation.ties import steps_from
from revmax_spark.model.arrays import Array

_WEAK = 1 / 8  # No likely strength takes a weaker arc past certainty, so a row's weak arcs can be summed.
_FAINT = 1 / 1024  # The sum is held as so many arcs of this probability, which no strength takes past certainty.
_LEAST_UNTRIED = 0.1  # Of the users. Where nearly all were tried, the rest say little about other channels.


class FeedRows(NamedTuple):
    """A table of all the ads' engagements, ad after ad. Each field is a column, and each engagement a *row*."""

    ads: Array
    users: Array
    paid: Array
    ages: Array
    """The ticks from the engagement to the feed's last tick."""
    ad_days: Array
    """The days from the ad's first engagement to this one."""
    followers: Array
    """How many followers the user has."""
    explained: Array
    """Whether a time-ordered chain of engaged users leads here from a paid seed or a user with a background rate."""
    orphans: Array
    """Whether the user is unpaid, and follows nobody who had engaged by then."""
    background: Array
    """The chance, in one tick, that the user engages with nobody's persuasion."""


class Links(NamedTuple):
    """The arcs whose follower engaged too, no earlier, with the same ad or a rival. Both ends index `FeedRows`."""

    sources: Array
    targets: Array
    chances: Array
    possible: Array
    """Whether the arc may have persuaded its target. It cannot if the target is a paid seed or engaged with a rival."""


class Unanswered(NamedTuple):
    """The arcs from engaged users to followers who have not engaged. An entry stands for `counts` equal arcs."""

    sources: Array
    chances: Array
    counts: Array


class FollowerCounts(NamedTuple):
    """The number of one ad's unpaid engagements (`followers`), and how many are unexplained, late or out of order."""

    followers: int = 0
    unexplained: int = 0
    """The engagements that no time-ordered chain connects to a paid seed, or to a user with a background rate."""
    late: int = 0
    """The engagements that a chain leads to from a paid seed, but only with a delay on the way."""
    late_by_chance: float = 0.0
    """The expected number that only seem late: unprompted users who happen to follow an engaged user."""
    out_of_order: int = 0
    """The unexplained engagements that a chain would connect to a paid seed if the times were ignored."""
    expected_alone: float = 0.0
    """The expected number of unprompted engagements, at the background rates."""


class FeedGraph(NamedTuple):
    """The engagements of some ads, the arcs out of their users, and each ad's counts of unpaid engagements."""

    rows: FeedRows
    links: Links
    unanswered: Unanswered
    counts: list[FollowerCounts]


def feed_graph(observed: Observed, clock: Clock) -> FeedGraph:
    """Return every ad's engagements with the arcs out of their users. At least one ad must have an engagement."""
    firsts = np.cumsum([0, *(len(ad.users) for ad in observed.ads)])
    ages = np.concatenate(clock.ages)
    row_of = np.full(observed.users, -1, np.int32)
    parts: dict[int, FeedGraph] = {}
    for a in (a for a, ad in enumerate(observed.ads) if len(ad.users)):
        racing = [*observed.rivals_of(a), a]  # The ad comes last, so a user whom two rivals claim is each one's own.
        for b in racing:
            row_of[observed.ads[b].users] = np.arange(firsts[b], firsts[b + 1])
        parts[a] = _one_ad(observed, a, int(firsts[a]), row_of, ages, clock.tick)
        for b in racing:
            row_of[observed.ads[b].users] = -1
    return FeedGraph(
        FeedRows(*map(np.concatenate, zip(*(part.rows for part in parts.values()), strict=True))),
        Links(*map(np.concatenate, zip(*(part.links for part in parts.values()), strict=True))),
        Unanswered(*map(np.concatenate, zip(*(part.unanswered for part in parts.values()), strict=True))),
        [parts[a].counts[0] if a in parts else FollowerCounts() for a in range(len(observed.ads))],
    )


def _one_ad(observed: Observed, a: int, first: int, row_of: Array, all_ages: Array, tick: float) -> FeedGraph:
    """Return the `FeedGraph` of ad `a` alone. `first` is the index of its first engagement among all the ads'.

    `row_of` maps a user to their engagement with this ad or a rival, or -1. `all_ages` has all ads' ages in ticks.
    """
    ad = observed.ads[a]
    size = len(ad.users)
    ages = all_ages[first : first + size]
    sources, followers, chances = ad.out_arcs()
    targets = row_of[followers]
    inside = np.flatnonzero((targets >= 0) & (chances > 0))
    gaps = ages[sources[inside]] - all_ages[targets[inside]]
    places = targets[inside] - first
    possible = (places >= 0) & (places < size) & ~ad.paid.take(places, mode="clip")
    causes = possible & (gaps >= 0)
    roots = ad.paid if ad.background is None else ad.paid | (ad.background > 0)

    def reached(among: Array) -> Array:
        return np.isfinite(steps_from(roots, sources[inside[among]], places[among]))

    explained = reached(causes)
    orphans = ~roots & (np.bincount(places[causes], minlength=size) == 0)
    background = np.zeros(size) if ad.background is None else ad.background * tick
    by_chance = 0.0
    expected_alone = ad.expected_alone
    if orphans.any():  # Orphans show how often the users whom nobody tried came by themselves.
        tried = np.count_nonzero(np.bincount(followers[chances > 0]))
        share = orphans.sum() / max(observed.users - tried, _LEAST_UNTRIED * observed.users)
        background = background + share / (np.quantile(ages, 0.99) - ages.min() + 1)
        by_chance = float(share * tried)
        expected_alone += float(share * observed.users)
    counts = FollowerCounts(
        followers=int(np.count_nonzero(~ad.paid)),
        unexplained=int(np.count_nonzero(~explained)),
        late=int(np.count_nonzero(explained & ~reached(causes & (gaps == 0)))),
        late_by_chance=by_chance,
        out_of_order=0 if explained.all() else int(np.count_nonzero(reached(possible) & ~explained)),
        expected_alone=expected_alone,
    )
    ad_days = (ages.max() - ages) * (tick / DAY)
    degrees = np.bincount(sources, minlength=size)
    rows = FeedRows(np.full(size, a), ad.users, ad.paid, ages, ad_days, degrees, explained, orphans, background)
    in_time = inside[gaps >= 0]
    links = Links(sources[in_time] + first, targets[in_time], chances[in_time], possible[gaps >= 0])
    return FeedGraph(rows, links, _unanswered(sources, np.where(targets < 0, chances, 0), first), [counts])


def _unanswered(sources: Array, chances: Array, first: int) -> Unanswered:
    """Compress the arcs to users who have not engaged, by merging each source's low-probability arcs into one entry.

    `sources` indexes the ad's own engagements. Adding `first` gives the index among all the ads'.
    """
    strong = chances > _WEAK
    weak_sums = np.bincount(sources, chances * ~strong)
    return Unanswered(
        np.concatenate([sources[strong], np.arange(len(weak_sums))]) + first,
        np.concatenate([chances[strong], np.full(len(weak_sums), _FAINT)]),
        np.concatenate([np.ones(np.count_nonzero(strong)), weak_sums / _FAINT]),
    )
