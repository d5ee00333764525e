"""The feed laid on the graph: a row for each engagement, and the arcs along which its user then tried."""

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
    """The engagements of all the ads, end to end."""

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
    """Whether a chain of engaged users leads to the row from a paid seed, in order of time."""
    orphans: Array
    """Whether the user is unpaid, and follows nobody who had engaged by then."""
    background: Array
    """The chance, in one tick, that the user engages with nobody's persuasion."""


class Links(NamedTuple):
    """The arcs from an engaged user to one who engaged no earlier, with that ad or a rival. Both ends are rows."""

    sources: Array
    targets: Array
    chances: Array
    possible: Array
    """Whether the arc may have persuaded its target. It cannot if the target is a paid seed or engaged with a rival."""


class Unanswered(NamedTuple):
    """The arcs from a row to users who have not engaged. One entry may stand for many weak arcs."""

    sources: Array
    chances: Array
    counts: Array


class FollowerCounts(NamedTuple):
    """How many of one ad's unpaid engagements there are of each kind."""

    followers: int = 0
    unexplained: int = 0
    """No chain of engaged users leads to these from a paid seed, in order of time."""
    late: int = 0
    """The engagements that a chain leads to from a paid seed, but only with a delay on the way."""
    late_by_chance: float = 0.0
    """So many would seem late because they came from outside the graph, and happen to follow an engaged user."""
    out_of_order: int = 0
    """These are unexplained, but a chain would lead to them if the times were ignored."""
    expected_alone: float = 0.0
    """So many would have come with nobody's persuasion, at the rows' `background`."""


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
    """Return the `FeedGraph` of ad `a` alone, whose rows are numbered from `first`.

    `row_of` has each user's row with this ad or a rival, or -1. `all_ages` has the age in ticks of every ad's rows.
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
    """Pack the arcs to users who have not engaged: likely arcs one by one, and each row's others as one entry.

    `sources` has each arc's row within the ad, and `first` is the number of the ad's first row.
    """
    strong = chances > _WEAK
    weak_sums = np.bincount(sources, chances * ~strong)
    return Unanswered(
        np.concatenate([sources[strong], np.arange(len(weak_sums))]) + first,
        np.concatenate([chances[strong], np.full(len(weak_sums), _FAINT)]),
        np.concatenate([np.ones(np.count_nonzero(strong)), weak_sums / _FAINT]),
    )
