"""The tries that the delivered engagements imply: who had a chance at whom, for how long, and how many succeeded.

The feed says who engaged, and not who persuaded whom. That decides the delays, and some of the tries, since nobody
tries a user who has engaged already. So a history is drawn at random among those that lead to exactly this feed.
This is the E step of the fit in `belief`.
"""

from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.nights.clock import DAY, Clock
from revmax_spark.allocation.nights.feed_graph import Links, feed_graph
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.allocation.nights.persuasion import causes_of
from revmax_spark.model.arrays import Array

HALF_LIFE_DAYS = 180
"""Evidence of this age counts half. Audiences change over seasons, and a creator is hired only every few weeks."""
_SURE = 1 - 1e-6
_FAINTEST = 1e-30  # A hazard of 0 could leave an engagement without a cause.
_MOST_SHOWN = 0.8  # So that one nearly sure try that failed stands for at most four that succeeded.
_NEAR_CERTAINTY = 0.2  # In logarithms. Over this width around 1, an arc stops answering to a greater strength.
_LEAST_ELASTICITY = 0.1  # Where every arc is certain, the feed must still be able to move the strength.


class Tries(NamedTuple):
    """Counts from one history of who persuaded whom. The first four have an entry for each row, and are unweighted."""

    successes: Array
    expected: Array
    """The successes that the estimates predict, in the time for which the row's tries were watched."""
    from_outside: Array
    """Whether nobody persuaded the user."""
    weights: Array
    """How much the row's tries teach. Old rows teach less, and rows that may be wrong teach nothing."""
    delays: Array
    """The successes in each bin of the delay."""
    exposures: Array
    """For each ad and bin of the delay, the successes to expect if every delay fell into that bin."""
    elasticities: Array
    """For each ad, the percent more successes that 1% more strength brings. Certain arcs bring no more."""


class PastTries:
    """Draws histories of who persuaded whom that fit the feed, and counts their tries.

    A *row* is one engagement. A *place* is a delay measured in bins: 2.5 is the middle of the third bin.
    """

    def __init__(self, observed: Observed, clock: Clock) -> None:
        self.clock = clock
        self.edges = clock.edges()
        self.rows, links, self._unanswered, self.counts = feed_graph(observed, clock)
        self.recency = 0.5 ** (self.rows.ages * (clock.tick / DAY / HALF_LIFE_DAYS))
        self._doubts_strays = np.array([ad.background is None for ad in observed.ads])[self.rows.ads]
        # Other channels are one more row, the last, with an arc to each unpaid row.
        self._outside = len(self.rows.ads)
        unpaid = np.flatnonzero(~self.rows.paid)
        from_outside = Links(np.full_like(unpaid, self._outside), unpaid, np.ones(len(unpaid)), unpaid >= 0)
        links = Links(*map(np.concatenate, zip(links, from_outside, strict=True)))
        # Tries that land in one tick take turns in this order, which must favour no rival.
        order = np.argsort(links.targets + np.random.default_rng(0).random(len(links.targets)) / 2)
        self._links = Links(*(column[order] for column in links))
        self._real = self._links.sources < self._outside
        gaps = np.append(self.rows.ages, 0)[self._links.sources] - self.rows.ages[self._links.targets]
        self._tied = self._real & (gaps == 0)
        self._before = self._place(gaps - 0.5)
        self._after = self._place(gaps + 0.5)
        # A constant delay is not spread over its bin, so the tries of exactly that age meet the bin's whole share.
        self._bunched = gaps == self._constant_gap(gaps)
        self._before[self._bunched] = np.floor(self._before[self._bunched])
        self._after[self._bunched] = self._before[self._bunched] + 1

    def _constant_gap(self, gaps: Array) -> int:
        """Return the commonest of the links' delays, `gaps`, if it could explain most persuaded users, or else -1."""
        causes = self._links.possible & self._real
        if not causes.any():
            return -1
        values, counts = np.unique(gaps[causes], return_counts=True)
        common = int(values[counts.argmax()])
        explained = len(np.unique(self._links.targets[causes & (gaps == common)]))
        return common if 2 * explained > np.count_nonzero(~self.rows.paid & ~self.rows.orphans) else -1

    def _place(self, ticks: Array) -> Array:
        return np.asarray(np.interp(ticks, self.edges, np.arange(len(self.edges))))

    def _watched(self, lags: Array) -> Array:
        """Return the place up to which each row's tries are watched, if each ad's rows stop so many ticks early.

        A watch that is cut at an engagement lasts to the end of that bin, or the bin would seem nearly all successes.
        """
        whole = self._place(self.rows.ages - self.clock.lags[self.rows.ads] + 0.5)
        return np.minimum(np.ceil(self._place(self.rows.ages - lags[self.rows.ads] + 0.5)), whole)

    def _exposures(self, sources: Array, places: Array, chances: Array) -> Array:
        """Return, by ad and bin of the delay, the summed `chances` of the tries that were watched through that bin.

        Each try has its row in `sources`, and in `places` the delay up to which it was watched.
        """
        ads = len(self.counts)
        width = len(self.edges)
        edges = np.minimum(places.astype(np.int64), width - 2)
        cells = self.rows.ads[sources] * width + edges
        beyond = chances * (places - edges)
        endings = np.bincount(cells, chances - beyond, ads * width) + np.bincount(cells + 1, beyond, ads * width)
        return np.maximum(np.cumsum(endings.reshape(ads, width)[:, :0:-1], axis=1)[:, ::-1], 0)

    def unanswered(self, pulls: Array) -> Array:
        """Return each row's expected successes among followers who have not engaged, with `pulls` as its multiplier."""
        sources, chances, counts = self._unanswered
        return np.bincount(sources, counts * np.minimum(pulls[sources] * chances, 1), len(pulls))

    def exposures_since(self, lags: Array, unanswered: Array) -> Array:
        """Return, by ad and bin, the successes to expect in the ad's last `lags` ticks if every delay fell in that bin.

        `unanswered` has each row's expected successes among the followers who have not engaged.
        """
        sources = np.arange(len(unanswered))
        whole = self._exposures(sources, self._watched(self.clock.lags), unanswered)
        return np.maximum(whole - self._exposures(sources, self._watched(lags), unanswered), 0)

    def _history(self, pulls: Array, shares: Array, stray_odds: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw two flags for each link: whether it caused its target's engagement, and whether it was tried by then.

        `draw` explains the arguments.
        """
        links = self._links
        bins = np.minimum(self._before.astype(np.int64), len(shares) - 1)
        chances = np.minimum(np.append(pulls, 0)[links.sources] * links.chances, _SURE)
        waiting = 1 - chances * _shown(shares, self._before)
        landing = np.where(self._bunched, shares[bins], (shares / np.diff(self.edges))[bins])
        hazards = -np.log1p(-np.minimum(chances * landing / waiting, _SURE))
        hazards = np.maximum(
            np.where(self._real, hazards, (self.rows.background * stray_odds)[links.targets]), _FAINTEST
        )
        # Only ties can form a cycle. Every other link might as well come from outside.
        sources = np.where(self._tied, links.sources, self._outside)
        return causes_of(sources, links.targets, hazards * links.possible, np.append(self.rows.paid, True), rng)

    def draw(self, pulls: Array, shares: Array, lags: Array, stray_odds: Array, rng: np.random.Generator) -> Tries:
        """Draw a history and count its tries.

        `pulls` has each row's factor on its probabilities, `shares` the delays' share in each bin, and `lags` the
        ticks by which each ad's rows stop short of the feed's last. `stray_odds` says how much better each row's own
        tries fit a user who came from outside the graph than one who was persuaded.
        """
        rows = self.rows
        links = self._links
        size = self._outside
        won, tried = self._history(pulls, shares, stray_odds, rng)
        from_outside = np.bincount(links.targets[won & ~self._real], minlength=size) > 0
        # A row that no seed led to may be wrong, or of a user who passes nothing on.
        weights = self.recency * (rows.explained & ~(from_outside & self._doubts_strays))
        watched = self._watched(lags)
        linked = links.sources[self._real]
        succeeded = won[self._real]
        cut = np.minimum(np.where(tried, self._after, self._before)[self._real], watched[linked])
        unlimited = pulls[linked] * links.chances[self._real]
        chances = np.minimum(unlimited, 1)
        # A success is watched until now, although somebody else might have got there first had it failed. So each
        # try that was cut short stands for as many such successes as the odds that it would have shown by then.
        short = np.where(succeeded, 0, 1 / (1 - np.minimum(chances * _shown(shares, cut), _MOST_SHOWN)))
        to_the_end = self.unanswered(pulls) + np.bincount(linked, chances * (1 - short), size)
        sources = np.concatenate([np.arange(size), linked])
        places = np.concatenate([watched, cut])
        amounts = np.concatenate([to_the_end, chances * short])
        expected = np.bincount(sources, amounts * _shown(shares, places), size)
        bins = np.minimum(self._before[self._real][succeeded].astype(np.int64), len(shares) - 1)
        return Tries(
            successes=np.bincount(linked[succeeded], minlength=size),
            expected=np.maximum(expected, 0),
            from_outside=from_outside,
            weights=weights,
            delays=np.bincount(bins, weights[linked[succeeded]], len(shares)),
            exposures=self._exposures(sources, places, amounts * weights[sources]),
            elasticities=self._elasticities(pulls, linked, unlimited),
        )

    def _elasticities(self, pulls: Array, linked: Array, unlimited: Array) -> Array:
        """Return, for each ad, the percent more successes that 1% more strength would bring.

        `linked` and `unlimited` have the source row and the uncapped chance of each arc between two engaged users.
        """
        totals = []
        for factor in np.exp([_NEAR_CERTAINTY / 2, -_NEAR_CERTAINTY / 2]):
            by_row = self.unanswered(factor * pulls) + np.bincount(
                linked, np.minimum(factor * unlimited, 1), len(pulls)
            )
            totals.append(np.bincount(self.rows.ads, by_row, len(self.counts)) + factor * _FAINTEST)
        return np.maximum(np.log(totals[0] / totals[1]) / _NEAR_CERTAINTY, _LEAST_ELASTICITY)


def _shown(shares: Array, places: Array) -> Array:
    """Return the share of the delays that lies before each place."""
    bins = np.minimum(places.astype(np.int64), len(shares) - 1)
    return np.asarray(np.append(0, np.cumsum(shares))[bins] + shares[bins] * (places - bins))
